"""Many independent Newton ascents in one loop, each with its own step length."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.solvers.base import LoopSolver, OptStep
from jaxcred.solvers.newton import has_converged, improves


class SeparableState(NamedTuple):
    iter_num: Array
    done: Array
    error: Array  # each problem's Newton decrement
    value: Array
    direction: Any
    length: Array
    polished: Array


@dataclass(eq=False)
class SeparableNewton(LoopSolver):
    """Maximise by `evaluate(params) -> (value, gradient, Newton direction)`.

    `value` has the given `shape`, with one entry for each problem, and that shape leads every
    leaf of the parameters. The empty shape is one problem with structured algebra of its own.
    """

    evaluate: Callable[[Any], tuple[Array, Any, Any]]
    shape: tuple[int, ...] = ()
    maxiter: int = 200

    def init_state(self, params: Any) -> SeparableState:
        never = jnp.full(self.shape, jnp.inf, jax.tree.leaves(params)[0].dtype)
        still, count = jax.tree.map(jnp.zeros_like, params), jnp.zeros((), jnp.int32)
        length = jnp.ones_like(never)
        return SeparableState(count, jnp.array(False), never, -never, still, length, count)

    def update(self, params: Any, state: SeparableState) -> OptStep:
        eps = jnp.finfo(state.value.dtype).eps
        trial = jax.tree.map(lambda x, d: x + _lead(state.length, d) * d, params, state.direction)
        value, gradient, direction = self.evaluate(trial)
        decrement = self._dot(gradient, direction)
        slope = self._dot(gradient, state.direction)
        accept = improves(state.value, value, state.error, slope) & jnp.isfinite(decrement)

        params, value, direction, error = jax.tree.map(
            lambda new, old: jnp.where(_lead(accept, new), new, old),
            (trial, value, direction, decrement),
            (params, state.value, state.direction, state.error),
        )
        length = jnp.where(accept, 1, state.length / 4)
        worst = jnp.max(jnp.where(jnp.isfinite(error) & (length > eps**2), error, 0))
        polished = jnp.where(worst < eps**0.5, state.polished + 1, 0)
        done = (worst < eps) | (polished > 1)
        state = SeparableState(state.iter_num + 1, done, error, value, direction, length, polished)
        return OptStep(params, state)

    def solve(self, start: Any) -> Any:
        """The maximisers, with NaN for each problem that was not solved."""
        params, state = self.run(start)
        solved = has_converged(state.error)
        return jax.tree.map(
            lambda x, d: jnp.where(_lead(solved, x), x + d, jnp.nan), params, state.direction
        )

    def _dot(self, left: Any, right: Any) -> Array:
        products = jax.tree.map(lambda a, b: (a * b).reshape(*self.shape, -1).sum(-1), left, right)
        return jax.tree.reduce(jnp.add, products)


def _lead(each: Array, like: Array) -> Array:
    return each.reshape(each.shape + (1,) * (like.ndim - each.ndim))
