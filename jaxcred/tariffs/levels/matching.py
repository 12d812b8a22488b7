"""A policy's value among typed levels, with checks that keep (other) from hiding a misreading."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import blurred, match, spelling, truth
from jaxcred.tariffs.bands import Band, find_bands
from jaxcred.tariffs.levels.band_names import named_band
from jaxcred.tariffs.levels.numbers import is_figure, tidy

NEW = "(new)"
REFUSED = -2  # the place of a value that not even (other) takes
_ALL_OTHER = re.compile(
    r"\(?((all|any) others?( [^\W\d]+){0,2}|(all|every(thing|one)|any(thing|one)) else|\(others\)"
    r"|otherwise|(all )?the rest|all remaining( \w+)?|(not |un)listed|alle (anderen|übrigen))\)?"
)
_NO_VALUE = re.compile(
    r"\(?(unknown|missing|blank|null|nan|n/?a|n\.a\.|unk|\?|no data|un(specified|defined|disclosed)"
    r"|not (known|stated|given|available|applicable|specified|provided|recorded))\)?"
)
_CODE = re.compile(r"\w+")
_LIST_MARK = re.compile(r"[,;/&|\n]|\s(?:and|or)\s", re.IGNORECASE)
_SPOT_CHECK = 20  # rows, of which some should have a listed level


def is_marked_other(level: Any) -> bool:
    return isinstance(level, str) and blurred(level) in (NEW, "(other)")


def is_other(level: Any) -> bool:
    """Whether a level such as "(other)" or "All other" takes every value that is not listed."""
    return is_marked_other(level) or (
        isinstance(level, str) and _ALL_OTHER.fullmatch(tidy(level)) is not None
    )


def match_loosely(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """`match`, and then without regard to case, spaces, leading zeros or a fraction's last digits.

    Those are what typing and spreadsheets change.
    """
    places = match(known, labels)
    if not len(left := np.flatnonzero(places < 0)):
        return places
    ours, theirs = (pd.Index(map(_loose, side), object) for side in (known, labels[left]))
    once = np.flatnonzero(~ours.duplicated(keep=False))
    places[left] = np.append(once, -1)[ours[once].get_indexer(theirs)]
    listed, wanted = (
        np.array([x if isinstance(x, float) and x % 1 else np.nan for x in side], float)
        for side in (known, labels[left])
    )
    order = np.argsort(listed)[: np.isfinite(listed).sum()]
    if len(order):
        nearest = order[np.searchsorted((listed[order[1:]] + listed[order[:-1]]) / 2, wanted)]
        close = np.isclose(listed[nearest], wanted, rtol=1e-13, atol=0)
        places[left[close]] = nearest[close]
    return places


def _loose(label: object) -> str:
    text = blurred(spelling(label)).replace("–", "-")
    return text.lstrip("0") or "0" if text.isdecimal() else text


def find_in_bands(
    labels: pd.Index, bands: Sequence[Band], between: Sequence[Sequence[float]], values: pd.Index
) -> np.ndarray:
    """Each value's level, −1 or `REFUSED`. A column may hold numbers, or the levels' names."""
    if values.dtype.kind in "iuf":
        named, numbers = np.full(len(values), -1), values.to_numpy(float)
    else:
        named = match_loosely(labels, values)
        numbers = pd.to_numeric(values.astype(str), errors="coerce").to_numpy(float, copy=True)
        for i in np.flatnonzero((named < 0) & np.isnan(numbers)):
            band, unit = named_band(str(values[i])) or (None, "")
            if band and band.low == band.high and not unit:  # such as $5,000
                numbers[i] = band.low
            elif band and any(b.first <= band.last and band.first <= b.last for b in bands):
                named[i] = REFUSED
    numbers = _on_edges(numbers, bands)
    places = find_bands(bands, numbers)
    if between:
        places[find_bands([Band(a, b, False, False) for a, b in between], numbers) >= 0] = REFUSED
    return np.where(named == -1, places, named)


def _on_edges(numbers: np.ndarray, bands: Sequence[Band]) -> np.ndarray:
    """Single precision stores 0.7 as 0.699999988, which is still the edge 0.7."""
    edges = {edge for band in bands for edge in band[:2] if abs(edge) < 1e6 and edge % 1}
    for edge in edges:
        if float(str(stored := np.float32(edge))) == edge:
            numbers = np.where(numbers == float(stored), edge, numbers)
    return numbers


def most_doubtful(levels: Sequence[Any], cells: Sequence[str]) -> list[str]:
    """Among levels that are no bands, the one that a column of numbers is least able to match.

    It comes with its cell. A level such as "Unknown" is meant to match no number.
    """
    texts = [
        (not _is_garbled(level), i)
        for i, level in enumerate(levels)
        if isinstance(level, str) and not _NO_VALUE.fullmatch(tidy(level))
        if not (is_figure(level) and pd.notna(pd.to_numeric(level, errors="coerce")))
    ]
    return [levels[min(texts)[1]], cells[min(texts)[1]]] if texts else []


def _is_garbled(level: str) -> bool:
    """Text with digits that is no code such as 2A was meant as a number or a band."""
    return re.search(r"\d", level) is not None and not _CODE.fullmatch(level)


def _warn_of_lists(key: Any, unlisted: pd.Index) -> None:
    """A cell such as "Van, Taxi" is one level, so a policy for a taxi would take (other)."""
    lists = [label for label in key.labels if isinstance(label, str) and _LIST_MARK.search(label)]
    owners = {_loose(part): label for label in lists for part in _LIST_MARK.split(label)}
    if owners and (named := [value for value in unlisted if _loose(value) in owners]):
        warn(
            f"{quoted(owners[_loose(named[0])])} is one level of {quoted(key.name)}, so "
            f"{listing(named)} got (other): if it lists several, give each a row of its own."
        )


def check_levels(key: Any, values: pd.Index, places: np.ndarray, rows: int) -> None:
    """Refuse a typed key's level that its column, with these distinct `values`, cannot match."""
    name, is_numeric, missed = quoted(key.name), values.dtype.kind in "iuf", places < 0
    if is_numeric and key.doubtful:
        level, cell = key.doubtful
        has_numbers = key.bounds or any(map(is_figure, key.labels))
        problem = f"{quoted(level)}, in {cell}, can match no value of {name}, which holds numbers"
        remedy = "write it as a number, or as a band such as 18-25, 65+ or <25"
        if _is_garbled(level) or (missed.any() and not has_numbers):
            is_coded = all(truth(label) is not None for label in key.labels)
            remedy = "write the levels as 1 and 0" if is_coded else remedy
            raise JaxcredError(f"The level {problem}: {remedy}.")
        if missed.any() and key.unlisted == "new":
            lacking = listing(values[missed][:5].tolist(), int(missed.sum()))
            warn(f"The level {problem}, so {lacking} got (other): if need be, {remedy}.")
    elif is_numeric and key.bounds and any("%" in str(label) for label in key.labels):
        numbers = values.to_numpy(float)
        ends = [end for band in key.bounds for end in band[:2] if np.isfinite(end)]
        if (numbers % 1).any() and abs(numbers).max() < 2 < max(ends):
            raise JaxcredError(
                f"The levels of {name} are percentages, such as {quoted(key.labels[0])}, but its "
                f"values are fractions, such as {numbers.max():.4g}: give both in one way."
            )
    elif not is_numeric and key.labels.dtype.kind == "f":
        texts = [isinstance(value, str) for value in values] & ~missed
        if (again := pd.Index(places[texts]).duplicated(keep=False)).any():
            warn(
                f"In {name}, {listing(values[texts][again].tolist())} are priced as numbers, so "
                "some are one level: if they are codes, list each of them in the table."
            )
    if key.unlisted == "new" and missed.any() and not is_numeric:
        _warn_of_lists(key, values[missed])
    is_telling = rows >= _SPOT_CHECK and min(len(values), len(key.labels)) > 1
    if key.unlisted == "new" and missed.all() and is_telling and not (key.bounds and is_numeric):
        warn(
            f"No row has a listed level of {name}, so all got (other). The table has "
            f"{listing(key.labels[:3].tolist(), len(key.labels))}, and the rows have "
            f"{listing(values[:3].tolist(), len(values))}."
        )
