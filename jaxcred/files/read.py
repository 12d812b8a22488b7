"""`jaxcred.read_table`."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcred.files.arff import ARFF_FILE, read_arff
from jaxcred.files.delimited import read_delimited
from jaxcred.files.layout import Cells, Grid, count_notes
from jaxcred.files.parquet import read_parquet
from jaxcred.files.r_data import R_FILE, read_r
from jaxcred.files.sas_stata import SAS_FILE, STATA_FILE, read_sas, read_stata
from jaxcred.files.second_table import columns_of_first_table, rows_of_first_table
from jaxcred.files.single_quotes import unquoted_column, without_quotes
from jaxcred.files.text import decode
from jaxcred.files.typed import tidy
from jaxcred.files.unpack import ZIP, FilePath, file_name, read_bytes
from jaxcred.files.values import Column, unescape
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, choose, quoted, warn
from jaxcred.tables.labels import spelling

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|somme|gesamt\w*)\b.*", re.IGNORECASE
)


def read_table(
    path: FilePath,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    text: str | Iterable[str] = (),
    row_numbers: bool = False,
) -> pd.DataFrame:
    r"""Read CSV or TSV (also compressed), a workbook, Parquet, ARFF, or a file of R, SAS or Stata.

    The file's content tells its format, encoding, separator, decimal mark and title rows. Where it
    is ambiguous, the message names the option that settles it.

    Parameters
    ----------
    path : str or os.PathLike
        The file, whatever its name's ending.
    sheet : str, optional
        The name of the sheet or the table, in a file that holds several.
    encoding : str, optional
        The text's encoding, such as "cp1250". By default, one that is neither UTF-8 nor marked is
        guessed, with a warning.
    separator : str, optional
        The one character between the cells of a text file, or "tab". By default it is found among
        the comma, semicolon, tab and bar.
    decimal : {".", ","}, optional
        The decimal mark. By default the numbers show it.
    skip_rows : int, optional
        The number of rows above the column names. By default titles are recognised.
    text : str or list of str, default ()
        Columns to keep as labels though they look like numbers, such as the codes 1.1 and 1.10. A
        column with a leading zero holds labels anyway.
    row_numbers : bool, default False
        Whether the index is each row's number in the file, so that later messages point into the
        file. Otherwise it counts from 0.

    Returns
    -------
    pandas.DataFrame
        The table, without titles, empty rows, repeated headers, closing notes or a row of totals.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("book.csv").write_text("Motor book\n\nPostcode;Exposure\n01000;0,5\n75001;1\n")
    >>> jc.read_table("book.csv").to_dict("list")
    {'Postcode': ['01000', '75001'], 'Exposure': [0.5, 1.0]}
    """
    choose("decimal mark", decimal, (None, ".", ","))
    if skip_rows is not None and not (isinstance(skip_rows, int) and 0 <= skip_rows < 2**31):
        raise JaxcredError(f"skip_rows must be a count of rows, not {quoted(skip_rows)}.")
    as_text = {folded(name) for name in ([text] if isinstance(text, str) else text)}
    content = read_bytes(path)
    table = _read_typed(content, path, sheet, encoding)
    if table is not None:
        table = tidy(table.set_axis(pd.RangeIndex(1, len(table) + 1)), as_text)
    elif content.startswith((ZIP, _OLD_EXCEL)):
        from jaxcred.files.workbook import read_workbook

        grid = read_workbook(content, path, sheet, skip_rows)
    elif ARFF_FILE.match(decoded := decode(content, path, encoding)):
        table = tidy(read_arff(decoded, path, as_text), as_text)
    else:
        grid = read_delimited(decoded, separator, skip_rows)
        del content, decoded
    if table is None:
        if len(grid.names) == 1 and grid.names[0].split()[:2] == ["Year", "Age"]:
            raise JaxcredError(
                f"{file_name(path)} lines up its columns with spaces, as the Human Mortality "
                "Database does: read it with jaxcred.read_hmd."
            )
        table = _interpret(_without_total(_trim(grid)), decimal, as_text)
    return table if row_numbers else table.reset_index(drop=True)


def is_delimited(content: bytes) -> bool:
    """Whether the file is plain text, and none of the formats that show by their first bytes."""
    is_binary = content.startswith((ZIP, _OLD_EXCEL, b"PAR1"))
    is_known = any(start.match(content) for start in (R_FILE, SAS_FILE, STATA_FILE))
    return not (is_binary or is_known or ARFF_FILE.match(content[:65536].decode(errors="ignore")))


def _read_typed(
    content: bytes, path: FilePath, sheet: str | None, encoding: str | None
) -> pd.DataFrame | None:
    """The table, if the format is one that stores each column's type."""
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content):
        return read_parquet(content, path)
    if R_FILE.match(content):
        return read_r(content, path, sheet, encoding)
    if SAS_FILE.match(content):
        return read_sas(content, path, sheet, encoding)
    if STATA_FILE.match(content):
        return read_stata(content, path, encoding)
    return None


