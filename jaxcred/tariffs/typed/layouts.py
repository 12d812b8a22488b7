"""Where a tariff's rows lie in a file or a table, and how a message points at their cells."""

import io
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxcred.files.layout import SAMPLE_ROWS
from jaxcred.files.read import read_table
from jaxcred.files.unpack import FilePath
from jaxcred.tables.columns import folded
from jaxcred.tables.containers import to_frame
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.labels import spelling
from jaxcred.tariffs.amounts import BASE_RATE
from jaxcred.tariffs.typed.rows import Entry, is_blank

MULTIPLIED_BY, WEIGHTED_BY = "multiplied by", "weighted by"
_HEADINGS = {
    "factor": ("factor", "factors", "rating_factor", "variable"),
    "level": ("level", "levels", "band", "category"),
    "relativity": ("relativity", "relativities", "multiplier"),
}
_ASIDES = ("exposure", "weight", "policies", "claims", "description", "comment", "note", "notes")
_BASE_NAMES = (folded(BASE_RATE), "baserate", "base_premium", "base", "intercept", "(intercept)")


class Sheet(NamedTuple):
    name: str
    rows: Sequence[Sequence[Any]]
    cell: Callable[[int, int], str]  # a cell's place, by its row and column from 0

    def heading_row(self) -> int | None:
        for number, row in enumerate(self.rows[:SAMPLE_ROWS]):
            if _column(row, "relativity") is not None and sum(not is_blank(x) for x in row) > 1:
                return number
        return None

    def body(self, heading: int) -> list[int]:
        """The rows below the headings, without empty ones and repeated headings."""
        rows = enumerate(self.rows[heading + 1 :], heading + 1)
        return [i for i, row in rows if row != self.rows[heading] and not all(map(is_blank, row))]


class Listing(NamedTuple):
    """The rows of one sheet, by factor."""

    factors: dict[str, list[Entry]]
    base_rates: list[Entry]
    multiplied_by: str = ""
    weighted_by: str = ""


def _column(row: Sequence[Any], role: str) -> int | None:
    names = [folded(cell) if isinstance(cell, str) else "" for cell in row]
    return next((names.index(name) for name in _HEADINGS[role] if name in names), None)


def workbook_sheets(content: bytes, path: FilePath) -> tuple[dict[str, Sheet], set[str]]:
    """Every sheet's cells as they are stored, and the names of the hidden ones."""
    from openpyxl.utils import get_column_letter  # slow to import
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    from jaxcred.files.sheet_formats import open_formats
    from jaxcred.files.workbook import damage_reported

    def sheet(name: str) -> Sheet:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        place = f" of sheet {quoted(name)}"
        return Sheet(name, rows, lambda i, j: f"cell {get_column_letter(j + 1)}{i + 1}{place}")

    with damage_reported(path):
        open_formats(content, path)  # checks the limits
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        listed = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
        sheets = {about.name: sheet(about.name) for about in listed}
    return sheets, {about.name for about in listed if about.visible != SheetVisibleEnum.Visible}


def file_sheet(path: FilePath) -> Sheet:
    """A file of one table. Its cells stay text, since one column holds every factor's levels."""
    headings = [name for names in _HEADINGS.values() for name in names]
    return table_sheet(read_table(path, text=headings, row_numbers=True))


