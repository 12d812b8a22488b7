"""Which rows each refit sees, and which it predicts."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.columns import is_numeric, levels, refuse_rows
from jaxcred.tables.errors import JaxcredError, plain, quoted
from jaxcred.tariffs.subjects import Outcomes

MOST_FOLDS = 1_000

Fold = tuple[np.ndarray, np.ndarray]  # the rows to fit, and those to predict


def make_folds(
    outcomes: Outcomes, count: int, by: Any, time: Any, seed: int
) -> tuple[list[Fold], str]:
    """The folds, and words that describe them."""
    if not (isinstance(count, Integral) and 2 <= count <= MOST_FOLDS):
        raise JaxcredError(
            f"folds is {quoted(count)}, but it must be a whole number from 2 to {MOST_FOLDS:,}."
        )
    if not (isinstance(seed, Integral) and seed >= 0):
        raise JaxcredError(f"seed is {quoted(seed)}, but it must be a whole number, 0 or more.")
    if by is not None and time is not None:
        raise JaxcredError("Folds go either by group or by time: give by= or time=, not both.")
    units, name = np.arange(len(outcomes.y)), "row"
    if by is not None or time is not None:
        values = outcomes.values(by, "group") if time is None else outcomes.values(time, "time")
        units, name = levels(values if time is None else _moments(values)).codes, values.name
        problem = f"Column {quoted(name)} is missing"
        refuse_rows(units < 0, values.index, problem, "correct or remove them")
    distinct = int(units.max()) + 1
    if distinct < 2:
        raise JaxcredError(f"There is only one {quoted(name)}, so no folds can be made of it.")

    if time is not None:
        count = min(count, distinct - 1)
        fold = count - 1 - (distinct - 1 - units) // (distinct // (count + 1))
        folds = [(np.flatnonzero(fold < k), np.flatnonzero(fold == k)) for k in range(count)]
        return folds, f"in {count} folds by {plain(name)}, each predicted from earlier ones"
    count = min(count, distinct)
    fold = (np.random.default_rng(seed).permutation(distinct) % count)[units]
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)]
    return folds, f"in {count} " + ("random folds" if by is None else f"folds by {plain(name)}")


def _moments(values: pd.Series) -> pd.Series:
    """The column in a type that sorts by time, as text does not."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.cat.ordered:
            return values
        values = values.astype(object).infer_objects()
    if is_numeric(values) or values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    try:
        return pd.to_numeric(values)
    except (TypeError, ValueError):
        try:
            return pd.to_datetime(values, format="ISO8601", utc=True)
        except (TypeError, ValueError):
            raise JaxcredError(
                f"The order in time of {quoted(values.name)} is not clear: give numbers, dates "
                "such as 2024-03-31, or an ordered category."
            ) from None
