"""Algebra on one dense symmetric positive definite matrix."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

Matrix = Float[Array, "p p"]


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor; NaN unless the matrix is positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve(matrix: Matrix, right: Array) -> Array:
    return cho_solve((cholesky(matrix), True), right)


def inverse(matrix: Matrix) -> Matrix:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def damped_cholesky(matrix: Matrix) -> tuple[Matrix, Array]:
    """Factor `matrix + damping·|diagonal|` with the least damping that works (Marquardt).

    Returns the factor and the damping. Not differentiable.
    """
    precision = jnp.finfo(matrix.dtype)
    size = jnp.abs(jnp.diagonal(matrix))
    ridge = jnp.diag(jnp.where(size > precision.tiny, size, 1))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = state[2]
        following = jnp.maximum(damping * jnp.where(damping < 1e-3, 100, 4), 100 * precision.eps)
        return cholesky(matrix + damping * ridge), damping, following

    zero = jnp.zeros((), matrix.dtype)
    factor, damping, _ = jax.lax.while_loop(
        lambda state: ~jnp.isfinite(jnp.trace(state[0])) & (state[2] < 1e8),
        attempt,
        (jnp.full_like(matrix, jnp.nan), zero, zero),
    )
    return factor, damping
