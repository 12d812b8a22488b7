"""A workbook that `Tariff.write` made, with the edits made in it since."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import spelling
from jaxcred.tables.notes import Note
from jaxcred.tariffs.amounts import BASE_RATE, amount_named
from jaxcred.tariffs.editing import with_edits
from jaxcred.tariffs.keys import NEW, Key
from jaxcred.tariffs.levels.matching import is_other, match_loosely
from jaxcred.tariffs.levels.numbers import is_blank
from jaxcred.tariffs.reshaping import added_table
from jaxcred.tariffs.table import (
    Table,
    level_names,
    refuse_level_named_new,
    shown_index,
    table_index,
)
from jaxcred.tariffs.tariff import Tariff
from jaxcred.tariffs.typed.assembly import merged_factors, stated_amount
from jaxcred.tariffs.typed.layouts import read_sheets
from jaxcred.tariffs.typed.listing import Listing
from jaxcred.tariffs.typed.relativities import Entry, decimal_mark, relativities
from jaxcred.tariffs.typed.rows import add_table, catch_alls, refuse_repeats
from jaxcred.tariffs.typed.sheets import Cells, Sheet, hidden_notes
from jaxcred.tariffs.workbook.cells import OPEN_END, cell_label
from jaxcred.tariffs.workbook.record import RECORD, read_record

_DIGITS = 1e-13  # a spreadsheet may keep only 15
_WRITTEN = re.compile(
    r"lower|upper|weight|current|moved|claims|amount|observed.*|z|z of .*|.+ (from|to|as a number)",
    re.DOTALL,
)


def read_own_workbook(sheets: dict[str, Sheet], hidden: set[str], path: FilePath) -> Tariff:
    written, names = read_record(sheets[RECORD].rows, path, Tariff)
    refuse_level_named_new(written.keys)
    for name in ("Tariff", *names.values()):
        if name not in sheets:
            raise JaxcredError(
                f"{file_name(path)} has lost its sheet {quoted(name)}: restore it under that name. "
                "To drop a factor, set its relativities to 1."
            )
    keys, tables, notes = list(written.keys), [], []
    for factor in written.tables:
        table, edits = _factor_table(written, factor, sheets[names[factor]], keys)
        tables.append(table)
        notes += edits
    ours = {"Tariff", "About", "Quote", RECORD, *names.values()}
    others = [sheet for name, sheet in sheets.items() if name not in {*ours, *hidden}]
    (first,), added = read_sheets([sheets["Tariff"]]), read_sheets(others)
    for name, entries in merged_factors(added).items():
        tables.append(added_table(name, entries, keys, tables))
        notes.append(Note("edited", f"Added {quoted(name)}, from {entries[0].level_cell}."))
    unread = [note for found in (first, *added) for note in found.notes]
    for note in unread + hidden_notes(sheets, hidden - ours):
        warn(note)
    # Rows that were added to a number's table, or taken from it, end its curve.
    retyped = {
        c
        for k, key in enumerate(written.keys)
        if keys[k] is not key
        for c in key.columns
        if key.is_column
    }
    curves, surfaces = (
        [f for f in functions if not any(retyped & set(e.columns) for e in f.expressions)]
        for functions in (written.curves, written.surfaces)
    )
    tariff = written.changed(notes, keys=keys, tables=tables, curves=curves, surfaces=surfaces)
    _check_first_sheet(first, written, tariff)
    amounts = {k: stated_amount([first, *added], k, None) or 0.0 for k in written.amounts}
    if "About" in sheets:
        _check_about(sheets["About"], written.amounts, amounts)
    changes = {k: value for k, value in amounts.items() if not _is_close(value, written.amounts[k])}
    return tariff.edit(changes) if changes else tariff


def _check_about(sheet: Sheet, *versions: dict[str, float]) -> None:
    for i, row in enumerate(sheet.rows):
        kind = amount_named(row[0], is_alone=False)
        if kind and row[1:] and not any(_is_close(row[1], amounts[kind]) for amounts in versions):
            raise JaxcredError(
                f"Two sheets disagree on the {kind}: {sheet.cell(i, 1)} has {quoted(row[1])}. "
                "Make the edit on the sheet 'Tariff'."
            )


def _body(sheet: Sheet, heading: int) -> list[int]:
    """The rows below the headings, without empty ones and repeated headings."""
    rows = enumerate(sheet.rows[heading + 1 :], heading + 1)
    return [i for i, row in rows if row != sheet.rows[heading] and not all(map(is_blank, row))]


def _rows_of(keys: list[Key], levels: list[tuple], joined: bool = False) -> np.ndarray:
    """`_places` in a table, whose bands may be named by their ends or by their whole numbers."""
    indexes = [table_index(keys), *[shown_index(keys)] * any(key.whole for key in keys)]
    if joined:
        indexes = [pd.Index(level_names(index), object, name=keys[0].name) for index in indexes]
    return np.max([_places(index, levels) for index in indexes], axis=0)


def _places(index: pd.Index, levels: list[tuple]) -> np.ndarray:
    """Where rows of cells are among a table's rows, or −1."""
    known = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
    parts = []
    for j, labels in enumerate(known.levels):
        codes, cells = pd.factorize(np.fromiter((level[j] for level in levels), object))
        as_written = pd.Index(list(map(cell_label, labels)), object)
        if as_written.has_duplicates:
            raise JaxcredError(f"Two levels of {quoted(labels.name)} read the same: rename one.")
        parts.append(match_loosely(as_written, pd.Index(cells, object))[codes])
    return pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(parts))


