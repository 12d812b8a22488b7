"""A value for each row, from a column, an array, or arithmetic on columns."""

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


def evaluated(frame: pd.DataFrame, text: str) -> Any:
    """What a formula's expression gives on a user's table."""
    expression = Expression(text)
    inputs = {name: column(frame, name).array for name in expression.columns}
    values = expression.evaluate(pd.DataFrame(inputs, frame.index))
    return getattr(values, "__wrapped__", values)
