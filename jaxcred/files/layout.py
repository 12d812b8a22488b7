"""Where the table lies in a grid of cells: below its titles, and above its totals and notes."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcred.files.text import setting
from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables.columns import looks_like_number
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn

SAMPLE_ROWS = 200
# These mean "missing" among numbers only. Among labels, NA is Namibia.
MISSING = r"(?i)^(|na|n/a|n\.a\.|nan|null|none|<na>|\.|#n/a|\\N)$"


class Cells(NamedTuple):
    """One column. A workbook also holds `typed` values, where its text is empty."""

    text: pa.Array | pa.ChunkedArray
    typed: pd.Series | None = None


class Grid(NamedTuple):
    names: list[str]
    columns: list[Cells]
    rows: np.ndarray  # each row's number in the file, from 1
    separator: str | None = None


def choose_table(names: list[str], likely: list[str], sheet: str | None, path: FilePath) -> str:
    """The table that `sheet` names, or else the only `likely` one."""
    if sheet is not None:
        alike = [name for name in names if name.casefold() == str(sheet).casefold()]
        likely = [sheet] if sheet in names else alike
        if not likely:
            raise JaxcredError(
                f"{file_name(path)} has no sheet {quoted(sheet)}: choose from "
                f"{listing(names, limit=15)}."
            )
    if len(likely) > 1:
        raise JaxcredError(
            f"{file_name(path)} has the tables {listing(likely, limit=15)}: "
            f"choose one, as in {setting('sheet', likely[0])}."
        )
    return likely[0]


def _filled(row: Sequence[Any]) -> set[int]:
    return {i for i, cell in enumerate(row) if not isinstance(cell, str) or cell.strip()}


def _numeric(row: Sequence[Any]) -> set[int]:
    return {i for i, cell in enumerate(row) if not isinstance(cell, str) or looks_like_number(cell)}


def find_header(sample: Sequence[Sequence[Any]], skip_rows: int | None) -> int:
    """The position of the row of names among the file's first rows."""
    rows = [i for i in range(skip_rows or 0, len(sample)) if _filled(sample[i])]
    if not rows:
        raise JaxcredError("The file is empty: it needs a row of column names, and rows of data.")
    if skip_rows is not None:
        return rows[0]
    header = _first_full_row(sample, _after_labelled_lines(sample, rows))
    header = _below_description(sample, [i for i in rows if i >= header])
    if _numeric(sample[header]) == _filled(sample[header]):
        raise JaxcredError(
            f"Row {header + 1} holds numbers where the column names should be: add a row of names, "
            f"or say how many rows lie above them, as in {setting('skip_rows', header)}."
        )
    return header


def _after_labelled_lines(sample: Sequence[Sequence[Any]], rows: list[int]) -> list[int]:
    """The rows below an opening description of lines such as `Provider:, An institute`."""
    labelled: list[int] = []
    for position, i in enumerate(rows[:-2]):
        first, *others = (str(sample[i][at]).strip() for at in sorted(_filled(sample[i])))
        if first.endswith(":") and not (others and all(cell.endswith(":") for cell in others)):
            labelled.append(position)
        elif position >= (labelled[-1] + 3 if labelled else 0) and others:
            break
    if len(labelled) < 2:
        return rows
    below = rows[labelled[-1] + 1 :]
    is_data = _numeric(sample[below[0]]) == _numeric(sample[below[1]]) != set()
    return rows if is_data else below


