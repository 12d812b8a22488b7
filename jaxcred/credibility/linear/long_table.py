"""The checked ratios, weights and groups of a long table."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import row_values
from jaxcred.models.linear.experience import Experience
from jaxcred.runtime.padding import aligned
from jaxcred.tables.columns import (
    DROP_HINT,
    Levels,
    column,
    compress,
    cross,
    label_notes,
    levels,
    numbers,
    refuse_rows,
)
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note

_CACHED_ROWS = 2**15


def ratio_column(frame: pd.DataFrame, ratio: Any) -> pd.Series:
    """A column, an array, or arithmetic on columns such as "loss / payroll"."""
    return row_values(frame, ratio, "ratio")


def checked_table(
    frame: pd.DataFrame, ratio: Any, weights: Any, groups: list[Any], missing: str
) -> tuple[np.ndarray, np.ndarray, list[Levels], list[str]]:
    """Ratios, weights, each grouping column's levels, and notes.

    A row counts for nothing if its weight is 0, or if it is a gap: no weight and no ratio.
    """
    choose("option for missing values", missing, ("raise", "drop"))
    ratios = ratio_column(frame, ratio)
    sizes = row_values(frame, 1.0 if weights is None else weights, "weights")
    y, weight = numbers(ratios, ratios.name), numbers(sizes, sizes.name)
    found = [levels(column(frame, name)) for name in groups]
    notes = [
        n for name, part in zip(groups, found, strict=True) for n in label_notes(part.labels, name)
    ]
    gaps = {name: part.codes < 0 for name, part in zip(groups, found, strict=True)}
    with np.errstate(all="ignore"):
        if not np.isfinite(y @ weight):
            weight = np.where(np.isnan(weight) & np.isnan(y), 0, weight)
            lost = frame.index[(weight == 0) & np.isinf(y)]
            if len(lost):
                notes.append(
                    Note(
                        "claims_without_weight",
                        f"Rows {listing(lost[:5].tolist(), len(lost))} have an infinite ratio and "
                        "no weight, so their claims are left out: give them a weight to count "
                        "them.",
                    )
                )
            y = np.where(weight == 0, 0, y)
            gaps |= {ratios.name: ~np.isfinite(y), sizes.name: ~np.isfinite(weight)}
    problem = f"The weights column {quoted(sizes.name)} is negative"
    refuse_rows(weight < 0, frame.index, problem, "correct or remove them")

    gaps = {name: bad for name, bad in gaps.items() if bad.any()}
    if missing == "raise":
        for name, bad in gaps.items():
            refuse_rows(
                bad, frame.index, f"Column {quoted(name)} is missing or infinite", DROP_HINT
            )
    if gaps:
        kept = ~np.any(list(gaps.values()), axis=0)
        y, weight = y[kept], weight[kept]
        found = [compress(part.codes[kept], part.labels) for part in found]
        notes.append(
            Note(
                "dropped_rows",
                f"Dropped {len(frame) - len(y):,} of {len(frame):,} rows with a missing or "
                f"infinite value in {listing(gaps)}.",
            )
        )
    if not weight.max(initial=0):
        raise JaxcredError("No row has a ratio and a weight above 0: there is nothing to fit.")
    for note in notes:
        warn(note)
    return y, weight, found, notes


def nest(columns: list[Levels], names: list) -> tuple[np.ndarray, list[pd.Index], list]:
    """Each row's innermost node, each level's labels, and each inner node's parent.

    A label names a node only within its parent, so it may recur under another.
    """
    codes, labels, parents = columns[0].codes, [columns[0].labels.rename(names[0])], []
    for depth, inner in enumerate(columns[1:], 2):
        nested, example = cross([codes, inner.codes], [len(labels[-1]), len(inner.labels)])
        parents.append(codes[example])
        outer = columns[:depth]
        parts = [part.labels for part in outer], [part.codes[example] for part in outer]
        labels.append(pd.MultiIndex(*parts, names=names[:depth]))
        codes = nested
    return codes, labels, parents


def summarise_table(
    y: np.ndarray, codes: np.ndarray, n_groups: int, weight: np.ndarray
) -> tuple[Experience, int]:
    """The array layer's `summarise`, and the count of rows with weight.

    Copying a long table to the device would take longer than these two passes over it.
    """
    parts = [slice(start, start + _CACHED_ROWS) for start in range(0, len(y), _CACHED_ROWS)]
    total, mean, rows = aligned((n_groups,)), aligned((n_groups,)), 0
    with np.errstate(all="ignore"):
        for part in parts:
            np.add.at(total, codes[part], weight[part])
            np.add.at(mean, codes[part], weight[part] * y[part])
            rows += int(np.count_nonzero(weight[part] != 0))
        np.divide(mean, total, out=mean, where=total > 0)
        squares = sum(np.sum(weight[p] * (y[p] - mean.take(codes[p])) ** 2) for p in parts)
        within = np.divide(squares, rows - np.count_nonzero(total))
    return Experience(*jax.device_put((total, mean, within), may_alias=True)), rows


def too_few_groups(name: object) -> JaxcredError:
    return JaxcredError(
        f"Column {quoted(name)} has only one group with any weight, so the variance between "
        "groups cannot be estimated: credibility needs at least two groups."
    )
