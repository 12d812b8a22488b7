"""The maximum of a function of a pytree, by a limited number of optax steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxcred.solvers.roots import at_maximum
from jaxcred.solvers.stacks import in_turns


def optax_maximum(objective: Callable[[Any], Array], start: Any, optimiser: Any, steps: int) -> Any:
    """The maximiser of an objective of size 1, or NaN if `steps` do not reach it.

    The optimiser, L-BFGS by default, sees coordinates in which the curvature starts as 1.
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser or optax.lbfgs(memory_size=20))
    flat, unravel = ravel_pytree(start)
    eps = jnp.finfo(flat.dtype).eps

    def height(point: Array) -> Array:
        return objective(unravel(point))

    def climb(origin: Array) -> Array:
        bends, axes = in_turns(jnp.linalg.eigh, jax.hessian(height)(origin))
        axes = axes / jnp.sqrt(jnp.abs(bends) + eps * jnp.abs(bends).max())

        def loss(moved: Array) -> Array:
            return -height(origin + axes @ moved)

        def step(carry: tuple) -> tuple:
            count, point, state, _, _ = carry
            value, gradient = jax.value_and_grad(loss)(point)
            move, state = optimiser.update(
                gradient, state, point, value=value, grad=gradient, value_fn=loss
            )
            return count + 1, point + move, state, point, jnp.linalg.norm(gradient)

        zero = jnp.zeros_like(origin)
        first = (0, zero, optimiser.init(zero), zero, jnp.array(jnp.inf, flat.dtype))
        *_, moved, norm = jax.lax.while_loop(
            lambda carry: (carry[0] < steps) & (carry[4] > eps**0.42), step, first
        )
        return jnp.where(norm < max(1e-3, eps**0.3), origin + axes @ moved, jnp.nan)

    return unravel(at_maximum(height, flat, climb))
