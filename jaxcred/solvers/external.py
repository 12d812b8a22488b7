"""Run a jaxopt solver class or an optax optimiser in place of Newton's method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.solvers.linalg import damped_cholesky, lower_inverse

MAX_STEPS = 20_000


def maximise_with(
    solver: Any, objective: Callable[[Array], Array], start: Array, curvature: Array, size: Array
) -> Array:
    """Maximise `objective`, a sum over `size` observations, with the user's solver.

    The solver sees a mean loss in coordinates whose curvature starts as the identity, so that
    its usual step sizes suit any data.
    """
    whiten = lower_inverse(damped_cholesky(curvature / size)[0])
    tol = jnp.finfo(start.dtype).eps ** 0.45 / jnp.sqrt(size)

    def params(moved: Array) -> Array:
        return start + whiten.T @ moved

    def loss(moved: Array) -> Array:
        return -objective(params(moved)) / size

    origin = jnp.zeros_like(start)
    if hasattr(solver, "init") and hasattr(solver, "update"):
        return params(_run_optax(solver, loss, origin, tol))
    if not callable(solver):
        raise TypeError(f"solver must be a jaxopt solver class or an optax optimiser: {solver!r}")
    made = solver(fun=loss, maxiter=1000, tol=tol, implicit_diff=False, unroll=False)
    return params(made.run(origin).params)


def _run_optax(optimiser: Any, loss: Callable[[Array], Array], start: Array, tol: Array) -> Array:
    """The point with the least gradient: a fixed learning rate need not end at its best."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry: tuple) -> tuple:
        count, point, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(point)
        norm = jnp.linalg.norm(gradient)
        move, state = optimiser.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        best = jnp.where(norm < least, point, best)
        return count + 1, optax.apply_updates(point, move), state, best, jnp.fmin(norm, least)

    first = (0, start, optimiser.init(start), start, jnp.array(jnp.inf, start.dtype))
    return jax.lax.while_loop(lambda c: (c[0] < MAX_STEPS) & (c[4] > tol), step, first)[3]