def _below_description(sample: Sequence[Sequence[Any]], rows: list[int]) -> int:
    """The row of names, if `rows` may start with a description that is as wide as the table.

    That shows by its words in the columns where the table's last rows have numbers.
    """
    header, body = rows[0], [i for i in rows[1:] if len(_filled(sample[i])) > 1]
    if len(body) < 4:
        return header
    numeric = set.intersection(*(_numeric(sample[i]) for i in body[-2:]))

    def words(i: int) -> set[int]:
        cells = sample[i]
        return {at for at in numeric & _filled(cells) - _numeric(cells) if not _is_gap(cells[at])}

    def is_apart(i: int) -> bool:
        return not _filled(sample[i - 1])

    start = next((i for i in reversed(body) if words(i) or is_apart(i)), header)
    above = [i for i in body if i <= start]
    wordy = [i for i in above if words(i)]
    data = [i for i in above[:-1] if not words(i) or numeric & _numeric(sample[i])]
    is_full = _filled(sample[start]) >= _filled(sample[body[-1]]) - {0}
    is_description = len(wordy) > 1 and 2 * len(data) < len(above)
    if len(numeric) > 1 and words(start) == numeric and len(above) > 1:
        # Lines such as `Year, 2017` have a number, but each has a word where the table has none.
        is_description |= wordy == above
    # Names over rows with numbers in the same columns are a table, and a second one follows it.
    kinds = {frozenset(_numeric(sample[i])) for i in above[:-1]}
    count = sum(len(_numeric(sample[i])) for i in above[:-1])  # a description has one or two
    is_table = count > 2 and len(kinds) == 1 and not _numeric(sample[header])
    is_table = is_table and any(map(is_apart, range(above[-2] + 1, start + 1)))
    if not is_description or is_table or start in body[-2:] or not is_full:
        return header
    earlier = {sample[i][at] for i in above[:-1] for at in words(i)}
    is_new = not earlier & {sample[start][at] for at in words(start)}
    if is_apart(start) and words(start) and is_new:
        return start
    warn(
        f"The column names were taken from row {header + 1}, but words stand among the numbers "
        f"down to row {start + 1}: if the names are there, pass {setting('skip_rows', start)}."
    )
    return header


def _is_gap(cell: str) -> bool:
    return re.fullmatch(MISSING, cell.strip()) is not None


def _first_full_row(sample: Sequence[Sequence[Any]], rows: list[int]) -> int:
    """The first row that fills the table's columns, and is no title."""
    filled = {i: _filled(sample[i]) for i in rows}
    used = set().union(*(filled[i] for i in rows[len(rows) // 2 :]))
    needed = (used - {min(used)}) or used  # a column of row labels often has no name
    width = max(len(sample[i]) for i in rows[len(rows) // 2 :])  # a title's commas can exceed it
    full = [i for i in rows if needed <= filled[i] and max(filled[i]) < width]
    header = full[0] if full else max(rows, key=lambda i: len(filled[i]))
    if _numeric(sample[header]):  # perhaps data already, under names with a gap
        above = [i for i in rows if i < header and 2 * len(filled[i]) > len(used)]
        header = max((i for i in above if not _numeric(sample[i])), default=header)
    below = [i for i in rows if i > header][:2]
    if len(below) == 2 and below[0] in full:
        # A title as wide as the table shows by a year, a colon or an empty row above the names.
        is_title = below[0] > header + 1 or re.search(r"\b\d{4}\b|:", str(sample[header]))
        first, second = (_numeric(sample[i]) for i in below)
        is_names = second and not first and len(set(sample[below[0]])) >= len(needed) + 1
        header = below[0] if is_title and is_names else header
    return header


def count_notes(filled: np.ndarray, first: pa.Array, rows: np.ndarray) -> int:
    """How many of the last rows are notes: some words in the first of several columns."""
    count = 0
    while filled.shape[1] > 1 and count < len(rows) - 1 and not filled[-1 - count, 1:].any():
        text = first[len(rows) - 1 - count].as_py()
        apart = rows[-1 - count] > rows[-2 - count] + 1
        if looks_like_number(text) or not (apart or re.search(r"^#|: |\w \w+ \w|^\W+$", text)):
            break
        count += 1
    if count:
        text = quoted(first[len(rows) - count].as_py())
        warn(
            f"Left out the note below the table, {text}, in row {listing(rows[-count:].tolist())}."
        )
    return count
