"""Hachemeister's regression credibility.

The formulas use each group's X′WX, never its inverse, so a group too short for a regression of
its own still gets its premium.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine import sum_by, take, whiten
from jaxcred.models.linear.experience import checked_rows, share
from jaxcred.solvers import linalg
from jaxcred.solvers.fixed_point import fixed_point
from jaxcred.solvers.stacks import in_turns


class HachemeisterFit(NamedTuple):
    collective: Float[Array, " p"]
    between: Float[Array, "p p"]
    within: Float[Array, ""]
    beta: Float[Array, "groups p"]
    individual: Float[Array, "groups p"]  # 0 where it does not exist
    exists: Bool[Array, " groups"]
    credibility: Float[Array, "groups p p"]
    mse: Float[Array, "groups p p"]  # of `beta`; allows for the estimated collective
    rank: Array  # of `between`
    converged: Bool[Array, ""]


class _Groups(NamedTuple):
    gram: Float[Array, "groups p p"]  # X′WX
    moments: Float[Array, "groups p"]  # X′Wy
    individual: Float[Array, "groups p"]
    exists: Bool[Array, " groups"]
    within: Float[Array, ""]


def fit_hachemeister(
    X: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    n_groups: int,
    *,
    weights: ArrayLike | None = None,
) -> HachemeisterFit:
    """Hachemeister's credibility on arrays: groups' regressions, drawn towards the collective's.

    The estimators are those of R's actuar. The fit is NaN unless two groups have a regression of
    their own, and one of those has more periods than coefficients.

    Parameters
    ----------
    X : array of shape (n, p)
        The design matrix, such as a column of ones and the year.
    y : array of shape (n,)
        Each row's observation for one unit of weight.
    group : integer array of shape (n,)
        Each row's group, as a code from 0 to `n_groups` − 1.
    n_groups : int
        The number of groups. It must be static under `jit`.
    weights : array of shape (n,), optional
        Each row's weight, such as its exposure. By default 1. A row of weight 0 counts for nothing,
        and a negative weight makes the fit NaN.

    Returns
    -------
    HachemeisterFit
        A named tuple of arrays:

        - `beta`: each group's coefficients with credibility, of shape (groups, p).
        - `individual`, `exists`: each group's least squares estimate or 0, and whether it has one.
        - `collective`: the coefficients towards which the groups move.
        - `between`, `rank`: the coefficients' covariance between groups, and its rank.
        - `within`: the variance about a group's regression, for one unit of weight.
        - `credibility`, `mse`: a (p, p) matrix for each group. `mse` is that of `beta`, and
          allows for the estimated collective.
        - `converged`: whether the estimates exist, and the iteration settled.

    Examples
    --------
    >>> from jaxcred import models
    >>> year, group = np.tile([-1.0, 0.0, 1.0], 3), np.repeat(np.arange(3), 3)
    >>> y = np.array([1.0, 3.0, 2.0, 6.0, 8.0, 13.0, 12.0, 12.0, 15.0])
    >>> fit = models.fit_hachemeister(np.column_stack([np.ones(9), year]), y, group, n_groups=3)
    >>> [round(value, 1) for value in fit.beta[:, 1].tolist()]
    [0.7, 2.9, 1.9]
    """
    X, y = jnp.asarray(X), jnp.asarray(y)
    if X.ndim != 2 or X.shape[:1] != y.shape:
        raise ValueError(f"X has shape {X.shape} and y {y.shape}: they must be (n, p) and (n,).")
    return _fit(X, y, jnp.asarray(group), n_groups, weights)


def solve_regression(
    X: Array, y: Array, group: Array, n_groups: int, weights: ArrayLike | None
) -> HachemeisterFit:
    y, group, weight = checked_rows(y, group, n_groups, weights, X)
    design, basis = whiten(X.astype(y.dtype), weight)
    groups = _individual_regressions(design.dense, y, group, n_groups, weight)
    count, eye = groups.exists.sum(dtype=y.dtype), jnp.eye(X.shape[1], dtype=y.dtype)

    gap = jnp.where(groups.exists[:, None], groups.individual - groups.individual.sum(0) / count, 0)
    # One group's sampling variance sets the scale on which `between` is small.
    noise = groups.within * count * len(eye) / jnp.trace(groups.gram.sum(0))
    start = gap.T @ gap / jnp.where(count > 1, count - 1, jnp.nan) + noise * eye
    between, converged = fixed_point(_next_between, start, groups, noise, _reflected)
    values = in_turns(jnp.linalg.eigvalsh, between)
    rank = jnp.sum(~(values <= jnp.finfo(y.dtype).eps ** 0.6 * (noise + values[-1])))
    between = jnp.where(rank == 0, 0, between)

    return _in_user_units(basis, between, groups, _shrink(between, groups), rank, converged)


def hold_regression(
    X: Array, y: Array, group: Array, n_groups: int, weights: Array, earlier: Array, held: tuple
) -> HachemeisterFit:
    """The groups' coefficients from all rows, with the parameters that the `earlier` rows gave.

    `held` is that fit's collective, between, within, rank and whether it converged.
    """
    (collective, between, within, *status), (design, basis) = held, whiten(X, weights)
    inverse = linalg.general_inverse(basis)
    collective, between = inverse @ collective, inverse @ between @ inverse.T
    before, groups = (
        _individual_regressions(design.dense, y, group, n_groups, weight)._replace(within=within)
        for weight in (weights * earlier, weights)
    )
    gain = _shrink(between, groups)[2]
    pull = jnp.einsum("gij,gj->gi", gain, groups.moments - groups.gram @ collective)
    shrunk = collective, _shrink(between, before)[1], gain, pull
    return _in_user_units(basis, between, groups, shrunk, *status)


def _in_user_units(
    basis: Array, between: Array, groups: _Groups, shrunk: tuple, rank: Array, converged: Array
) -> HachemeisterFit:
    collective, collective_cov, gain, pull = shrunk
    credibility = gain @ groups.gram
    rest = jnp.eye(len(between), dtype=between.dtype) - credibility
    mse = rest @ between + rest @ collective_cov @ rest.mT
    return HachemeisterFit(
        basis @ collective,
        basis @ between @ basis.T,
        groups.within,
        (collective + pull) @ basis.T,
        groups.individual @ basis.T,
        groups.exists,
        basis @ credibility @ linalg.general_inverse(basis),
        basis @ mse @ basis.T,
        rank,
        converged & jnp.isfinite(collective).all(),
    )


_fit = jax.jit(solve_regression, static_argnums=3)


def _individual_regressions(
    X: Array, y: Array, group: Array, n_groups: int, weight: Array
) -> _Groups:
    width, weighted = X.shape[1], X * weight[:, None]
    gram = sum_by(weighted[:, :, None] * X[:, None, :], group, n_groups)
    moments = sum_by(weighted * y[:, None], group, n_groups)
    periods = sum_by((weight != 0).astype(y.dtype), group, n_groups)
    values = in_turns(jnp.linalg.eigvalsh, gram)
    exists = (periods >= width) & (values[:, 0] > jnp.finfo(y.dtype).eps ** 0.75 * values[:, -1])

    solvable = jnp.where(exists[:, None, None], gram, jnp.eye(width, dtype=y.dtype))
    individual = (linalg.general_inverse(solvable) @ moments[..., None])[..., 0] * exists[:, None]
    residual = y - jnp.sum(X * take(individual, group), axis=1)
    freedom = jnp.where(exists, periods - width, 0)
    variances = share(sum_by(weight * residual**2, group, n_groups), freedom)
    within = variances.sum() / jnp.sum(freedom > 0, dtype=y.dtype)
    return _Groups(gram, moments, individual, exists, within)


def _shrink(between: Array, groups: _Groups) -> tuple[Array, Array, Array, Array]:
    """The collective and its covariance, each group's Z·(X′WX)⁻¹, and its move from the collective.

    The collective is the generalised least squares estimate, which equals (ΣZ)⁻¹ΣZb and still
    exists when `between` is singular.
    """
    eye = jnp.eye(len(between), dtype=between.dtype)
    damping = linalg.general_inverse(groups.within * eye + groups.gram @ between)
    cov = linalg.general_inverse(jnp.sum(damping @ groups.gram, axis=0))
    collective = cov @ jnp.einsum("gij,gj->i", damping, groups.moments)
    gain = between @ damping
    pull = jnp.einsum("gij,gj->gi", gain, groups.moments - groups.gram @ collective)
    return collective, cov, gain, pull


def _next_between(between: Array, groups: _Groups) -> Array:
    """ΣZ(b − β)(b − β)′ / (N − 1), made symmetric, over the groups with a regression b."""
    collective, _, _, pull = _shrink(between, groups)
    gap = jnp.where(groups.exists[:, None], groups.individual - collective, 0)
    spread = pull.T @ gap / (groups.exists.sum(dtype=gap.dtype) - 1)
    return (spread + spread.T) / 2


def _reflected(matrix: Array) -> Array:
    """Negative eigenvalues change sign. Cutting them to 0 would keep them there for good."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * jnp.abs(values) @ vectors.T
