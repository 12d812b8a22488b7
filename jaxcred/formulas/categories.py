"""The transforms that make, reorder or number a factor's levels, as R's do."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from jaxcred.formulas.logic import GAP, as_column, as_number, ranks
from jaxcred.tables import limits
from jaxcred.tables.codes import Levels, distinct
from jaxcred.tables.columns import is_numeric
from jaxcred.tables.errors import listing, quoted
from jaxcred.tables.labels import match, spelling

# Past this, a polynomial through the levels is lost in rounding.
_POLYNOMIAL_LEVELS = 40


def factor(
    data: Any,
    contrasts: Any = None,
    levels: list | None = None,
    labels: list | None = None,
    ordered: bool | None = None,
) -> Any:
    """formulaic's `C(x, contrasts, levels)` and R's `factor(x, levels, labels)`."""
    if isinstance(contrasts, list):
        contrasts, levels, labels = None, contrasts, levels or labels
    values = as_column(data)
    found = distinct(values) if levels is None else _listed(values, levels)
    if labels is not None:
        if levels is None or len(labels) != len(levels):
            raise ValueError("its labels need levels, one for each")
        rank, names = pd.Index(labels).factorize()
        found = Levels(np.append(rank, -1)[found.codes], names)
    if isinstance(getattr(contrasts, "base", None), str | int | float):
        (base,) = match(found.labels, pd.Index([contrasts.base]))
        if base >= 0:
            contrasts = dataclasses.replace(contrasts, base=found.labels.tolist()[base])
    listed = None if levels is None or ordered else found.labels.tolist()
    if ordered and contrasts is None and len(found.labels) <= _POLYNOMIAL_LEVELS:
        contrasts = TRANSFORMS["Poly"]()
    is_ordered = getattr(values.dtype, "ordered", False) if ordered is None else ordered
    return TRANSFORMS["C"](_categorical(found, values, is_ordered), contrasts, levels=listed)


def ordered(x: Any, levels: list | None = None, labels: list | None = None) -> Any:
    return factor(x, None, levels, labels, ordered=True)


@stateful_transform
def relevel(x: Any, ref: Any, _state: dict) -> pd.Series:
    """`ref` becomes the base level. As in R, a number counts the levels and a text names one."""
    values = as_column(x)
    codes, labels = distinct(values)
    if "base" not in _state:
        every = getattr(values.dtype, "categories", labels)
        if isinstance(ref, str):
            _state["base"] = pd.Index([ref])
        elif is_numeric(values) or type(ref) is not int or not 1 <= ref <= len(every):
            raise ValueError(f"name its base level as text, such as ref={spelling(labels[0])!r}")
        else:
            _state["base"] = every[ref - 1 : ref]
        if match(labels, _state["base"])[0] < 0:
            raise ValueError(f"{listing(_state['base'])} is none of its levels, {listing(labels)}")
    order = np.argsort(np.arange(len(labels)) != match(labels, _state["base"]), kind="stable")
    return _categorical(Levels(np.append(np.argsort(order), -1)[codes], labels[order]), values)


@stateful_transform
def as_numeric(x: Any, _state: dict) -> Any:
    """A factor's levels count from 1, while a text is read as a number."""
    values = as_column(x)
    order = _state.setdefault("order", getattr(values.dtype, "categories", None))
    if order is None:
        return as_number(values)
    _state[GAP] = "has a level that the fit has not seen"
    return ranks(values, order)


def as_character(x: Any) -> pd.Series:
    values = as_column(x)
    codes, labels = distinct(values)
    texts = np.array([*map(spelling, labels.tolist()), None], object)
    return pd.Series(texts[codes], name=values.name)


@stateful_transform
def cut(
    values: Any,
    bins: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int | None = None,
    *,
    _state: dict,
) -> Any:
    """Bands between edges, or a count of equal bands over the range of the fitted rows.

    R's `dig.lab` has no effect, since the labels here show their edges in full.
    """
    values = np.asarray(values, float)
    if "edges" not in _state:
        edges = _state["edges"] = _edges(values, bins)
        names = [str(band) for band in pd.cut([], edges, right=bool(right)).categories]
        if include_lowest and right:
            names[0] = f"[{names[0][1:]}"
        elif include_lowest:
            names[-1] = f"{names[-1][:-1]}]"
        span = f"{names[0].split(', ')[0]}, {names[-1].split(', ')[1]}"
        _state[GAP] = f"has a value outside its edges, {span},"
        if labels is not None and labels is not False:
            if not isinstance(labels, list) or not len(set(labels)) == len(labels) == len(names):
                raise ValueError(f"it needs {len(names)} different labels, not {quoted(labels)}")
            names = labels
        _state["names"] = pd.Index(names)
    edges = _state["edges"]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    return pd.Series(pd.Categorical.from_codes(codes, _state["names"], ordered=True))


def _edges(values: np.ndarray, bins: Any) -> list:
    if isinstance(bins, list):
        if len(bins) < 2 or not all(isinstance(edge, int | float) for edge in bins):
            raise ValueError("it needs two or more edges, such as [18, 25, 65]")
        return sorted(bins)
    if not isinstance(bins, int) or not 2 <= bins <= limits.BASIS_COLUMNS:
        raise ValueError(
            f"it needs a list of edges, or from 2 bands up to the limit of {limits.BASIS_COLUMNS}"
        )
    finite = values[np.isfinite(values)]
    low, high = finite.min(), finite.max()
    margin = (high - low or abs(low) or 1) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, bins + 1).tolist()
    return [low - margin, *np.linspace(low, high, bins + 1)[1:-1], high + margin]


def _listed(values: pd.Series, listed: list) -> Levels:
    """formulaic would give a level that is not listed the base level's rate."""
    codes, labels = distinct(values)
    known = pd.Index(listed)
    if known.has_duplicates:
        raise ValueError(f"its levels have {listing(known[known.duplicated()].tolist())} twice")
    position = match(known, labels)
    if (position < 0).any():
        raise ValueError(f"its levels leave out {listing(labels[position < 0].tolist())}")
    return Levels(np.append(position, -1)[codes], known)


def _categorical(found: Levels, like: pd.Series, ordered: bool = False) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(*found, ordered=bool(ordered)), name=like.name)
