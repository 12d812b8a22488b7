"""What a new fit should say of columns that hold coded periods, which are no plain scale."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.periods import (
    CALENDARS,
    Calendar,
    find_calendar,
    has_false_gaps,
    may_be_otherwise_written,
    may_be_periods,
)
from jaxcred.tables.columns import is_numeric, numbers
from jaxcred.tables.errors import quoted
from jaxcred.tables.notes import Note
from jaxcred.terms.ar1 import uncounted_notes

# An expression with one of these takes a period's figures apart, or only compares periods.
_DECODING = re.compile(r"%|//|[<>]|[=!]=|\b(floor|ceil|ceiling|round|cut|digitize|isin)\(")
_SAMPLED = 50


def period_notes(encodings: Sequence[Encoding], frame: pd.DataFrame) -> Iterator[str]:
    """For a column of periods that some term takes as a plain number."""
    plain = (
        name
        for encoding in encodings
        for text, expression in encoding.expressions.items()
        if text not in encoding.labels and (expression.is_column or not _DECODING.search(text))
        for name in expression.columns
    )
    for name in dict.fromkeys(plain):
        column = frame[name]
        if not is_numeric(column):
            continue
        first = _known(column, _SAMPLED)
        if not (may_be_periods(first) or may_be_otherwise_written(first)):
            continue
        values = np.unique(_known(column))
        if (calendar := CALENDARS.get(find_calendar(values))) is None:
            yield from uncounted_notes(name, values)
        elif has_false_gaps(values, calendar):
            yield Note(
                "periods_as_numbers",
                f"Column {quoted(name)} looks like {calendar.unit}s written like "
                f"{calendar.example}, but a term takes it as a plain number, which jumps at each "
                f"year's end: {_remedy(name, calendar)}.",
            )


def _known(column: pd.Series, count: int | None = None) -> np.ndarray:
    values = numbers(column, column.name)[:count]
    return values[np.isfinite(values)]


def _remedy(name: str, calendar: Calendar) -> str:
    if not (calendar.per_year and calendar.decimals == 1 and name.isidentifier()):
        return f"count the {calendar.unit}s in a new column"
    shift, per_year = calendar.shift, calendar.per_year
    return (
        f"count the {calendar.unit}s, as in I({name} %/% {shift} * {per_year} + {name} %% {shift})"
    )
