"""Bands of a number, and how people type them: 18-25, 18 to 25, 65+, <25 or (18, 25]."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxcred.tables.errors import JaxcredError, quoted

_SPACE = r"[ '’]"
_NUMBER = rf"[-+]?(?:inf(?:inity)?|∞|(?:\d+(?:[.,]\d+|{_SPACE}\d{{3}})*|[.,]\d+)(?:e[-+]?\d+)?)"
_LOW, _HIGH = rf"(?P<low>{_NUMBER})", rf"(?P<high>{_NUMBER})"
# Each way to write a band, and whether it includes its lower and its upper end.
_FORMS = [
    (re.compile(pattern), closed)
    for pattern, closed in {
        rf"{_LOW} ?(?:-|to|\.\.\.?|through) ?{_HIGH}": (True, True),
        rf"{_LOW} ?(?:-|to) ?(?:<|under) ?{_HIGH}": (True, False),
        rf"(?:>|over) ?{_LOW} ?(?:-|to) ?{_HIGH}": (False, True),
        rf"(?:<|under|below|less than) ?{_HIGH}": (False, False),
        rf"(?:<=|=<|≤|up to|at most) ?{_HIGH}": (False, True),
        rf"{_HIGH} (?:and|or|&) (?:under|below|less|younger|fewer)": (False, True),
        rf"(?:>|over|above|more than) ?{_LOW}": (False, False),
        rf"(?:>=|=>|≥|from|at least) ?{_LOW}": (True, False),
        rf"{_LOW} ?(?:\+|plus|(?:and|or|&) (?:over|above|more|older|up))": (True, False),
    }.items()
]
_BRACKETS = [
    re.compile(rf"([][(]) ?{_LOW} ?{between} ?{_HIGH} ?([][)])") for between in (";", ", ", ",")
]
_UNIT = re.compile(r"(?<=[\d+]) ?(years?|yrs?|kw|hp|cc|km)\b")
_SINGLE = re.compile(rf"(?P<high>{_LOW})")
_IN_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


class Band(NamedTuple):
    low: float
    high: float
    includes_low: bool
    includes_high: bool

    @property
    def first(self) -> float:
        """The least number in it."""
        return self.low if self.includes_low else math.nextafter(self.low, math.inf)

    @property
    def last(self) -> float:
        return self.high if self.includes_high else math.nextafter(self.high, -math.inf)

    @property
    def example(self) -> float:
        """A number in it, whole if it can be."""
        ends = np.array([self.low, self.high])
        middle = float(ends.mean()) if np.isfinite(ends).all() else math.nan
        near = [np.floor(middle), middle, self.low, self.high, self.low + 1, self.high - 1, 0.0]
        return float(next(x for x in near if self.first <= x <= self.last and math.isfinite(x)))

    def __str__(self) -> str:
        ends = ", ".join(repr(float(end)).removesuffix(".0") for end in self[:2])
        return f"{'(['[self.includes_low]}{ends}{')]'[self.includes_high]}"


def find_bands(bands: Sequence[Band], values: np.ndarray) -> np.ndarray:
    """Each value's band, or −1."""
    first, last = np.array([(band.first, band.last) for band in bands]).T
    order = np.argsort(first)
    places = order[np.searchsorted(first[order], values, "right") - 1]
    return np.where((first[places] <= values) & (values <= last[places]), places, -1)


