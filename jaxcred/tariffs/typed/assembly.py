"""One tariff's tables and amounts from all that its sheets hold, which must agree."""

import math
import re
from typing import Any

import pandas as pd

from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import blurred, spelling
from jaxcred.tariffs.amounts import BASE_RATE, ROW_NAMES
from jaxcred.tariffs.table import level_names
from jaxcred.tariffs.typed.listing import Listing
from jaxcred.tariffs.typed.relativities import Entry, money, relativities
from jaxcred.tariffs.typed.rows import factor_parts


def disagreement(factor: str, one: Entry | None, other: Entry | None) -> JaxcredError:
    sides = [
        f"{entry.relativity_cell} has {quoted(entry.relativity)}" if entry else "the other lacks it"
        for entry in sorted((one, other), key=lambda entry: entry is None)
    ]
    level = (one or other or Entry("", "", "", "")).level
    (level,) = level_names(pd.Index([level], tupleize_cols=False))
    subject = f"the {factor}" if factor in ROW_NAMES else f"{quoted(level)} of {quoted(factor)}"
    return JaxcredError(
        f"Two tables disagree on {subject}: {' but '.join(sides)}. Make them agree, or keep one."
    )


def identity(factor: str) -> tuple[str, ...]:
    """What two spellings of one factor's name have in common."""
    return tuple(folded(name) for part in factor_parts(factor) for name in factor_parts(part, ","))


def level_identity(level: Any) -> str:
    parts = level if isinstance(level, tuple) else (level,)
    joined = blurred(":".join(map(spelling, parts)))
    return re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.10g}", joined)


def merged_factors(listings: list[Listing]) -> dict[str, list[Entry]]:
    """Each factor's rows. A table may go on further down its sheet, and a copy must be the same."""
    factors: dict[tuple[str, ...], tuple[str, list[Entry], Listing]] = {}
    for listing in listings:
        for name, entries in listing.tables:
            if (known := factors.get(identity(name))) is None:
                factors[identity(name)] = name, list(entries), listing
                continue
            ours, theirs = (_by_level(rows) for rows in (known[1], entries))
            if known[2] is listing and not ours.keys() & theirs.keys():
                known[1].extend(entries)
                continue
            for level in ours | theirs:
                (one, value), (other, again) = (t.get(level, (None, 0)) for t in (ours, theirs))
                if not math.isclose(value, again):
                    raise disagreement(name, one, other)
    return {name: entries for name, entries, _ in factors.values()}


def _by_level(entries: list[Entry]) -> dict[str, tuple[Entry, float]]:
    pairs = zip(entries, relativities(entries), strict=True)
    return {level_identity(entry.level): (entry, value) for entry, value in pairs}


def stated_amount(listings: list[Listing], kind: str, mark: str | None) -> float | None:
    """The base rate, the fee or the minimum. Wherever it stands, it must be the same."""
    stated = [entry for listing in listings for entry in listing.stated(kind)]
    values = [money(entry, mark, kind) for entry in stated]
    for entry, value in zip(stated, values, strict=True):
        labels = {re.sub(r"\W|fee", "", folded(e.level)).strip("_") for e in (stated[0], entry)}
        if kind == "fee" and len(labels - {""}) > 1:
            raise JaxcredError(
                f"The tariff has two fees, in {stated[0].relativity_cell} and in "
                f"{entry.relativity_cell}: give their sum as one."
            )
        if value != values[0]:
            raise disagreement(kind, stated[0], entry)
    return values[0] if values else None


def refuse_amounts_by_level(listings: list[Listing], factors: dict[str, list[Entry]]) -> None:
    """A fee or a minimum is for every policy, so "Minimum premium (taxi)" cannot be read as one."""
    owners = {level_identity(e.level): name for name, entries in factors.items() for e in entries}
    for kind, entry in (amount for listing in listings for amount in listing.amounts):
        for level in re.findall(r"[(\[](.+?)[)\]]", str(entry.level)) if kind != BASE_RATE else ():
            if (factor := owners.get(level_identity(level))) and folded(level) != "all":
                raise JaxcredError(
                    f"The {ROW_NAMES[kind]} in {entry.relativity_cell} is for {quoted(level)} of "
                    f"{quoted(factor)} alone, but a tariff has one for all its policies: drop the "
                    "level, or keep a tariff for each level."
                )


def base_rate_of(
    listings: list[Listing], factors: dict[str, list[Entry]], mark: str | None, given: float | None
) -> float:
    """A table of base rates, such as one for each territory, is a factor over a base rate of 1."""
    firsts = [entries[0] for entries in factors.values() if entries[0].scale == BASE_RATE]
    stated = [entry for listing in listings for entry in listing.stated(BASE_RATE)]
    if firsts and (stated or firsts[1:] or given is not None):
        others = [entry.relativity_cell for entry in (*stated, *firsts[1:])] or ["base_rate="]
        raise JaxcredError(
            f"The base rate is given by the table from {firsts[0].relativity_cell}, and again by "
            f"{others[0]}: keep one, or head that table Relativity."
        )
    rate = 1.0 if firsts else given or stated_amount(listings, BASE_RATE, mark)
    if rate is None:
        raise JaxcredError(
            'The tariff has no base rate: add a row whose factor is "base rate", or pass '
            "base_rate=."
        )
    return rate
