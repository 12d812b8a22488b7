"""Jewell's hierarchy. With one level it is Bühlmann-Straub, and with equal weights Bühlmann.

Experience is pooled from the innermost level outwards, and premiums are handed back inwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxcred.engine import sum_by, take
from jaxcred.models.linear.experience import Experience, checked_rows, share, summarise
from jaxcred.solvers.drivers import Array, namespace
from jaxcred.solvers.fixed_point import fixed_point

JEWELL_METHODS = ("buhlmann_gisler", "ohlsson", "iterative")
STRAUB_METHODS = {"unbiased": "ohlsson", "iterative": "iterative"}


class Level(NamedTuple):
    """The nodes of one level. `premium = z·observed + (1 − z)·prior`."""

    weight: Float[Array, " nodes"]  # above the innermost level, the sum of the children's z
    observed: Float[Array, " nodes"]
    prior: Float[Array, " nodes"]  # the parent's premium
    premium: Float[Array, " nodes"]
    z: Float[Array, " nodes"]
    mse: Float[Array, " nodes"]  # allows for the estimated collective, not the variances


class JewellFit(NamedTuple):
    """The levels are in order, outermost first."""

    collective: Float[Array, ""]
    between: Float[Array, " levels"]
    within: Float[Array, ""]
    levels: tuple[Level, ...]
    unbiased: Float[Array, " levels"]  # the pooled estimate of `between`, which can be negative
    converged: Bool[Array, ""]


class BuhlmannStraubFit(NamedTuple):
    collective: Float[Array, ""]
    between: Float[Array, ""]
    within: Float[Array, ""]
    weight: Float[Array, " groups"]
    observed: Float[Array, " groups"]
    premium: Float[Array, " groups"]
    z: Float[Array, " groups"]
    mse: Float[Array, " groups"]
    unbiased: Float[Array, ""]
    converged: Bool[Array, ""]


class _Siblings(NamedTuple):
    """A level's nodes. Each mean has variance `noise / weight` about its own true value."""

    weight: Float[Array, " nodes"]
    mean: Float[Array, " nodes"]
    noise: Float[Array, ""]
    parent: Int[Array, " nodes"]


def fit_buhlmann_straub(
    ratio: ArrayLike,
    group: ArrayLike,
    n_groups: int,
    *,
    weights: ArrayLike | None = None,
    method: str = "unbiased",
) -> BuhlmannStraubFit:
    """Bühlmann-Straub credibility on arrays: premiums between groups' means and the collective.

    It assumes no distribution. The fit is NaN without two groups, or without a group that has two
    periods.

    Parameters
    ----------
    ratio : array of shape (n,)
        Each row's observation for one unit of weight, such as a year's claims over its exposure.
    group : integer array of shape (n,)
        Each row's group, as a code from 0 to `n_groups` − 1.
    n_groups : int
        The number of groups. It must be static under `jit`.
    weights : array of shape (n,), optional
        Each row's weight, such as its exposure. By default 1. A row of weight 0 counts for nothing,
        and a negative weight makes the fit NaN.
    method : {"unbiased", "iterative"}, default "unbiased"
        The estimator of the variance between groups: the unbiased one cut off at 0, or Bichsel and
        Straub's.

    Returns
    -------
    BuhlmannStraubFit
        A named tuple of arrays:

        - `collective`: the mean towards which the groups move.
        - `between`, `within`: the variances between groups, and within one for a unit of weight.
        - `weight`, `observed`: each group's total weight and weighted mean.
        - `z`, `premium`: each group's factor, and z·observed + (1 − z)·collective.
        - `mse`: each premium's mean squared error, taking the variances as known.
        - `unbiased`: the unbiased estimate of `between`, which can be negative.
        - `converged`: whether the estimates exist, and any iteration settled.

    Examples
    --------
    >>> from jaxcred import models
    >>> ratio, group = np.array([1.0, 3.0, 5.0, 7.0]), np.array([0, 0, 1, 1])
    >>> fit = models.fit_buhlmann_straub(ratio, group, n_groups=2)
    >>> [round(value, 2) for value in fit.premium.tolist()]
    [2.25, 5.75]
    """
    if method not in STRAUB_METHODS:
        raise ValueError(f"Unknown method {method!r}: choose from {', '.join(STRAUB_METHODS)}.")
    fit = fit_jewell(ratio, group, [n_groups], weights=weights, method=STRAUB_METHODS[method])
    weight, observed, _, premium, z, mse = fit.levels[0]
    structure = fit.collective, fit.between[0], fit.within
    return BuhlmannStraubFit(
        *structure, weight, observed, premium, z, mse, fit.unbiased[0], fit.converged
    )


