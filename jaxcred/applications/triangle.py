"""A checked run-off triangle of increments, from a long or a wide table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.columns import (
    Levels,
    as_frame,
    column,
    complete_levels,
    is_numeric,
    match,
    numbers,
    refuse_rows,
)
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn

MAX_PERIODS = 400


def read_triangle(
    data: Any, origin: str | None, development: str | None, paid: str | None, cumulative: bool
) -> pd.DataFrame:
    """Increments with a row for each origin period, and NaN in the future."""
    named = [name is not None for name in (origin, development, paid)]
    if any(named) and not all(named):
        raise JaxcredError(
            "Name all of origin, development and paid for a long table, or none for a triangle."
        )
    if all(named):
        triangle = _from_long(as_frame(data), origin, development, paid)
    else:
        wide = as_frame(pd.DataFrame(data) if isinstance(data, np.ndarray | list) else data)
        values = np.column_stack([numbers(values, name) for name, values in wide.items()])
        triangle = pd.DataFrame(values, wide.index, wide.columns)
        if len(values) > 2 and (np.abs(np.diff(values[:, 0])) == 1).all():
            raise JaxcredError(
                f"Column {quoted(wide.columns[0])} looks like the origins, not like amounts: make "
                "it the triangle's index."
            )
    if max(triangle.shape) > MAX_PERIODS:
        raise _too_large(triangle.shape)
    _check_shape(triangle)
    if not cumulative and triangle.shape[1] > 3 and not (triangle.diff(axis=1) < 0).any(axis=None):
        warn("No amount is below the one before it: if they are cumulative, pass cumulative=True.")
    return triangle - triangle.shift(axis=1, fill_value=0) if cumulative else triangle


def _too_large(shape: tuple[int, ...]) -> JaxcredError:
    return JaxcredError(
        f"The triangle has {shape[0]:,} origin and {shape[1]:,} development periods, over the "
        f"limit of {MAX_PERIODS}: use longer periods, and name a long table's "
        "origin, development and paid."
    )


def _from_long(frame: pd.DataFrame, origin: Any, development: Any, paid: Any) -> pd.DataFrame:
    rows, columns = complete_levels(frame, origin), ordered_levels(frame, development)
    shape = len(rows.labels), len(columns.labels)
    if max(shape) > MAX_PERIODS:
        raise _too_large(shape)
    twice = pd.Index(rows.codes * shape[1] + columns.codes).duplicated()
    problem = f"A cell of {quoted(origin)} and {quoted(development)} is given a second time"
    refuse_rows(twice, frame.index, problem, "add them up, or pass one triangle at a time")
    values = np.full(shape, np.nan)
    values[rows.codes, columns.codes] = numbers(column(frame, paid), paid)
    return pd.DataFrame(values, rows.labels.rename(origin), columns.labels.rename(development))


def ordered_levels(frame: pd.DataFrame, name: Any) -> Levels:
    """The levels of a column that has an order of its own. Text has none: "10" precedes "2"."""
    values = column(frame, name)
    if not is_numeric(values) and pd.api.types.is_string_dtype(values.dtype):
        raise JaxcredError(
            f"Column {quoted(name)} is text, so its order is unknown: give numbers, or a "
            "categorical column with its categories in order."
        )
    return complete_levels(frame, name)


def _check_shape(triangle: pd.DataFrame) -> None:
    def refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            raise JaxcredError(
                f"Origin {listing(triangle.index[bad].tolist())} {problem}: {remedy}."
            )

    seen = triangle.notna().to_numpy()
    length = seen.sum(axis=1)
    refuse(np.isinf(triangle.to_numpy()).any(axis=1), "has an infinite amount", "correct it")
    refuse(length == 0, "has no amount", "enter 0 if nothing was paid, or remove it")
    refuse(
        (seen[:, 1:] & ~seen[:, :-1]).any(axis=1),
        "has an empty cell before its latest one",
        "fill it in, even where nothing was paid, and count development from the origin",
    )
    if seen.all() or not seen[:, -1].any():
        raise JaxcredError(
            "The triangle needs an origin that reaches the last development period, and one that "
            "does not: leave the future empty, not 0, and name a long table's origin, development "
            "and paid."
        )
    steps = np.diff(length[length < seen.shape[1]])
    if len(set(steps)) > 1 or 0 in steps:
        warn(
            "The latest cells do not form one diagonal, and every cell after them is reserved for: "
            "check that no past cell is empty where nothing was paid."
        )


def origin_exposure(data: Any, origin: str | None, exposure: Any, origins: pd.Index) -> np.ndarray:
    """One size for each origin: from a long table's column, by label, or in the origins' order."""
    if isinstance(exposure, str) and origin is not None:
        frame = as_frame(data)
        values = pd.Series(numbers(column(frame, exposure), exposure))
        by_origin = values.groupby(complete_levels(frame, origin).codes)
        sizes = by_origin.first().where(by_origin.nunique() == 1).to_numpy()
    elif isinstance(exposure, pd.Series | Mapping):
        given = pd.Series(exposure)
        sizes = np.append(numbers(given, "exposure"), np.nan)[match(given.index, origins)]
    else:
        sizes = np.ones(len(origins)) if exposure is None else np.asarray(exposure)
    if sizes.shape != origins.shape or sizes.dtype.kind not in "iuf":
        raise JaxcredError(
            f"The exposure must be a long table's column, or {len(origins)} numbers, one an origin."
        )
    bad = ~(np.isfinite(sizes) & (sizes > 0))
    if bad.any():
        raise JaxcredError(
            f"Origin {listing(origins[bad].tolist())} has no single exposure above 0: give it one."
        )
    return sizes.astype(float)
