"""The fixed point of a map on a few numbers, with implicit derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.solvers import linalg
from jaxcred.solvers.implicit import implicit


def fixed_point(
    update: Callable[[Array, Any], Array],
    start: Array,
    inputs: Any,
    size: Array,
    repair: Callable[[Array], Array] = jnp.abs,
    maxiter: int = 1000,
) -> tuple[Array, Array]:
    """Solve `x = update(x, inputs)`, and say whether that succeeded.

    Changes are judged against `size` plus x's own size. `repair` returns an iterate to the valid
    set, and must leave the solution alone. Each round extrapolates from two updates (Varadhan and
    Roland's SQUAREM), since moment iterations crawl when a variance is near 0.
    """
    start, still, size = jax.lax.stop_gradient((start, inputs, size))
    eps = jnp.finfo(start.dtype).eps

    def advance(state: Any) -> Any:
        x, _, reach, count = state

        def once(at: Array, _: None) -> tuple[Array, Array]:
            return (repair(update(at, still)),) * 2

        first, second = jax.lax.scan(once, x, length=2)[1]
        step, bend = first - x, second - 2 * first + x
        error = jnp.abs(step).max() / (size + jnp.abs(x).max())
        ratio = jnp.sqrt(jnp.sum(step**2) / jnp.sum(bend**2))
        # A long stride excites the fast modes, so every other round only lets them die down.
        stride = jnp.where((count % 2 == 1) & (ratio > 1), jnp.minimum(ratio, reach), 1)
        reach = jnp.where(stride == reach, 2 * reach, reach)
        return repair(x + 2 * stride * step + stride**2 * bend), error, reach, count + 1

    x, error, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > eps**0.8) & (state[3] < maxiter),
        advance,
        (start, jnp.array(jnp.inf, start.dtype), jnp.array(2, start.dtype), jnp.array(0)),
    )

    def solve(x: Array, inputs: Any, right: Array) -> Array:
        slope = jax.jacfwd(update)(x, inputs).reshape(x.size, x.size)
        matrix = jnp.eye(x.size, dtype=x.dtype) - slope
        return (linalg.general_inverse(matrix) @ right.ravel()).reshape(x.shape)

    return implicit(lambda x, inputs: update(x, inputs) - x, solve, x, inputs), ~(error > eps**0.5)
