"""The functions that a formula may call, and what each of their arguments may be.

A formula can come from a saved file, so no call may build more than a few numbers for each row.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from jaxcred.formulas import categories, logic, penalised, splines


class Transform(NamedTuple):
    """`arguments` gives each parameter's role, in order, as `Expression` checks it.

    `aliases` gives R's names for them, with `_` in place of a dot.
    """

    function: Callable
    arguments: dict[str, str]
    aliases: Mapping[str, str] = MappingProxyType({})


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _digitize(x: Any, bins: list, right: bool = False) -> Any:
    places = np.digitize(x, bins, right)
    return np.where(np.isnan(x), np.nan, places) if np.isnan(x).any() else places


def _from_known(transform: Callable) -> Callable:
    """As R's `scale` does, it learns from the values that are not missing."""

    @stateful_transform
    def scaled(x: Any, *settings: Any, _state: dict, **named: Any) -> Any:
        if not _state:
            transform(x[~np.isnan(x)], *settings, _state=_state, **named)
        return transform(x, *settings, _state=_state, **named)

    return scaled


@stateful_transform
def _pandas_cut(values: Any, bins: Any, right: bool = True, *, _state: dict, **more: Any) -> Any:
    return categories.cut(values, bins, right=right, _state=_state, **more)


def _takes(function: Callable, r: dict[str, str] | None = None, /, **arguments: str) -> Transform:
    return Transform(function, arguments, r or {})


_UNARY = ("abs", "ceil", "cos", "exp", "expm1", "floor", "log10", "log1p", "log2", "sign", "sin")
_NUMPY = {
    **{name: _takes(getattr(np, name), x="number") for name in (*_UNARY, "sqrt", "square", "tanh")},
    **{
        n: _takes(getattr(np, n), x1="number", x2="number") for n in ("maximum", "minimum", "power")
    },
    "log": _takes(_log, x="number", base="number"),
    "clip": _takes(np.clip, a="number", a_min="bound", a_max="bound"),
    "round": _takes(np.round, {"digits": "decimals"}, a="number", decimals="size"),
    "digitize": _takes(_digitize, x="number", bins="list", right="setting"),
    "isin": _takes(logic.is_in, values="optional", labels="set"),
    "where": _takes(
        logic.where, {"test": "condition"}, condition="value", yes="optional", no="optional"
    ),
}
_BOUNDS = {"lower_bound": "setting", "upper_bound": "setting"}
_CUBIC = {"x": "number", "df": "size", "knots": "size", **_BOUNDS}
_CUBIC |= {"constraints": "setting", "extrapolation": "setting"}
_SCALING = {"x": "number", "center": "setting"}
_LEVELS = {"levels": "list", "labels": "list"}
_FACTOR = _takes(
    categories.factor, data="labels", contrasts="contrast", **_LEVELS, ordered="setting"
)
_CUT = {"values": "number", "bins": "any"}

FUNCTIONS = {
    **{prefix + name: entry for name, entry in _NUMPY.items() for prefix in ("", "np.")},
    **dict.fromkeys(("C", "factor", "as.factor"), _FACTOR),
    "ordered": _takes(categories.ordered, x="labels", **_LEVELS),
    "as.ordered": _takes(categories.ordered, x="labels"),
    "relevel": _takes(categories.relevel, x="labels", ref="setting"),
    "as.numeric": _takes(categories.as_numeric, x="text"),
    "as.character": _takes(categories.as_character, x="labels"),
    "cut": _takes(
        categories.cut,
        {"breaks": "bins"},
        **_CUT,
        **{"labels": "any", "include_lowest": "setting", "right": "setting", "dig_lab": "setting"},
    ),
    "pd.cut": _takes(_pandas_cut, **_CUT, right="setting", labels="any", include_lowest="setting"),
    "lasso": _takes(penalised.lasso, x="labels", penalty="setting"),
    "fused": _takes(penalised.fused, x="labels", penalty="setting"),
    "s": _takes(penalised.rising_spline, x="number", k="size"),
    "is.na": _takes(logic.is_na, x="optional"),
    "I": _takes(logic.as_is, x="value"),
    "ceiling": _NUMPY["ceil"],
    "pmin": _NUMPY["minimum"],
    "pmax": _NUMPY["maximum"],
    "ifelse": _NUMPY["where"],
    "cbind": _takes(lambda a, b: np.column_stack([a, b]), a="number", b="number"),
    "center": _takes(_from_known(TRANSFORMS["center"]), data="number"),
    "scale": _takes(_from_known(TRANSFORMS["scale"]), **_SCALING, scale="setting", ddof="setting"),
    "standardize": _takes(
        _from_known(TRANSFORMS["standardize"]), **_SCALING, rescale="setting", ddof="setting"
    ),
    "poly": _takes(TRANSFORMS["poly"], x="number", degree="size", raw="setting"),
    "cc": _takes(TRANSFORMS["cc"], **_CUBIC),
    "cr": _takes(TRANSFORMS["cr"], **_CUBIC),
    "bs": _takes(
        splines.b_spline,
        {"intercept": "include_intercept", "Boundary_knots": "boundary"},
        **{"x": "number", "df": "size", "knots": "knots", "degree": "size"},
        **{"include_intercept": "setting", **_BOUNDS, "extrapolation": "setting"},
        boundary="list",
    ),
    "ns": _takes(
        splines.natural_spline,
        {"Boundary_knots": "boundary"},
        **{"x": "number", "df": "size", "knots": "knots", "intercept": "setting"},
        boundary="list",
    ),
}
WITHOUT_MISSING = {  # with R's na.rm = TRUE
    name: _takes(function, x1="optional number", x2="optional number")
    for name, function in {"pmin": np.fmin, "pmax": np.fmax}.items()
}
CONTRASTS = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
    },
}
CONSTANTS = {"np.pi": np.pi, "np.inf": np.inf, "TRUE": True, "FALSE": False}
# R's, for a transform's settings only: elsewhere they may be columns.
SETTINGS = CONSTANTS | {"Inf": np.inf, "T": True, "F": False, "NULL": None, "NA": None}
