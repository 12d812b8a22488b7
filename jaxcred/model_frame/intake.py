"""The columns that a model uses, typed once, and the gaps in them."""

from collections.abc import Container, Iterable

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Encoding, Values, is_missing
from jaxcred.tables.codes import Levels, compress, distinct
from jaxcred.tables.columns import (
    check_factor,
    is_numeric,
    label_notes,
    levels,
    numbers,
    refuse_rows,
)
from jaxcred.tables.errors import quoted
from jaxcred.tables.labels import merged

Columns = dict[str, pd.Series]
Gaps = dict[str, np.ndarray]  # the rows that cannot be used, by a column's or a factor's name


def settle_levels(
    columns: Columns, bare: Container[str], as_text: Container[str], checked: Container[str]
) -> tuple[Columns, list[str]]:
    """A new fit's columns with one label for each level, and notes on those that are `checked`.

    Text becomes categorical, but for the columns `as_text`. A `bare` column is a term by itself.
    """
    settled, notes = dict(columns), []
    for name, values in columns.items():
        if is_numeric(values):
            continue
        if isinstance(values.dtype, pd.CategoricalDtype):
            every = merged(Levels(values.array.codes, values.dtype.categories), declared=True)
            if not every.labels.equals(values.dtype.categories):
                settled[name] = _categorical(every, values, values.dtype.ordered)
            found = compress(*every)
        else:
            found = levels(values)
            if name in bare:
                check_factor(values, found, name)
            coded = _categorical(found, values)
            settled[name] = coded.astype(found.labels.dtype) if name in as_text else coded
        notes += label_notes(found.labels, name) if name in checked else []
    return settled, notes


def code_text(columns: Columns) -> Columns:
    """New rows' columns, with each text looked up once. Every label stays as it is."""
    return {
        name: values
        if is_numeric(values) or isinstance(values.dtype, pd.CategoricalDtype)
        else _categorical(distinct(values), values)
        for name, values in columns.items()
    }


def _categorical(found: Levels, like: pd.Series, ordered: bool = False) -> pd.Series:
    coded = pd.Categorical.from_codes(*found, ordered=ordered, validate=False)
    return pd.Series(coded, like.index, copy=False)


def as_table(columns: Columns, index: pd.Index) -> pd.DataFrame:
    """A table that later changes to the user's own do not reach."""
    return pd.DataFrame(columns, index=index, copy=int(pd.__version__.split(".")[0]) < 3)


def column_gaps(frame: pd.DataFrame, names: Iterable[str]) -> Gaps:
    """The missing and infinite values of the columns that have any."""
    gaps = {}
    for name in dict.fromkeys(names):
        values = frame[name]
        if values.dtype.kind == "f":
            gaps[name] = ~np.isfinite(numbers(values, name))
        else:
            gaps[name] = np.asarray(values.array.isna())
    return {name: bad for name, bad in gaps.items() if bad.any()}


def refuse_gaps(gaps: Gaps, reasons: dict[str, str], index: pd.Index, remedy: str) -> None:
    for name, bad in gaps.items():
        problem = f"Column {quoted(name)} is missing or infinite"
        problem = f"{quoted(name)} {reasons[name]}" if name in reasons else problem
        refuse_rows(bad, index, problem, remedy)


def transform_gaps(encodings: list[Encoding], values: list[Values], frame: pd.DataFrame) -> Gaps:
    """A gap goes by the name of the column that it lacks, if any, or else by its term's."""
    gaps: Gaps = {}
    for encoding, evaluated in zip(encodings, values, strict=True):
        for name, value in evaluated.items():
            expression = encoding.expressions[name]
            if expression.is_column and isinstance(value, Levels):
                continue
            if (bad := is_missing(value)).any():
                for source, lacking in column_gaps(frame, expression.columns).items():
                    gaps[source], bad = gaps.get(source, False) | (bad & lacking), bad & ~lacking
                gaps[name] = gaps.get(name, False) | bad
    return {name: bad for name, bad in gaps.items() if bad.any()}
