"""One sheet of a workbook, as a grid."""

import contextlib
import datetime
import io
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxcred.files.layout import SAMPLE_ROWS, Cells, Grid, choose_table, find_header
from jaxcred.files.sheet_formats import Merge, Rows, load_sheet, open_formats
from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import spelling


@contextlib.contextmanager
def damage_reported(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (JaxcredError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException:  # a panic in calamine is no Exception
        raise JaxcredError(
            f"{file_name(path)} is damaged, protected by a password, or not a workbook: "
            "save it again as .xlsx or CSV."
        ) from None


def read_workbook(content: bytes, path: FilePath, sheet: str | None, skip_rows: int | None) -> Grid:
    with damage_reported(path):
        formats = open_formats(content, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        chosen = _choose_sheet(book, sheet, path, formats.calamine_finds_merges)
        rows: Rows = chosen.to_python(skip_empty_area=False) if chosen else []
        merges, uncalculated = [], formats.uncalculated(chosen.name) if chosen else []
        if chosen and rows:
            for row, column, digits in formats.digits(chosen.name, rows):
                rows[row][column] = digits
            merges = _within(rows, formats.merges(chosen))
    if uncalculated:
        warn(
            f"Cell {listing(uncalculated)} of {file_name(path)} has a formula without its result, "
            "and was read as missing, or as the 0 that stands in: open the workbook in a "
            "spreadsheet program, and save it again."
        )
    repeated = _fill_down(rows, merges)
    header = find_header(rows[: (skip_rows or 0) + SAMPLE_ROWS], skip_rows)
    names = _names(rows, header, merges)
    _warn_of_merges(rows, header, names, merges, repeated)
    columns = [_cells(values[1:]) for values in zip(*rows[header:], strict=True)]
    return Grid(names, columns, np.arange(header + 2, len(rows) + 1))


def _choose_sheet(
    book: CalamineWorkbook, sheet: str | None, path: FilePath, with_merges: bool
) -> CalamineSheet | None:
    if sheet is not None:
        return load_sheet(book, choose_table(book.sheet_names, [], sheet, path), with_merges)
    sheets = {
        about.name: load_sheet(book, about.name, with_merges)
        for about in book.sheets_metadata
        if about.visible == SheetVisibleEnum.Visible and about.typ == SheetTypeEnum.WorkSheet
    }
    filled = [name for name, found in sheets.items() if found.height]
    tables = [name for name in filled if min(sheets[name].height, sheets[name].width) > 1]
    return sheets[choose_table(filled, tables or filled, None, path)] if filled else None


def _within(rows: Rows, merges: list[Merge]) -> list[Merge]:
    """The merged ranges that hold a value, cut to the part of the sheet that is used."""
    height, width = len(rows), len(rows[0])
    kept = [
        ((top, left), (min(bottom, height - 1), min(right, width - 1)))
        for (top, left), (bottom, right) in merges
        if top < height and left < width and rows[top][left] != ""
    ]
    if sum((end[0] - top + 1) * (end[1] - left + 1) for (top, left), end in kept) > height * width:
        raise ValueError("merged ranges overlap")
    return kept


def _fill_down(rows: Rows, merges: list[Merge]) -> list[tuple[int, int]]:
    """Give each row the value of a cell that is merged over it. Returns where that is a number.

    A row with nothing of its own stays empty, since it only makes the one above it taller.
    """
    for (top, left), (bottom, right) in merges:  # a covered cell can hide an old value
        for row in range(top, bottom + 1):
            start = left + (row == top)
            rows[row][start : right + 1] = [""] * (right + 1 - start)
    covered = {row for (top, _), (bottom, _) in merges for row in range(top + 1, bottom + 1)}
    with_cells = {row for row in covered if any(cell != "" for cell in rows[row])}
    repeated = []
    for (top, left), (bottom, _) in merges:
        below = with_cells.intersection(range(top + 1, bottom + 1))
        for row in below:
            rows[row][left] = rows[top][left]
        if below and type(rows[top][left]) in (int, float):
            repeated.append((top, left))
    return repeated


def _names(rows: Rows, header: int, merges: list[Merge]) -> list[str]:
    """The names. Where some repeat, a heading merged above them tells them apart."""
    names = [spelling(cell) for cell in rows[header]]
    counts = Counter(names)
    for (top, left), (bottom, right) in merges:
        under = [i for i in range(left, right + 1) if names[i]] if bottom == header - 1 else []
        if len(under) > 1 and any(counts[names[i]] > 1 for i in under):
            for i in under:
                names[i] = f"{spelling(rows[top][left])} {names[i]}"
    return names


def _warn_of_merges(
    rows: Rows, header: int, names: list[str], merges: list[Merge], repeated: list[tuple[int, int]]
) -> None:
    def place(cells: list[tuple[int, int]]) -> str:
        left = min(cells)[1]
        tops = sorted(top + 1 for top, column in cells if column == left)
        return f"Column {quoted(names[left] or f'column_{left + 1}')}, in row {listing(tops)},"

    if numbers := [cell for cell in repeated if cell[0] > header]:
        warn(
            f"{place(numbers)} has a number merged over several rows, and each of them was given "
            "it: if it is an amount, share it out, or it counts more than once."
        )
    # Below the last row of several cells there are only notes.
    full = (i for i in range(len(rows) - 1, header, -1) if len(rows[i]) - rows[i].count("") > 1)
    last = next(full, header)
    across = [
        (top, left)
        for (top, left), (_, right) in merges
        if header < top <= last and any(names[left + 1 : right + 1])
    ]
    if across:
        warn(
            f"{place(across)} is merged with the columns to its right, which were left empty "
            "there: unmerge the cells and fill them in, or remove a row that is a heading."
        )


def _cells(values: tuple[Any, ...]) -> Cells:
    """Numbers and dates stay as they are. Anything else is read as a CSV file's text is."""
    kept = [
        isinstance(value, int | float | datetime.date) and not isinstance(value, bool)
        for value in values
    ]
    text = ["" if keep else str(value) for value, keep in zip(values, kept, strict=True)]
    typed = [value if keep else None for value, keep in zip(values, kept, strict=True)]
    return Cells(pa.array(text, pa.string()), pd.Series(typed, dtype=object) if any(kept) else None)
