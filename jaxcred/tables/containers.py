"""Any container of columns as a pandas table, with its ids and declared orders intact."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError


def to_frame(data: Any) -> pd.DataFrame:
    """A pandas table, from pandas, Polars, Arrow or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        columns = {name: _from_sequence(values) for name, values in data.items()}
        try:
            return pd.DataFrame(columns)
        except ValueError:
            raise JaxcredError("The data's columns must be lists of the same length.") from None
    data = data.collect() if hasattr(data, "collect") else data
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "columns"):
        return _from_arrow(data)
    frame = data.to_pandas() if hasattr(data, "to_pandas") else None
    if not isinstance(frame, pd.DataFrame):
        raise JaxcredError(
            f"The data must be a DataFrame, not {type(data).__name__}: "
            "read a file with jaxcred.read_table."
        )
    return _sort_categories(frame, declared=set())


def native(values: pd.Series) -> pd.Series:
    """A pandas column that holds an Arrow dictionary or string view, in pandas' own types."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("dictionary", "string_view")):
        return pd.Series(
            _from_sequence(values.array.__arrow_array__()), values.index, name=values.name
        )
    return values


def _from_sequence(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu" and values.ndim == 1:
        return pd.arrays.IntegerArray(values.filled(0), np.ma.getmaskarray(values))
    if isinstance(values, list | tuple):
        return _from_list(values)
    is_arrow = hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")
    if not is_arrow or isinstance(values, pd.Series):
        return values
    import pyarrow as pa  # slow to import

    table = values.to_frame() if hasattr(values, "to_frame") else pa.table({"cells": values})
    return _from_arrow(table).iloc[:, 0].array


def _from_list(values: list | tuple) -> Any:
    """pandas would make floats of integers beside a gap or a fraction."""
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind not in ("integer", "integer-na", "mixed-integer-float"):
        return values
    cells = np.array(values, object)
    gaps = pd.isna(cells)
    if pd.api.types.infer_dtype(present := cells[~gaps]) != "integer":
        is_long = any(not isinstance(cell, float) and abs(cell) >= 2**53 for cell in present)
        return cells if is_long else values
    if not gaps.any():
        return values
    filled = pd.Series(np.where(gaps, 0, cells).tolist()).to_numpy(copy=True)
    return pd.arrays.IntegerArray(filled, gaps) if filled.dtype.kind in "iu" else cells


def _from_arrow(data: Any) -> pd.DataFrame:
    import pyarrow as pa  # slow to import

    table = pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data)
    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) or pa.types.is_string_view(field.type):
            table = table.set_column(position, field.name, _convertible(table.column(position)))
    frame = table.to_pandas()
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(cells.type) and cells.null_count and list(frame).count(name) == 1:
            filled, gaps = np.array(cells.fill_null(0)), np.array(cells.is_null())
            frame[name] = pd.arrays.IntegerArray(filled, gaps)
    for name, dtype in zip(data.columns, getattr(data, "dtypes", ()), strict=False):
        if str(dtype) == "Object":  # Polars gives Arrow only their addresses
            frame[name] = pd.Series(data[name].to_list(), dtype=object)
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    declared = {each["name"] for each in described if each["pandas_type"] == "categorical"}
    return _sort_categories(frame, declared)


def _convertible(cells: Any) -> Any:
    """Without string views and unsigned codes, which some releases of Arrow cannot convert."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def plain(part: Any) -> Any:
        if pa.types.is_dictionary(part.type):
            codes, labels = part.indices.cast(pa.int32()), plain(part.dictionary)
            if labels.null_count:  # a category cannot be missing
                codes = pc.index_in(labels, labels.drop_null()).take(codes)
                labels = labels.drop_null()
            return pa.DictionaryArray.from_arrays(codes, labels, ordered=part.type.ordered)
        if not pa.types.is_string_view(part.type):
            return part
        try:
            return part.cast(pa.large_string())
        except pa.ArrowNotImplementedError:
            return pa.array(part.to_pylist(), pa.large_string())

    return pa.chunked_array(list(map(plain, cells.chunks))) if cells.num_chunks else cells


def _sort_categories(frame: pd.DataFrame, declared: set[str]) -> pd.DataFrame:
    """An unordered dictionary lists its levels as they occur, so row order would set the base."""
    for position, (name, values) in enumerate(frame.items()):
        is_dictionary = isinstance(values.dtype, pd.CategoricalDtype) and str(name) not in declared
        if is_dictionary and not values.cat.ordered:
            order = values.cat.categories.sort_values()
            frame.isetitem(position, values.cat.reorder_categories(order))
    return frame
