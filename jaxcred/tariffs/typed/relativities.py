"""What a typed number means: 1.25, 125% and +25% are one relativity, and so is a loading of 25%."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxcred.tables.errors import JaxcredError, quoted, warn
from jaxcred.tariffs.amounts import BASE_RATE
from jaxcred.tariffs.levels.numbers import (
    CURRENCY,
    Percent,
    bare_number,
    common_mark,
    is_blank,
    is_figure,
    tidy,
    typed_number,
)

RELATIVITY, RATE, DISCOUNT, LOADING, CHANGE = "relativity", "rate", "discount", "loading", "change"
_NO_CHANGE = ("-", "nil", "none")
_PLAUSIBLE = 10  # a table whose every relativity is larger holds something else


class Entry(NamedTuple):
    """One row. A cell's place is text for a message, such as "cell B5 of sheet 'usage'".

    `scale` is what its heading calls the number, and `in_percent` whether that has a "%".
    """

    level: Any
    relativity: Any
    level_cell: str
    relativity_cell: str
    scale: str = RELATIVITY
    in_percent: bool = False


class _Figure(NamedTuple):
    value: float  # a percentage's is a fraction
    is_percent: bool = False
    is_signed: bool = False


def decimal_mark(entries: Sequence[Entry]) -> str | None:
    """The mark of the relativities that are text. A relativity never runs to thousands."""
    cells = (entry.relativity for entry in entries if entry.scale != BASE_RATE)
    marks = {mark for text in cells if isinstance(text, str) for mark in ".," if mark in text}
    return marks.pop() if len(marks) == 1 else None


def _refusal(entry: Entry, what: str, remedy: str = "") -> JaxcredError:
    value = entry.relativity
    shown = "empty" if is_blank(value) else quoted(value)
    remedy = remedy or "make it a positive number, such as 1.25"
    remedy += ", and save a workbook with formulas from a spreadsheet" * is_blank(value)
    return JaxcredError(f"The {what} in {entry.relativity_cell} is {shown}: {remedy}.")


def money(entry: Entry, mark: str | None, what: str) -> float:
    """A base rate, a fee or a minimum premium."""
    value = entry.relativity
    if isinstance(value, str):
        text = bare_number(value)
        mark = common_mark([text], mark, is_money=bool(CURRENCY.search(tidy(value))))
        value = typed_number(text, mark, entry.relativity_cell)
    is_amount = is_figure(value) and not isinstance(value, Percent)
    if is_amount and 0 <= float(value) < math.inf and (value or what != BASE_RATE):
        return float(value)
    raise _refusal(entry, what, "make it a positive number, such as 120, and no percentage")


def _figure(entry: Entry) -> _Figure:
    cell = entry.relativity
    is_change = entry.scale in (DISCOUNT, LOADING, CHANGE)
    if isinstance(cell, str):
        text = bare_number(cell)
        if is_change and text in _NO_CHANGE:
            return _Figure(0.0)
        if is_change and CURRENCY.search(tidy(cell)):
            raise _refusal(entry, entry.scale, "a tariff multiplies, so give it as a percentage")
        digits = text.removesuffix("%").strip()
        mark = common_mark([digits], None) if digits.count(",") + digits.count(".") > 1 else None
        number = typed_number(digits, mark or ("," if "," in text else "."), entry.relativity_cell)
        if number is not None and number.is_finite():
            is_percent = text != digits
            return _Figure(
                float(number / 100 if is_percent else number), is_percent, text[0] in "+-"
            )
    elif is_figure(cell) and math.isfinite(cell):
        is_percent = isinstance(cell, Percent)
        return _Figure(float(cell), is_percent, cell < 0 or (is_percent and cell.signed))
    raise _refusal(entry, entry.scale)


def relativities(entries: Sequence[Entry], mark: str | None = None) -> list[float]:
    """One factor's. Its numbers are read together: 0% beside +10% changes nothing."""
    values = [math.nan] * len(entries)
    for scale in dict.fromkeys(entry.scale for entry in entries):
        rows = [i for i, entry in enumerate(entries) if entry.scale == scale]
        alike = [entries[i] for i in rows]
        if scale == BASE_RATE:
            read = [money(entry, mark, scale) for entry in alike]
        else:
            read = (_multipliers if scale in (RELATIVITY, RATE) else _changes)(alike)
        for i, value in zip(rows, read, strict=True):
            if not value > 0:
                remedy = "as a change, that leaves no premium" * (scale not in (RELATIVITY, RATE))
                raise _refusal(entries[i], scale, remedy)
            values[i] = value
    return values


