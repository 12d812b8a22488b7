"""Christiansen and Schinzinger's credibility estimator for the coefficients of GLMs."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine import across, only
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
    """The coefficients of N clusters with credibility, as `fit_cglm` gives them.

    The equations' numbers are Christiansen and Schinzinger's. Under `shard_map` the fields whose
    shape begins with N are split, and the others replicated.

    Attributes
    ----------
    beta : array of shape (N, p)
        The credibility estimates (5.11). They are NaN unless `converged`.
    credibility : array of shape (N, p, p)
        Each cluster's matrix A = T(T + S)⁻¹, the weight of its estimate against the collective.
    mse : array of shape (N, p, p)
        The matrix of mean squared errors of each `beta`, taking T and S as known.
    collective : array of shape (p,)
        β₀, the coefficients towards which all clusters move (5.9).
    collective_cov : array of shape (p, p)
        The covariance of the error in `collective`.
    between : array of shape (p, p)
        T, the covariance of the true coefficients between clusters, clipped if `psd`.
    raw_between : array of shape (p, p)
        T as (5.10) gives it, which may have negative eigenvalues.
    individual : array of shape (N, p)
        Each cluster's maximum likelihood estimate, with zeros where there is none.
    exists : bool array of shape (N,)
        Whether the cluster has such an estimate.
    identified : bool array of shape (N,)
        Whether the cluster's design has full rank.
    within : array of shape (N, p, p)
        S, the covariance of the error in `individual` (5.8). It is zero for a cluster that does not
        count.
    scale : array
        Pearson's dispersion over all clusters, or the family's fixed one.
    extra, extra_bse : dict
        The family's parameters, which are common to all clusters, and their standard errors.
    settled : bool array
        Whether those parameters have converged.
    converged : bool array
        Whether the data are valid, two clusters have an estimate, and every T + S has an inverse.

    Examples
    --------
    >>> from jaxcred import models
    >>> X = np.ones((2, 1))
    >>> claims = np.array([[1.0, 3.0], [4.0, 6.0], [9.0, 11.0]])  # three clusters of two rows
    >>> fit = models.fit_cglm("poisson", X, claims)
    >>> [round(value, 2) for value in fit.credibility[:, 0, 0].tolist()]
    [0.8, 0.8, 0.8]
    """

    beta: Float[Array, "N p"]
    individual: Float[Array, "N p"]
    exists: Bool[Array, " N"]
    identified: Bool[Array, " N"]
    within: Float[Array, "N p p"]
    credibility: Float[Array, "N p p"]
    mse: Float[Array, "N p p"]
    collective: Float[Array, " p"]
    collective_cov: Float[Array, "p p"]
    between: Float[Array, "p p"]
    raw_between: Float[Array, "p p"]
    scale: Float[Array, ""]
    extra: Extra
    extra_bse: Extra
    settled: Bool[Array, ""]
    converged: Bool[Array, ""]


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

    Each cluster's whole vector moves towards the collective's, by Christiansen and Schinzinger's
    estimator, whose equations are cited here. After a failure `converged` is false and `beta` is
    NaN.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    X : array of shape (n, p) or (N, n, p)
        The design matrix that all clusters share, or each one's. No intercept is added.
    y : array of shape (N, n)
        The response, with one cluster in each row.
    weights, offset : array, optional
        Prior weights, by default 1, and what is added to the linear predictor, by default 0. They
        broadcast to `y`. Pad a short cluster with weight 0.
    psd : bool or "shrink", default True
        Whether to clip the negative eigenvalues of the covariance between clusters. "shrink" first
        shrinks the estimates' correlations, which is better with few clusters.
    absent : {"collective", "zero"}, default "collective"
        A cluster without a maximum likelihood estimate gets the collective's coefficients, or
        counts as an estimate of zero (3.1).
    collective : {"weighted", "plain"}, default "weighted"
        The collective is the estimates' mean weighted by their precision (5.9), or their plain
        mean.
    points : int, optional
        Approximate the covariances within clusters (5.8) by this many of the N estimates. By
        default all are used, at a cost in N² unless the clusters share `X`, `weights` and `offset`.
    axis_name : str, optional
        Under `shard_map`, the mesh axis that the clusters are split over.

    Returns
    -------
    CGLMFit
        The credibility estimates `beta`, the clusters' `individual` ones, the `collective`, and the
        matrices `between`, `within`, `credibility` and `mse`.

    Examples
    --------
    >>> from jaxcred import models
    >>> X = np.ones((2, 1))
    >>> claims = np.array([[1.0, 3.0], [4.0, 6.0], [9.0, 11.0]])  # three clusters of two rows
    >>> fit = models.fit_cglm("poisson", X, claims)
    >>> [round(value, 1) for value in jnp.exp(fit.beta[:, 0]).tolist()]
    [2.4, 4.9, 8.5]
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
