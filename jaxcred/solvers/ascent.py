"""The maximum of a function of a pytree, by a limited number of optax steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxcred.solvers.external import run_optax
from jaxcred.solvers.roots import at_maximum
from jaxcred.solvers.stacks import in_turns


def optax_maximum(objective: Callable[[Any], Array], start: Any, optimiser: Any, steps: int) -> Any:
    """The maximiser of an objective of size 1, or NaN if `steps` do not reach it.

    The optimiser, L-BFGS by default, sees coordinates in which the curvature starts as 1.
    """
    import optax

    optimiser = optimiser or optax.lbfgs(memory_size=20)
    flat, unravel = ravel_pytree(start)
    eps = jnp.finfo(flat.dtype).eps

    def height(point: Array) -> Array:
        return objective(unravel(point))

    def climb(origin: Array) -> Array:
        bends, axes = in_turns(jnp.linalg.eigh, jax.hessian(height)(origin))
        axes = axes / jnp.sqrt(jnp.abs(bends) + eps * jnp.abs(bends).max())

        def loss(moved: Array) -> Array:
            return -height(origin + axes @ moved)

        moved, norm = run_optax(optimiser, loss, jnp.zeros_like(origin), eps**0.42, steps)
        return jnp.where(norm < max(1e-3, eps**0.3), origin + axes @ moved, jnp.nan)

    return unravel(at_maximum(height, flat, climb))
