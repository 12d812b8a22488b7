"""A triangle that comes as one: a row for each origin, and nothing but amounts in its cells."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from jaxcred.tables.columns import folded, is_numeric, looks_like_number, numbers
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.time_order import wording

TOTAL = re.compile(r"(grand_)?totals?|sum|all")

_ORIGIN = re.compile(
    r"(origin|accident|acc|underwriting|uw|loss|policy|report|occurrence|cohort)"
    r"_?(year|yr|quarter|qtr|month|period|date)?|ay|uy|uwy|year|index|row_names|unnamed:_0"
)
# How a year may be followed by a quarter, a month or a date: the factor, and the largest part.
_CODES = ((10, 4), (100, 12), (10_000, 1231))
_DAYS = ((28, 31), (89, 92), (181, 184), (365, 366))  # between a spreadsheet's dates


def wide_amounts(wide: pd.DataFrame) -> pd.DataFrame:
    """The cells as floats, once no column is seen to hold something else."""
    if wide.empty:
        raise JaxcredError("The triangle has no columns: give it one for each development period.")
    usual, count = Counter(map(wording, wide.columns)).most_common(1)[0]
    is_series = "#" in usual and count > max(1, wide.shape[1] / 2)
    for position, (name, values) in enumerate(wide.items()):
        if values.isna().any():
            continue
        if _ORIGIN.fullmatch(folded(name)) or _are_origins(values, is_first=position == 0):
            raise JaxcredError(
                f"Column {quoted(name)} looks like the origins, not like amounts: make it the "
                "triangle's index, or name a long table's origin, development and paid."
            )
        if is_series and "#" not in wording(name):
            raise JaxcredError(
                f"Column {quoted(name)} is not named like the development periods: make it the "
                "index if it holds the origins, rename it if it holds payments, or else remove it."
            )
    amounts = np.column_stack([numbers(values, name) for name, values in wide.items()])
    return pd.DataFrame(amounts, wide.index, wide.columns)


def _are_origins(values: pd.Series, is_first: bool) -> bool:
    """Whether a full column counts 1, 2, 3, or holds years, quarters, months or dates."""
    if not is_numeric(values) and not all(map(looks_like_number, values)):
        return is_first and not any(map(looks_like_number, values))
    given = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    if len(given) < 3 or not np.isfinite(given).all():
        return False
    if is_first and {*np.diff(given)} - {-99, 99} in ({1}, {-1}):  # 00 may follow 99
        return True
    ordered = np.sort(given)
    steps = np.diff(ordered)
    if not steps.all():
        return False
    if _are_years(ordered):
        return True
    if (ordered % 1).any():
        return False
    for factor, largest in _CODES:
        years, parts = np.divmod(ordered, factor)
        if _are_years(years) and parts.min() >= 1 and parts.max() <= largest:
            return True
    is_date = len(given) > 3 and 20_000 < ordered[0] < 60_000
    return is_date and any(low <= steps.min() and steps.max() <= high for low, high in _DAYS)


def _are_years(ordered: np.ndarray) -> bool:
    """Years in order, with at most one left out at a time."""
    return bool(ordered[0] >= 1900 and ordered[-1] <= 2100 and np.diff(ordered).max() <= 2)