def _keep(grid: Grid, rows: np.ndarray) -> Grid:
    if rows.all():
        return grid
    columns = [
        Cells(text.filter(rows), None if typed is None else typed[rows].reset_index(drop=True))
        for text, typed in grid.columns
    ]
    return grid._replace(columns=columns, rows=grid.rows[rows])


def _has_value(cells: Cells) -> np.ndarray:
    has_text = np.asarray(pc.not_equal(cells.text, ""), bool)
    return has_text if cells.typed is None else has_text | cells.typed.notna().to_numpy()


def _trim(grid: Grid) -> Grid:
    """The grid without padding, empty rows and columns, repeated headers and closing notes."""
    spaced = pa.array([" ".join(name.split()) for name in grid.names])
    header = unescape(without_quotes(spaced)).to_pylist()
    names, columns, filled = [], [], []
    repeats = np.ones(len(grid.rows), bool)
    if not all(header):
        width = columns_of_first_table(header, list(map(_has_value, grid.columns)))
        header, grid = header[:width], grid._replace(columns=grid.columns[:width])
    for position, (name, (text, typed)) in enumerate(zip(header, grid.columns, strict=True)):
        text = unquoted_column(name, pc.utf8_trim_whitespace(pc.utf8_trim(text, " \u200b")))
        has_value = _has_value(Cells(text, typed))
        if name or has_value.any():
            names.append(name or f"column_{position + 1}")
            columns.append(Cells(text, typed))
            filled.append(has_value)
            repeats &= np.asarray(pc.equal(text, name), bool)
    cells = np.column_stack(filled)
    kept = cells.any(axis=1) & ~(repeats & (len(names) > 1))
    grid = _keep(grid._replace(names=names, columns=columns), kept)
    first = np.arange(len(grid.rows)) < rows_of_first_table(grid)
    grid = _keep(grid, first)
    notes = count_notes(cells[kept][first], grid.columns[0].text, grid.rows)
    return _keep(grid, np.arange(len(grid.rows)) < len(grid.rows) - notes)


def _without_total(grid: Grid) -> Grid:
    """Drop a last row that calls itself a total, if it holds the sum of some column."""
    size = len(grid.rows)
    if size < 3 or not any(
        _TOTAL.fullmatch(text[-1].as_py()) and pc.index(text, text[-1]).as_py() == size - 1
        for text, _ in grid.columns
    ):
        return grid
    for name, cells in zip(grid.names, grid.columns, strict=True):
        column = Column(name, cells, grid.rows, is_text=False)
        if not column.is_numeric or len(column.marks) > 1:
            continue
        for values in map(column.numbers, column.marks or ".,"):
            if values.dtype.kind not in "if":
                continue
            amounts = values.to_numpy(float, na_value=np.nan)
            above = np.nansum(amounts[:-1])
            if above and np.isclose(amounts[-1], above, rtol=1e-3, atol=0):
                warn(f"Left out row {grid.rows[-1]:,}, which is the total of the rows above.")
                return _keep(grid, np.arange(size) < size - 1)
    warn(
        f"Row {grid.rows[-1]:,} was kept, as it is no sum of the rest: remove it if it is a total."
    )
    return grid


def _interpret(grid: Grid, decimal: str | None, as_text: set[str]) -> pd.DataFrame:
    columns = [
        Column(name, cells, grid.rows, folded(name) in as_text)
        for name, cells in zip(grid.names, grid.columns, strict=True)
    ]
    for column in columns:
        column.check_digits()
    seen = {mark for column in columns if column.is_numeric for mark in column.marks}
    values = [
        column.numbers(decimal or column.decimal_mark(seen, grid.separator))
        if column.is_numeric
        else column.others(decimal)
        for column in columns
    ]
    table = pd.concat(values, axis=1, ignore_index=True)
    return table.set_axis(list(map(spelling, grid.names)), axis=1).set_axis(grid.rows)
