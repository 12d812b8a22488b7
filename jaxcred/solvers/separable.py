"""Many independent Newton ascents in one loop, each with its own step length."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxcred.solvers.base import LoopSolver, OptStep
from jaxcred.solvers.drivers import namespace, on_host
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
    tol: float | None = None  # of the decrement before the last step; by default, rounding

    def init_state(self, params: Any) -> SeparableState:
        leaves = jax.tree.leaves(params)
        xp = namespace(*leaves)
        never = xp.full(self.shape, xp.inf, leaves[0].dtype)
        still, count = jax.tree.map(xp.zeros_like, params), xp.zeros((), xp.int32)
        length = xp.ones_like(never)
        return SeparableState(count, xp.array(False), never, -never, still, length, count)

    def update(self, params: Any, state: SeparableState) -> OptStep:
        xp, eps = namespace(state.value), float(np.finfo(state.value.dtype).eps)
        trial = jax.tree.map(lambda x, d: x + _lead(state.length, d) * d, params, state.direction)
        value, gradient, direction = self.evaluate(trial)
        decrement = self._dot(gradient, direction)
        slope = self._dot(gradient, state.direction)
        accept = improves(state.value, value, state.error, slope) & xp.isfinite(decrement)

        found = (trial, value, direction, decrement)
        if not (on_host(accept) and accept.all()):
            before = (params, state.value, state.direction, state.error)
            found = jax.tree.map(lambda a, b: xp.where(_lead(accept, a), a, b), found, before)
        params, value, direction, error = found
        length = xp.where(accept, 1, state.length / 4)
        worst = xp.max(xp.where(xp.isfinite(error) & (length > eps**2), error, 0))
        polished = xp.where(worst < eps**0.5, state.polished + 1, 0)
        done = (worst < (self.tol or eps)) | (polished > 1)
        state = SeparableState(state.iter_num + 1, done, error, value, direction, length, polished)
        return OptStep(params, state)

    def solve(self, start: Any) -> Any:
        """The maximisers, with NaN for each problem that was not solved."""
        params, state = self.run(start)
        xp, solved = (
            namespace(state.error),
            has_converged(state.error) | (state.error < (self.tol or 0)),
        )
        return jax.tree.map(
            lambda x, d: xp.where(_lead(solved, x), x + d, xp.nan), params, state.direction
        )

    def _dot(self, left: Any, right: Any) -> Array:
        pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
        first, *others = ((a * b).reshape(*self.shape, -1).sum(-1) for a, b in pairs)
        return sum(others, first)


def _lead(each: Array, like: Array) -> Array:
    return each.reshape(each.shape + (1,) * (like.ndim - each.ndim))
