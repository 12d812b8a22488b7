"""The functions that a formula may call, and what each of their arguments may be.

A formula can come from a saved file, so no call may build more than a few numbers for each row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxcred.tables.columns import levels, match, numbers
from jaxcred.tables.errors import listing


class Transform(NamedTuple):
    """`arguments` gives each parameter's role, in order, as `Expression` checks it."""

    function: Callable
    arguments: dict[str, str]


def as_number(value: Any) -> Any:
    """Arithmetic is in float64: integers wrap around, truth values add as "or", text repeats."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict) or np.ndim(value) > 1:
        raise ValueError("arithmetic needs one number for each row")
    if not isinstance(value, pd.Series):
        return np.asarray(value, float)[()]
    return pd.Series(numbers(value, value.name), value.index, name=value.name)


def as_truth(value: Any) -> Any:
    return as_number(value) != 0


def is_in(values: Any, labels: list) -> np.ndarray:
    """Whether each value is one of these labels. The text "1" is the number 1."""
    codes, found = levels(pd.Series(values))
    return np.append(match(pd.Index(labels).unique(), found) >= 0, False)[codes]


def are_equal(left: Any, right: Any) -> np.ndarray:
    """Row by row, even for two text columns with different levels."""
    if max(np.ndim(left), np.ndim(right)) > 1:
        raise ValueError("a comparison needs one value for each row")
    sides = (np.asarray(side, object) for side in (left, right))
    return np.equal(*(np.where(pd.isna(side), np.nan, side) for side in sides))


def only_levels(values: Any, labels: list) -> Any:
    """formulaic would give a level that is not listed the base level's rate."""
    others = pd.Series(values).dropna().unique()
    others = [label for label in others if label not in labels]
    if others:
        raise ValueError(f"its levels leave out {listing(others)}")
    return values


def _cut(values: pd.Series, bins: list[float], right: bool = True) -> pd.Series:
    """Bands between given edges. A count of bands would move the edges at prediction."""
    return pd.cut(pd.Series(values), bins, right=right).cat.rename_categories(str)


def _where(condition: Any, yes: Any, no: Any) -> np.ndarray:
    if isinstance(yes, str) or isinstance(no, str):
        yes, no = np.asarray(yes, object), np.asarray(no, object)
    if max(np.ndim(yes), np.ndim(no)) > 1:
        raise ValueError("each choice must be one value for each row")
    return np.where(as_truth(condition), yes, no)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _takes(function: Callable, **arguments: str) -> Transform:
    return Transform(function, arguments)


_UNARY = ("abs", "ceil", "cos", "exp", "expm1", "floor", "log10", "log1p", "log2", "sign", "sin")
_NUMPY = {
    **{name: _takes(getattr(np, name), x="number") for name in (*_UNARY, "sqrt", "square", "tanh")},
    **{
        n: _takes(getattr(np, n), x1="number", x2="number") for n in ("maximum", "minimum", "power")
    },
    "log": _takes(_log, x="number", base="number"),
    "clip": _takes(np.clip, a="number", a_min="bound", a_max="bound"),
    "round": _takes(np.round, a="number", decimals="size"),
    "digitize": _takes(np.digitize, x="number", bins="list", right="setting"),
    "isin": _takes(is_in, values="labels", labels="list"),
    "where": _takes(_where, condition="number", yes="value", no="value"),
}
_BOUNDS = {"lower_bound": "setting", "upper_bound": "setting"}
_CUBIC = {"x": "number", "df": "size", "knots": "size", **_BOUNDS}
_CUBIC |= {"constraints": "setting", "extrapolation": "setting"}
_SCALING = {"x": "number", "center": "setting"}
_FACTOR = _takes(TRANSFORMS["C"], data="labels", contrasts="contrast", levels="list")
_CUT = _takes(_cut, values="number", bins="list", right="setting")

FUNCTIONS = {
    **{prefix + name: entry for name, entry in _NUMPY.items() for prefix in ("", "np.")},
    **dict.fromkeys(("C", "factor", "as.factor"), _FACTOR),
    **dict.fromkeys(("cut", "pd.cut"), _CUT),
    "I": _takes(TRANSFORMS["I"], x="number"),
    "pmin": _NUMPY["minimum"],
    "pmax": _NUMPY["maximum"],
    "ifelse": _NUMPY["where"],
    "cbind": _takes(lambda a, b: np.column_stack([a, b]), a="number", b="number"),
    "center": _takes(TRANSFORMS["center"], data="number"),
    "scale": _takes(TRANSFORMS["scale"], **_SCALING, scale="setting", ddof="setting"),
    "standardize": _takes(TRANSFORMS["standardize"], **_SCALING, rescale="setting", ddof="setting"),
    "poly": _takes(TRANSFORMS["poly"], x="number", degree="size", raw="setting"),
    "cc": _takes(TRANSFORMS["cc"], **_CUBIC),
    "cr": _takes(TRANSFORMS["cr"], **_CUBIC),
    "bs": _takes(
        TRANSFORMS["bs"],
        **{"x": "number", "df": "size", "knots": "size", "degree": "size"},
        **{"include_intercept": "setting", **_BOUNDS, "extrapolation": "setting"},
    ),
}
CONTRASTS = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
    },
}
CONSTANTS = {"np.pi": np.pi, "np.inf": np.inf, "TRUE": True, "FALSE": False}
