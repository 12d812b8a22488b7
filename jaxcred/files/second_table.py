"""A second table below or beside a file's first, which must not run into it."""

import numpy as np
import pandas as pd

from jaxcred.files.layout import SAMPLE_ROWS, Grid
from jaxcred.files.text import setting
from jaxcred.tables.columns import looks_like_number
from jaxcred.tables.errors import listing, warn

_GAPS = 1000  # empty rows that are looked at


def _row(grid: Grid, i: int) -> tuple[dict[int, str], set[int]]:
    """A row's words by column, and its columns of numbers."""
    words, numbers = {}, set()
    for j, (text, typed) in enumerate(grid.columns):
        cell = text[i].as_py()
        if (typed is not None and not pd.isna(typed.iloc[i])) or (cell and looks_like_number(cell)):
            numbers.add(j)
        elif cell.casefold() not in ("", "na", "n/a", "nan", "null", "none", ".", "-", "?"):
            words[j] = cell
    return words, numbers


def rows_of_first_table(grid: Grid) -> int:
    """How many rows stand above a second table's names, or above its title.

    Such names follow an empty row, hold no number, and have words where the rows above, and those
    below, have numbers.
    """
    size = len(grid.rows)
    for start in (np.flatnonzero(np.diff(grid.rows) > 1) + 1)[:_GAPS].tolist():
        words, numbers = _row(grid, start)
        at = start + (len(words) == 1 and not numbers)
        if at + 1 >= size:
            continue
        (words, numbers), below = _row(grid, at), _row(grid, at + 1)[1]
        if numbers or len(words) < 2 or not below & set(words):
            continue
        above = [_row(grid, i) for i in range(max(start - SAMPLE_ROWS, 0), start)]
        numeric = set().union(*(row[1] for row in above)).difference(*(row[0] for row in above))
        if numeric & set(words):
            row = int(grid.rows[at])
            warn(
                f"Left out a second table, with the columns {listing(words.values())}, from row "
                f"{row:,}: read it with {setting('skip_rows', row - 1)}."
            )
            return start
    return size


def columns_of_first_table(names: list[str], filled: list[np.ndarray]) -> int:
    """How many columns stand left of an empty one, beyond which a table of another length lies."""
    for j in range(2, len(names) - 2):
        if names[j] or filled[j].any() or sum(map(bool, names[:j])) < 2:
            continue
        beyond = [name for name in names[j:] if name]
        left, right = (np.any(side, axis=0).nonzero()[0] for side in (filled[:j], filled[j:]))
        if len(beyond) > 1 and len(left) and len(right) and left[-1] != right[-1]:
            warn(
                f"Left out a second table, with the columns {listing(beyond)}, to the right of "
                f"column {j}: give it a file of its own, or remove the empty column to join them."
            )
            return j
    return len(names)
