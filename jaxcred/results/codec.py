"""A result's state as JSON and a list of plain arrays, and back.

Every JSON object has one key, its tag. Reading picks from the fixed cases below, so a file cannot
name a class or a function.
"""

import datetime
import decimal
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError, quoted

PLAIN_KINDS = "biufMm"
_NULLABLE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)|boolean")
# Labels that are written as text. A subclass comes before its base.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The JSON of `value`. Its arrays are appended to `arrays`."""

    def tagged(tag: str, *parts: Any) -> dict[str, list]:
        return {tag: [encode(part, arrays) for part in parts]}

    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    match value:
        case str() | bool() | int():
            return value
        case float():
            return value if math.isfinite(value) else tagged("float", str(value))
        case list():
            return [encode(item, arrays) for item in value]
        case tuple():
            return tagged("tuple", *value)
        case dict():
            return tagged("dict", list(value), list(value.values()))
        case pd.DataFrame():
            return tagged("frame", value.index, value.columns, [c.array for _, c in value.items()])
        case pd.Series():
            return tagged("series", value.array, value.index, value.name)
        case pd.RangeIndex():
            return tagged("range", value.start, value.stop, value.step, value.name)
        case pd.MultiIndex():
            return tagged("multi_index", list(value.levels), list(value.codes), list(value.names))
        case pd.Index():
            return tagged("index", value.array, value.name)
        case pd.Interval():
            return tagged("interval", value.left, value.right, value.closed)
        case pd.Period():
            return tagged("period", value.ordinal, value.freqstr)
        case bytes():
            return tagged("bytes", value.hex())
        case pd.api.extensions.ExtensionArray():
            parts = _column_parts(value)
            return tagged(*parts) if isinstance(parts, tuple) else encode(parts, arrays)
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return tagged(tag, str(value))
    if not hasattr(value, "__array__"):
        raise JaxcredError(
            f"Cannot save the label {quoted(value)} of type {type(value).__name__}: "
            "turn its column into text before fitting."
        )
    array = np.asarray(value)
    if array.dtype.kind not in PLAIN_KINDS:
        return tagged("objects", array.ravel().tolist(), list(array.shape))
    arrays.append(array)
    return tagged("array", len(arrays) - 1)


def _column_parts(values: Any) -> tuple | np.ndarray:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", values.codes, dtype.categories, dtype.ordered
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", values.tz_convert(None).to_numpy(), str(dtype.tz)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "biuf":
        name = dtype.numpy_dtype.name.capitalize().replace("Uint", "UInt")
        values = values.astype({"Bool": "boolean", "Float16": "Float32"}.get(name, name))
    if _NULLABLE.fullmatch(name := values.dtype.name):
        filled = values.to_numpy(values.dtype.numpy_dtype, na_value=0)
        return "nullable", filled, values.isna(), name
    if isinstance(values, pd.arrays.NumpyExtensionArray) and dtype.name not in ("str", "string"):
        return values.to_numpy()
    if isinstance(dtype, np.dtype):  # dates and durations
        return values.to_numpy()
    return "labels", np.asarray(values, object).tolist()


def decode(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    """The value of `encode`'s JSON. `array` gives an array by its number."""
    if isinstance(node, list):
        return [decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, parts),) = node.items()
    match tag, decode(parts, array):
        case "float", [str(text)]:
            return float(text)
        case "tuple", list(items):
            return tuple(items)
        case "dict", [list(keys), list(values)]:
            return dict(zip(keys, values, strict=True))
        case "array", [int(number)]:
            return array(number)
        case "objects", [list(items), list(shape)]:
            return np.fromiter(items, object, len(items)).reshape(shape)
        case "labels", [list(items)]:
            return pd.Series(items, dtype=None if items else str).array
        case "nullable", [np.ndarray() as filled, missing, str(name)] if _NULLABLE.fullmatch(name):
            return pd.Series(filled, dtype=name).mask(missing).array
        case "categorical", [codes, pd.Index() as categories, bool(ordered)]:
            return pd.Categorical.from_codes(codes, categories, ordered)
        case "zoned", [np.ndarray() as moments, str(zone)]:
            return pd.DatetimeIndex(moments, tz="UTC").tz_convert(zone).array
        case "range", [int(start), int(stop), int(step), name]:
            return pd.RangeIndex(start, stop, step, name=name)
        case "index", [values, name]:
            return pd.Index(values, values.dtype, name=name, tupleize_cols=False)
        case "multi_index", [levels, codes, names]:
            return pd.MultiIndex(levels, codes, names=names)
        case "series", [values, pd.Index() as index, name]:
            return pd.Series(values, index, values.dtype, name)
        case "frame", [pd.Index() as index, pd.Index() as names, list(columns)]:
            series = {i: pd.Series(c, dtype=c.dtype) for i, c in enumerate(columns)}
            frame = pd.DataFrame(series).set_axis(index) if series else pd.DataFrame(index=index)
            return frame.set_axis(names, axis=1)
        case "interval", [left, right, str(closed)]:
            return pd.Interval(left, right, closed)
        case "period", [int(ordinal), str(frequency)]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case "bytes", [str(digits)]:
            return bytes.fromhex(digits)
        case _, [str(text)] if tag in _AS_TEXT:
            return _AS_TEXT[tag][1](text)
    raise ValueError(f"unknown entry {tag!r}")
