"""Roots of functions of one variable, and maxima in a few, with implicit derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.solvers.base import LoopSolver, OptStep
from jaxcred.solvers.implicit import root_of
from jaxcred.solvers.newton import Evaluation, Newton, has_converged

Scalar = Float[Array, ""]
_EXPANSIONS = 30


class Bracket(NamedTuple):
    iter_num: Array
    done: Array
    ends: Float[Array, " 2"]  # infinite until found
    values: Float[Array, " 2"]
    moved: Array  # the end that the last trial replaced
    repeats: Array  # how many trials in a row did so


@dataclass(eq=False)
class Illinois(LoopSolver):
    """Find where a function falls through zero: step outwards, then close in by false position.

    The function may return ±∞ to say on which side the root lies, and NaN to give up.
    """

    function: Callable[[Scalar], Scalar]
    step: Scalar
    maxiter: int = 200

    def init_state(self, params: Scalar) -> Bracket:
        far, count = jnp.array([-jnp.inf, jnp.inf], params.dtype), jnp.zeros((), jnp.int32)
        return Bracket(count, jnp.array(False), far, -far, count - 1, count)

    def update(self, params: Scalar, state: Bracket) -> OptStep:
        value = self.function(params).astype(params.dtype)
        moved = (value < 0).astype(jnp.int32)
        repeats = jnp.where(moved == state.moved, state.repeats + 1, 0)
        replaced = (jnp.arange(2) == moved) | (value == 0) | jnp.isnan(value)
        ends = jnp.where(replaced, params, state.ends)
        values = jnp.where(replaced, value, state.values / jnp.where(repeats > 0, 2, 1))

        width = ends[1] - ends[0]
        tol = 2 * jnp.finfo(params.dtype).eps * (jnp.abs(params) + self.step)
        share = values[0] / (values[0] - values[1])
        share = jnp.where((share > 0) & (share < 1) & (repeats < 3), share, 0.5)
        inside = jnp.clip(ends[0] + share * width, ends[0] + tol, ends[1] - tol)
        outside = params + jnp.sign(value) * self.step * 3 ** state.iter_num.astype(params.dtype)
        done = jnp.where(jnp.isinf(width), state.iter_num >= _EXPANSIONS, ~(width > 2 * tol))
        trial = jnp.where(done, params, jnp.where(jnp.isinf(width), outside, inside))
        return OptStep(trial, Bracket(state.iter_num + 1, done, ends, values, moved, repeats))


def falling_root(function: Callable[[Scalar], Scalar], start: Scalar, step: ArrayLike) -> Scalar:
    """Where `function` falls through zero, sought from `start`; NaN if it does not."""
    length = jax.lax.stop_gradient(jnp.asarray(step, start.dtype))

    def solve(function: Callable, start: Scalar) -> Scalar:
        root, state = Illinois(function, length).run(start)
        return jnp.where(state.done & jnp.isfinite(state.values).all(), root, jnp.nan)

    return root_of(function, start, solve)


def local_maximum(objective: Callable[[Array], Scalar], start: Float[Array, " p"]) -> Array:
    """The maximum that Newton's method climbs to, or NaN. The objective should be of size 1."""

    def evaluate(point: Array, _: None) -> Evaluation:
        (value, gradient), push = jax.linearize(jax.value_and_grad(objective), point)
        hessian = jax.vmap(push)(jnp.eye(len(point), dtype=point.dtype))[1]
        return Evaluation(value, gradient, -hessian)

    def climb(start: Array) -> Array:
        point, state = Newton(evaluate).run(start)
        return jnp.where(has_converged(state.error), point + state.direction, jnp.nan)

    return at_maximum(objective, start, climb)


def at_maximum(objective: Callable[[Array], Scalar], start: Array, climb: Callable) -> Array:
    """`climb(start)`, differentiable as the point where the objective is level."""

    return root_of(jax.grad(objective), start, lambda _, x: climb(x))
