"""Any source of a typed tariff as sheets of cells, with a record of which cells were used."""

import io
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.files.delimited import text_rows
from jaxcred.files.read import is_delimited, read_table
from jaxcred.files.text import decode
from jaxcred.files.unpack import FilePath
from jaxcred.tables.containers import to_frame
from jaxcred.tables.errors import listing, quoted
from jaxcred.tariffs.levels.numbers import (
    CURRENCY,
    Percent,
    SignedPercent,
    is_blank,
    is_figure,
    tidy,
)
from jaxcred.tariffs.typed.headings import heading_of

_HOLDS_FIGURE = re.compile(r"\d ?%|(?<![\d.,])\d+[.,]\d+(?![.,]?\d)")


class Sheet(NamedTuple):
    """Rows of equal length. `uncalculated` names the cells whose formula has no result."""

    name: str
    rows: Sequence[Sequence[Any]]
    cell: Callable[[int, int], str]  # a cell's place, by its row and column from 0
    uncalculated: Sequence[str] = ()
    is_text: bool = False


class Cells(NamedTuple):
    """A sheet while it is read. A cell is `unread` until some table or amount takes it.

    Whatever no layout recognises therefore stays unread, and is reported.
    """

    values: np.ndarray
    filled: np.ndarray
    unread: np.ndarray
    place: Callable[[int, int], str]

    @classmethod
    def of(cls, sheet: Sheet) -> "Cells":
        values = np.empty((len(sheet.rows), len(sheet.rows[0]) if sheet.rows else 0), object)
        for i, row in enumerate(sheet.rows):
            values[i] = np.fromiter(row, object)
        filled = ~np.frompyfunc(is_blank, 1, 1)(values).astype(bool)
        return cls(values, filled, filled.copy(), sheet.cell)

    def transposed(self) -> "Cells":
        """A view, in which a horizontal table is an upright one."""
        return Cells(self.values.T, self.filled.T, self.unread.T, lambda i, j: self.place(j, i))

    def is_unread(self, i: int, j: int) -> bool:
        height, width = self.values.shape
        return 0 <= i < height and 0 <= j < width and bool(self.unread[i, j])

    def runs(self, i: int) -> list[range]:
        """The stretches of unread cells in a row."""
        edges = np.flatnonzero(np.diff(self.unread[i], prepend=False, append=False))
        return [range(*pair) for pair in edges.reshape(-1, 2).tolist()]

    def title_above(self, i: int, span: range) -> tuple[int, int] | None:
        """A text that stands alone over these columns, at most one empty row above row `i`."""
        for above in range(i - 1, max(i - 3, -1), -1):
            if filled := [j for j in span if self.filled[above, j]]:
                cell = self.values[above, filled[0]]
                is_title = len(filled) == 1 and isinstance(cell, str) and not is_figure(cell)
                return (above, filled[0]) if is_title and self.unread[above, filled[0]] else None
        return None

    def unread_figures(self) -> str:
        """Where the numbers are that nothing took, if any. A title's year is no such number."""
        columns: dict[int, list[int]] = {}
        for i, j in np.argwhere(self.unread).tolist():
            cell = self.values[i, j]
            is_worded = isinstance(cell, str) and re.search(r"\d", cell)
            if is_figure(cell) or (
                is_worded and (_HOLDS_FIGURE.search(cell) or CURRENCY.search(tidy(cell)))
            ):
                columns.setdefault(j, []).append(i)
        places = [
            f"{quoted(self.values[rows[0], j])} in {self.place(rows[0], j)}"
            + f", and {len(rows) - 1:,} more down to {self.place(rows[-1], j)}" * (len(rows) > 1)
            for j, rows in columns.items()
        ]
        return "; ".join(places[:6]) + f"; and {len(places) - 6:,} more columns" * (len(places) > 6)


def workbook_sheets(content: bytes, path: FilePath) -> tuple[dict[str, Sheet], set[str]]:
    """Every sheet's cells as they are stored, and the names of the hidden ones."""
    from openpyxl.utils import get_column_letter  # slow to import
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    from jaxcred.files.sheet_formats import load_sheet, open_formats
    from jaxcred.files.workbook import damage_reported

    def sheet(name: str) -> Sheet:
        rows: list[list[Any]] = load_sheet(book, name).to_python(skip_empty_area=False)
        for i, j, signed in formats.percentages(name):
            if i < len(rows) and j < len(rows[i]) and type(rows[i][j]) in (int, float):
                rows[i][j] = (SignedPercent if signed else Percent)(rows[i][j])

        def place(i: int, j: int) -> str:
            return f"cell {get_column_letter(j + 1)}{i + 1} of sheet {quoted(name)}"

        return Sheet(name, rows, place, formats.uncalculated(name))

    with damage_reported(path):
        formats = open_formats(content, path)  # checks the limits
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        listed = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
        sheets = {about.name: sheet(about.name) for about in listed}
    return sheets, {about.name for about in listed if about.visible != SheetVisibleEnum.Visible}


def file_sheet(content: bytes, path: FilePath) -> Sheet:
    """A file that is no workbook. A text file's cells stay text, however many tables it holds."""
    if not is_delimited(content):
        return table_sheet(read_table(path, text=["factor", "level"], row_numbers=True))
    rows = text_rows(decode(content, path, None))
    headed = [row for row in rows[:200] if any(map(heading_of, row)) and sum(map(bool, row)) > 1]
    names = headed[0] if len(headed) == 1 else []

    def place(i: int, j: int) -> str:
        return f"row {i + 1}, column {quoted(names[j]) if names and names[j] else j + 1}"

    return Sheet("", rows, place, is_text=True)


def table_sheet(table: Any) -> Sheet:
    frame = to_frame(table)
    index, across = frame.index, frame.columns.name
    if any(name is not None for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    labels = list(frame.columns)
    names = ["" if re.fullmatch(r"Unnamed: \d+", str(name)) else name for name in labels]
    if isinstance(frame.columns, pd.RangeIndex):
        names = [""] * len(names)
    elif across is not None and index.name is not None:  # a pivot table
        names[0] = f"{index.name} \\ {across}"

    def place(i: int, j: int) -> str:
        return (f"row {quoted(index[i - 1])}, " if i else "") + f"column {quoted(labels[j])}"

    return Sheet("", [names, *frame.astype(object).to_numpy().tolist()], place)


def hidden_notes(sheets: dict[str, Sheet], hidden: set[str]) -> list[str]:
    names = [name for name in sheets if name in hidden and sheets[name].rows]
    note = f"The hidden sheet {listing(names, limit=20)} was not used: unhide it, or delete it."
    return [note] if names else []


def uncalculated_note(sheet: Sheet) -> str:
    return (
        f"Cell {listing(sheet.uncalculated)} of sheet {quoted(sheet.name)} has a formula without "
        "its result: open the workbook in a spreadsheet program, and save it again."
    )
