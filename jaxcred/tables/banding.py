"""A column as the rows of a table of totals: its levels, or bands of its numbers."""

from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.codes import Levels, compress
from jaxcred.tables.columns import is_numeric, levels
from jaxcred.tables.errors import JaxcredError, quoted

MISSING = "(missing)"
_FRACTIONAL_LEVELS, _BANDS = 100, 10


def table_levels(values: pd.Series, volumes: np.ndarray, bands: Any = None) -> Levels:
    """Every row's level. Missing values are one, and come last.

    `bands` is a count of ranges of about equal volume, or a list of edges. Fractions with more
    than 100 values get 10 ranges unless it says otherwise.
    """
    column = levels(values)
    numeric = is_numeric(values) and column.labels.dtype.kind in "iuf"
    is_count = isinstance(bands, Integral) and int(bands) > 0
    if bands is not None and not (numeric and (is_count or _are_edges(bands))):
        raise JaxcredError(
            "bands is a count of ranges, or their edges in rising order, for a column of numbers: "
            f"it cannot be {quoted(bands)} for {quoted(values.name)}."
        )
    if bands is not None:
        column = _equal_bands(column, volumes, bands) if is_count else _between(column, bands)
    elif numeric and len(column.labels) > _FRACTIONAL_LEVELS and (column.labels % 1 != 0).any():
        column = _equal_bands(column, volumes, _BANDS)
    codes, labels = column
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = pd.Index([*labels, MISSING], dtype=object)
    return Levels(codes, labels.rename(values.name))


def _are_edges(bands: Any) -> bool:
    edges = np.asarray(bands)
    return edges.ndim == 1 and edges.dtype.kind in "iuf" and bool((np.diff(edges) > 0).all())


def _spelt(numbers: list[float], digits: int) -> list[str]:
    """Whole numbers in full, and the others with as many more digits as tell them apart."""
    while True:
        texts = [
            f"{int(x)}" if x % 1 == 0 and abs(x) < 1e19 else f"{x:.{digits}g}" for x in numbers
        ]
        if len(set(texts)) == len(set(numbers)) or digits >= 17:
            return texts
        digits += 1


def _equal_bands(column: Levels, volumes: np.ndarray, bands: int) -> Levels:
    codes, labels = column
    if not len(labels):
        return column
    weight = np.bincount(codes + 1, volumes, len(labels) + 1)[1:]
    middle = (np.cumsum(weight) - weight / 2) / weight.sum()
    _, first, band = np.unique(np.floor(middle * bands), return_index=True, return_inverse=True)
    ends = np.column_stack([labels[first], labels[np.append(first[1:], len(labels)) - 1]])
    spelt = np.reshape(_spelt(ends.ravel().tolist(), 7), (-1, 2)).tolist()
    names = [low if low == high else f"{low} to {high}" for low, high in spelt]
    return Levels(np.append(band, -1)[codes], pd.Index(names))


def _between(column: Levels, bands: Any) -> Levels:
    """As `cut` has them, with an open band for any values beyond the edges."""
    edges = np.unique([-np.inf, *bands, np.inf])
    names = [f"({low}, {high}]" for low, high in pairwise(_spelt(edges.tolist(), 10))]
    band = np.searchsorted(edges[1:], column.labels.to_numpy(float))
    return compress(np.append(band, -1)[column.codes], pd.Index(names))
