"""Numbers as people type them: 1,250.50, 1.250,50 €, 12 500 or −5%."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import pandas as pd

from jaxcred.tables.errors import JaxcredError, quoted

_SPACE = r"[ '’]"
NUMBER = rf"[-+]?(?:inf(?:inity)?|∞|(?:\d+(?:[.,]\d+|{_SPACE}\d{{3}})*|[.,]\d+)(?:e[-+]?\d+)?)"
CURRENCY = re.compile(
    r"(?:\b(?:us|au?|ca?|nz|hk|r|s))?\$|[€£¥₹₩₪₺]|(?<![a-z])(?:eur|euros?|usd|dollars?|gbp|chf|cad"
    r"|aud|nzd|jpy|inr|zar|sek|nok|dkk|pln|czk|kr\.?|zł)(?![a-z])"
)
_IN_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_IN_LAKHS = re.compile(r"[-+]?[1-9]\d?(,\d\d)+,\d{3}")
_OTHER = {".": ",", ",": "."}


class Percent(float):
    """A workbook's number that is shown as a percentage: 0.1 as 10%, or `signed` as +10%."""

    signed = False


class SignedPercent(Percent):
    signed = True


def is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.isna(value) is True


def tidy(text: str) -> str:
    """In lower case, with one kind of dash and single spaces."""
    text = unicodedata.normalize("NFKC", text)
    return " ".join(re.sub("[−–—‐‑]", "-", text).casefold().split())


def bare_number(text: str) -> str:
    """Tidy text without a currency, a closing ",-" or a multiplier's "×"."""
    text = CURRENCY.sub("", tidy(text)).strip()
    return re.sub(r"^[x×*] ?|[.,]-+$| ?[x×]$|(?<=^[-+]) ", "", text)


def is_figure(cell: Any) -> bool:
    """Whether the cell is a number, perhaps as text, with a currency or as a percentage."""
    if isinstance(cell, str):
        text = bare_number(cell).removesuffix("%").strip()
        return re.fullmatch(NUMBER, text) is not None and re.search(r"\d", text) is not None
    return pd.api.types.is_number(cell) and not pd.api.types.is_bool(cell) and cell == cell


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


def common_mark(texts: list[str], mark: str | None, is_money: bool = False) -> str | None:
    """The decimal mark of a column of numbers. `mark` is that of the rest of the tariff."""
    if len(marks := decimal_marks(texts)) == 1:
        return marks.pop()
    used = {sign for text in texts for sign in ".," if sign in text}
    if is_money and len(used) == 1:  # money has no third decimal
        return _OTHER[used.pop()]
    if mark is None and used == {","} and any(re.search(",(000|500|999)$", t) for t in texts):
        return "."
    return mark


def typed_number(text: str, mark: str | None, cell: str) -> Decimal | None:
    """The number, or None for other text. `mark` settles whether 1,250 has decimals."""
    text = tidy(text)
    if not re.fullmatch(NUMBER, text):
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
    is_grouped = _IN_THOUSANDS[grouping].fullmatch(whole) or _IN_LAKHS.fullmatch(whole)
    if (grouping in whole and not is_grouped) or re.search("[.,]", fraction):
        return None
    return Decimal(whole.replace(grouping, "") + "." * bool(point) + fraction)
