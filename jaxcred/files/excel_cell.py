"""A value as the Excel cell that shows it unchanged."""

import datetime
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from jaxcred.tables.errors import JaxcredError, quoted

_CHARACTERS = 32_767
_FIRST_DAY = datetime.date(1900, 3, 1)  # Excel's calendar has a 29 February 1900
# Excel reads _x0020_ as a space, and XML reads a carriage return as a line feed, and has no
# U+FFFE or U+FFFF.
_ESCAPED = re.compile(r"_(?=x[0-9A-Fa-f]{4}[_\r\ufffe\uffff])|[\r\ufffe\uffff]")


def excel_cell(sheet: Any, value: Any) -> Any:
    """What to append to a write-only sheet: None, a number, a date or time, or a cell of text."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    elif isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float) and np.isfinite(value):
        return value
    # A spreadsheet keeps 15 digits of a number, and an id may have more.
    if isinstance(value, int | Decimal) and -(10**15) < value < 10**15:
        return float(value) if isinstance(value, Decimal) else value
    if getattr(value, "tzinfo", None) is None:
        if isinstance(value, datetime.date) and value.toordinal() >= _FIRST_DAY.toordinal():
            return value.to_pydatetime(warn=False) if isinstance(value, pd.Timestamp) else value
        if isinstance(value, datetime.time):
            return value
    return _text_cell(sheet, str(value))


def _text_cell(sheet: Any, text: str) -> Any:
    shown = ILLEGAL_CHARACTERS_RE.sub(lambda match: repr(match[0])[1:-1], text)
    stored = _ESCAPED.sub(lambda match: f"_x{ord(match[0]):04X}_", shown)
    if len(stored) > _CHARACTERS:  # openpyxl would cut it short
        raise JaxcredError(
            f"The text {quoted(text)} is over the {_CHARACTERS:,} characters of an Excel cell: "
            "write the table as .csv or .parquet."
        )
    cell = WriteOnlyCell(sheet, stored)
    cell.data_type = "s"  # openpyxl would take '=…' for a formula
    return cell
