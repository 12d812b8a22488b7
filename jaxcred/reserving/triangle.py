"""A checked run-off triangle of increments, from a long or a wide table."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.reserving.wide_triangle import TOTAL, wide_amounts
from jaxcred.tables.columns import (
    as_frame,
    column,
    complete_levels,
    folded,
    numbers,
    refuse_rows,
)
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.labels import match
from jaxcred.tables.time_order import is_text, time_order

MAX_PERIODS = 400


class RunOff(NamedTuple):
    increments: pd.DataFrame  # a row for each origin, and NaN in the future
    exposure: np.ndarray  # 0 for an origin without business
    rounding: float  # the relative error of an amount


def read_triangle(
    data: Any,
    origin: str | None,
    development: str | None,
    paid: str | None,
    cumulative: bool,
    exposure: Any,
) -> RunOff:
    named = [name is not None for name in (origin, development, paid)]
    if any(named) and not all(named):
        raise JaxcredError(
            "Name all of origin, development and paid for a long table, or none for a triangle."
        )
    if all(named):
        frame = as_frame(data)
        triangle, is_ordered = _from_long(frame, origin, development, paid)
        if isinstance(exposure, str):
            exposure = _exposure_column(frame, origin, exposure)
    else:
        triangle, is_ordered = _from_wide(data)
    totals = [label for label in triangle.index if TOTAL.fullmatch(folded(label))]
    if totals:
        raise JaxcredError(f"Origin {listing(totals)} looks like a sum of the others: remove it.")

    if isinstance(exposure, pd.Series | Mapping):
        exposure = _by_origin(exposure)
        _sizes(exposure, triangle)
        triangle = _with_unpaid_origins(triangle, exposure.index[exposure > 0])
    elif exposure is not None and not is_ordered:
        raise JaxcredError(
            f"It is not clear in which order the exposure takes the origins "
            f"{listing(triangle.index)}: give it by origin, as a dict or Series."
        )
    if exposure is not None:
        triangle = _zeros_to_the_diagonal(triangle, _sizes(exposure, triangle) > 0)
    _check_shape(triangle)
    if not cumulative and triangle.shape[1] > 3 and not (triangle.diff(axis=1) < 0).any(axis=None):
        warn("No amount is below the one before it: if they are cumulative, pass cumulative=True.")
    increments = triangle - triangle.shift(axis=1, fill_value=0) if cumulative else triangle
    return RunOff(increments, _sizes(exposure, triangle), _rounding(triangle))


def _rounding(triangle: pd.DataFrame) -> float:
    """Amounts that were once held in 32 bits show it by having no digits beyond those."""
    amounts = triangle.fillna(0).to_numpy()
    is_single = (np.frexp(amounts)[0] * 2**24 % 1 == 0).all() and (amounts * 8 % 1).any()
    return float(np.finfo(np.float32).eps) if is_single else 1e-13


def _check_size(origins: int, periods: int) -> None:
    if max(origins, periods) > MAX_PERIODS:
        raise JaxcredError(
            f"The triangle has {origins:,} origin and {periods:,} development periods, over the "
            f"limit of {MAX_PERIODS}: use longer periods, and name a long table's "
            "origin, development and paid."
        )


def _from_wide(data: Any) -> tuple[pd.DataFrame, bool]:
    """The triangle, and whether its rows are still in the order that they came in."""
    wide = as_frame(pd.DataFrame(data) if isinstance(data, np.ndarray | list) else data)
    _check_size(*wide.shape)
    triangle = wide_amounts(wide)
    # A pivot sorts text by the alphabet, which puts "AY10" before "AY2".
    if is_text(triangle.columns) and (order := _order(triangle.T)) is not None:
        triangle = triangle.iloc[:, order]
    order = _order(triangle) if is_text(triangle.index) else None
    if order is None or len(set(np.diff(order))) <= 1:
        return triangle, True
    return triangle.iloc[order], False


def _order(triangle: pd.DataFrame) -> np.ndarray | None:
    return time_order(triangle.index, triangle.count(axis=1).to_numpy())


def _from_long(
    frame: pd.DataFrame, origin: Any, development: Any, paid: Any
) -> tuple[pd.DataFrame, bool]:
    """The triangle, and whether the order of its origins is known."""
    rows, columns = complete_levels(frame, origin), complete_levels(frame, development)
    if paid in (origin, development):
        raise JaxcredError(f"Column {quoted(paid)} cannot hold both the periods and the payments.")
    shape = len(rows.labels), len(columns.labels)
    _check_size(*shape)
    twice = pd.Index(rows.codes * shape[1] + columns.codes).duplicated()
    problem = f"A cell of {quoted(origin)} and {quoted(development)} is given a second time"
    refuse_rows(twice, frame.index, problem, "add them up, or pass one triangle at a time")
    values = np.full(shape, np.nan)
    values[rows.codes, columns.codes] = numbers(column(frame, paid), paid)
    triangle = pd.DataFrame(values, rows.labels.rename(origin), columns.labels.rename(development))

    periods = _levels_in_time(triangle.T, column(frame, development))
    if periods is None:
        raise _unordered(development)
    origins = _levels_in_time(triangle, column(frame, origin))
    by_age = np.argsort(-triangle.count(axis=1).to_numpy(), kind="stable")
    return triangle.iloc[by_age if origins is None else origins, periods], origins is not None


def _levels_in_time(triangle: pd.DataFrame, values: pd.Series) -> np.ndarray | None:
    """The order of the rows. Categories count as declared, unless they follow the alphabet."""
    labels, given = triangle.index, np.arange(len(triangle))
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not is_text(labels) or (is_declared and not labels.is_monotonic_increasing):
        return given
    order = _order(triangle)
    return given if order is None and is_declared else order


def _unordered(name: Any) -> JaxcredError:
    return JaxcredError(
        f"Column {quoted(name)} is text, so its order is unknown: give numbers, or a "
        "categorical column with its categories in order."
    )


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


def _exposure_column(frame: pd.DataFrame, origin: Any, name: str) -> pd.Series:
    codes, labels = complete_levels(frame, origin)
    by_origin = pd.Series(numbers(column(frame, name), name)).groupby(codes)
    return by_origin.first().mask(by_origin.nunique() > 1, np.inf).set_axis(labels)


def _by_origin(exposure: pd.Series | Mapping) -> pd.Series:
    given = pd.Series(exposure)
    if given.index.has_duplicates:
        twice = listing(given.index[given.index.duplicated()].unique())
        raise JaxcredError(f"The exposure gives origin {twice} more than once: add them up.")
    return pd.Series(numbers(given, "exposure"), given.index)


def _sizes(exposure: Any, triangle: pd.DataFrame) -> np.ndarray:
    """One size for each origin: by label, or in the origins' order.

    An origin without payments has the size 0 if its exposure is not above 0, or if it has none
    and is older than every origin with payments.
    """
    origins, length = triangle.index, triangle.count(axis=1).to_numpy()
    if isinstance(exposure, pd.Series):
        sizes = np.append(exposure, np.nan)[match(exposure.index, origins)]
    else:
        sizes = np.ones(len(origins)) if exposure is None else np.asarray(exposure)
    if sizes.shape != origins.shape or sizes.dtype.kind not in "iuf":
        raise JaxcredError(
            f"The exposure must be a long table's column, or {len(origins)} numbers, one an origin."
        )
    unpaid = ~triangle.fillna(0).to_numpy().any(axis=1)
    oldest_first = slice(None, None, 1 if runs_forward(length) else -1)
    is_early = np.logical_and.accumulate(unpaid[oldest_first])[oldest_first] & ~unpaid.all()
    is_early &= (length == 0) | (length >= length[~unpaid].max(initial=0))
    is_idle = (unpaid & (sizes <= 0)) | (is_early & (exposure is None or np.isnan(sizes)))
    bad = ~(np.isfinite(sizes) & (sizes > 0) | is_idle)
    if bad.any():
        raise JaxcredError(
            f"Origin {listing(origins[bad].tolist())} has no single exposure above 0: give it one."
        )
    return np.where(is_idle, 0.0, sizes)


def runs_forward(length: np.ndarray) -> bool:
    """Whether the oldest origin comes first, from each one's number of cells."""
    filled = length[length > 0]
    return not len(filled) or filled[0] >= filled[-1]


