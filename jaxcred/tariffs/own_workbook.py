"""A workbook that `Tariff.write` made, with the edits made in it since."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.labels import spelling
from jaxcred.tables.notes import Note
from jaxcred.tariffs.editing import with_edits
from jaxcred.tariffs.keys import NEW, Key, is_other, match_loosely
from jaxcred.tariffs.table import Table, level_names, table_index
from jaxcred.tariffs.tariff import Tariff
from jaxcred.tariffs.typed.layouts import (
    Sheet,
    base_rate_listing,
    factor_entries,
    factor_listing,
    long_listing,
)
from jaxcred.tariffs.typed.rows import (
    Entry,
    add_table,
    amount,
    complete,
    decimal_mark,
    refuse_repeats,
)
from jaxcred.tariffs.workbook.cells import OPEN_END, cell_label
from jaxcred.tariffs.workbook.record import RECORD, read_record

_DIGITS = 1e-13  # a spreadsheet may keep only 15


def read_own_workbook(sheets: dict[str, Sheet], hidden: set[str], path: FilePath) -> Tariff:
    written, names = read_record(sheets[RECORD].rows, path, Tariff)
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
    ours = {"Tariff", "About", "Quote", *hidden, *names.values()}
    for sheet in (sheet for name, sheet in sheets.items() if name not in ours):
        if added := factor_listing(sheet):
            tables.append(_added_table(*added.factors.popitem(), keys, tables))
            notes.append(Note("edited", f"Added the factor on sheet {quoted(sheet.name)}."))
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
    base_rate = _check_first_sheet(sheets["Tariff"], written, tariff)
    for entry in base_rate_listing(sheets["About"]).base_rates if "About" in sheets else []:
        if not any(_is_close(entry.relativity, rate) for rate in (written.base_rate, base_rate)):
            raise JaxcredError(
                f"Two sheets disagree on the base rate: {entry.relativity_cell} has "
                f"{quoted(entry.relativity)}. Make the edit on the sheet 'Tariff'."
            )
    is_same = math.isclose(base_rate, written.base_rate, rel_tol=_DIGITS)
    return tariff if is_same else tariff.edit({"base rate": base_rate})


def disagreement(factor: str, one: Entry | None, other: Entry | None) -> JaxcredError:
    sides = [
        f"{entry.relativity_cell} has {quoted(entry.relativity)}" if entry else "the other lacks it"
        for entry in sorted((one, other), key=lambda entry: entry is None)
    ]
    level = (one or other or Entry("", "", "", "")).level
    (level,) = level_names(pd.Index([level], tupleize_cols=False))
    return JaxcredError(
        f"Two tables disagree on {quoted(level)} of {quoted(factor)}: {' but '.join(sides)}. Make "
        "them agree, or keep one."
    )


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
    index, heading = table_index(axes), sheet.heading_row()
    names = [] if heading is None else [folded(name) for name in sheet.rows[heading]]
    wanted = [folded(cell_label(name)) for name in (*index.names, "relativity")]
    if heading is None or not set(wanted) <= set(names):
        raise JaxcredError(
            f"The sheet {quoted(sheet.name)} needs its headings {listing(wanted)}: restore them."
        )
    at_levels = [names.index(name) for name in wanted[:-1]]
    at_value = next(
        j for j, name in enumerate(names) if name == "relativity" and j not in at_levels
    )
    entries = factor_entries(sheet, heading, at_levels, at_value)
    places = _places(index, [entry.level for entry in entries])
    refuse_repeats(factor, np.where(places < 0, -1 - np.arange(len(places)), places), entries)
    before, values = table.relativities, np.full(table.logs.shape, np.nan)
    for place, entry in zip(places, entries, strict=True):
        if place >= 0 and not _is_close(entry.relativity, before.flat[place]):
            values.flat[place] = amount(entry)
    table, notes = with_edits(factor, axes, table, values)
    if (places < 0).any() or len(places) < len(index):
        table, note = _with_other_levels(written, factor, table, entries, places, keys)
        notes.append(note)
    for k, at_level in zip(table.keys, at_levels, strict=False):
        _check_band_ends(keys[k], sheet, heading, at_level)
    return table, notes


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
    index = table_index(written.keys_of(factor))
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
    keys[k] = fresh[0]._replace(columns=key.columns, band=None)
    kept = places[np.argsort([all(map(is_other, entry.level)) for entry in entries], kind="stable")]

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
        f"{verb} {listing(own, limit=20)}"
        for verb, own in (("added", gained), ("removed", lost))
        if own
    ]
    return table, Note("edited", f"Edited {quoted(factor)}: {'; '.join(changes)}.")


def _check_band_ends(key: Key, sheet: Sheet, heading: int, at_level: int) -> None:
    """The quote looks a band up by its ends, and `predict` by its name."""
    bands, names = key.bands(), list(sheet.rows[heading])
    for side, word in enumerate(("from", "to")):
        if not bands or f"{key.name} {word}" not in names:
            continue
        at_end, rows = names.index(f"{key.name} {word}"), sheet.body(heading)
        places = _places(key.labels, [(sheet.rows[i][at_level],) for i in rows])
        for i, place in zip(rows, places, strict=True):
            cell, end = (
                sheet.rows[i][at_end],
                float(np.clip(bands[place][side], -OPEN_END, OPEN_END)),
            )
            if place >= 0 and cell != "" and not _is_close(cell, end):
                raise JaxcredError(
                    f"The band {quoted(sheet.rows[i][at_level])} disagrees with its end, "
                    f"{quoted(cell)} in {sheet.cell(i, at_end)}: change its name and ends alike."
                )


def _added_table(name: str, entries: list[Entry], keys: list[Key], tables: list[Table]) -> Table:
    taken = {folded(":".join(keys[k].name for k in table.keys)) for table in tables}
    if folded(name) in taken:
        raise JaxcredError(
            f"{quoted(name)} has a second table, from {entries[0].level_cell}: delete or hide that "
            "sheet."
        )
    fresh: list[Key] = []
    (table,) = complete([add_table(name, entries, fresh, decimal_mark(entries))], fresh)
    table = table._replace(keys=tuple(len(keys) + k for k in table.keys))
    keys += fresh
    return table


def _flat(tariff: Tariff, factor: str, entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """The place and the relativity of each of the first sheet's rows: −1 and NaN if it has none."""
    if factor not in tariff.tables:
        return np.full(len(entries), -1), np.full(len(entries), np.nan)
    index = table_index(tariff.keys_of(factor))
    levels = pd.Index(level_names(index), object, name=factor)
    places = _places(levels, [(entry.level,) for entry in entries])
    return places, np.append(tariff.tables[factor].relativities, np.nan)[places]


def _check_first_sheet(sheet: Sheet, written: Tariff, tariff: Tariff) -> float:
    """The base rate. Every other row must be as it was written, or as its factor's sheet has it."""
    first = long_listing(sheet)
    if first is None or len(first.base_rates) != 1:
        raise JaxcredError("The sheet 'Tariff' needs its headings, and one row 'base rate'.")
    spelled = {folded(cell_label(factor)): factor for factor in tariff.tables}
    factors = {spelled.get(folded(name), name): rows for name, rows in first.factors.items()}
    for factor in {**written.tables, **factors}:
        entries = factors.get(factor, [])
        (_, old), (places, new) = (_flat(one, factor, entries) for one in (written, tariff))
        for entry, before, after in zip(entries, old, new, strict=True):
            if not (_is_close(entry.relativity, before) or _is_close(amount(entry), after)):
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
    return amount(first.base_rates[0], what="base rate")
