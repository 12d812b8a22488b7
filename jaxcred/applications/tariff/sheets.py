"""A tariff as a workbook, in which text stays text."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from jaxcred.applications.tariff.keys import Key
from jaxcred.applications.tariff.random_terms import NEW
from jaxcred.files.atomic import whole_file
from jaxcred.files.unpack import FilePath
from jaxcred.files.write import output_format, write_table
from jaxcred.tables.errors import JaxcredError

_SHEET_ROWS, _SHEET_NAME = 1_048_576, 31
_FORMATS = dict.fromkeys(("relativity", "lower", "upper"), "0.0000") | {"weight": "#,##0.0"}
_READING = (
    "Multiply the base rate by one relativity of each factor. A group that is not listed takes the "
    f"row {NEW}. For a number that is not listed, interpolate the relativity's logarithm: that is "
    "exact for a linear term. For a place that is not listed, use the saved tariff. "
    "lower and upper are the ends of 95% intervals."
)


def write_tariff(
    path: FilePath,
    base_rate: float,
    relativities: pd.DataFrame,
    tables: Mapping[str, tuple[pd.DataFrame, list[Key]]],
    facts: Mapping[str, object],
    notes: list[str],
) -> None:
    rows = [["base rate", "all", base_rate, np.nan, np.nan, np.nan], *relativities.to_numpy(object)]
    whole = pd.DataFrame(rows, columns=relativities.columns)
    if output_format(path)[0] != ".xlsx":
        write_table(whole, path, index=False)
        return
    if len(whole) >= _SHEET_ROWS:
        raise JaxcredError(
            f"A tariff of {len(whole):,} rows does not fit on an Excel sheet: write it as .csv or "
            ".parquet."
        )
    about = [*facts.items(), ("How to read it", _READING), *(("Note", note) for note in notes)]
    sheets = {"Tariff": whole, "About": pd.DataFrame(about, columns=["item", "value"])}
    for factor, (table, keys) in tables.items():
        sheets[_sheet_name(factor, sheets)] = _with_edges(table, keys)
    with whole_file(path) as file:
        book = Workbook(write_only=True)
        for name, table in sheets.items():
            _fill(book.create_sheet(name), table)
        book.save(file)


def _with_edges(table: pd.DataFrame, keys: list[Key]) -> pd.DataFrame:
    """A column for each key, and a band's ends as numbers for a spreadsheet to look up."""
    flat = table.reset_index(allow_duplicates=True)
    for key in keys:
        if (edges := key.edges()) is not None:
            places = key.labels.get_indexer(table.index.get_level_values(key.name))
            flat[f"{key.name} from"], flat[f"{key.name} to"] = edges[places].T
    return flat


def _sheet_name(factor: str, taken: Mapping[str, Any]) -> str:
    """Excel limits a name's length and characters, ignores its case, and keeps "History"."""
    stem = re.sub(r"[][\\/?*'\x00-\x1f]", "_", factor.replace(":", " x "))[:_SHEET_NAME]
    name, number = stem, 1
    while name.casefold() in {"history", *map(str.casefold, taken)}:
        number += 1
        name = f"{stem[: _SHEET_NAME - 5]} {number}"
    return name


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    def cell(value: Any, number_format: str | None = None) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if value != value:
            return None
        # A spreadsheet keeps 15 digits of a number, and an id may have more.
        if isinstance(value, int | float) and abs(value) < (np.inf if number_format else 1e15):
            written = WriteOnlyCell(sheet, value)
            written.number_format = number_format or "General"
            return written
        text = ILLEGAL_CHARACTERS_RE.sub(lambda found: repr(found[0])[1:-1], str(value))
        written = WriteOnlyCell(sheet, text)
        written.data_type = "s"  # openpyxl would take '=…' for a formula
        return written

    for number, (name, values) in enumerate(table.items(), 1):
        texts = [name, *values[:1000]] if values.dtype.kind == "O" else [name]
        width = max(len(str(text)) for text in texts) + 2
        sheet.column_dimensions[get_column_letter(number)].width = min(max(width, 12), 100)
    sheet.freeze_panes = "A2"
    headings = [cell(name) for name in table.columns]
    for heading in headings:
        heading.font = Font(bold=True)
    sheet.append(headings)
    formats = [_FORMATS.get(name) for name in table.columns]
    for row in table.itertuples(index=False, name=None):
        sheet.append(list(map(cell, row, formats)))
