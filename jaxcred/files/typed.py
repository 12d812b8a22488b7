"""What the formats that store each column's type have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables import limits
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError
from jaxcred.tables.labels import spelling

EXACT = 2**53  # a float holds every whole number below this


def check_cells(path: FilePath, rows: int, columns: int) -> None:
    if rows * columns > limits.FILE_CELLS:
        raise JaxcredError(
            f"{file_name(path)} has more than the limit of {limits.FILE_CELLS:,} cells: "
            "leave out the columns that you do not need."
        )


def integers(values: np.ndarray, missing: np.ndarray) -> pd.Series:
    """Whole numbers. Beside a missing one they are floats, unless a float would change some."""
    values = np.where(missing, 0, values).astype(np.int64)
    if not missing.any():
        return pd.Series(values)
    if np.abs(values).max() < EXACT:
        return pd.Series(np.where(missing, np.nan, values))
    return pd.Series(pd.arrays.IntegerArray(values, missing))


def widened(values: pd.Series) -> pd.Series:
    """Numbers in 64 bits, since the square of an age overflows a byte. Whole ones are integers."""
    if values.dtype.kind not in "iuf":
        return values
    values = values.astype(np.float64)
    is_whole = ((values.abs() < EXACT) & (values == values.round())).all()
    return values.astype(np.int64) if is_whole else values


def relabelled(values: pd.Series, rename: Callable[[list[Any]], list[Any]]) -> pd.Series:
    """The column with its distinct values renamed, all in one call. None makes one missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        old = values.cat.categories.tolist()
        if (new := rename(old)) == old:
            return values
        merged, labels = pd.factorize(pd.Series(new))
        codes = np.append(merged, -1)[values.cat.codes]
        return pd.Series(pd.Categorical.from_codes(codes, labels, values.cat.ordered), values.index)
    codes, labels = pd.factorize(values)
    return pd.Series([*rename(labels.tolist()), np.nan]).take(codes).set_axis(values.index)


def tidy(table: pd.DataFrame, as_text: set[str]) -> pd.DataFrame:
    """The table with its text in NFC, and the columns `as_text` as labels."""
    table = table.rename(columns=lambda name: spelling(name) if isinstance(name, str) else name)
    for position, (name, values) in enumerate(table.items()):
        cells = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
        is_code = folded(name) in as_text and values.dtype.kind in "iuf"
        if is_code or pd.api.types.infer_dtype(cells) == "string":
            table.isetitem(position, relabelled(values, lambda old: list(map(spelling, old))))
    return table
