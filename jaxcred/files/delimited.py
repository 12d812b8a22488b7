"""CSV and its kin, as a grid of text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxcred.files.layout import SAMPLE_ROWS, Cells, Grid, find_header
from jaxcred.files.single_quotes import protect_separators, unquoted_column
from jaxcred.files.text import setting
from jaxcred.files.values import unescape
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, quoted

# On a tie the comma loses, since it also occurs inside numbers.
_SEPARATORS = ("\t", ";", "|", ",")


class _TooWide(JaxcredError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            f"The file has more than the limit of {limits.FILE_COLUMNS:,} columns: "
            "give it one row for each observation."
        )


def _separated(text: str, separator: str | None, skip_rows: int | None) -> tuple[str, str]:
    """The text, ready to be split, and its separator."""
    if hint := re.match(r'"?sep=([^"\n])"?\n', text):  # Excel's own first line
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is None:
        separator = max(_SEPARATORS, key=lambda mark: _regularity(text, mark, skip_rows or 0))
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r\0':
        raise JaxcredError(
            f"The separator must be one character, such as ';', or 'tab', not {quoted(separator)}."
        )
    return protect_separators(text, separator), separator


def text_rows(text: str) -> list[list[str]]:
    """Every row's cells, padded to one length, of a file that need not be one table."""
    rows = [cells for cells, _ in _records(*_separated(text, None, None))]
    width = max(map(len, rows), default=0)
    if len(rows) * width > limits.FILE_CELLS:
        raise JaxcredError(f"The file has more than the limit of {limits.FILE_CELLS:,} cells.")
    columns = []
    for j, column in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        trimmed = pc.utf8_trim_whitespace(pc.utf8_trim(pa.array(column, pa.string()), " \u200b"))
        columns.append(unescape(unquoted_column(f"column_{j + 1}", trimmed)).to_pylist())
    return [list(row) for row in zip(*columns, strict=True)]


def read_delimited(text: str, separator: str | None, skip_rows: int | None) -> Grid:
    text, separator = _separated(text, separator, skip_rows)
    sample = list(itertools.islice(_records(text, separator), (skip_rows or 0) + SAMPLE_ROWS))
    header = find_header([cells for cells, _ in sample], skip_rows)
    names, end = sample[header]
    body, first = text[end:], header + 2
    columns = _split_quickly(body, separator, len(names))
    if columns is None:
        columns = _split_carefully(body, separator, names, first)
    rows = first + np.arange(len(columns[0]))
    return Grid(names, [Cells(column) for column in columns], rows, separator)


def _records(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row's cells, and where in the text it ends."""
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        while end < len(text):
            start, end = end, text.find("\n", end) + 1 or len(text)
            if text.count(separator, start, end) > limits.FILE_COLUMNS:
                raise _TooWide
            yield text[start:end]

    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if any(cells[limits.FILE_COLUMNS :]):  # a row may end in a separator
                raise _TooWide
            yield cells, end
    except csv.Error:
        line = text.count("\n", 0, end)
        raise JaxcredError(
            f"A cell that reaches line {line + 1:,} is too long: look for a quotation mark "
            "that is not closed."
        ) from None


def _regularity(text: str, separator: str, skip_rows: int) -> float:
    """How many of the first rows this separator cuts into the same number of cells."""
    try:
        sample = list(
            itertools.islice(_records(text, separator), skip_rows, skip_rows + SAMPLE_ROWS)
        )
    except _TooWide:  # or another separator would read each row as one cell
        return 0.75
    except JaxcredError:
        return 0.5 * (separator == ",")
    widths = Counter(len(cells) for cells, _ in sample if "".join(cells).strip())
    best = max((count for width, count in widths.items() if width > 1), default=0)
    # A mark in a few cells of a single column separates nothing.
    return best if 4 * best > widths[1] or best > 20 or separator == "," else -1


def _split_quickly(body: str, separator: str, width: int) -> list[pa.ChunkedArray] | None:
    """The columns of a regular file. Arrow passes over faults, so the others return None."""
    has_quotes = '"' in body
    if has_quotes and ' "' in body:
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, newlines_in_values=True
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in table.columns):
        return None
    return table.columns


def _split_carefully(body: str, separator: str, names: list[str], first: int) -> list[pa.Array]:
    width = len(names)
    named = max(position for position, name in enumerate(names) if name.strip()) + 1
    columns: list[list[str]] = [[] for _ in names]
    short = None  # a row of one cell is a fault only if data follow it: else it is a note
    for number, (cells, _) in enumerate(_records(body, separator), first):
        for cell in cells:
            if "\n" in cell and cell.count(separator) >= max(width - 1, 1):
                raise JaxcredError(
                    f"A quotation mark in row {number:,} is not closed, so the rows after it run "
                    "into one cell: close or remove it."
                )
        if any(cell.strip() for cell in cells):
            if len(cells) == 1 and named > 1:
                short = short or (number, 1)
            elif short or len(cells) < named or "".join(cells[width:]).strip():
                raise _ragged(*(short or (number, len(cells))), width, separator)
        if (number - first) * width > limits.FILE_CELLS:
            raise JaxcredError(f"The file has more than the limit of {limits.FILE_CELLS:,} cells.")
        for column, cell in zip(
            columns, itertools.chain(cells, itertools.repeat("")), strict=False
        ):
            column.append(cell)
    return [pa.array(column, pa.large_string()) for column in columns]


def _ragged(number: int, found: int, width: int, separator: str) -> JaxcredError:
    return JaxcredError(
        f"Row {number:,} has {found} cells, but the row of names has {width}: correct it, put "
        f"quotes around cells that hold {quoted(separator)}, or set the separator or the rows "
        f"above the names, as in {setting('separator', ';')} or {setting('skip_rows', 2)}."
    )
