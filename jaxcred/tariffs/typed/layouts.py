"""Finds a tariff's tables and amounts on its sheets, and reports every number that it leaves.

Each layout takes its cells from those that are still unread, in this order: grids that name both
columns, upright tables, horizontal ones, grids whose levels other tables name, and lone amounts.
"""

import re
from collections.abc import Sequence

import numpy as np

from jaxcred.tables.errors import quoted
from jaxcred.tariffs.amounts import BASE_RATE, amount_named
from jaxcred.tariffs.levels.numbers import CURRENCY, is_figure, tidy
from jaxcred.tariffs.typed.columns import Columns, headed_tables, is_named
from jaxcred.tariffs.typed.grids import level_text, read_grids
from jaxcred.tariffs.typed.headed import HeadedTable
from jaxcred.tariffs.typed.headings import heading_of, words
from jaxcred.tariffs.typed.listing import Listing
from jaxcred.tariffs.typed.relativities import Entry
from jaxcred.tariffs.typed.sheets import Cells, Sheet, uncalculated_note

_IN_ONE_CELL = re.compile(r"([^\d:=]+?)(?:\s*[:=]\s*|\s+)((?:[A-Z]{3}|\W)?\s*\d.*)")
_HINT = (
    "A table needs its column's name over the levels, and a heading such as Relativity, Discount "
    "or Loading. A grid names both columns in its corner, as in 'age \\ sex'."
)


def read_sheets(sheets: Sequence[Sheet], wanted: str | None = None) -> list[Listing]:
    """What each sheet holds. `wanted` is the heading to read where a table has several."""
    every = [(sheet, Cells.of(sheet), Listing()) for sheet in sheets]
    for sheet, cells, listing in every:
        read_grids(cells, sheet.name, listing, {})
        _read_headed(sheet, cells, listing, wanted, least=0)
        _read_headed(sheet, cells.transposed(), listing, wanted, least=2)
    known = {
        name: {level_text(entry.level) for entry in entries}
        for *_, listing in every
        for name, entries in listing.tables
        if ":" not in name
    }
    for sheet, cells, listing in every:
        read_grids(cells, sheet.name, listing, known)
        _read_amounts(cells, listing)
        if sheet.uncalculated:
            listing.notes.append(uncalculated_note(sheet))
        is_used = bool(listing.tables or listing.amounts)
        if figures := cells.unread_figures():
            hint = f" {_HINT}" * (not is_used)
            listing.notes.append(f"These numbers are no part of the tariff: {figures}.{hint}")
        elif not is_used and cells.filled.any():
            listing.notes.append(
                f"The sheet {quoted(sheet.name)} holds no table, and was not used."
            )
    return [listing for *_, listing in every]


def _read_headed(
    sheet: Sheet, cells: Cells, listing: Listing, wanted: str | None, least: int
) -> None:
    """Take each upright table that starts with at least `least` numbers."""
    for i in range(len(cells.values) - 1):
        if not cells.unread[i].any():
            continue
        for columns in list(headed_tables(cells, i, wanted)):
            if _is_table(cells, columns, least):
                HeadedTable(sheet, cells, columns, listing).read()
                heading = cells.values[i, columns.values[0]]
                listing.has_chosen |= wanted is not None and is_named(heading, wanted)


def _is_table(cells: Cells, columns: Columns, least: int) -> bool:
    """A "Base rate" heads a table only if it has several, such as one for each territory."""
    i, j = columns.row, columns.values[0]
    if not columns.is_written and any(amount_named(axis.name, False) for axis in columns.axes):
        return False
    if (heading := heading_of(cells.values[i, j])) and heading.scale == BASE_RATE:
        least = 2
    rows = range(i + 1, i + 1 + least)
    return all(cells.is_unread(k, j) and is_figure(cells.values[k, j]) for k in rows)


def _read_amounts(cells: Cells, listing: Listing) -> None:
    """A label such as "Policy fee" with its amount in the same cell, beside it, or beneath it."""
    values = cells.values
    for i, j in np.argwhere(cells.unread).tolist():
        label = values[i, j]
        if not isinstance(label, str) or len(label) > 80:
            continue
        joined = _IN_ONE_CELL.fullmatch(label.strip())
        if joined and (kind := amount_named(joined[1])) and is_figure(joined[2]):
            if re.fullmatch(r"(19|20)\d\d", joined[2]) and not re.search("[:=]", label):
                label = joined[1]  # "Base rate 2025"
            else:
                place = cells.place(i, j)
                listing.amounts.append((kind, Entry(joined[1], joined[2], place, place)))
                cells.unread[i, j] = False
                continue
        if not (kind := amount_named(label)):
            continue
        right = [k for k in range(j + 1, min(j + 4, values.shape[1])) if cells.filled[i, k]]
        right = [k for k in right if not _is_filler(values[i, k])]
        for at in [(i, k) for k in right[:1]] + [(i + 1, j)]:
            if cells.is_unread(*at) and is_figure(values[at]):
                place = cells.place(*at)
                listing.amounts.append((kind, Entry(label, values[at], place, place)))
                cells.unread[at] = cells.unread[i, j] = False
                break
        else:
            if amount_named(label, is_alone=False) and not listing.stated(kind):
                listing.notes.append(
                    f"{quoted(label)}, in {cells.place(i, j)}, has no amount beside or beneath it."
                )


def _is_filler(cell: object) -> bool:
    return isinstance(cell, str) and CURRENCY.sub("", tidy(words(cell))) in ("", "=", "all")
