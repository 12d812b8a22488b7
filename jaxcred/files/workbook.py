"""One sheet of a workbook, as a grid."""

import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxcred.files.layout import SAMPLE_ROWS, Cells, Grid, as_label, find_header
from jaxcred.files.text import setting
from jaxcred.files.unpack import ZIP, FilePath, check_archive, file_name
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, listing, quoted

# A cell with content beyond column Z or row 99,999.
_FAR_CELL = re.compile(rb"""\br=["'](?=[A-Z]{2}|[A-Z]\d{6})([A-Z]+)(\d{1,12})["'][^<>/]*>""")


def read_workbook(content: bytes, path: FilePath, sheet: str | None, skip_rows: int | None) -> Grid:
    try:
        padded = content.startswith(ZIP) and _inspect(content, path)
        name, rows = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(content)), sheet)
        header = find_header(rows[: (skip_rows or 0) + SAMPLE_ROWS], skip_rows)
        if padded:
            _restore_zeros(content, name, rows)
    except (JaxcredError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException:  # a panic in calamine is no Exception
        raise JaxcredError(
            f"{file_name(path)} is damaged, protected by a password, or not a workbook: "
            "save it again as .xlsx or CSV."
        ) from None
    columns = [_cells(values[1:]) for values in zip(*rows[header:], strict=True)]
    names = [as_label(cell) for cell in rows[header]]
    return Grid(names, columns, np.arange(header + 2, len(rows) + 1))


def _inspect(content: bytes, path: FilePath) -> bool:
    """Check the limits, and tell whether some number format pads with zeros.

    calamine allocates a sheet's whole rectangle, so one far cell in a tiny file can exhaust memory.
    """
    from openpyxl.utils import column_index_from_string

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_archive(path, archive)
        for name in archive.namelist():
            height, width = 1, 26
            for found in _FAR_CELL.finditer(archive.read(name) if "sheet" in name else b""):
                height = max(height, int(found[2]))
                if len(found[1]) > 1:
                    width = max(width, column_index_from_string(found[1].decode()))
            if height * width > limits.SHEET_CELLS:
                raise JaxcredError(
                    f"A sheet of {file_name(path)} spans {height:,} rows and {width:,} columns, "
                    f"over the limit of {limits.SHEET_CELLS:,} cells: clear any stray ones."
                )
        styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
        return re.search(rb'formatCode="00+"', styles) is not None


def _choose_sheet(book: CalamineWorkbook, sheet: str | None) -> tuple[str, list[list[Any]]]:
    if sheet is not None:
        names = [name for name in book.sheet_names if name.casefold() == str(sheet).casefold()]
        if not names:
            raise JaxcredError(
                f"The workbook has no sheet {quoted(sheet)}: choose from "
                f"{listing(book.sheet_names, limit=15)}."
            )
    else:
        names = [
            about.name
            for about in book.sheets_metadata
            if about.visible == SheetVisibleEnum.Visible and about.typ == SheetTypeEnum.WorkSheet
        ]
    sheets = [book.get_sheet_by_name(name) for name in names]
    tables = [s for s in sheets if min(s.height, s.width) > 1] or [s for s in sheets if s.height]
    if len(tables) > 1:
        raise JaxcredError(
            f"The workbook has tables on the sheets {listing([s.name for s in tables], limit=15)}: "
            f"choose one, as in {setting('sheet', tables[0].name)}."
        )
    return (tables[0].name, tables[0].to_python(skip_empty_area=False)) if tables else ("", [])


def _restore_zeros(content: bytes, sheet: str, rows: list[list[Any]]) -> None:
    """Excel shows the number 1000 as the postcode 01000 by a format, which calamine ignores."""
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    digits = {
        position: len(cell.number_format)
        for row in book[sheet].iter_rows(min_row=1, min_col=1, max_row=SAMPLE_ROWS)
        for position, cell in enumerate(row)
        if isinstance(cell.value, int | float) and re.fullmatch("00+", cell.number_format)
    }
    for position, count in digits.items():
        for row in rows:
            if isinstance(row[position], int | float):
                row[position] = as_label(row[position]).zfill(count)


def _cells(values: tuple[Any, ...]) -> Cells:
    """Numbers and dates stay as they are. Anything else is read as a CSV file's text is."""
    kept = [
        isinstance(value, int | float | datetime.date) and not isinstance(value, bool)
        for value in values
    ]
    text = ["" if keep else str(value) for value, keep in zip(values, kept, strict=True)]
    typed = [value if keep else None for value, keep in zip(values, kept, strict=True)]
    return Cells(pa.array(text, pa.string()), pd.Series(typed, dtype=object) if any(kept) else None)
