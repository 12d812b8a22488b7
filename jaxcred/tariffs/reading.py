"""`jaxcred.read_tariff`."""

import dataclasses
import math
import os
from typing import Any

from jaxcred.files.unpack import ZIP, FilePath, file_name, read_bytes
from jaxcred.results.archive import is_saved_fit
from jaxcred.results.loading import load
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.notes import Note
from jaxcred.tariffs.amounts import FEE, MINIMUM
from jaxcred.tariffs.editing import positive
from jaxcred.tariffs.keys import Key, Learned
from jaxcred.tariffs.levels.numbers import is_blank
from jaxcred.tariffs.own_workbook import read_own_workbook
from jaxcred.tariffs.sizes import Part, with_exposure
from jaxcred.tariffs.tariff import Tariff
from jaxcred.tariffs.typed.assembly import (
    base_rate_of,
    identity,
    level_identity,
    merged_factors,
    refuse_amounts_by_level,
    stated_amount,
)
from jaxcred.tariffs.typed.layouts import read_sheets
from jaxcred.tariffs.typed.listing import Listing, is_nested, nested_listing
from jaxcred.tariffs.typed.relativities import decimal_mark
from jaxcred.tariffs.typed.rows import add_table, complete, factor_parts
from jaxcred.tariffs.typed.sheets import (
    Sheet,
    file_sheet,
    hidden_notes,
    table_sheet,
    workbook_sheets,
)
from jaxcred.tariffs.workbook.record import RECORD

_WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")


@in_float64
def read_tariff(
    source: Any,
    *,
    base_rate: float | None = None,
    exposure: str | None = None,
    column: str | None = None,
) -> Tariff:
    """Read a tariff that someone typed, or one that `Tariff.write` or `Tariff.save` made.

    Tables may be stacked, side by side, horizontal or two-way grids, on any number of sheets.
    Every sheet and every number is used, or named in a warning.

    Parameters
    ----------
    source : path, DataFrame or dict
        A workbook, any other file of `read_table`, a table, or a dict by factor and level. A
        factor is the name of a column of the policies. A level is a label, a number, a band such
        as 18-25, 65+ or (18, 25], or "(other)". Rows such as "Base rate", "Policy fee" and
        "Minimum premium" give those amounts. A written workbook comes back with its edits.
    base_rate : float, optional
        The premium of a unit of exposure whose relativities are all 1. By default the source's.
    exposure : str, optional
        The column of the policies that multiplies the premium. By default the source's, and
        without one each row is priced for one unit.
    column : str, optional
        The heading to read where a table has several, such as "Proposed" beside "Current".

    Returns
    -------
    Tariff
        Its `notes` repeat the warnings on what was left unread.

    Examples
    --------
    >>> import jaxcred as jc
    >>> typed = {"base rate": 200, "policy fee": 10, "age": {"<25": "+50%", "25+": "0%"}}
    >>> jc.read_tariff(typed).predict({"age": [20, 40]}).tolist()
    [310.0, 210.0]
    """
    if base_rate is not None:
        base_rate = positive(base_rate, "base_rate")
    if not isinstance(exposure, str | None):
        raise JaxcredError('exposure must name a column, as in exposure="years".')
    column = None if column is None else str(column)
    if isinstance(source, str | os.PathLike):
        tariff = _from_file(source, base_rate, column)
    elif is_nested(source):
        tariff = _typed([nested_listing(source)], base_rate, column)
    else:
        tariff = _typed(_only(table_sheet(source), column), base_rate, column)
    if base_rate is not None and base_rate != tariff.base_rate:
        tariff = tariff.edit({"base rate": base_rate})
    return tariff if exposure is None else with_exposure(tariff, exposure)


def is_typed(path: FilePath) -> bool:
    """Whether the file is other than a saved result, or a workbook that `Tariff.write` made."""
    if is_saved_fit(path):
        return False
    content = read_bytes(path)
    return not (content.startswith(_WORKBOOKS) and RECORD in workbook_sheets(content, path)[0])


