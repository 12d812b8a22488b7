"""The transforms behind `lasso(x)`, `fused(x)`, and a smooth that is constrained to be monotone."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform

from jaxcred.formulas.logic import GAP, as_column, as_number, ranks
from jaxcred.tables import limits
from jaxcred.tables.codes import distinct
from jaxcred.tables.labels import match

PENALISED = re.compile(r"(?<![\w.])(lasso|fused) *\(")
KNOTS = 10


def short_name(text: str) -> str:
    """A penalised term without its penalty."""
    return re.sub(r", *penalty *=[^,()]*\)$", ")", text)


def _learn(labels: pd.Index, penalty: Any, state: dict) -> None:
    is_number = isinstance(penalty, int | float) and not isinstance(penalty, bool)
    if penalty is not None and not (is_number and 0 <= penalty < np.inf):
        raise ValueError("its penalty must be a number, 0 or more")
    if len(labels) > limits.PENALISED_LEVELS:
        raise ValueError(
            f"it has {len(labels):,} levels, over the limit of {limits.PENALISED_LEVELS:,}: round "
            "a number, or give a factor a random effect"
        )
    state["penalty"] = penalty


@stateful_transform
def lasso(x: Any, penalty: Any = None, *, _state: dict) -> pd.Series:
    codes, labels = distinct(as_column(x))
    if not _state:
        _learn(labels, penalty, _state)
    return pd.Series(pd.Categorical.from_codes(codes, labels))


@stateful_transform
def fused(x: Any, penalty: Any = None, *, _state: dict) -> pd.Series:
    """Each value becomes the nearest one that was fitted, or of two the lower."""
    values = as_column(x)
    if not _state:
        labels = distinct(values).labels
        if labels.dtype.kind in "iuf":
            labels = labels[np.isfinite(labels)].sort_values()
            numbers = labels.to_numpy(float)
            _state["edges"] = np.array([-np.inf, *(numbers[:-1] / 2 + numbers[1:] / 2), np.inf])
        elif getattr(values.dtype, "ordered", False):
            _state["order"] = values.dtype.categories
            _state[GAP] = "has a level that the fit has not seen"
        elif len(labels) <= 2:
            _state["order"], _state[GAP] = labels, "has a level that the fit has not seen"
        else:
            raise ValueError(
                "it needs a number or ordered levels: write fused(ordered(x, levels=[...])), or "
                "use lasso"
            )
        _learn(labels, penalty, _state)
        _state["labels"] = labels
    labels = _state["labels"]
    if "order" in _state:
        known, places = match(_state["order"], labels) + 1.0, ranks(values, _state["order"])
    else:
        is_coded = isinstance(values.dtype, pd.CategoricalDtype)
        known, places = (
            labels.to_numpy(float),
            as_number(values.astype(object) if is_coded else values),
        )
    codes = np.searchsorted(known[:-1] / 2 + known[1:] / 2, places)
    codes[~np.isfinite(places)] = -1
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))


def _slopes(knots: np.ndarray) -> Any:
    """Quadratic B-splines that span the slopes of the natural cubic splines on these knots.

    Each is nowhere negative, and level at both ends of the range.
    """
    from scipy.interpolate import BSpline  # slow to import

    joined = np.eye(len(knots) - 1)[np.arange(-1, len(knots)).clip(0, len(knots) - 2)]
    return BSpline(np.pad(knots, 2, "edge"), joined / (knots[-1] - knots[0]), 2)


@stateful_transform
def rising_spline(x: Any, k: int | None = None, *, _state: dict) -> Any:
    """The curves of `s(x)`, in a basis of rising ones. Beyond the range they go on in a line."""
    codes, points = pd.factorize(np.asarray(x, float), use_na_sentinel=False)
    if not _state:
        seen, least = np.sort(points[np.isfinite(points)]), max(k or 0, 4)
        if len(seen) < least:
            raise ValueError(f"it needs at least {least} distinct values, but has {len(seen)}")
        _state["knots"] = np.quantile(seen, np.linspace(0, 1, k or min(KNOTS, len(seen))))
    knots = _state["knots"]
    slopes, inside = _slopes(knots), points.clip(knots[0], knots[-1])
    columns = slopes.antiderivative()(inside) + (points - inside)[:, None] * slopes(inside)
    named = {j: column[codes] for j, column in enumerate(columns.T, 1)}
    return FactorValues(named, kind="numerical", format="{name}[{field}]")


def roughness(knots: np.ndarray) -> np.ndarray:
    """∫f″² as a quadratic form in the coefficients of `rising_spline`, for a range of length 1."""
    knots = (knots - knots[0]) / (knots[-1] - knots[0])
    halves, (nodes, _) = np.diff(knots) / 2, np.polynomial.legendre.leggauss(2)
    bends = _slopes(knots)((knots[:-1] + halves * (1 + nodes[:, None])).ravel(), 1)
    return bends.T * np.tile(halves, 2) @ bends
