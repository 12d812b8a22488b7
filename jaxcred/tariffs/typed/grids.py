"""Two-way grids: one column's levels down the side, another's along the top."""

from collections.abc import Mapping
from typing import Any

from jaxcred.tables.labels import blurred, spelling
from jaxcred.tariffs.amounts import BASE_RATE, amount_named
from jaxcred.tariffs.levels.numbers import is_figure
from jaxcred.tariffs.typed.band_ends import band_names, shared_ends_note
from jaxcred.tariffs.typed.headings import ASIDE, band_side, heading_of, two_names, words
from jaxcred.tariffs.typed.listing import Listing
from jaxcred.tariffs.typed.relativities import RATE, Entry
from jaxcred.tariffs.typed.sheets import Cells

KnownLevels = Mapping[str, set[str]]  # by factor, as `level_text` spells them


def level_text(level: Any) -> str:
    return blurred(spelling(level)).replace("–", "-")


def read_grids(cells: Cells, sheet: str, listing: Listing, known: KnownLevels) -> None:
    """Take every grid whose two columns are named, or have their levels in `known` tables."""
    for i in range(len(cells.values) - 1):
        for run in cells.runs(i) if cells.unread[i].any() else ():
            # The corner is either the run's first cell, or empty.
            has_gap = run.start > 0 and not cells.filled[i, run.start - 1]
            is_beside = has_gap and cells.is_unread(i + 1, run.start - 1)
            side = run.start - is_beside
            if run.stop - side > 2 and _is_top(cells, i, range(side, run.stop)):
                _read_grid(cells, i, range(side, run.stop), sheet, listing, known)


def _is_top(cells: Cells, i: int, span: range) -> bool:
    """Whether the row could be a grid's headings: it is not among another table's rows."""
    row = cells.values[i, span.start : span.stop]
    headings = row[2:] if len(row) > 3 and _band_ends(*row[:2]) else row[1:]
    if i and any(cells.unread[i - 1, j] and is_figure(cells.values[i - 1, j]) for j in span[2:]):
        return False
    if i and cells.unread[i - 1, span.start : span.stop].sum() > 2:
        return False
    for cell in headings:
        if (
            (heading := heading_of(cell))
            and not heading.subject
            and words(cell) not in ("new", "old")
        ):
            return False
    return not any(ASIDE.fullmatch(words(c)) or words(c) in ("from", "to") for c in headings)


def _band_ends(first: Any, second: Any) -> tuple[str, tuple[bool | None, bool | None]] | None:
    """For headings such as "Age from" and "Age to": the column, and which ends are included."""
    low, high = band_side(first), band_side(second)
    if low and high and (low[0], high[0]) == ("from", "to"):
        return low[1] or high[1], (low[2], high[2])
    return None


def _owner(levels: list[Any], known: KnownLevels) -> str:
    texts = set(map(level_text, levels))
    owners = [name for name, listed in known.items() if texts <= listed]
    return owners[0] if len(owners) == 1 else ""


def _read_grid(
    cells: Cells, top: int, span: range, sheet: str, listing: Listing, known: KnownLevels
) -> None:
    values, side = cells.values, span.start
    ends = _band_ends(values[top, side], values[top, side + 1]) if len(span) > 3 else None
    across = span[2:] if ends else span[1:]
    rows: list[int] = []
    for i in range(top + 1, len(values)):
        if not cells.filled[i, span.start : span.stop].any():
            continue
        is_apart = i > (rows[-1] if rows else top) + 1
        if is_apart and (two_names(values[i, side]) or not all(map(is_figure, values[i, across]))):
            break
        is_amount = amount_named(values[i, side], is_alone=False)
        has_figures = any(cells.unread[i, j] and is_figure(values[i, j]) for j in across)
        if not (cells.unread[i, side : across.start].any() and has_figures) or is_amount:
            break
        rows.append(i)
    first = heading_of(values[rows[0], side]) if rows else None
    if not rows or (first and not first.subject and len(rows) == 1):  # a horizontal table
        return
    corner = values[top, side].strip() if isinstance(values[top, side], str) else ""
    levels, is_guess = list(values[rows, side]), False
    if ends:
        corner, includes = ends
        levels, is_guess = band_names(levels, list(values[rows, side + 1]), includes)
    caption_at = cells.title_above(top, across) if top and not cells.filled[top - 1, side] else None
    caption_at = caption_at if caption_at and caption_at[0] == top - 1 else None
    title_at = cells.title_above(top - bool(caption_at), span)
    caption, title = ("" if at is None else values[at].strip() for at in (caption_at, title_at))
    down, along = _owner(levels, known), _owner(list(values[top, across]), known)
    scales = [heading for text in (corner, title, sheet) if (heading := heading_of(text))]
    names = two_names(corner)
    if (heading := heading_of(corner)) and not heading.subject:
        corner = ""
    if names is None and corner and caption and not two_names(caption):
        names = corner, caption
    pair = two_names(caption) or two_names(title) or two_names(sheet)
    if names is None and pair and words(corner) in ("", *map(words, pair)):
        names = pair[::-1] if words(corner) == words(pair[1]) else pair
    if names is None and (corner or down) and (caption or along) and not band_side(corner):
        names = corner or down, along or caption
    if names is None or words(names[0]) == words(names[1]):
        return
    if words(names[0]) == words(along) or words(names[1]) == words(down):
        names = names[::-1]
    scale, in_percent = (scales[0].scale or RATE, scales[0].in_percent) if scales else (RATE, False)
    if any(words(text).startswith(("base rate", "base premium")) for text in (title, sheet)):
        scale = BASE_RATE
    entries = [
        Entry(
            (level, values[top, j]),
            values[i, j],
            f"{cells.place(i, side)} or {cells.place(top, j)}",
            cells.place(i, j),
            scale,
            in_percent,
        )
        for i, level in zip(rows, levels, strict=True)
        for j in across
        if cells.filled[i, j]
    ]
    listing.notes += [shared_ends_note(cells.place(rows[0], side + 1))] * is_guess
    # A heading with nothing under it stays unread, so that a stray number there is named.
    used = [j for j in span if j < across.start or cells.filled[rows, j].any()]
    cells.unread[top : rows[-1] + 1, used] = False
    listing.tables.append((":".join(names), entries))
