"""`jaxcred.read_tariff`."""

import math
import os
import re
from typing import Any

from jaxcred.files.unpack import ZIP, FilePath, file_name, read_bytes
from jaxcred.results.archive import is_saved_fit
from jaxcred.results.loading import load
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import blurred, spelling
from jaxcred.tariffs.editing import positive
from jaxcred.tariffs.keys import Key, Learned
from jaxcred.tariffs.own_workbook import disagreement, read_own_workbook
from jaxcred.tariffs.sizes import Part, with_exposure
from jaxcred.tariffs.tariff import Tariff
from jaxcred.tariffs.typed.layouts import (
    Listing,
    Sheet,
    base_rate_listing,
    factor_listing,
    file_sheet,
    is_nested,
    long_listing,
    nested_listing,
    table_sheet,
    workbook_sheets,
)
from jaxcred.tariffs.typed.rows import (
    Entry,
    add_table,
    amount,
    complete,
    decimal_mark,
    factor_parts,
)
from jaxcred.tariffs.workbook.record import RECORD

_WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")


@in_float64
def read_tariff(
    source: Any, *, base_rate: float | None = None, exposure: str | None = None
) -> Tariff:
    """A tariff from its workbook, or from any file or table with factor, level and relativity.

    A workbook that `Tariff.write` made comes back with the edits on its factors' sheets. In a
    typed table a factor is a column's name, and a level is a label, a number, or a band such as
    18-25, 65+, <25 or (18, 25]. The row "base rate" gives that, unless `base_rate` does.
    `exposure` names the column that multiplies the premium. A dict of dicts, by factor and level,
    is a table too.
    """
    if base_rate is not None:
        base_rate = positive(base_rate, "base_rate")
    if not isinstance(exposure, str | None):
        raise JaxcredError('exposure must name a column, as in exposure="years".')
    if isinstance(source, str | os.PathLike):
        tariff = _from_file(source, base_rate)
    else:
        listing = nested_listing(source) if is_nested(source) else _only(table_sheet(source))
        tariff = _typed([listing], base_rate)
    if base_rate is not None and base_rate != tariff.base_rate:
        tariff = tariff.edit({"base rate": base_rate})
    return tariff if exposure is None else with_exposure(tariff, exposure)


def is_typed(path: FilePath) -> bool:
    """Whether the file is other than a saved result, or a workbook that `Tariff.write` made."""
    if is_saved_fit(path):
        return False
    content = read_bytes(path)
    return not (content.startswith(_WORKBOOKS) and RECORD in workbook_sheets(content, path)[0])


def _from_file(path: FilePath, base_rate: float | None) -> Tariff:
    if is_saved_fit(path):
        if not isinstance(saved := load(path), Tariff):
            raise JaxcredError(f"{file_name(path)} is a fit: make its tariff with jaxcred.tariff.")
        return saved
    content = read_bytes(path)
    if not content.startswith(_WORKBOOKS):
        return _typed([_only(file_sheet(path))], base_rate)
    sheets, hidden = workbook_sheets(content, path)
    if RECORD in sheets:
        return read_own_workbook(sheets, hidden, path)
    visible = [sheet for name, sheet in sheets.items() if name not in hidden]
    long = {sheet.name: listing for sheet in visible if (listing := long_listing(sheet))}
    single = [factor_listing(sheet) for sheet in visible if sheet.name not in long]
    listings = [*long.values(), *filter(None, single)]
    if not any(listing.factors or listing.base_rates for listing in listings):
        raise _no_table(file_name(path))
    # A workbook of an earlier release states its exposure on the sheet About.
    about = {row[0]: row[1] for row in sheets["About"].rows if row[1:]} if "About" in sheets else {}
    if str(about.get("Premium")).startswith("base rate × relativities"):
        terms = "; ".join(about["Premium"].split(" × ")[2:])
        listings[0] = _with_edits(listings[0]._replace(multiplied_by=terms), listings[1:], sheets)
    else:
        listings += map(base_rate_listing, visible)
    return _typed(listings, base_rate)


def _no_table(source: str) -> JaxcredError:
    return JaxcredError(
        f"{source} is no tariff: it needs the columns factor, level and relativity, with a row for "
        "each level."
    )


def _only(sheet: Sheet) -> Listing:
    listing = long_listing(sheet)
    if listing is None or not (listing.factors or listing.base_rates):
        raise _no_table(f"The table with the columns {', '.join(map(quoted, sheet.rows[0][:8]))}")
    return listing


def _identity(factor: str) -> tuple[str, ...]:
    return tuple(folded(name) for part in factor_parts(factor) for name in factor_parts(part, ","))


def _by_level(entries: list[Entry]) -> dict[str, Entry]:
    def text(level: Any) -> str:
        parts = level if isinstance(level, tuple) else (level,)
        joined = blurred(":".join(map(spelling, parts)))
        return re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.10g}", joined)

    return {text(entry.level): entry for entry in entries}


def _with_edits(first: Listing, others: list[Listing], sheets: dict[str, Sheet]) -> Listing:
    """An earlier release's first sheet, with the edits made on the factors' sheets.

    Its intervals are Wald's, so a relativity that was not edited is their ends' geometric mean.
    """
    sheet = next(iter(sheets.values()))
    unedited = {
        sheet.cell(i, 2)
        for i, row in enumerate(sheet.rows)
        if len(row) > 4
        and all(isinstance(cell, float | int) for cell in row[2:5])
        and math.isclose(row[2] ** 2, row[3] * row[4], rel_tol=1e-9)
    }
    edited = {_identity(n): _by_level(e) for other in others for n, e in other.factors.items()}
    factors = {
        name: [
            entry._replace(relativity=edited[_identity(name)][level].relativity)
            if entry.relativity_cell in unedited and level in edited.get(_identity(name), ())
            else entry
            for entry in entries
            for level in _by_level([entry])
        ]
        for name, entries in first.factors.items()
    }
    return first._replace(factors=factors)


def _merged(listings: list[Listing]) -> dict[str, list[Entry]]:
    """Each factor's rows. One that is on two sheets must be the same on both."""
    factors: dict[tuple[str, ...], tuple[str, list[Entry]]] = {}
    for name, entries in (item for listing in listings for item in listing.factors.items()):
        _, first = factors.setdefault(_identity(name), (name, entries))
        if first is entries:
            continue
        ours, theirs = _by_level(first), _by_level(entries)
        for level in ours | theirs:
            pair = ours.get(level), theirs.get(level)
            if not (pair[0] and pair[1] and math.isclose(amount(pair[0]), amount(pair[1]))):
                raise disagreement(name, *pair)
    return dict(factors.values())


def _typed(listings: list[Listing], base_rate: float | None) -> Tariff:
    factors = _merged(listings)
    mark = decimal_mark([entry for entries in factors.values() for entry in entries])
    keys: list[Key] = []
    names = sorted(factors, key=lambda name: len(factor_parts(name)))
    tables = complete([add_table(name, factors[name], keys, mark) for name in names], keys)
    if base_rate is None:
        stated = [entry for listing in listings for entry in listing.base_rates]
        rates = [amount(entry, mark, "base rate") for entry in stated]
        if not rates:
            raise JaxcredError(
                'The tariff has no base rate: add a row whose factor is "base rate", or pass '
                "base_rate=."
            )
        for entry, rate in zip(stated, rates, strict=True):
            if rate != rates[0]:
                raise disagreement("base rate", stated[0], entry)
        base_rate = rates[0]
    return Tariff(base_rate, keys, tables, [], _size_parts(listings[0]), [])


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
