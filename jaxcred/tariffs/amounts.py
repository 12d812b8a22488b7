"""A tariff's three amounts: rate = max(base rate × relativities + fee, minimum)."""

import math
import re
from numbers import Real
from typing import Any

import numpy as np

from jaxcred.tables.errors import JaxcredError, quoted

BASE_RATE, FEE, MINIMUM = "base rate", "fee", "minimum"
ROW_NAMES = {BASE_RATE: BASE_RATE, FEE: "policy fee", MINIMUM: "minimum premium"}
ADDED = "fee and minimum"  # the column of `explain`

_PER_YEAR = r"(annual |yearly )?"
_PHRASES = {
    BASE_RATE: rf"{_PER_YEAR}(base|basic) ?{_PER_YEAR}(rate|premium|price|pure premium)",
    FEE: rf"{_PER_YEAR}((policy|admin|administration|administrative|expense|fixed|flat) "
    r"(fee|charge)|expense constant|fixed expenses?|fee per policy)",
    MINIMUM: rf"(minimum|min) {_PER_YEAR}(policy )?(premium|price|rate)|premium (floor|minimum)",
}
_WORDS = {"base": BASE_RATE, "intercept": BASE_RATE, "fee": FEE, "minimum": MINIMUM}
_UNIT = r"(?<=\w) ?[(\[].*[)\]]$|[$€£¥]|\b(in )?(eur|usd|gbp|chf)\b|\bper (year|annum)$"


def amount_named(label: Any, is_alone: bool = True) -> str | None:
    """Which of the three amounts a label such as "Policy fee (€):" names, if any.

    A single word such as "Minimum" could be a level, so it counts only if the label `is_alone`:
    outside a factor's levels, and without levels beneath it.
    """
    if not isinstance(label, str) or len(label) > 60:
        return None
    text = re.sub(_UNIT, " ", label.casefold().strip(" :="))
    text = " ".join(re.sub(r"[-_.()]", " ", text).split())
    named = (name for name, pattern in _PHRASES.items() if re.fullmatch(pattern, text))
    return next(named, _WORDS.get(text) if is_alone else None)


def checked_amount(value: Any, name: str) -> float:
    """A base rate is positive. A fee or a minimum may be 0, which is none."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= float(value) < math.inf and (value or name != BASE_RATE)):
        raise JaxcredError(
            f"The {name} is {quoted(value)}, but it must be a positive amount"
            f"{', or 0 for none' * (name != BASE_RATE)}."
        )
    return float(value)


def scale_to_total(
    rates: np.ndarray, sizes: np.ndarray, fee: float, minimum: float, total: float
) -> float:
    """The s at which Σ sizes × max(s × rates + fee, minimum) is `total`.

    The sum is convex and made of straight pieces. Newton's method from above therefore only ever
    moves policies down to the minimum, and ends on the exact root.
    """
    least = max(fee, minimum) * float(sizes.sum())
    if total <= least:
        raise JaxcredError(
            f"The fee and the minimum premium alone collect {least:,.10g}, so no base rate "
            f"collects {total:,.10g}: lower them, or raise the total."
        )
    above = np.ones(len(rates), bool)
    while True:
        fixed = fee * sizes[above].sum() + minimum * sizes[~above].sum()
        scale = float((total - fixed) / (sizes[above] @ rates[above]))
        still = above & (scale * rates + fee >= minimum)
        if (still == above).all() or not sizes[still].any():
            return scale
        above = still
