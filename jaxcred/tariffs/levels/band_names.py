"""Bands as people type them: 18-25, 65+, $0 - $9,999, 2009 and older, or (18, 25]."""

import itertools
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tariffs.bands import Band
from jaxcred.tariffs.levels.numbers import CURRENCY, NUMBER, common_mark, tidy, typed_number

_END = rf"{NUMBER}[kmb]?"
_LOW, _HIGH = rf"(?P<low>{_END})", rf"(?P<high>{_END})"
_TO = r"(?:-|to|\.\.\.?|through|thru|up to|bis|à|~)"
_UNDER = r"(?:<|under|below|less than|fewer than|lower than|before|pre-?|prior to|earlier than)"
_UP_TO = r"(?:<=|=<|≤|up ?to(?: and including)?|to|at most|max\.?|maximum|until|bis|not? more than)"
_OVER = r"(?:>|over|above|more than|greater than|higher than|exceeding|after|post-?|later than)"
_FROM = r"(?:>=|=>|≥|from|at least|min\.?|minimum|since|ab)"
_AND = r"(?:and|or|&)"
_AND_LESS = rf"(?:{_AND} (?:under|below|less|fewer|lower|earlier|before|prior)|max\.?)"
_AND_MORE = (
    rf"(?:\+|plus|onwards?|upwards?|et plus|und mehr|{_AND} "
    r"(?:over|above|more|up|upwards?|higher|greater|later|after|beyond|onwards?))"
)
# Each way to write a band, and whether it includes its lower and its upper end.
_FORMS = [
    (re.compile(pattern), closed)
    for pattern, closed in {
        rf"(?:{_FROM} ?)?{_LOW} ?{_TO} ?{_HIGH}(?: incl\.?| inclusive)?": (True, True),
        rf"between {_LOW} and {_HIGH}": (True, True),
        rf"{_FROM} ?{_LOW},? ?(?:{_TO}|and|&|but)? ?{_UP_TO} ?{_HIGH}": (True, True),
        rf"(?:{_FROM} ?)?{_LOW},? ?(?:{_TO}|and|&|but)? ?{_UNDER} ?{_HIGH}": (True, False),
        rf"{_OVER} ?{_LOW},? ?(?:{_TO}|(?:{_TO}|and|&|but)? ?{_UP_TO}) ?{_HIGH}": (False, True),
        rf"{_OVER} ?{_LOW},? ?(?:{_TO}|and|&|but)? ?{_UNDER} ?{_HIGH}": (False, False),
        rf"{_UNDER} ?{_HIGH}": (False, False),
        rf"{_UP_TO} ?{_HIGH}": (False, True),
        rf"{_HIGH} ?{_AND_LESS}": (False, True),
        rf"{_OVER} ?{_LOW}": (False, False),
        rf"{_FROM} ?{_LOW}": (True, False),
        rf"{_LOW} ?{_AND_MORE}": (True, False),
    }.items()
]
_BRACKETS = [
    re.compile(rf"([][(]) ?{_LOW} ?{between} ?{_HIGH} ?([][)])") for between in (";", ", ", ",")
]
_SINGLE = re.compile(_END)
_YEAR = re.compile(r"(?<![\d.,])(19|20)\d\d(?![\d.,])")
_AGE_WORDS = re.compile(r"\b(older|younger|newer)\b")
_WORD = re.compile(r"[^\W\d_]+(?:/[^\W\d_]+)?[23]?(?![\d])\.?|%")
# Any other word in a band is its unit, or the name of its column.
_GRAMMAR = re.compile(
    r"to|through|thru|up|upto|bis|à|under|below|less|fewer|lower|than|before|pre|prior|earlier|and"
    r"|or|including|incl|inclusive|at|most|max|maximum|until|not?|more|over|above|greater|higher"
    r"|exceeding|after|post|later|from|least|min|minimum|since|ab|plus|onwards?|upwards?|et|und"
    r"|mehr|beyond|between|but|older|younger|newer|inf|infinity"
)
_SCALES = {"k": "k", "thousand": "k", "bn": "b", "billion": "b"}
_SCALES |= dict.fromkeys(("mn", "mm", "mil", "mio", "million", "millions"), "m")
_POWERS = {"k": 3, "m": 6, "b": 9}
_SAME_UNITS = {"yr": "year", "y": "year", "yo": "year", "mth": "month", "mo": "month", "mi": "mile"}
UNITS = re.compile(r"year|month|week|day|kw|b?hp|ps|cc|km|mile|kg|tonne|m2|%")