def table_sheet(table: Any) -> Sheet:
    frame = to_frame(table)
    index = frame.index
    if any(name is not None for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = list(map(str, frame.columns))
    rows = [names, *frame.astype(object).to_numpy().tolist()]
    return Sheet("", rows, lambda i, j: f"row {quoted(index[i - 1])}, column {quoted(names[j])}")


def is_nested(source: Any) -> bool:
    """Whether this is relativities by factor and level, as `edit` takes them."""
    return (
        isinstance(source, Mapping)
        and _column(list(source), "relativity") is None
        and any(isinstance(levels, Mapping | pd.Series) for levels in source.values())
    )


def nested_listing(source: Mapping[Any, Any]) -> Listing:
    listing = Listing({}, [])
    for factor, levels in source.items():
        place = f"the entry {quoted(factor)}"
        if isinstance(levels, Mapping | pd.Series) and len(levels):
            listing.factors[str(factor)] = [
                Entry(level, value, *[f"{place}, {quoted(level)}"] * 2)
                for level, value in levels.items()
            ]
        elif folded(factor) in _BASE_NAMES:
            listing.base_rates.append(Entry("", levels, place, place))
        else:
            raise JaxcredError(
                f'Give the relativities of {quoted(factor)} by level, as in {{"taxi": 1.4}}.'
            )
    return listing


def long_listing(sheet: Sheet) -> Listing | None:
    """A sheet with the columns factor, level and relativity. An empty factor is the one above."""
    heading = sheet.heading_row()
    if heading is None:
        return None
    names = sheet.rows[heading]
    at_factor, at_level, at_value = (_column(names, role) for role in _HEADINGS)
    if at_factor is None or at_level is None or at_value is None:
        return None
    for role, aliases in _HEADINGS.items():
        if sum(folded(name) == aliases[0] for name in names) > 1:
            raise JaxcredError(f"The tariff has two columns named {quoted(role)}: keep one.")
    factors: dict[str, list[Entry]] = {}
    spelled: dict[str, str] = {}
    base_rates, sizes, factor = [], dict.fromkeys((MULTIPLIED_BY, WEIGHTED_BY), ""), ""
    for i in sheet.body(heading):
        row = sheet.rows[i]
        entry = Entry(
            row[at_level], row[at_value], sheet.cell(i, at_level), sheet.cell(i, at_value)
        )
        if not is_blank(row[at_factor]):
            factor = " ".join(spelling(row[at_factor]).split())
        if is_blank(entry.level) and is_blank(entry.relativity):  # a heading, or a note
            continue
        if not factor:
            raise JaxcredError(f"The factor in {sheet.cell(i, at_factor)} is empty: fill it in.")
        if _is_base_rate(factor, entry.level):
            base_rates.append(entry)
            for name in sizes:
                if name in names and not is_blank(terms := row[names.index(name)]):
                    sizes[name] = str(terms)
        else:
            name = spelled.setdefault(re.sub(" ?: ?", ":", folded(factor)), factor)
            factors.setdefault(name, []).append(entry)
    return Listing(factors, base_rates, *sizes.values())


def _is_base_rate(factor: str, level: Any) -> bool:
    """A rating factor might be named "base", but would then have levels."""
    name = folded(factor.rstrip(":"))
    plain_level = is_blank(level) or folded(level) in ("all", "-", "rate", *_BASE_NAMES)
    return name in _BASE_NAMES and (name != "base" or plain_level)


def base_rate_listing(sheet: Sheet) -> Listing:
    """A cell "base rate" with its amount beside it, above a table or on a sheet without one."""
    heading, entries = sheet.heading_row(), []
    for i, row in enumerate(sheet.rows[: SAMPLE_ROWS if heading is None else heading]):
        filled = [j for j, cell in enumerate(row) if not is_blank(cell)]
        if len(filled) > 1 and folded(str(row[filled[0]]).rstrip(":")) == folded(BASE_RATE):
            entries.append(Entry("", row[filled[1]], *(sheet.cell(i, j) for j in filled[:2])))
    return Listing({}, entries)


def factor_entries(sheet: Sheet, heading: int, levels: Sequence[int], at_value: int) -> list[Entry]:
    """The rows of one factor's own sheet. Each level is a tuple of the cells in `levels`."""
    return [
        Entry(
            tuple(sheet.rows[i][j] for j in levels),
            sheet.rows[i][at_value],
            sheet.cell(i, levels[0]),
            sheet.cell(i, at_value),
        )
        for i in sheet.body(heading)
        if not all(is_blank(sheet.rows[i][j]) for j in (*levels, at_value))
    ]


def factor_listing(sheet: Sheet) -> Listing | None:
    """A sheet of one factor: a column for each of its columns, and then the relativity."""
    heading = sheet.heading_row()
    if heading is None:
        return None
    names = sheet.rows[heading]
    at_value = _column(names, "relativity") or 0
    levels = [j for j in range(at_value) if not (is_blank(names[j]) or folded(names[j]) in _ASIDES)]
    if not levels or not (entries := factor_entries(sheet, heading, levels, at_value)):
        return None
    name = ":".join(spelling(names[j]).strip() for j in levels)
    if folded(name) in _HEADINGS["level"][:2] and sheet.name:
        name = sheet.name
    return Listing({name: entries}, [])
