"""Columns as integer codes, and the combinations of several."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError, quoted

_GLANCE = 2048  # rows that nearly always hold every level of a small factor


class Levels(NamedTuple):
    """A categorical column: `labels[codes]`, with the code −1 for a missing value."""

    codes: np.ndarray
    labels: pd.Index


def distinct(values: pd.Series) -> Levels:
    """The values that occur, just as they are: sorted, or in a categorical column's own order.

    This is for a column that a fit already holds, and for one that goes on to `match`. A user's
    column at fitting takes `columns.levels`, which also joins the spellings of one label.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return compress(values.array.codes, dtype.categories)
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(values):
        whole = values.to_numpy()
        low, high = int(whole.min()), int(whole.max())
        if high - low < min(4 * len(whole), 2**31 - 1):  # a short range needs no hashing
            codes = np.subtract(whole, np.int64(low), np.empty(len(whole), np.int32))
            return compress(codes, pd.Index(low + np.arange(high - low + 1), dtype))
    if len(values) > 8 * _GLANCE and is_arrow_text(dtype) and (found := _few_texts(values)):
        return found
    try:
        codes, labels = values.factorize()
    except (TypeError, NotImplementedError):
        raise JaxcredError(
            f"Column {quoted(values.name)} holds lists or records: give each cell one value."
        ) from None
    if isinstance(labels.dtype, pd.api.extensions.ExtensionDtype) and labels.dtype != "str":
        labels = pd.Index(labels.tolist())
    return in_order(codes, labels)


def is_arrow_text(dtype: Any) -> bool:
    """Whether this is pandas 3's default type for text."""
    return dtype == "str" and getattr(dtype, "storage", None) == "pyarrow"


def _few_texts(values: pd.Series) -> Levels | None:
    """Looking up labels that a glance has found takes half the time of collecting them."""
    import pyarrow as pa  # slow to import
    import pyarrow.compute as pc

    cells = values.array.__arrow_array__()
    seen = cells.take(np.arange(0, len(cells), len(cells) // _GLANCE)).unique().drop_null()
    if not 0 < len(seen) <= _GLANCE // 16:
        return None
    places = pc.index_in(cells, seen := seen.sort())
    codes = places.fill_null(-1).to_numpy()
    if places.null_count > cells.null_count:  # rare levels
        missed = places.is_null()
        rare = cells.filter(missed).combine_chunks().dictionary_encode()
        codes = codes.copy()
        codes[missed.to_numpy()] = pc.add(rare.indices, len(seen)).fill_null(-1).to_numpy()
        seen = pa.concat_arrays([seen, rare.dictionary])
    return in_order(codes, pd.Index(seen.to_pylist(), values.dtype))


def in_order(codes: np.ndarray, labels: pd.Index) -> Levels:
    """A coded column with its labels sorted, and its codes renumbered to match."""
    try:
        order = labels.argsort()
    except TypeError:  # numbers and text together
        order = labels.astype(str).argsort()
    if (order[1:] > order[:-1]).all():
        return Levels(codes.astype(np.int32, copy=False), labels)
    rank = np.full(len(order) + 1, -1, np.int32)
    rank[order] = np.arange(len(order))
    return Levels(rank.take(codes), labels.take(order))


def compress(codes: np.ndarray, labels: pd.Index) -> Levels:
    """A coded column without the labels that no row has."""
    used = np.zeros(len(labels) + 1, bool)
    used[codes[:: len(codes) // _GLANCE + 1]] = True
    if not used[:-1].all():
        used[codes.astype(np.intp, copy=False)] = True
    if used[:-1].all():
        return Levels(codes.astype(np.int32, copy=False), labels)
    rank = np.append(np.cumsum(used[:-1]) - 1, -1).astype(np.int32)
    return Levels(rank.take(codes), labels[used[:-1]])


def cross(codes: Iterable[np.ndarray], sizes: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """A code for each combination that occurs, in sorted order, and one row that has each."""
    joint, count = np.zeros(0, np.int32), 1
    for part, size in zip(codes, sizes, strict=True):
        if count * size > 2**62:
            joint, seen = pd.factorize(joint, sort=True)
            count = len(seen)
        count *= size
        kind = np.int32 if count < 2**31 else np.int64
        if joint.size:
            joint = joint.astype(kind, copy=False)
            joint *= size
            joint += part
        else:
            joint = part.astype(kind)
    if count > 4 * len(joint) + 4096:
        joint, seen = pd.factorize(joint, sort=True)
        count = len(seen)
    places, example = joint.astype(np.intp, copy=False), np.full(count, -1, np.int32)
    example[places] = np.arange(len(joint), dtype=np.int32)
    used = example >= 0
    if not used.all():
        joint = (np.cumsum(used, dtype=np.int32) - 1).take(places)
    return joint.astype(np.int32, copy=False), example[used].astype(np.int64)
