"""Newton's method in every cluster at once, which also tells whether each maximum is finite."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy.linalg import trace
from jaxtyping import Array, Bool, Float

from jaxcred.engine import invert, only, times
from jaxcred.solvers.base import LoopSolver, OptStep
from jaxcred.solvers.newton import has_converged, improves

# How many trial points with a singular information a cluster may visit.
_STRIKES = 8
_LEAP = 8  # Newton steps at once


class Likelihoods(NamedTuple):
    """Each cluster's log-likelihood at one point."""

    value: Float[Array, " N"]
    gradient: Float[Array, "N p"]
    curvature: Float[Array, "N p p"]
    concave: Bool[Array, " N"] | bool = True  # if not, `curvature` is a definite stand-in


class Maxima(NamedTuple):
    beta: Float[Array, "N p"]  # zero where there is none
    exists: Bool[Array, " N"]


class ClusterState(NamedTuple):
    iter_num: Array
    active: Array
    found: Array
    value: Array
    pivots: Array
    direction: Array
    error: Array  # the Newton decrement
    floor: Array  # a decrement below which the likelihood has levelled off
    size: Array  # the information at the start
    length: Array
    strikes: Array

    @property
    def done(self) -> Array:
        return ~self.active.any()


@dataclass(eq=False)
class ClusterNewton(LoopSolver):
    """Maximise the likelihoods of the `wanted` clusters, whose designs are whitened.

    A small step does not prove a maximum, since the likelihood also levels off on the way to
    infinity. But there each step takes a fixed share of the information in some direction,
    while at a maximum the information stands still. The pivots show which it is.
    """

    evaluate: Callable[[Array], Likelihoods]
    wanted: Bool[Array, " N"]
    maxiter: int = 100

    def solve(self, start: Float[Array, "N p"]) -> Maxima:
        beta, state = self.run(start)
        return Maxima(only(state.found, beta + state.direction), state.found)

    def init_state(self, beta: Array) -> ClusterState:
        # Made from `beta`, so that under `shard_map` they vary over the same axes.
        zeros, zero = jnp.zeros_like(beta), jnp.zeros_like(beta[:, 0])
        first, active, found = jnp.zeros((), jnp.int32), self.wanted & (zero == 0), zero != 0
        return ClusterState(
            first, active, found, zero - jnp.inf, zeros, zeros, zero, zero, zero, zero + 1, zero
        )

    def update(self, beta: Array, old: ClusterState) -> OptStep:
        eps, width = jnp.finfo(beta.dtype).eps, beta.shape[1]
        step = old.length[:, None] * old.direction
        new = self.evaluate(beta + step)
        inverse, pivots = invert(new.curvature)
        direction = times(inverse, new.gradient)
        error = jnp.sum(direction * new.gradient, axis=1)
        first = old.iter_num == 0
        size = jnp.where(first, trace(new.curvature), old.size)
        # Where the information has all but gone, a score of zero is only rounding.
        condition = jnp.maximum(size, trace(new.curvature)) * trace(inverse) / width
        regular = (condition > 0) & (condition < eps**-0.75) & jnp.isfinite(new.value + error)

        ratio = pivots / old.pivots
        still = jnp.all(jnp.abs(ratio - 1) < eps**0.25, axis=1) & (old.length == 1)
        found = old.active & regular & new.concave & still & has_converged(old.error)
        slope = jnp.sum(new.gradient * step, axis=1)
        better = improves(old.value, new.value, old.length * old.error, slope)
        accept = found | (old.active & regular & better)

        floor = jnp.where(first, eps**0.5 * jnp.minimum(error, 1), old.floor)
        fading = accept & (ratio.prod(axis=1) < 0.7)
        runs_off = fading & (jnp.maximum(error, old.error) < floor)
        # Every cluster waits for the slowest, so one that seems to run off is hurried along.
        steady = fading & (old.length == 1) & (error < 1)
        steady &= error > jnp.maximum(0.3 * old.error, floor)
        far_off = ~(new.value > old.value - 100 * old.length * old.error)
        shorter = jnp.minimum(old.length * jnp.where(far_off, 0.1, 0.4), 1)
        leap = jnp.minimum(1 + jnp.log(error / floor), _LEAP)  # no further than just past `floor`
        length = jnp.where(steady, leap, jnp.where(accept, 1, shorter))
        strikes = old.strikes + (better & ~regular)
        stuck = (first & ~accept) | (strikes >= _STRIKES) | (length < eps)

        beta, value, pivots, direction, error = jax.tree.map(
            lambda a, b: jnp.where(jnp.expand_dims(accept, range(1, a.ndim)), a, b),
            (beta + step, new.value, pivots, direction, error),
            (beta, old.value, old.pivots, old.direction, old.error),
        )
        active = old.active & ~(found | runs_off | stuck)
        status = (old.iter_num + 1, active, old.found | found)
        return OptStep(
            beta,
            ClusterState(*status, value, pivots, direction, error, floor, size, length, strikes),
        )