class _Typed(NamedTuple):
    low: str
    high: str
    closed: tuple[bool, bool]
    unit: str = ""
    prefix: str = ""
    mark: str | None = None  # where the form itself tells the decimal mark
    is_single: bool = False


class TypedBands(NamedTuple):
    """`bands` has None for a level that is a word, such as "Unknown".

    `between` holds the ranges between bands that meet, such as (25, 26) for 18-25 and 26-35.
    """

    bands: list[Band | None]
    between: list[tuple[float, float]]


def _without_words(text: str, has_millions: bool) -> tuple[str, set[str], str]:
    """The band's numbers and grammar, its units, and the words in front, as in "Age 18-25"."""
    units: set[str] = set()
    prefix: list[str] = []
    start = re.search(r"\d|$", text).start()  # type: ignore[union-attr]

    def replaced(found: re.Match) -> str:
        word, before = found[0].rstrip("."), text[: found.start()]
        follows_number = before.rstrip()[-1:].isdecimal()
        is_exponent = word.startswith("e") and re.match(r"e[-+]?\d", text[found.start() :])
        if _GRAMMAR.fullmatch(word) or (is_exponent and before[-1:].isdecimal()):
            return found[0]
        scale = "m" if word == "m" else _SCALES.get(word)
        if follows_number and scale and (has_millions or word not in ("m", "mm")):
            return f"\0{scale}"
        if found.start() < start:
            prefix.append(word)
        elif word != "old":
            stem = word if UNITS.fullmatch(word) else word.removesuffix("s")
            units.add(_SAME_UNITS.get(stem, stem))
        return " "

    bare = re.sub(" *\0", "", _WORD.sub(replaced, text))
    return " ".join(re.sub(r"\( *\)", "", bare).split()), units, " ".join(prefix)


def _split(label: str, has_millions: bool = False) -> _Typed | None:
    text, units, prefix = _without_words(CURRENCY.sub("", tidy(label)).strip(), has_millions)
    # An older driver has a higher age, but an older car has an earlier year.
    is_year = _YEAR.search(text) and not units
    sides = ("over", "under") if not is_year else ("under", "over")
    text = _AGE_WORDS.sub(lambda word: sides[word[0] != "older"], text)
    text = re.sub(r"\b(over|under) than\b", r"\1", text)
    words = " ".join(sorted(units)), prefix
    if _SINGLE.fullmatch(text):
        return _Typed(text, text, (True, True), *words, is_single=True)
    for pattern in _BRACKETS:
        if parts := pattern.fullmatch(text):
            closed = parts[1] == "[", parts[4] == "]"
            mark = "." if pattern is not _BRACKETS[0] and "." in text else None
            return _Typed(parts["low"], parts["high"], closed, *words, mark)
    for pattern, closed in _FORMS:
        if parts := pattern.fullmatch(text):
            ends = {"low": "-inf", "high": "inf"} | parts.groupdict()
            return _Typed(ends["low"], ends["high"], closed, *words)
    return None


def _ends(form: _Typed, mark: str | None, cell: str) -> tuple[Decimal, Decimal] | None:
    low, high = (typed_number(end.rstrip("kmb"), form.mark or mark, cell) for end in form[:2])
    if low is None or high is None:
        return None
    powers = [_POWERS.get(end[-1], 0) for end in form[:2]]
    if not powers[0] and low <= high:  # 10-20k
        powers[0] = powers[1]
    low, high = low.scaleb(powers[0]), high.scaleb(powers[1])
    return (low, high) if low <= high else None


def _forms(labels: Sequence[str]) -> tuple[list[_Typed | None], bool]:
    """Each level's form, or None if it is not understood, and whether the levels are money."""
    is_money = any(CURRENCY.search(tidy(label)) for label in labels)
    has_millions = is_money or any(re.search(r"\d ?([kK]\b|M\b)", label) for label in labels)
    forms = [_split(label, has_millions) if re.search(r"\d", label) else None for label in labels]
    found = [form for form in forms if form]
    ranges = [form for form in found if not form.is_single]

    def is_understood(form: _Typed) -> bool:
        """A word could also change the meaning, as in "25 or so" or "not 25"."""
        others = [other for other in found[:50] if other is not form]
        is_unit = not form.unit or UNITS.fullmatch(form.unit) or (ranges and not form.is_single)
        is_unit = is_unit or any(other.unit == form.unit for other in others)
        return bool(is_unit) and (not form.prefix or any(o.prefix == form.prefix for o in others))

    return [form if form and is_understood(form) else None for form in forms], is_money


