"""Bands that are typed as a From and a To column, turned into names such as 18-25."""

import re
from collections.abc import Sequence
from typing import Any

from jaxcred.tables.labels import spelling
from jaxcred.tariffs.levels.matching import is_other
from jaxcred.tariffs.levels.numbers import is_blank, is_figure, tidy

_OPEN = re.compile(
    r"|-|\+|[-+]?(inf(inity)?|∞)|(and|or|&) (over|above|more|up|older|under|below|less)|plus|over"
    r"|above|under|below|max(imum)?|min(imum)?|no limit|unlimited|none|n/a|any|up|onwards?"
)


def _end(cell: Any) -> str:
    """Empty for an open end. A fourth decimal keeps 1.125 from reading as thousands."""
    if is_blank(cell) or _OPEN.fullmatch(tidy(text := spelling(cell).strip())):
        return ""
    is_doubtful = not isinstance(cell, str) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)
    return text + "0" * bool(is_doubtful)


def shared_ends_note(place: str) -> str:
    return (
        f"The bands from {place} share their ends, so a value on an end was put in the higher "
        "band: head the column 'To (excl.)' to confirm that, or 'To (incl.)' for the lower band."
    )


def band_names(
    lows: Sequence[Any] | None,
    highs: Sequence[Any] | None,
    includes: tuple[bool | None, bool | None],
) -> tuple[list[str], bool]:
    """Each row's band, and whether it had to be guessed which band holds a shared end.

    `includes` is what the two headings say of their ends. With only one column, a band reaches to
    the next number that differs, as in a spreadsheet's look-up.
    """
    given = [None if side is None else list(map(_end, side)) for side in (lows, highs)]
    includes_low, includes_high = includes
    starts, ends = given[0] or [], given[1] or []
    if lows is None or highs is None:
        listed = list(dict.fromkeys(end for end in starts or ends if is_figure(end)))
        if all(re.fullmatch(r"-?[\d.]+", end) and end.count(".") < 2 for end in listed):
            listed.sort(key=float)
        if highs is None:
            following = dict(zip(["", *listed], listed, strict=False))
            ends, includes_high = [following.get(s, "") for s in starts], includes_low is False
        else:
            previous = dict(zip([*listed[1:], ""], listed, strict=False))
            starts, includes_low = [previous.get(e, "") for e in ends], includes_high is False
    pairs = list(zip(starts, ends, strict=True))
    wide = [(low, high) for low, high in pairs if low != high and (is_figure(low) or not low)]
    inner = list(dict.fromkeys(high for _, high in wide if high))
    shared = set(inner) & {low for low, _ in wide}
    touch = bool(shared) and len(shared) >= len(inner) - 1
    is_guess = touch and includes_low is None and includes_high is None

    def name(low: str, high: str) -> str:
        if is_other(low) or not (is_figure(low) or not low) or not (is_figure(high) or not high):
            return low if low == high or not high else f"{low}-{high}" if low else high
        closed_low, closed_high = includes_low is not False, includes_high is not False
        if touch and includes_high is None and closed_low:
            closed_high = high not in shared
        elif touch and includes_low is None and closed_high:
            closed_low = low not in shared
        if not (low and high):
            only_low = f"{low}+" if closed_low else f">{low}"
            return only_low if low else f"<{'=' * closed_high}{high}" if high else ""
        if closed_low and closed_high:
            return low if low == high else f"{low}{' to ' if '-' in low + high else '-'}{high}"
        return f"{'>' * (not closed_low)}{low} to {'<' * (not closed_high)}{high}"

    return [name(*pair) for pair in pairs], is_guess
