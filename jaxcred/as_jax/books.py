"""`as_jax(by=)`: which rows each book has, and where its search starts."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcred.as_jax.arrays import padded
from jaxcred.as_jax.traced import refit_start
from jaxcred.engine import Modes, Ridge, TracedFit, choose_objective, holding, with_presence
from jaxcred.fitted.identification import aliased_columns
from jaxcred.model_frame.model_data import ModelData
from jaxcred.solvers import linalg
from jaxcred.tables import limits
from jaxcred.tables.columns import levels, refuse_rows
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.stacking import has_column

_KNOWN = 1e8  # times the rows' own information: the precision of a coefficient that is dropped


def find_books(data: ModelData, by: Any) -> tuple[pd.Index, np.ndarray, list[np.ndarray]]:
    """The books' labels, each row's book, and the positions of each one's rows in `data.frame`."""
    values = _segments(data, by)
    codes, labels = levels(values)
    refuse_rows(codes < 0, data.frame.index, "by is missing", "give every row a book")
    sizes = np.bincount(codes)
    if len(sizes) * sizes.max() > limits.BOOK_ROWS:
        raise JaxcredError(
            f"{len(sizes):,} books, each padded to the {sizes.max():,} rows of the largest, are "
            f"over the limit of {limits.BOOK_ROWS:,} rows: fit books of a similar size together."
        )
    order = np.argsort(codes, kind="stable")
    return labels.rename(values.name), codes, np.split(order, np.cumsum(sizes)[:-1])


def _segments(data: ModelData, by: Any) -> pd.Series:
    frame, batches = data.frame, data.history.sources
    if isinstance(by, str):
        if not (has_column(frame, by) or all(has_column(each.table, by) for each in batches)):
            raise JaxcredError(
                f"The fit holds no column {quoted(by)}: give by an entry for each row instead."
            )
        return data.history.periods(by, frame)
    if np.ndim(by) != 1:
        raise JaxcredError("by must name a column, or have one label for each row of the table.")
    if isinstance(by, pd.Series) and by.index.is_unique and frame.index.is_unique:
        is_table = len(by) in (len(frame), sum(len(each.table) for each in batches))
        if is_table and frame.index.isin(by.index).all():
            return by.loc[frame.index]
    values = by if isinstance(by, pd.Series) else pd.Series(by if hasattr(by, "take") else [*by])
    if len(values) == len(frame):
        return values
    sizes = [len(each.table) for each in batches]
    if len(values) != sum(sizes):
        raise JaxcredError(f"by has {len(values):,} labels, but the table has {sum(sizes):,} rows.")
    kept = [
        start + (np.arange(len(table)) if rows is None else rows)
        for start, (table, rows) in zip(np.cumsum([0, *sizes]), batches, strict=False)
    ]
    return values.iloc[np.concatenate(kept)]


def started(fit: TracedFit, name_order: np.ndarray) -> TracedFit:
    """With the inverse of this book's own information at the pooled estimates, for BFGS."""
    if not len(fit.start):
        return fit
    rows, width = fit.problem.rows, fit.problem.design.width
    rows = rows._replace(offset=np.where(rows.weight == 0, 0, rows.offset))
    gram = fit.problem.design.gram(rows.weight)
    precision = 1e-9 * np.diagonal(gram)
    precision[name_order[aliased_columns(gram[np.ix_(name_order, name_order)])]] = _KNOWN * max(
        gram.max(initial=0), 1
    )
    groupings = tuple(grouping._replace(present=None) for grouping in fit.problem.groupings)
    prior = Ridge(fit.vector[:width], precision)
    problem = fit.problem._replace(rows=rows, groupings=groupings, prior=prior)
    objective = holding(choose_objective(fit.model, with_presence(fit.model, problem)), fit.held)
    modes = Modes(fit.vector[: len(fit.vector) - len(fit.start)], fit.effects)
    try:
        with np.errstate(all="ignore"):
            start, curvature = refit_start(objective, fit.start, modes, fit.held)
            inverse = linalg.inverse(curvature)
    except np.linalg.LinAlgError:  # the book's own refit will say that it fails
        return fit
    return replace(fit, start=start, inverse=inverse) if np.isfinite(inverse).all() else fit


def stacked(books: list) -> Any:
    """One pytree with a leading axis. Books differ only in the length of their coded tables."""

    def stack(*leaves: Any) -> np.ndarray:
        if all(leaf is leaves[0] for leaf in leaves):
            return np.broadcast_to(leaves[0], (len(leaves), *np.shape(leaves[0])))
        if not np.ndim(leaves[0]):
            return np.array(leaves)
        longest = max(map(len, leaves))
        return np.stack([padded(leaf, longest) for leaf in leaves])

    return jax.tree.map(stack, *books)