def _are_quantities(labels: Sequence[str], forms: list[_Typed], is_money: bool) -> bool:
    """Whether single numbers are such as $500, 100,000 or 2 doors, and no codes such as 2A."""
    if any(form.prefix for form in forms) or len({form.unit for form in forms} - {""}) > 1:
        return False
    has_unit = any(UNITS.fullmatch(form.unit) for form in forms)
    decorated = r"\d\s+[^\W\d]{2}|\d[kK]$|(?<![\d.,])[1-9]\d{0,2}([,'’\s]\d{3}|(\.\d{3}){2})(?!\d)"
    return is_money or has_unit or any(re.search(decorated, label) for label in labels)


def typed_bands(
    labels: Sequence[str], mark: str | None, cell: Callable[[int], str], has_other: bool = False
) -> TypedBands | None:
    """The bands that these levels stand for, or None if they are plain labels or numbers.

    Codes such as 9-3 or 2019-20, which run backwards, are labels. `cell` says where a level is.
    With `has_other`, a level for all other values fills the gaps between bands.
    """
    if all(label.isalnum() and not re.search(r"\d[^\W\d]|^[^\W\d]{2}", label) for label in labels):
        return None  # thousands of postcodes need no parsing
    forms, is_money = _forms(labels)
    found = [form for form in forms if form]
    numbered = [i for i, label in enumerate(labels) if re.search(r"\d", label)]
    are_single = all(form.is_single for form in found)
    if are_single and not (
        found and len(found) == len(numbered) and _are_quantities(labels, found, is_money)
    ):
        return None
    mark = common_mark([end.rstrip("kmb") for form in found for end in form[:2]], mark, is_money)
    ends = {i: pair for i, f in enumerate(forms) if f and (pair := _ends(f, mark, cell(i)))}
    ranges = sum(low < high for low, high in ends.values())
    # Levels such as "EV ratio <5" may be a column's own labels, and then need be no whole scale.
    may_be_labels = not has_other and any(form.prefix for form in found)
    if spoiled := [i for i in numbered if i not in ends]:
        if 2 * ranges >= len(numbered) and not may_be_labels:
            raise JaxcredError(
                f"In {cell(spoiled[0])}, {quoted(labels[spoiled[0]])} is no band, as the levels "
                "beside it are: write it as 18-25, 65+, <25 or (18, 25], in a cell formatted as "
                "text."
            )
        return None
    units = {form.unit: i for i, form in enumerate(forms) if form and form.unit}
    bands = [
        Band(float(ends[i][0]), float(ends[i][1]), *form.closed) if form else None
        for i, form in enumerate(forms)
    ]
    if len(units) > 1 or len({form.prefix for form in found} - {""}) > 1:
        return None  # 6-11 months beside 1-2 years are names, which no one number matches
    between = []
    listed = sorted((band.first, i, band) for i, band in enumerate(bands) if band)
    for (_, below, lower), (_, above, upper) in itertools.pairwise(listed):
        meet = _meet(lower, upper, ends[below][1], ends[above][0])
        overlap = lower.last >= upper.first
        if overlap and (are_single or 2 * len(ends) < len(labels)):
            return None
        if overlap or not (meet or has_other or are_single or 2 * len(ends) < len(labels)):
            if may_be_labels:
                return None
            raise JaxcredError(
                f"The bands {quoted(labels[below])}, in {cell(below)}, and {quoted(labels[above])}"
                f", in {cell(above)}, {'overlap' if overlap else 'leave a gap'}: write them as "
                "18-25 and 26-35, or as (17, 25] and (25, 35]."
            )
        if meet and lower.high < upper.low and not are_single:
            between.append((lower.high, upper.low))
    return TypedBands(bands, between)


def _meet(below: Band, above: Band, end: Decimal, start: Decimal) -> bool:
    """Bands that include their ends meet if those are one step of the last typed digit apart."""
    if not (end.is_finite() and start.is_finite()):
        return False
    if below.includes_high and above.includes_low:
        exponent = min(int(number.as_tuple().exponent) for number in (end, start))
        return start - end <= Decimal(10) ** exponent
    return end == start and (below.includes_high or above.includes_low)


def named_band(text: str) -> tuple[Band, str] | None:
    """The band or the number that one text stands for, and its unit."""
    forms, is_money = _forms([text, text])
    if not (form := forms[0]):
        return None
    mark = common_mark([end.rstrip("kmb") for end in form[:2]], None, is_money)
    ends = _ends(form, mark or ".", "")
    return (Band(float(ends[0]), float(ends[1]), *form.closed), form.unit) if ends else None
