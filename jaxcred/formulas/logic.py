"""Numbers, comparisons and truth values in a formula. As in R, a truth value can be missing."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform
from pandas.arrays import BooleanArray

from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import is_numeric, is_truth, levels, numbers, truths
from jaxcred.tables.errors import listing, quoted
from jaxcred.tables.labels import match

# A transform that gives NaN for a complete row leaves the reason in its state, under this key.
GAP = "gap"


def as_column(value: Any) -> pd.Series:
    """One value for each row, or a single value, as a Series."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict) or np.ndim(value) > 1:
        raise ValueError("it needs one value for each row")
    return value if isinstance(value, pd.Series) else pd.Series(value)


def as_number(value: Any, read: Callable = numbers) -> Any:
    """Arithmetic is in float64: integers wrap around, truth values add as "or", text repeats."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict) or np.ndim(value) > 1:
        raise ValueError("arithmetic needs one number for each row")
    if isinstance(value, BooleanArray):
        return value.to_numpy(float, na_value=np.nan)
    if not isinstance(value, pd.Series):
        return np.asarray(value, float)[()]
    return read(value, value.name)


def as_truth(value: Any) -> BooleanArray:
    if isinstance(value, BooleanArray):
        return value
    number = as_number(value, truths)
    return _truth(number != 0, np.isnan(number))


def as_is(value: Any) -> Any:
    """R's `I`."""
    return as_truth(value) if is_truth(as_column(value)) else as_number(value)


def both(left: Any, right: Any) -> BooleanArray:
    a, b = np.broadcast_arrays(as_number(as_truth(left)), as_number(as_truth(right)))
    return as_truth(np.where((a == 0) | (b == 0), 0, a * b))


def either(left: Any, right: Any) -> BooleanArray:
    return ~both(~as_truth(left), ~as_truth(right))


def where(condition: Any, yes: Any, no: Any) -> Any:
    test, sides = as_number(as_truth(condition)), [as_column(yes), as_column(no)]
    known = [side for side in sides if side.notna().any()]  # an empty column has no type
    if known and all(map(is_truth, known)):
        return as_truth(np.where(np.isnan(test), np.nan, np.where(test, *map(as_number, sides))))
    # Whole numbers stay whole, as they may be ids.
    whole = all(side.dtype.kind in "iu" and not side.hasnans for side in sides)
    if all(map(is_numeric, known)):
        choices = [side.to_numpy() if whole else as_number(side) for side in sides]
    else:
        choices = [side.to_numpy(object) for side in sides]
    chosen = np.where(test, *choices)
    return np.where(np.isnan(test), np.nan, chosen) if np.isnan(test).any() else chosen


def is_in(values: Any, labels: list) -> BooleanArray:
    """R's `%in%`, which is never missing: a missing value is in a list only if that has NA."""
    hits = has_label(values, [label for label in labels if label is not None])
    return hits.fillna(None in labels)


def is_na(x: Any) -> BooleanArray:
    return pd.array(as_column(x).isna().to_numpy(), "boolean")


def has_label(values: Any, labels: list) -> BooleanArray:
    """Whether each value is one of these labels. The text "1" is the number 1."""
    codes, found = distinct(as_column(values))
    listed = levels(pd.Series(labels, dtype=object).infer_objects()).labels
    return _truth(np.append(match(listed, found) >= 0, False)[codes], codes < 0)


def are_equal(left: Any, right: Any) -> BooleanArray:
    """Row by row, even for two text columns with different levels."""
    sides = as_column(left), as_column(right)
    if all(side.dtype.kind in "bf" for side in sides):
        return _compared(as_number(sides[0]), as_number(sides[1]), operator.eq)
    ours, theirs = map(levels, sides)
    same = np.append(match(ours.labels, theirs.labels), -1)[theirs.codes] == ours.codes
    same |= np.append(match(theirs.labels, ours.labels), -1)[ours.codes] == theirs.codes
    return _truth(same, (ours.codes < 0) | (theirs.codes < 0))


@stateful_transform
def compare(left: Any, right: Any, holds: Callable, _state: dict) -> BooleanArray:
    """Numbers by size, and ordered levels by the order that they had at fitting."""
    if "order" not in _state:
        _state["order"], _state[GAP] = _order(left, right), None
    order = _state["order"]
    if order is None:
        return _compared(as_number(left), as_number(right), holds)
    for side in (left, right):
        if np.ndim(side) == 0 and match(order, pd.Index([side]))[0] < 0:
            raise ValueError(f"{quoted(side)} is none of the levels {listing(order, limit=10)}")
    _state[GAP] = f"has a level outside the fitted order, {listing(order, limit=10)},"
    return _compared(ranks(left, order), ranks(right, order), holds)


def ranks(values: Any, order: pd.Index) -> np.ndarray:
    """Each value's place in `order`, counted from 1, or NaN."""
    codes, labels = distinct(as_column(values))
    places = np.append(match(order, labels), -1)[codes]
    return np.where(places < 0, np.nan, places + 1)


def _order(left: Any, right: Any) -> pd.Index | None:
    dtypes = [as_column(side).dtype for side in (left, right)]
    orders = [dtype.categories for dtype in dtypes if getattr(dtype, "ordered", False)]
    if orders and not orders[0].equals(orders[-1]):
        raise ValueError("the two sides have different ordered levels")
    has_text = isinstance(left, str) or isinstance(right, str)
    if has_text and not orders:
        raise ValueError(
            "only ordered levels are greater or less than a text, so give their order, as in "
            "ordered(x, levels=['low', 'high'])"
        )
    if not orders:
        return None
    by_size = orders[0].dtype.kind in "iuf" and orders[0].is_monotonic_increasing
    return None if by_size and not has_text else orders[0]


def _compared(left: Any, right: Any, holds: Callable) -> BooleanArray:
    return _truth(holds(left, right), np.isnan(left) | np.isnan(right))


def _truth(values: Any, unknown: Any) -> BooleanArray:
    return BooleanArray(np.atleast_1d(values), np.atleast_1d(unknown))


OPERATORS: dict[str, Callable] = {
    "and": both,
    "or": either,
    "not": lambda value: ~as_truth(value),
    "equal": are_equal,
    "in": has_label,
    "compare": compare,
}
