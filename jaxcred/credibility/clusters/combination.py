"""`jaxcred.combine`: credibility for estimates that were made elsewhere."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.credibility.clusters.combined_result import (
    CombinedResult,
    between_notes,
    check_usable,
    checked_psd,
    collect,
    not_invertible,
)
from jaxcred.models import cglm as arrays
from jaxcred.models.cglm.credibility import COLLECTIVES
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.padding import bucket, pad
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import as_frame, check_once, label_notes, match, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.labels import spelling
from jaxcred.tables.notes import Note

# Covariances that were printed and read again are symmetric and definite only to this share.
_ROUNDING = 1e-4


@in_float64
def combine(
    estimates: Any, covariances: Any, *, psd: bool | str = True, collective: str = "weighted"
) -> CombinedResult:
    """Apply credibility to estimates that were made elsewhere, given their covariances.

    Each cluster's estimates move towards the collective's, by (5.11) of Christiansen and
    Schinzinger (2016).

    Parameters
    ----------
    estimates : table, array or dict
        A row for each cluster and a column for each coefficient, or a dict of rows by cluster. A
        cluster whose estimates are all missing gets the collective's.
    covariances : sequence, dict, table or array
        The sampling covariance of each cluster's estimates: a sequence or dict of matrices, a table
        of them stacked by cluster, or one for all. With one coefficient, the variances. Whatever
        has labels is matched by them.
    psd : bool or "shrink", default True
        True sets the negative eigenvalues of the covariance between clusters to zero, and False
        keeps them. "shrink" first shrinks the estimates' correlations, which is better with few
        clusters.
    collective : {"weighted", "plain"}, default "weighted"
        Whether the collective weights each cluster by its precision (5.9), or all alike.

    Returns
    -------
    CombinedResult
        With the credibility estimates in `params`.

    Examples
    --------
    >>> trends = pd.DataFrame({"trend": [0.02, 0.08, 0.05]}, ["north", "south", "west"])
    >>> fit = jc.combine(trends, [0.0001, 0.0009, 0.0002])
    >>> fit.params["trend"].round(4).to_dict()
    {'north': 0.0238, 'south': 0.0559, 'west': 0.0479}
    """
    choose("collective", collective, COLLECTIVES)
    psd = checked_psd(psd)
    table = _estimates(estimates)
    clusters, names = table.index, table.columns
    values = np.column_stack([numbers(column, name) for name, column in table.items()])
    exists = ~np.isnan(values).all(axis=1)
    remedy = "correct it, or make all of that cluster's estimates NaN to give it the collective's"
    bad = exists & ~np.isfinite(values).all(axis=1)
    refuse_rows(bad, clusters, "An estimate is missing or infinite", remedy)
    check_usable(exists, clusters, "cluster", "give estimates for more, one cluster to a row")
    within = _checked(_covariances(covariances, table, exists), clusters, exists)

    size = bucket(len(clusters), "clusters")
    padded = (pad(part, size) for part in (values, within, exists))
    fit = jax.device_get(combine_padded(*padded, psd, collective))
    if not fit.converged:
        raise not_invertible(psd, "leave out a coefficient that is fixed, or follows from others")
    notes = label_notes(clusters, clusters.name or "cluster")
    if not exists.all():
        absent = listing(clusters[~exists].tolist())
        notes.append(
            Note(
                "no_estimate", f"There are no estimates for {absent}, so the collective's stand in."
            )
        )
    for note in notes:
        warn(note)
    notes += between_notes(fit.raw_between, psd)
    as_given = {"individual": values, "exists": exists, "within": within, "notes": notes}
    return CombinedResult(collect(fit, clusters, names, **as_given))


@partial(compiled, static_argnums=(3, 4))
def combine_padded(
    estimates: Array, within: Array, exists: Array, psd: bool | str, collective: str
) -> arrays.Combined:
    return arrays.combine(estimates, within, exists=exists, psd=psd, collective=collective)


def _estimates(given: Any) -> pd.DataFrame:
    if isinstance(given, Mapping):
        table = pd.DataFrame([_row(row) for row in given.values()], pd.Index(list(given)))
    elif isinstance(given, pd.DataFrame | pd.Series):
        table = pd.DataFrame(given)
    elif hasattr(given, "to_pandas"):
        table = as_frame(given)
    elif isinstance(given, list | tuple) and all(isinstance(row, pd.Series) for row in given):
        table = pd.DataFrame(list(given)).reset_index(drop=True)
    else:
        values = _floats(given, "estimates")
        table = pd.DataFrame(values if values.ndim in (1, 2) else None)
    if table.empty:
        raise JaxcredError(
            "The estimates must have a row for each cluster and a column for each coefficient."
        )
    for labels, noun in ((table.index, "cluster"), (table.columns, "coefficient")):
        check_once(labels, f"The estimates name the {noun}")
    return table


def _row(row: Any) -> pd.Series:
    return pd.Series(
        row if isinstance(row, pd.Series | Mapping) else _floats(row, "estimates").flat
    )


def _floats(given: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise JaxcredError(f"The {what} must be numbers, as many for each cluster.") from None


def _covariances(given: Any, table: pd.DataFrame, exists: np.ndarray) -> np.ndarray:
    """One matrix for each row of `table`, in the order of its columns."""
    clusters, names = table.index, table.columns
    count, width = table.shape
    if isinstance(given, pd.DataFrame) and given.index.nlevels > names.nlevels:
        outer = list(range(given.index.nlevels - names.nlevels))
        parts = given.groupby(level=outer if len(outer) > 1 else 0, sort=False)
        given = {label: part.droplevel(outer) for label, part in parts}
    elif width == 1 and isinstance(given, pd.DataFrame) and given.shape == table.shape:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series) and not _is_labelled(given.index, clusters):
        given = given.tolist()
    if isinstance(given, Mapping | pd.Series):
        keys, parts = pd.Index(list(given.keys())), [part for _, part in given.items()]
        check_once(keys, "The covariances name the cluster")
        position = match(keys, clusters)
        bad = exists & (position < 0)
        refuse_rows(bad, clusters, "There is no covariance for the estimates", "add it")
        given = [parts[i] if i >= 0 else None for i in position]

    square = (width, width)
    if isinstance(given, list | tuple) and len(given) == count:
        parts = [
            _matrix(part, names) if known else np.zeros(square)
            for part, known in zip(given, exists, strict=True)
        ]
        given = [part.reshape(square) if part.size == 1 == width else part for part in parts]
    matrices = _matrix(given, names)
    if width == 1 and matrices.size in (1, count):
        matrices = matrices.reshape(-1, 1, 1)
    elif matrices.shape not in (square, (count, *square)):
        raise JaxcredError(
            f"The covariances have shape {matrices.shape}, but {count:,} clusters with {width} "
            f"estimates each need {(count, *square)}: give one matrix for each cluster."
        )
    return np.where(exists[:, None, None], matrices, 0)


def _is_labelled(*indexes: pd.Index) -> bool:
    """Whether these can be matched by label: none of them just counts from zero."""
    return not any(index.equals(pd.RangeIndex(len(index))) for index in indexes) or all(
        set(map(spelling, index)) == set(map(spelling, indexes[0])) for index in indexes
    )


def _matrix(given: Any, names: pd.Index) -> np.ndarray:
    if isinstance(given, pd.DataFrame) and len(names) > 1 and _is_labelled(given.columns, names):
        rows = given.index if _is_labelled(given.index, names) else given.columns
        lacking = [name for name in names if name not in given.columns or name not in rows]
        if lacking or len(rows) != len(given) or rows.has_duplicates:
            which = quoted((lacking or names)[0])
            raise JaxcredError(
                f"A covariance matrix needs one row and one column named {which}: label it as "
                "the estimates are, or pass a plain array."
            )
        given = given.set_axis(rows).loc[names, names]
    return _floats(given, "covariances")


def _checked(matrices: np.ndarray, clusters: pd.Index, exists: np.ndarray) -> np.ndarray:
    def refuse(bad: np.ndarray, problem: str) -> None:
        refuse_rows(bad & exists, clusters, f"The covariance {problem}", "correct it")

    refuse(~np.isfinite(matrices).all(axis=(1, 2)), "has a missing or infinite value")
    variances = np.diagonal(matrices, axis1=1, axis2=2)
    refuse(variances.min(axis=1) < 0, "has a negative variance")
    spread = np.sqrt(np.where(variances > 0, variances, 1))
    scaled = matrices / spread[:, :, None] / spread[:, None, :]
    refuse(np.abs(scaled - scaled.mT).max(axis=(1, 2)) > _ROUNDING, "is not symmetric")
    refuse(np.linalg.eigvalsh(scaled)[:, 0] < -_ROUNDING, "is not positive semidefinite")
    return (matrices + matrices.mT) / 2
