"""What a heading or a title says of the cells beneath it."""

import functools
import re
from typing import Any, NamedTuple

from jaxcred.tariffs.amounts import BASE_RATE, amount_named
from jaxcred.tariffs.levels.numbers import tidy
from jaxcred.tariffs.typed.relativities import CHANGE, DISCOUNT, LOADING, RATE, RELATIVITY

FACTOR = re.compile(
    r"(rating |risk |tariff )?(factors?|variables?|characteristics?)( name)?|faktor|facteur"
)
LEVEL = re.compile(r"(factor )?levels?|(rating )?factors?|items?|options?|name|parameters?|")
# These name a table's levels or, just as well, a column of the policies.
MAYBE_LEVEL = re.compile(r"bands?|category|categories|values?|range|class|group|description|code")
ASIDE = re.compile(
    r"(earned )?exposures?|weights?|policies|policy count|claims|claim count|descriptions?"
    r"|comments?|notes?|remarks?|#"
)
_SCALES = {
    RELATIVITY: r"relativity|relativities|multipliers?",
    DISCOUNT: r"discounts?|rebates?|credits?|reductions?",
    LOADING: r"loadings?|loads?|surcharges?|debits?|uplifts?",
    CHANGE: r"adjustments?",
    RATE: r"factors?|rates?|rel|faktor|facteur",
}
_VERSIONS = r"current|proposed|new|old|existing|prior|previous|revised|selected|indicated|final"
_FILLERS = r"rating|premium|price|tariff|risk|relative|in|pct|percent|percentage|or|and|table"
_STATISTICS = re.compile(
    r"\b(changes?|diff\w*|lower|upper|error|loss|claims? rate|observed|actual|name|score|id)\b"
)
_SIDES = {
    "from": r"from|min|minimum|lower|low|start|over|above|at least|>=?|≥",
    "to": r"up to|to|max|maximum|upper|high|end|under|below|less than|<=?|≤",
}
_TWO_NAMES = re.compile(r"(.+?)(?:\s*[\\/×]\s*|\s+(?:x|by|vs\.?)\s+)(.+)", re.IGNORECASE)


class ValueHeading(NamedTuple):
    """A heading such as "Proposed NCD discount (%)".

    `subject` is what is left of it beside the known words, here "ncd". `version` is "proposed".
    """

    scale: str
    in_percent: bool
    subject: str
    version: str


def words(cell: Any) -> str:
    return tidy(cell.replace("_", " ")).strip(" :") if isinstance(cell, str) else "?"


@functools.lru_cache(4096)
def value_heading(cell: str) -> ValueHeading | None:
    """None unless the heading could stand over relativities, discounts or loadings."""
    text = words(cell)
    if len(text) > 60 or _STATISTICS.search(text) or not text:
        return None
    version, scales, subject = [], [], []
    for word in re.findall(r"[^\W_]+", text):
        if scale := next((k for k, known in _SCALES.items() if re.fullmatch(known, word)), None):
            scales.append(scale)
        elif re.fullmatch(rf"{_VERSIONS}|(19|20)\d\d", word):
            version.append(word)
        elif not re.fullmatch(_FILLERS, word):
            subject.append(word)
    in_percent = re.search(r"%|\b(pct|percent|percentage)\b", text) is not None
    rest = " ".join(word for word in text.split() if word not in version)
    if amount_named(rest, is_alone=False) == BASE_RATE:
        return ValueHeading(BASE_RATE, False, "", " ".join(version))
    if not scales:
        is_known = text in ("value", "amount") or (version and not text.isdecimal())
        return (
            ValueHeading("", in_percent, "", " ".join(version))
            if is_known and not subject
            else None
        )
    if subject and re.search(r"\brates?\b", text) and scales == [RATE]:  # a lapse rate
        return None
    scale = CHANGE if {DISCOUNT, LOADING} <= set(scales) else min(scales, key=list(_SCALES).index)
    if scale in (DISCOUNT, LOADING) and re.search(r"\bfactors?\b", text):
        scale = RATE  # a discount factor of 0.9 multiplies
    return ValueHeading(scale, in_percent, " ".join(subject), " ".join(version))


def heading_of(cell: Any) -> ValueHeading | None:
    return value_heading(cell) if isinstance(cell, str) else None


def band_side(cell: Any) -> tuple[str, str, bool | None] | None:
    """For a heading such as "Age to (excl.)": "to", "age", and whether that end is included."""
    text = words(cell)
    includes = False if re.search(r"\bexcl", text) else True if "incl" in text else None
    text = " ".join(re.sub(r"\(.*\)|\b(in|ex)cl\w*\.?|\b(bound|limit)$|\.", " ", text).split())
    for side, known in _SIDES.items():
        found = re.fullmatch(rf"(?P<side>{known})(?: (?P<name>.+))?", text)
        if found := found or re.fullmatch(rf"(?P<name>.+?) (?P<side>{known})", text):
            if re.fullmatch(r"over|above|>|under|below|less than|<", found["side"]):
                includes = False
            elif re.fullmatch(r"at least|up to|>=|<=|≥|≤", found["side"]):
                includes = True
            return side, found["name"] or "", includes
    return None


def title_name(title: str) -> str:
    """The column that a title such as "Table 2: Vehicle age factors" or "NCD discount" names."""
    text = re.sub(r"(?i)^\s*(table\s*\w{1,3}\s*[-–.:)]|\d+[.)])\s*|^\s*factor\s*:", "", title)
    known = "|".join(_SCALES.values())
    name = re.sub(rf"(?i)(\s+(rating|table|{known}))+(\s*\(?%\)?)?\s*:?\s*$", "", text)
    name = re.sub(rf"(?i)^({known})\s+(by|for)\s+", "", name)
    return " ".join(name.strip(" :").split())


def two_names(text: Any) -> tuple[str, str] | None:
    """The two columns of a grid whose corner or title is such as "age \\ sex" or "Age by sex"."""
    found = _TWO_NAMES.fullmatch(title_name(text)) if isinstance(text, str) else None
    if not found or found[0].casefold() == "n/a":
        return None
    return found[1].strip(" ↓→"), found[2].strip(" ↓→")
