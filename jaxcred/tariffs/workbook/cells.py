"""A value as a cell of a workbook holds it, so that text stays text."""

import re
from typing import Any

import numpy as np

OPEN_END = 1e99  # a spreadsheet has no infinity
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Formula(str):
    """Our own text that the spreadsheet is to compute."""


def cell_label(label: Any) -> Any:
    """A spreadsheet keeps 15 digits of a number, and an id may have more."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, int | float) and abs(label) < 1e15:
        return label
    return _CONTROL.sub(lambda character: repr(character[0])[1:-1], str(label))