def fit_jewell(
    ratio: ArrayLike,
    group: ArrayLike,
    sizes: Sequence[int],
    parents: Sequence[ArrayLike] = (),
    *,
    weights: ArrayLike | None = None,
    method: str = "buhlmann_gisler",
) -> JewellFit:
    """Jewell's hierarchical credibility on arrays, for groups that are nested in larger ones.

    Each node's premium moves from its parent's towards its observed mean.

    Parameters
    ----------
    ratio : array of shape (n,)
        Each row's observation for one unit of weight, such as a year's claims over its exposure.
    group : integer array of shape (n,)
        Each row's node in the innermost level, as a code from 0.
    sizes : sequence of int
        The number of nodes in each level, outermost first. They must be static under `jit`.
    parents : sequence of integer arrays, default ()
        `parents[k]` gives each node of level k + 1 its node in level k. One level needs none.
    weights : array of shape (n,), optional
        Each row's weight, such as its exposure. By default 1. A row of weight 0 counts for nothing,
        and a negative weight makes the fit NaN.
    method : {"buhlmann_gisler", "ohlsson", "iterative"}, default "buhlmann_gisler"
        The estimator of each level's variance: the mean of the parents' estimates, each cut off at
        0; one estimate, pooled over the parents; or the iterative one.

    Returns
    -------
    JewellFit
        A named tuple of arrays, with the outermost level first:

        - `collective`: the mean of the whole portfolio.
        - `between`, `within`: each level's variance, and a row's for one unit of weight.
        - `levels`: for each level, its nodes' `weight`, `observed`, `prior` (the parent's
          premium), `z`, `premium` and `mse`, which takes the variances as known. Above the
          innermost level, a node's weight is the sum of its children's z.
        - `unbiased`: the pooled estimates of `between`, which can be negative.
        - `converged`: whether the estimates exist, and any iteration settled.

    Examples
    --------
    >>> from jaxcred import models
    >>> ratio = np.array([1.0, 2.0, 3.0, 4.0, 7.0, 8.0, 10.0, 11.0])
    >>> group, sector = np.repeat(np.arange(4), 2), np.array([0, 0, 1, 1])
    >>> fit = models.fit_jewell(ratio, group, sizes=[2, 4], parents=[sector])
    >>> [round(value, 1) for value in fit.levels[-1].premium.tolist()]
    [1.6, 3.4, 7.6, 10.4]
    """
    if method not in JEWELL_METHODS:
        raise ValueError(f"Unknown method {method!r}: choose from {', '.join(JEWELL_METHODS)}.")
    codes = tuple(jnp.asarray(parent) for parent in parents)
    if [parent.shape for parent in codes] != [(size,) for size in sizes[1:]]:
        raise ValueError(
            "parents needs an array for each level but the first, of that level's size."
        )
    return _fit(jnp.asarray(ratio), jnp.asarray(group), weights, codes, tuple(sizes), method)


@partial(jax.jit, static_argnums=(4, 5))
def _fit(
    ratio: Array,
    group: Array,
    weights: ArrayLike | None,
    parents: tuple[Array, ...],
    sizes: tuple[int, ...],
    method: str,
) -> JewellFit:
    ratio, group, weight = checked_rows(ratio, group, sizes[-1], weights)
    for parent, size in zip(parents, sizes, strict=False):
        weight *= jnp.where(jnp.all((parent >= 0) & (parent < size)), 1, jnp.nan)
    parents = tuple(jnp.clip(p, 0, size - 1) for p, size in zip(parents, sizes, strict=False))
    return solve_hierarchy(summarise(ratio, group, sizes[-1], weight), parents, sizes, method)