def _span(entries: Sequence[Entry]) -> str:
    return f"The numbers from {entries[0].relativity_cell}"


def _figures(entries: Sequence[Entry]) -> list[_Figure]:
    """A heading's "%" holds for the numbers that lack one."""
    figures = list(map(_figure, entries))
    if not entries[0].in_percent or all(f.is_percent or not f.value for f in figures):
        return figures
    if max(abs(figure.value) for figure in figures if not figure.is_percent) < 1:
        warn(
            f"{_span(entries)} are all below 1, so they were read as fractions, such as 0.1 for "
            "10%: write them with a % sign to say what they are."
        )
        return [figure._replace(is_percent=True) for figure in figures]
    return [f if f.is_percent else _Figure(f.value / 100, True, f.is_signed) for f in figures]


def _multipliers(entries: Sequence[Entry]) -> list[float]:
    figures = _figures(entries)
    values = [figure.value for figure in figures]
    if signed := [e for e, f in zip(entries, figures, strict=True) if f.is_signed and f.is_percent]:
        if not all(not f.value or (f.is_percent and (f.is_signed or f.value < 1)) for f in figures):
            remedy = "write all of the factor's levels as changes, such as +10% and 0%, or none"
            raise _refusal(signed[0], RELATIVITY, remedy)
        return [1 + value for value in values]
    if all(figure.is_percent for figure in figures) and 0 < min(values) <= max(values) <= 0.5:
        warn(
            f"{_span(entries)} were read as relativities, so {values[0]:.0%} multiplies by "
            f"{values[0]:.6g}: if they are changes, sign them, or head them Discount or Loading."
        )
    if 100 in values and min(values) > _PLAUSIBLE:
        warn(
            f"{_span(entries)} were read as relativities, so 100 multiplies the premium by 100: if "
            "they are an index, add % to them or to their heading."
        )
    elif entries[0].scale == RATE and min(values) > _PLAUSIBLE:
        warn(
            f"{_span(entries)} are all over {_PLAUSIBLE}, and each multiplies the base rate: if "
            "they are amounts, head them Base rate, and give no other."
        )
    return values


def _changes(entries: Sequence[Entry]) -> list[float]:
    """Discounts and loadings. Without a % sign, 25, 0.25 and 1.25 are all in use for one."""
    figures, scale = _figures(entries), entries[0].scale
    values = [figure.value for figure in figures]
    plain = [f.value for f in figures if f.value and not f.is_percent]
    if plain and any(figure.is_percent and figure.value for figure in figures):
        if max(map(abs, plain)) >= 1:
            odd = next(e for e, f in zip(entries, figures, strict=True) if f.value in plain)
            raise _refusal(odd, scale, "give it a % sign, as the numbers beside it have")
    elif plain and 1 in values and min(values) > 0 and max(values) < 5:
        warn(f"{_span(entries)} hold a 1 and no 0, so they were read as relativities.")
        return values
    elif plain and min(values) > 0.5 and max(values) < 5:
        remedy = "give it a % sign if it is a change, or else head its column Relativity"
        raise _refusal(entries[0], scale, remedy)
    elif plain and max(map(abs, plain)) > (1 if scale == DISCOUNT else 4):
        warn(f"{_span(entries)} were read as percentages: add % to them or to their heading.")
        values = [value / 100 for value in values]
    elif scale != DISCOUNT and min(values) > 0 and 1 in values:
        warn(f"{_span(entries)} were read as changes, so 100% doubles the premium.")
    if scale != DISCOUNT:
        return [1 + value for value in values]
    texts = (entry.relativity for entry in entries if isinstance(entry.relativity, str))
    if min(values) < 0 < max(values) or any(re.match(r"\s*\+.*[1-9]", text) for text in texts):
        remedy = "a signed discount reads both ways, so head its column Adjustment, with - for less"
        odd = next((e for e, f in zip(entries, figures, strict=True) if f.is_signed), entries[0])
        raise _refusal(odd, scale, remedy)
    return [1 - abs(value) for value in values]