def _factor_table(
    written: Tariff, factor: str, sheet: Sheet, keys: list[Key]
) -> tuple[Table, list[str]]:
    """The table as its sheet now has it. Where the levels changed, `keys` gets a new key."""
    table, axes = written.tables[factor], written.keys_of(factor)
    index = table_index(axes)
    wanted = [folded(cell_label(name)) for name in (*index.names, "relativity")]
    rows = enumerate(sheet.rows[:200])
    heading = next((i for i, row in rows if set(wanted) <= set(map(folded, row))), None)
    if heading is None:
        raise JaxcredError(
            f"The sheet {quoted(sheet.name)} needs its headings {listing(wanted)}: restore them."
        )
    names = [folded(name) for name in sheet.rows[heading]]
    at_levels = [names.index(name) for name in wanted[:-1]]
    at_value = next(
        j for j, name in enumerate(names) if name == "relativity" and j not in at_levels
    )
    entries = [
        Entry(
            tuple(sheet.rows[i][j] for j in at_levels),
            sheet.rows[i][at_value],
            sheet.cell(i, at_levels[0]),
            sheet.cell(i, at_value),
        )
        for i in _body(sheet, heading)
        if not all(is_blank(sheet.rows[i][j]) for j in (*at_levels, at_value))
    ]
    _warn_of_strays(sheet, heading, at_value)
    places = _rows_of(axes, [entry.level for entry in entries])
    refuse_repeats(factor, np.where(places < 0, -1 - np.arange(len(places)), places), entries)
    before, values = table.relativities, np.full(table.logs.shape, np.nan)
    for place, entry in zip(places, entries, strict=True):
        if place >= 0 and not _is_close(entry.relativity, before.flat[place]):
            (values.flat[place],) = relativities([entry])
    table, notes = with_edits(factor, axes, table, values)
    if (places < 0).any() or len(places) < len(index):
        table, note = _with_other_levels(written, factor, table, entries, places, keys)
        notes.append(note)
    for k, at_level in zip(table.keys, at_levels, strict=False):
        _check_band_ends(keys[k], written.keys[k], sheet, heading, at_level)
    return table, notes


def _warn_of_strays(sheet: Sheet, heading: int, at_value: int) -> None:
    """Of numbers that were typed above a factor's table, or beside the columns written with it."""
    cells = Cells.of(sheet)
    for j, name in enumerate(sheet.rows[heading]):
        if j <= at_value or _WRITTEN.fullmatch(str(name)):
            cells.unread[heading:, j] = False
    if figures := cells.unread_figures():
        warn(f"These numbers are no part of the tariff: {figures}.")


def _is_close(cell: Any, value: float) -> bool:
    is_number = isinstance(cell, int | float) and not isinstance(cell, bool)
    return is_number and math.isclose(cell, value, rel_tol=_DIGITS)