def _from_file(path: FilePath, base_rate: float | None, column: str | None) -> Tariff:
    if is_saved_fit(path):
        if not isinstance(saved := load(path), Tariff):
            raise JaxcredError(f"{file_name(path)} is a fit: make its tariff with jaxcred.tariff.")
        _check_column(column, [])
        return saved
    content = read_bytes(path)
    if not content.startswith(_WORKBOOKS):
        return _typed(_only(file_sheet(content, path), column), base_rate, column)
    sheets, hidden = workbook_sheets(content, path)
    if RECORD in sheets:
        _check_column(column, [])
        return read_own_workbook(sheets, hidden, path)
    # A workbook of an earlier release states its exposure on the sheet About.
    about = {row[0]: row[1] for row in sheets["About"].rows if row[1:]} if "About" in sheets else {}
    is_written = "base rate × relativities" in (formula := str(about.get("Premium")))
    skipped = hidden | ({"About", "Quote"} if is_written else set())
    visible = [sheet for name, sheet in sheets.items() if name not in skipped]
    listings = read_sheets(visible, column)
    _check_found(listings, file_name(path))
    if is_written:
        listings[0] = _with_edits(listings[0], listings[1:], visible[0])
        listings[0].multiplied_by = listings[0].multiplied_by or "; ".join(formula.split(" × ")[2:])
    listings[-1].notes += hidden_notes(sheets, hidden)
    return _typed(listings, base_rate, column)


def _check_found(listings: list[Listing], source: str) -> None:
    if not any(found.tables or found.amounts for found in listings):
        raise JaxcredError(
            f"{source} is no tariff: it needs the columns factor, level and relativity, or for "
            "each factor a table with its column's name beside a heading such as Relativity. A "
            "grid names both columns in its corner, as in 'age \\ sex'."
        )


def _check_column(column: str | None, listings: list[Listing]) -> None:
    if column is not None and not any(found.has_chosen for found in listings):
        raise JaxcredError(
            f"The tariff has no typed table with a column {quoted(column)} to choose: correct the "
            "name, or leave it out."
        )


def _only(sheet: Sheet, column: str | None) -> list[Listing]:
    listings = read_sheets([sheet], column)
    names = [cell for row in sheet.rows[:1] for cell in row if not is_blank(cell)]
    _check_found(listings, f"The table with the columns {listing(names, limit=8) or 'unnamed'}")
    return listings


def _with_edits(first: Listing, others: list[Listing], sheet: Sheet) -> Listing:
    """An earlier release's first sheet, with the edits made on the factors' sheets.

    Its intervals are Wald's, so a relativity that was not edited is their ends' geometric mean.
    """
    unedited = {
        sheet.cell(i, 2)
        for i, row in enumerate(sheet.rows)
        if len(row) > 4
        and all(isinstance(cell, float | int) for cell in row[2:5])
        and math.isclose(row[2] ** 2, row[3] * row[4], rel_tol=1e-9)
    }
    edited = {
        (identity(name), level_identity(entry.level)): entry
        for other in others
        for name, entries in other.tables
        for entry in entries
    }
    tables = []
    for name, entries in first.tables:
        twins = [edited.get((identity(name), level_identity(e.level)), e) for e in entries]
        rows = [
            entry._replace(relativity=twin.relativity)
            if entry.relativity_cell in unedited
            else entry
            for entry, twin in zip(entries, twins, strict=True)
        ]
        tables.append((name, rows))
    return dataclasses.replace(first, tables=tables)


def _typed(listings: list[Listing], base_rate: float | None, column: str | None) -> Tariff:
    _check_column(column, listings)
    notes: list[str] = [Note("unread_cells", note) for found in listings for note in found.notes]
    for note in notes:
        warn(note)
    factors = merged_factors(listings)
    mark = decimal_mark([entry for entries in factors.values() for entry in entries])
    keys: list[Key] = []
    names = sorted(factors, key=lambda name: len(factor_parts(name)))
    tables = complete([add_table(name, factors[name], keys, mark) for name in names], keys)
    base_rate = base_rate_of(listings, factors, mark, base_rate)
    refuse_amounts_by_level(listings, factors)
    fee, minimum = (stated_amount(listings, kind, mark) or 0.0 for kind in (FEE, MINIMUM))
    sized = next((found for found in listings if found.multiplied_by or found.weighted_by), None)
    parts = _size_parts(sized or listings[0])
    return Tariff(base_rate, keys, tables, [], parts, notes, fee=fee, minimum=minimum)


def _size_parts(listing: Listing) -> dict[str, Part]:
    """A written tariff's weights, and its exposure and offsets, as in "years; exp(log(a * b))"."""
    terms = list(filter(None, factor_parts(listing.multiplied_by, ";")))
    texts = [term[4:-1] for term in terms if term.startswith("exp(")]
    first, *others = [term for term in terms if not term.startswith("exp(")] or [""]
    offsets = [Learned(text, False, False, []) for text in texts if text != "(offset)"]
    part = Part.typed(first or None, offsets)
    if "(offset)" in texts:
        part = part._replace(sizes=part.sizes | {"offset": "(offset)"})
    if listing.weighted_by:
        part = part._replace(roles=part.roles | {"weights": listing.weighted_by})
    return {"table": part} | {f"table {name}": Part.typed(name, []) for name in others}
