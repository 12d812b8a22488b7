"""A value for each row, from a column, an array, or arithmetic on columns."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.tables.columns import column, per_row
from jaxcred.tables.errors import JaxcredError


def row_values(frame: pd.DataFrame, source: Any, role: str) -> pd.Series:
    """`per_row`, but a text that names no column may be an expression, such as "days / 365"."""
    try:
        return per_row(frame, source, role)
    except JaxcredError:
        if not isinstance(source, str) or not set(source) & set("/*+-^(`"):
            raise
    return per_row(frame, evaluated(frame, source), source)


def column_or_bands(frame: pd.DataFrame, name: str) -> pd.Series:
    """A formula's column. A random term's group may be written as `cut(x, edges)`."""
    return row_values(frame, name, name) if _is_bands(name) else column(frame, name)


def source_columns(names: Iterable[str]) -> list[str]:
    """The table's own columns behind these."""
    return [c for name in names for c in (Expression(name).columns if _is_bands(name) else [name])]


def _is_bands(name: object) -> bool:
    return isinstance(name, str) and re.fullmatch(r"cut *\(.*,.*\)", name) is not None


def evaluated(frame: pd.DataFrame, text: str) -> Any:
    """What a formula's expression gives on a user's table."""
    expression = Expression(text)
    inputs = {name: column(frame, name).array for name in expression.columns}
    values = expression.evaluate(pd.DataFrame(inputs, frame.index))
    return getattr(values, "__wrapped__", values)