def common_bands(bandings: Sequence[Sequence[Band]]) -> list[Band]:
    """The ranges in which no banding changes its band, where all of them have one."""
    common = list(bandings[0])
    for bands in bandings[1:]:
        pairs = [
            (max(pair, key=lambda band: band.first), min(pair, key=lambda band: band.last))
            for pair in itertools.product(common, bands)
        ]
        common = [
            Band(start.low, end.high, start.includes_low, end.includes_high)
            for start, end in pairs
            if start.first <= end.last
        ]
    return sorted(common, key=lambda band: band.first)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these numbers leave no doubt about."""
    marks = set()
    for text in texts:
        used = re.findall("[.,]", text)
        if len(used) > 1 and len(set(used)) == 1:
            marks.add(_OTHER[used[0]])
        elif used and not _IN_THOUSANDS[used[-1]].fullmatch(text):
            marks.add(used[-1])
    return marks


def typed_number(text: str, mark: str | None, cell: str) -> Decimal | None:
    """The number, or None for other text. `mark` settles whether 1,250 has decimals."""
    text = _tidy(text)
    if not re.fullmatch(_NUMBER, text):
        return None
    text = re.sub(_SPACE, "", text).replace("∞", "inf")
    mark = max(decimal_marks([text]), default=mark)
    if mark is None and re.search("[.,]", text):
        raise JaxcredError(
            f"In {cell}, the mark in {quoted(text)} could set off decimals or thousands: write "
            "thousands without a mark, or decimals with other than three digits."
        )
    whole, point, fraction = text.partition(mark or ".")
    grouping = _OTHER[mark or "."]
    if grouping in whole and not _IN_THOUSANDS[grouping].fullmatch(whole):
        return None
    if re.search("[.,]", fraction):
        return None
    return Decimal(whole.replace(grouping, "") + "." * bool(point) + fraction)


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)
    return " ".join(re.sub("[−–—‐‑]", "-", text).casefold().split())


class _Typed(NamedTuple):
    low: str
    high: str
    closed: tuple[bool, bool]
    mark: str | None = None  # where the form itself tells the decimal mark
    is_single: bool = False


def _split(label: str) -> _Typed | None:
    text = _UNIT.sub("", _tidy(label))
    if _SINGLE.fullmatch(text):
        return _Typed(text, text, (True, True), is_single=True)
    for pattern in _BRACKETS:
        if parts := pattern.fullmatch(text):
            closed = parts[1] == "[", parts[4] == "]"
            mark = "." if pattern is not _BRACKETS[0] and "." in text else None
            return _Typed(parts["low"], parts["high"], closed, mark)
    for pattern, closed in _FORMS:
        if parts := pattern.fullmatch(text):
            ends = {"low": "-inf", "high": "inf"} | parts.groupdict()
            return _Typed(ends["low"], ends["high"], closed)
    return None


def typed_bands(
    labels: Sequence[str], mark: str | None, cell: Callable[[int], str]
) -> list[Band] | None:
    """The bands that these levels stand for, or None if they are plain labels.

    Codes such as 9-3 or 2019-20, which run backwards, are labels. `cell` says where a level is.
    """
    forms = [_split(label) for label in labels]
    if not any(form and not form.is_single for form in forms):
        return None
    marks = decimal_marks(end for form in forms if form for end in form[:2])
    mark = marks.pop() if len(marks) == 1 else mark
    ends: dict[int, list[Decimal]] = {}
    for i, form in enumerate(forms):
        pair = [typed_number(end, form.mark or mark, cell(i)) for end in form[:2]] if form else []
        numbers = [number for number in pair if number is not None]
        if len(numbers) == 2 and numbers[0] <= numbers[1]:
            ends[i] = numbers
    if len(ends) < len(labels):
        ranges = sum(low < high for low, high in ends.values())
        spoiled = [i for i, label in enumerate(labels) if i not in ends and re.search(r"\d", label)]
        if spoiled and 2 * ranges >= len(labels):
            raise JaxcredError(
                f"In {cell(spoiled[0])}, {quoted(labels[spoiled[0]])} is no band, as the levels "
                "beside it are: write it as 18-25, 65+, <25 or (18, 25], in a cell formatted as "
                "text."
            )
        return None
    bands = [
        Band(float(ends[i][0]), float(ends[i][1]), *form.closed)
        for i, form in enumerate(forms)
        if form
    ]
    order = sorted(ends, key=lambda i: bands[i].first)
    for below, above in itertools.pairwise(order):
        fault = _fault(bands[below], bands[above], ends[below][1], ends[above][0])
        if fault:
            raise JaxcredError(
                f"The bands {quoted(labels[below])}, in {cell(below)}, and {quoted(labels[above])}"
                f", in {cell(above)}, {fault}: write them as 18-25 and 26-35, or as (17, 25] and "
                "(25, 35]."
            )
    return bands


def _fault(below: Band, above: Band, end: Decimal, start: Decimal) -> str:
    """Bands that include their ends meet if those are one step of the last typed digit apart."""
    if below.last >= above.first:
        return "overlap"
    if below.includes_high and above.includes_low:
        exponent = min(0, *(int(number.as_tuple().exponent) for number in (end, start)))
        return "" if start - end <= Decimal(10) ** exponent else "leave a gap"
    return "" if end == start and (below.includes_high or above.includes_low) else "leave a gap"
