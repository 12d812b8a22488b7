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
    if isinstance(values, list | tuple):
        # pandas would make floats of integers beside a gap or a fraction.
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind in ("integer", "integer-na", "mixed-integer-float"):
            cells = np.array(values, object)
            present = ~pd.isna(cells)
            if (
                kind == "mixed-integer-float"
                and pd.api.types.infer_dtype(cells[present]) != "integer"
            ):
                is_long = any(not isinstance(v, float) and abs(v) >= 2**53 for v in cells[present])
                return cells if is_long else values
            if not present.all():
                whole = pd.Series(cells[present].tolist()).to_numpy()
                if whole.dtype == object:
                    return cells
                filled = np.zeros(len(cells), whole.dtype)
                filled[present] = whole
                return pd.arrays.IntegerArray(filled, ~present)
        return values
    is_arrow = hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")
    if is_arrow and not isinstance(values, pd.Series):
        import pyarrow as pa  # slow to import

        cells = values.to_arrow() if hasattr(values, "to_arrow") else values
        return _from_arrow(pa.table({"cells": cells}))["cells"].array
    return values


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
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    declared = {each["name"] for each in described if each["pandas_type"] == "categorical"}
    return _sort_categories(frame, declared)


def _convertible(cells: Any) -> Any:
    """Without string views and unsigned codes, which some releases of Arrow cannot convert."""
    import pyarrow as pa

    def plain(part: Any) -> Any:
        if pa.types.is_dictionary(part.type):
            codes, labels = part.indices.cast(pa.int32()), plain(part.dictionary)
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
