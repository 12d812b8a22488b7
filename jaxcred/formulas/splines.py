"""Regression splines with the arguments and the bases of R's `bs` and `ns`."""

from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform


@stateful_transform
def b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    boundary: list | None = None,
    *,
    _state: dict,
) -> Any:
    """formulaic's, which takes the knots on trust."""
    if not _state:
        lower_bound, upper_bound = _ends(x, boundary or [lower_bound, upper_bound])
        knots = None if knots is None else _inner(knots, lower_bound, upper_bound)
    settings = df, knots, degree, include_intercept, lower_bound, upper_bound, extrapolation
    return TRANSFORMS["bs"](x, *settings, _state=_state)


@stateful_transform
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary: list | None = None,
    *,
    _state: dict,
) -> Any:
    """Cubic B-splines, combined so that they go on as straight lines beyond the boundary."""
    from scipy.interpolate import BSpline  # slow to import

    x = np.asarray(x, float)
    if not _state:
        low, high = _ends(x, boundary or [None, None])
        if knots is None:
            count = 0 if df is None else df - 1 - bool(intercept)
            if count < 0:
                raise ValueError(f"its df must be at least {1 + bool(intercept)}")
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
        knots = _inner(knots, low, high)
        if low in knots or high in knots:
            raise ValueError("a knot falls on an end of its range, so lower df or give the knots")
        every = np.array([low] * 4 + knots + [high] * 4)
        basis = np.eye(len(every) - 4)[:, 0 if intercept else 1 :]
        curvature = BSpline(every, basis, 3)([low, high], nu=2)
        straight = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
        _state["spline"] = BSpline(every, basis @ straight, 3)
    spline = _state["spline"]
    inside = np.clip(x, spline.t[0], spline.t[-1])
    columns = spline(inside)
    beyond = np.flatnonzero(x != inside)
    columns[beyond] += spline(inside[beyond], nu=1) * (x - inside)[beyond, None]
    return FactorValues(dict(enumerate(columns.T, 1)), kind="numerical", format="{name}[{field}]")


def _ends(x: Any, given: list) -> tuple[float, float]:
    if len(given) != 2:
        raise ValueError("its boundary needs two knots")
    finite = np.asarray(x)[np.isfinite(x)]
    given = given if None in given else sorted(given)
    low = float(finite.min() if given[0] is None else given[0])
    high = float(finite.max() if given[1] is None else given[1])
    return low, high


def _inner(knots: Any, low: float, high: float) -> list[float]:
    knots = np.sort(np.atleast_1d(np.asarray(knots, float))).tolist()
    if outside := [knot for knot in knots if not low <= knot <= high]:
        raise ValueError(f"its knot {outside[0]:g} lies outside its range, {low:g} to {high:g}")
    return knots