def _with_unpaid_origins(triangle: pd.DataFrame, exposed: pd.Index) -> pd.DataFrame:
    """The triangle with an empty row for each further origin that lies within its span of time."""
    origins = triangle.index
    new = exposed.delete([place for place in match(exposed, origins) if place >= 0])
    new = new[[not TOTAL.fullmatch(folded(label)) for label in new]]
    if not len(new):
        return triangle
    if is_text(new) != is_text(origins):  # as when one of the two was read from a file
        with contextlib.suppress(TypeError, ValueError):
            new = new.astype(str if is_text(origins) else origins.dtype)
    labels = pd.Index([*origins, *new]).set_names(origins.names)
    empty = np.full((len(new), triangle.shape[1]), np.nan)
    whole = pd.DataFrame(np.vstack([triangle, empty]), labels, triangle.columns)
    order = _order(whole) if len(whole) <= 2 * MAX_PERIODS else None
    if order is not None and (due := _diagonal(whole.iloc[order])) is not None:
        is_old = order < len(origins)
        has_begun = due <= due[is_old].max()
        kept = order[is_old | (has_begun & (due > 0))]
        new, triangle = labels.delete(kept), whole.iloc[kept]
        _check_size(*triangle.shape)
    if len(new):
        warn(
            f"Origin {listing(new.tolist())} has exposure but no place before the latest "
            "diagonal, so it gets no reserve: enter 0 for it, or leave it out of the exposure."
        )
    return triangle


def _diagonal(triangle: pd.DataFrame) -> np.ndarray | None:
    """How many periods old each origin is, if the latest cells lie on one line."""
    length = triangle.count(axis=1).to_numpy()
    rows = np.flatnonzero((length > 0) & (length < triangle.shape[1]))
    if not len(rows):
        return None
    steps = set(np.diff(length[rows]) / np.diff(rows)) or {-1.0}
    step = steps.pop()
    if steps or step % 1 or not step:
        return None
    return length[rows[0]] + int(step) * (np.arange(len(length)) - rows[0])


def _zeros_to_the_diagonal(triangle: pd.DataFrame, is_exposed: np.ndarray) -> pd.DataFrame:
    """An origin without any amount has paid 0 in each period so far."""
    unpaid = triangle.isna().all(axis=1).to_numpy()
    if not unpaid.any() or (due := _diagonal(triangle)) is None:
        return triangle
    if (late := unpaid & is_exposed & (due > 1)).any():
        warn(
            f"Origin {listing(triangle.index[late].tolist())} has exposure but no amount in "
            "several periods, so it is taken to have paid 0: check that no payments are missing."
        )
    return triangle.mask(unpaid[:, None] & (np.arange(triangle.shape[1]) < due[:, None]), 0.0)
