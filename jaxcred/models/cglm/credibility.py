"""The credibility step for vectors of estimates: Theorem 5.2 and (5.11)."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine import Stack, across, invert, only, product, sandwich, times
from jaxcred.likelihoods.rows import float_dtype
from jaxcred.models.cglm.clipping import positive_part, shrunk_between
from jaxcred.solvers import linalg
from jaxcred.solvers.closures import unbound

COLLECTIVES = ("weighted", "plain")


class Combined(NamedTuple):
    """The estimates of N clusters with credibility, as `jaxcred.models.combine` gives them.

    S is the covariance of a cluster's error. The equations' numbers are Christiansen and
    Schinzinger's.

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
    converged : bool array
        Whether two clusters count, and every T + S has an inverse.

    Examples
    --------
    >>> from jaxcred import models
    >>> estimates = np.array([[1.0], [3.0], [5.0]])
    >>> combined = models.combine(estimates, covariances=np.eye(1))
    >>> round(float(combined.between[0, 0]), 2), round(float(combined.credibility[0, 0, 0]), 2)
    (3.0, 0.75)
    """

    beta: Float[Array, "N p"]
    credibility: Float[Array, "N p p"]
    mse: Float[Array, "N p p"]
    collective: Float[Array, " p"]
    collective_cov: Float[Array, "p p"]
    between: Float[Array, "p p"]
    raw_between: Float[Array, "p p"]
    converged: Bool[Array, ""]


def combine(
    estimates: ArrayLike,
    covariances: ArrayLike,
    *,
    exists: ArrayLike | None = None,
    psd: bool | str = True,
    collective: str = "weighted",
    axis_name: str | None = None,
) -> Combined:
    """Apply credibility to vectors of estimates that were made elsewhere, one for each cluster.

    The spread of the estimates beyond their errors gives the covariance between clusters, and each
    vector moves towards the collective, by Christiansen and Schinzinger's (5.11).

    Parameters
    ----------
    estimates : array of shape (N, p)
        Each cluster's estimates.
    covariances : array of shape (N, p, p) or (p, p)
        The covariance of each cluster's errors, or one for all.
    exists : bool array of shape (N,) or (N, p), optional
        Which clusters have estimates, by default all. Any other may hold anything: it counts for
        nothing and gets the collective. With shape (N, p), a cluster that has only some estimates
        stays out of the structure parameters, but still moves by those that it has.
    psd : bool or "shrink", default True
        Whether to clip the negative eigenvalues of the covariance between clusters. "shrink" first
        shrinks the estimates' correlations, which is better with few clusters.
    collective : {"weighted", "plain"}, default "weighted"
        The collective is the estimates' mean weighted by their precision (5.9), or their plain
        mean.
    axis_name : str, optional
        Under `shard_map`, the mesh axis that the clusters are split over.

    Returns
    -------
    Combined
        The credibility estimates `beta`, with `credibility`, `mse`, `collective` and `between`.
        Check `converged`.

    Examples
    --------
    >>> from jaxcred import models
    >>> estimates = np.array([[1.0], [3.0], [5.0]])
    >>> combined = models.combine(estimates, covariances=np.eye(1))
    >>> [round(value, 2) for value in combined.beta[:, 0].tolist()]
    [1.5, 3.0, 4.5]
    """
    check_choice("collective", collective, COLLECTIVES)
    dtype = float_dtype(estimates, covariances)
    estimates, covariances = jnp.asarray(estimates, dtype), jnp.asarray(covariances, dtype)
    square = (*estimates.shape, *estimates.shape[1:])
    if estimates.ndim != 2 or covariances.shape not in (square, square[1:]):
        raise ValueError(
            "The estimates must have shape (N, p) and the covariances (N, p, p) or (p, p), "
            f"not {estimates.shape} and {covariances.shape}."
        )
    known = jnp.asarray(True if exists is None else exists, bool)
    known = jnp.broadcast_to(known[:, None] if known.ndim == 1 else known, estimates.shape)
    return _combine(estimates, covariances, known, as_psd(psd), collective, axis_name)


def as_psd(psd: object) -> bool | str:
    """How T is made positive semi-definite: True clips it, "shrink" first shrinks it, False not."""
    if isinstance(psd, str) and psd != "shrink":
        raise ValueError(f"Unknown psd {psd!r}: choose from True, False and 'shrink'.")
    return psd if isinstance(psd, str) else bool(psd)


def check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown {option} {value!r}: choose from {', '.join(choices)}.")


@unbound()
@partial(jax.jit, static_argnums=(3, 4, 5))
def _combine(
    estimates: Array,
    within: Array,
    known: Array,
    psd: bool | str,
    collective: str,
    axis_name: str | None,
) -> Combined:
    counted, pairs = known.all(axis=1), known[:, :, None] & known[:, None, :]
    estimates, within = only(known, estimates), jnp.where(pairs, within, 0)
    identity = jnp.eye(estimates.shape[1], dtype=estimates.dtype)

    def total(values: Array) -> Array:
        return across(only(counted, values).sum(axis=0), axis_name)

    clusters = total(jnp.ones_like(estimates[:, 0]))
    count = jnp.maximum(clusters, 2)
    mean, mean_within = total(estimates) / count, total(within) / count
    spread = only(counted, estimates - mean)
    raw = across(spread.T @ spread, axis_name) / (count - 1) - mean_within
    raw = (raw + raw.T) / 2
    if psd == "shrink":
        between = shrunk_between(raw + mean_within, mean_within, count)
    else:
        between = positive_part(raw) if psd else raw

    precision, regular = _inverses(jnp.where(pairs, between + within, identity), bool(psd))
    precision = jnp.where(pairs, precision, 0)
    if collective == "weighted":
        centre_cov = _inverses(total(precision) + (clusters == 0) * identity, bool(psd))[0]
        centre = mean + centre_cov @ total(times(precision, spread))
    else:
        centre, centre_cov = mean, (between + mean_within) / count

    credibility = product(between, precision)
    beta = centre + times(credibility, estimates - centre)
    rest = identity - credibility
    # (I − A)T as a sum of squares, which rounding cannot make indefinite.
    mse = sandwich(credibility, within) + sandwich(rest, between + centre_cov)
    failures = across(jnp.sum(~regular | ~jnp.isfinite(beta).all(axis=1)), axis_name)
    converged = (clusters >= 2) & (failures == 0)
    beta = jnp.where(converged, beta, jnp.nan)
    return Combined(beta, credibility, mse, centre, centre_cov, between, raw, converged)


def _inverses(matrices: Stack, definite: bool) -> tuple[Stack, Array]:
    """The inverses, and whether each is more than rounding error."""
    inverse = invert(matrices)[0] if definite else linalg.general_inverse(matrices)
    inflation = jnp.abs(jnp.diagonal(matrices * inverse, axis1=-2, axis2=-1)).max(axis=-1)
    return inverse, (inflation > 0) & (inflation < 0.01 / jnp.finfo(matrices.dtype).eps)