def _with_other_levels(
    written: Tariff,
    factor: str,
    table: Table,
    entries: list[Entry],
    places: np.ndarray,
    keys: list[Key],
) -> tuple[Table, str]:
    """A factor that gained or lost rows is read as a typed one. Its other rows keep their facts."""
    index = shown_index(written.keys_of(factor))
    added = [entry for entry, place in zip(entries, places, strict=True) if place < 0]
    gained = [":".join(map(spelling, entry.level)) for entry in added]
    lost = level_names(index.delete(places[places >= 0]))
    k, key = table.keys[0], keys[table.keys[0]]
    shared = any(k in other.keys and len(other.keys) > 1 for other in written.tables.values())
    if shared or key.unlisted == "map" or not entries or (key.band and not key.bands()):
        change = f"the row for {quoted(lost[0])} is missing" if lost else ""
        if added:
            change = f"{quoted(gained[0])}, in {added[0].level_cell}, is a new level"
        raise JaxcredError(
            f"In the table of {quoted(factor)}, {change}. The levels of an interaction, a map or "
            "an expression cannot change here: write the tariff as .csv, and edit that."
        )
    fresh: list[Key] = []
    typed = add_table(key.name, entries, fresh, decimal_mark(entries))
    if len(fresh) > 1:
        raise JaxcredError(f"The table of {quoted(factor)} has lost its row {NEW}: restore it.")
    keys[k] = fresh[0]._replace(columns=key.columns, band=None, whole=key.whole)
    # The new table has its bands first, then any words among them, and (other) last.
    firsts = [entry.level[0] for entry in entries]
    is_last = catch_alls(firsts) if len(key.columns) == 1 else list(map(is_other, firsts))
    words = set(fresh[0].labels[len(fresh[0].bounds) :]) if fresh[0].bounds else set()
    kept = places[np.lexsort([[spelling(level).strip() in words for level in firsts], is_last])]

    def carried(values: np.ndarray) -> np.ndarray:
        return np.append(values, np.nan)[kept]

    fitted = carried(table.logs)
    table = typed._replace(
        keys=(k,),
        logs=np.where(np.isnan(fitted), typed.logs, fitted),
        variances=carried(table.variances),
        weights=carried(table.weights),
        quantiles=table.quantiles and table.quantiles.take(kept),
        experience={name: carried(values) for name, values in (table.experience or {}).items()},
    )
    changes = [
        f"{verb} {listing(changed, limit=20)}"
        for verb, changed in (("added", gained), ("removed", lost))
        if changed
    ]
    return table, Note("edited", f"Edited {quoted(factor)}: {'; '.join(changes)}.")


def _check_band_ends(key: Key, written: Key, sheet: Sheet, heading: int, at_level: int) -> None:
    """The quote looks a band up by its ends, and `predict` by its name."""
    bands, names = key.bands(), list(sheet.rows[heading])
    for side, word in enumerate(("from", "to")):
        if not bands or f"{key.name} {word}" not in names:
            continue
        at_end, rows = names.index(f"{key.name} {word}"), _body(sheet, heading)
        levels = [(sheet.rows[i][at_level],) for i in rows]
        # "5–6" was written with the ends 4.5 and 6.5, which stay right when other rows change.
        versions = [(one.bands() or [], _rows_of([one], levels)) for one in (key, written)]
        for n, i in enumerate(rows):
            ends = [
                float(np.clip(listed[places[n]][side], -OPEN_END, OPEN_END))
                for listed, places in versions
                if 0 <= places[n] < len(listed)
            ]
            cell = sheet.rows[i][at_end]
            if ends and cell != "" and not any(_is_close(cell, end) for end in ends):
                raise JaxcredError(
                    f"The band {quoted(sheet.rows[i][at_level])} disagrees with its end, "
                    f"{quoted(cell)} in {sheet.cell(i, at_end)}: change its name and ends alike."
                )


def _flat(tariff: Tariff, factor: str, entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """The place and the relativity of each of the first sheet's rows: −1 and NaN if it has none."""
    if factor not in tariff.tables:
        return np.full(len(entries), -1), np.full(len(entries), np.nan)
    places = _rows_of(tariff.keys_of(factor), [(entry.level,) for entry in entries], joined=True)
    return places, np.append(tariff.tables[factor].relativities, np.nan)[places]


def _check_first_sheet(first: Listing, written: Tariff, tariff: Tariff) -> None:
    """Every relativity must be as it was written, or as its factor's sheet has it."""
    if len(first.stated(BASE_RATE)) != 1:
        raise JaxcredError("The sheet 'Tariff' needs its headings, and one row 'base rate'.")
    spelled = {folded(cell_label(factor)): factor for factor in tariff.tables}
    factors = {spelled.get(folded(name), name): rows for name, rows in first.tables}
    for factor in {**written.tables, **factors}:
        entries = factors.get(factor, [])
        (_, old), (places, new) = (_flat(one, factor, entries) for one in (written, tariff))
        for entry, before, after in zip(entries, old, new, strict=True):
            if not (
                _is_close(entry.relativity, before) or _is_close(relativities([entry])[0], after)
            ):
                theirs = "no such level" if np.isnan(after) else f"{after:.6g}"
                raise JaxcredError(
                    f"Two sheets disagree on {quoted(entry.level)} of {quoted(factor)}: "
                    f"{entry.relativity_cell} has {quoted(entry.relativity)}, but the factor's own "
                    f"sheet has {theirs}. Make the edit on the factor's sheet."
                )
        is_same = factor in written.tables and all(
            a is b for a, b in zip(written.keys_of(factor), tariff.keys_of(factor), strict=True)
        )
        if is_same and len(set(places)) < written.tables[factor].logs.size:
            lost = level_names(table_index(written.keys_of(factor)).delete(places))
            raise JaxcredError(
                f"Two sheets disagree on {quoted(factor)}: the sheet 'Tariff' has lost the row "
                f"{listing(lost)}. Make the edit on the factor's sheet."
            )