def solve_hierarchy(
    experience: Experience,
    parents: tuple[Array, ...],
    sizes: tuple[int, ...],
    method: str,
    held: Sequence[float | None] = (),
    collective: float | None = None,
) -> JewellFit:
    """`held` gives any level's variance, outermost first. `collective` is the mean, if known."""
    xp, (weight, mean, noise) = namespace(*experience), experience
    known = held or [None] * len(sizes)
    parents = (xp.zeros(sizes[0], xp.int32), *parents)
    climbed, converged = [], xp.array(True)
    for parent, count, given in zip(parents[::-1], (1, *sizes)[-2::-1], known[::-1], strict=True):
        nodes = _Siblings(weight, mean, noise, parent)
        between, unbiased, settled = _between(nodes, count, method)
        between = between if given is None else xp.full_like(between, given)
        z = share(weight * between, weight * between + noise)
        climbed.append((nodes, z, between, unbiased))
        converged &= settled
        # Without a variance of its own, a level passes its weights up as they are.
        weight, mean = _pool(xp.where(between == 0, weight, z), nodes, count)
        noise = xp.where(between == 0, noise, between)

    if collective is not None:
        mean, noise = xp.full_like(mean, collective), 0
    premium, mse, levels = mean, noise / weight, []
    for nodes, z, between, _ in climbed[::-1]:
        prior = take(premium, nodes.parent)
        premium = prior + z * (nodes.mean - prior)
        mse = (1 - z) * between + (1 - z) ** 2 * take(mse, nodes.parent)
        levels.append(Level(nodes.weight, nodes.mean, prior, premium, z, mse))
    between, unbiased = xp.array([step[2:] for step in climbed[::-1]]).T
    converged &= xp.isfinite(mean[0])
    return JewellFit(mean[0], between, experience.within, tuple(levels), unbiased, converged)


def _by_parent(values: Array, nodes: _Siblings, count: int) -> Array:
    return values.sum(keepdims=True) if count == 1 else sum_by(values, nodes.parent, count)


def _pool(weight: Array, nodes: _Siblings, count: int) -> tuple[Array, Array]:
    """Each parent's weight and mean."""
    total = _by_parent(weight, nodes, count)
    return total, share(_by_parent(weight * nodes.mean, nodes, count), total)


def _between(nodes: _Siblings, count: int, method: str) -> tuple[Array, Array, Array]:
    """The variance among siblings, its pooled unbiased estimate, and whether it converged."""
    xp, (total, centre) = namespace(*nodes), _pool(nodes.weight, nodes, count)
    children = _by_parent((nodes.weight != 0).astype(total.dtype), nodes, count)
    freedom = xp.maximum(children - 1, 0)
    squares = _by_parent(
        nodes.weight * (nodes.mean - take(centre, nodes.parent)) ** 2, nodes, count
    )
    excess = xp.where(freedom > 0, squares, 0) - freedom * nodes.noise
    others = 1 - share(nodes.weight, take(total, nodes.parent))
    volume = _by_parent(nodes.weight * others, nodes, count)
    unbiased = excess.sum() / xp.where(freedom.sum() > 0, volume.sum(), xp.nan)

    if method == "buhlmann_gisler":
        each = xp.maximum(share(excess, volume), 0)
        average = each.sum() / xp.sum(children > 0, dtype=each.dtype)
        return xp.where(xp.isnan(unbiased), xp.nan, average), unbiased, xp.array(True)
    if method == "ohlsson":
        return xp.maximum(unbiased, 0), unbiased, xp.array(True)

    # The iteration has a positive solution just when the unbiased estimate is positive.
    exists = unbiased > 0
    start = jnp.where(exists, unbiased, 1)

    def update(between: Array, inputs: tuple[_Siblings, Array, Array]) -> Array:
        nodes, freedom, exists = inputs
        z = share(nodes.weight * between, nodes.weight * between + nodes.noise)
        gap = nodes.mean - take(_pool(z, nodes, count)[1], nodes.parent)
        return jnp.where(exists, z @ gap**2 / freedom, 1)

    between, converged = fixed_point(update, start, (nodes, freedom.sum(), exists), 0 * start)
    return jnp.where(exists, between, jnp.maximum(unbiased, 0)), unbiased, converged
