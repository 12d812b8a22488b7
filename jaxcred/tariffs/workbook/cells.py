"""A value as a cell of a workbook holds it, so that text stays text."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter

OPEN_END = 1e99  # a spreadsheet has no infinity
_SPARE_ROWS = 100  # below a table, for levels that are added to it
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Formula(str):
    """Our own text that the spreadsheet is to compute."""


class Page(NamedTuple):
    """A factor's sheet."""

    name: str
    table: pd.DataFrame

    def cells(self, column: int | str) -> str:
        """A column's range, by its position or by its last heading of that name."""
        if isinstance(column, str):
            column = max(j for j, name in enumerate(self.table.columns) if name == column)
        letter = get_column_letter(column + 1)
        return f"'{self.name}'!${letter}$2:${letter}${len(self.table) + 1 + _SPARE_ROWS}"


def cell_label(label: Any) -> Any:
    """A spreadsheet keeps 15 digits of a number, and an id may have more.

    A truth value is text too, since spreadsheets differ in how their formulas spell one.
    """
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, int | float) and not isinstance(label, bool) and abs(label) < 1e15:
        return label
    return _CONTROL.sub(lambda character: repr(character[0])[1:-1], str(label))
