"""Christiansen and Schinzinger's credibility estimator for the coefficients of GLMs."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine.cholesky.blocks import only
from jaxcred.engine.group_sums import across
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.captured import Capturing
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import float_dtype, make_rows
from jaxcred.models.cglm.cluster_likelihood import Clusters
from jaxcred.models.cglm.credibility import COLLECTIVES, as_psd, check_choice, combine
from jaxcred.models.cglm.individual import Individual, fit_each
from jaxcred.models.cglm.tiles import Tiles
from jaxcred.models.cglm.within import within_covariances

ABSENT = ("collective", "zero")


class CGLMFit(NamedTuple):
    """Under `shard_map` the fields that begin with N are split, and the others replicated."""

    beta: Float[Array, "N p"]  # the credibility estimates (5.11); NaN unless `converged`
    individual: Float[Array, "N p"]  # the MLEs, with zeros where there is none
    exists: Bool[Array, " N"]
    identified: Bool[Array, " N"]  # the cluster's design has full rank
    within: Float[Array, "N p p"]  # S (5.8); zero for a cluster that does not count
    credibility: Float[Array, "N p p"]  # A
    mse: Float[Array, "N p p"]  # of `beta`, taking T and S as known
    collective: Float[Array, " p"]  # β₀ (5.9)
    collective_cov: Float[Array, "p p"]
    between: Float[Array, "p p"]  # T, clipped if `psd`
    raw_between: Float[Array, "p p"]
    scale: Float[Array, ""]  # Pearson's dispersion over all clusters, or the family's fixed one
    extra: Extra  # the family's own parameters, common to all clusters
    extra_bse: Extra
    settled: Bool[Array, ""]  # those parameters have converged
    converged: Bool[Array, ""]  # the data are valid, two MLEs exist, and T + S has an inverse


class Options(NamedTuple):
    psd: bool | str = True
    absent: str = "collective"
    collective: str = "weighted"
    points: int | None = None
    axis_name: str | None = None

    def checked(self) -> Options:
        check_choice("absent", self.absent, ABSENT)
        check_choice("collective", self.collective, COLLECTIVES)
        if self.points is not None and not (hasattr(self.points, "__index__") and self.points > 0):
            raise ValueError(f"points is {self.points!r}: give a positive whole number, or None.")
        return self._replace(psd=as_psd(self.psd))


def fit_cglm(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    psd: bool | str = True,
    absent: str = "collective",
    collective: str = "weighted",
    points: int | None = None,
    axis_name: str | None = None,
) -> CGLMFit:
    """Fit a GLM in each of N clusters, and let their coefficients borrow strength.

    Args:
        X: of shape (n, p), or (N, n, p).
        y: of shape (N, n). `weights` and `offset` broadcast to it; pad with weight 0.
        psd: clip the negative eigenvalues of the covariance between clusters. "shrink"
            first shrinks the estimates' correlations, which is better with few clusters.
        absent: a cluster without an MLE gets the "collective", or counts as "zero" (3.1).
        collective: the "weighted" mean (5.9), or the "plain" one.
        points: approximate (5.8) by this many of the N estimates.
        axis_name: under `shard_map`, the mesh axis that the clusters are split over.
    """
    options = Options(psd, absent, collective, points, axis_name).checked()
    arrays = dense_arrays(X, y, weights, offset, "N, n")
    capturing = Capturing(arrays[0].dtype)
    family = capturing.family(as_family(family))
    with capturing:
        return _fit_dense(family, *arrays, options)


def dense_arrays(X: Any, y: Any, weights: Any, offset: Any, axes: str) -> tuple[Array, ...]:
    """The four as arrays of one dtype, if `y` has these `axes`."""
    dtype = float_dtype(X, y, weights, offset)
    X, y, weights, offset = (
        jnp.asarray(default if given is None else given, dtype)
        for given, default in ((X, 0), (y, 0), (weights, 1), (offset, 0))
    )
    if y.ndim != len(axes.split()) or X.shape[:-1] not in (y.shape[:2], y.shape[1:2]):
        raise ValueError(
            f"y must have shape ({axes}) and X shape (n, p) or (N, n, p), "
            f"not {y.shape} and {X.shape}."
        )
    return X, y, weights, offset


@partial(jax.jit, static_argnums=(0, 5))
def _fit_dense(
    family: Family, X: Array, y: Array, weights: Array, offset: Array, options: Options
) -> CGLMFit:
    tiles, live = dense_tiles(X, (weights != 0) & ~jnp.isneginf(offset), len(y), options)
    clusters = Clusters(tiles, make_rows(y, weights, offset, y.dtype))
    rows = clusters.rows
    finite = jnp.isfinite(rows.y + rows.weight + rows.offset) & jnp.isfinite(tiles.X).all(axis=-1)
    valid = jnp.all(finite & by_row.in_support(family, rows))
    return solve_cglm(family, clusters, live, options, valid)


def dense_tiles(X: Array, live: Array, count: int, options: Options) -> tuple[Tiles, Array]:
    """One tile for each cluster, or one for all if neither `X` nor `live` has their axis."""
    if count < 2 and options.axis_name is None:
        raise ValueError(f"Credibility needs at least two clusters, but there are {count}.")
    X = X if X.ndim == 3 else X[None]
    live = jnp.broadcast_to(live, jnp.broadcast_shapes(live.shape, X.shape[:2]))
    return Tiles(jnp.where(live[..., None] | jnp.isfinite(X), X, 0), None, count), live


def solve_cglm(
    family: Family, clusters: Clusters, live: Array, options: Options, valid: ArrayLike = True
) -> CGLMFit:
    """The estimator on tiles, whose rows that count are `live`."""
    each = fit_each(family, clusters, live, options.axis_name)
    counted = counted_clusters(each, options)
    within = within_covariances(family, clusters, each, counted, options.points, options.axis_name)
    return credibility_step(each, within, options, valid)


def counted_clusters(each: Individual, options: Options) -> Bool[Array, " N"]:
    """A design without full rank has no finite S, so not even a pseudo-MLE can count."""
    return each.whitened.identified if options.absent == "zero" else each.exists


def credibility_step(
    each: Individual, within: Array, options: Options, valid: ArrayLike
) -> CGLMFit:
    varies = jnp.linalg.trace(within) > 0
    counted = counted_clusters(each, options) & (each.exists | varies)
    combined = combine(
        each.beta,
        within,
        exists=counted,
        psd=options.psd,
        collective=options.collective,
        axis_name=options.axis_name,
    )
    # Bad data must not pass for a cluster without an MLE, nor a failed S for a perfect estimate.
    failed = ~jnp.asarray(valid) | (each.exists & ~varies & (each.scale != 0))
    failures, usable = across((failed.sum(), each.exists.sum()), options.axis_name)
    converged = combined.converged & each.settled & (failures == 0) & (usable >= 2)
    combined = combined._replace(
        beta=jnp.where(converged, combined.beta, jnp.nan), converged=converged
    )
    return CGLMFit(
        individual=each.beta,
        exists=each.exists,
        identified=each.whitened.identified,
        within=only(counted, within),
        scale=each.scale,
        extra=each.extra,
        extra_bse=each.extra_bse,
        settled=each.settled,
        **combined._asdict(),
    )
