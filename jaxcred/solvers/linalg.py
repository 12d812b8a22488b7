"""Dense algebra on matrices, or stacks of them.

LAPACK runs through `in_turns`, so the derivative rules here use matrix products alone.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from jaxcred.solvers import lapack
from jaxcred.solvers.derivative_rules import with_derivative
from jaxcred.solvers.drivers import Array, branch, namespace, on_host, while_loop
from jaxcred.solvers.stacks import in_turns

Matrix = Float[Array, "*stack p p"]


@jax.jit
def _lower_root(matrix: Array) -> Array:
    # A function of its own in the program: XLA, as in JAX 0.12, loses the attributes of a call to
    # LAPACK if the same function joins an empty slice to an array.
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, from the lower triangle; NaN unless the matrix is positive definite."""
    return lapack.cholesky(matrix) if on_host(matrix) else _cholesky(matrix)


def lower_inverse(lower: Matrix) -> Matrix:
    return lapack.lower_inverse(lower) if on_host(lower) else _lower_inverse(lower)


def _cholesky(matrix: Matrix) -> Matrix:
    def tangent(root: Matrix, _: Matrix, changes: list) -> Matrix:
        """dL = L·Φ(L⁻¹·dA·L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal."""
        whiten = lower_inverse(root)
        change = whiten @ ((changes[0] + changes[0].mT) / 2) @ whiten.mT
        return root @ (jnp.tril(change) + jnp.tril(change, -1)) / 2

    root = in_turns(_lower_root, matrix)
    return with_derivative(root, tangent, matrix)


def _lower_inverse(lower: Matrix) -> Matrix:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    inverse = in_turns(partial(solve_triangular, lower=True), lower, identity)
    return with_derivative(inverse, lambda a, _, changes: -a @ jnp.tril(changes[0]) @ a, lower)


def general_inverse(matrix: Matrix) -> Matrix:
    """For a matrix that need not be symmetric or definite."""
    inverse = in_turns(jnp.linalg.inv, matrix)
    return with_derivative(inverse, lambda a, _, changes: -a @ changes[0] @ a, matrix)


def product(left: Matrix, right: Matrix) -> Matrix:
    """`left @ right`, which for large NumPy matrices skips their zeros."""
    return lapack.product(left, right) if is_large(left, right) else left @ right


def is_large(left: Matrix, right: Matrix) -> bool:
    return left.ndim == 2 and min(*left.shape, right.shape[1]) > 150 and on_host(left, right)


def inverse(matrix: Matrix) -> Matrix:
    """For a symmetric positive definite matrix, as are `solve` and `logdet`."""
    whiten = lower_inverse(cholesky(matrix))
    return whiten.mT @ whiten


def solve(matrix: Matrix, right: Array) -> Array:
    whiten = lower_inverse(cholesky(matrix))
    return whiten.mT @ (whiten @ right)


def logdet(matrix: Matrix) -> Array:
    xp = namespace(matrix)
    return 2 * xp.log(xp.diagonal(cholesky(matrix), axis1=-2, axis2=-1)).sum(axis=-1)


def solve_factored(root: Matrix, right: Array) -> Array:
    """(LL′)⁻¹ times a vector or a matrix. Not differentiable."""
    if on_host(root, right):
        return lapack.solve_factored(root, right)
    columns = right if right.ndim == 2 else right[:, None]
    return in_turns(lambda a, b: cho_solve((a, True), b), root, columns).reshape(right.shape)


def eigh(matrix: Matrix) -> tuple[Array, Matrix]:
    """A symmetric matrix's rising eigenvalues, and its eigenvectors. Not differentiable."""
    return np.linalg.eigh(matrix) if on_host(matrix) else in_turns(jnp.linalg.eigh, matrix)


def recolouring(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The lower triangle A that takes one covariance to another: A·before·A′ = after."""
    return np.linalg.solve(np.linalg.cholesky(before).T, np.linalg.cholesky(after).T).T


# A matrix is made definite by damping its diagonal, which costs little, or by reflecting its
# negative eigenvalues, which leaves its other directions as they were.


def damped_cholesky(matrix: Matrix) -> tuple[Matrix, Array]:
    """Factor `matrix + damping·|diagonal|` with the least damping that works (Marquardt).

    Returns the factor and the damping. Not differentiable.
    """
    xp, precision = namespace(matrix), np.finfo(matrix.dtype)
    if xp is np and np.isfinite((factor := cholesky(matrix)).trace()):  # as it mostly is
        return factor, np.zeros((), matrix.dtype)
    size = xp.abs(xp.diagonal(matrix))
    ridge = xp.diag(xp.where(size > precision.tiny, size, 1))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = state[2]
        following = xp.maximum(damping * xp.where(damping < 1e-3, 100, 4), 100 * precision.eps)
        return cholesky(matrix + damping * ridge), damping, following

    zero = xp.zeros((), matrix.dtype)
    factor, damping, _ = while_loop(
        lambda state: ~xp.isfinite(xp.trace(state[0])) & (state[2] < 1e8),
        attempt,
        (xp.full_like(matrix, xp.nan), zero, zero),
        on_host(matrix),
    )
    return factor, damping


def damped_solve(matrix: Matrix, right: Array) -> Array:
    """Solve by the matrix's `damped_cholesky`. Not differentiable."""
    return solve_factored(damped_cholesky(matrix)[0], right)


def damped_whitening(matrix: Matrix) -> Matrix:
    """L⁻¹, where L is the matrix's `damped_cholesky`. Not differentiable."""
    return lower_inverse(damped_cholesky(matrix)[0])


def semidefinite(curvature: Matrix) -> Matrix:
    """A curvature with any negative eigenvalue reflected, in the units of its diagonal."""
    xp, precision = namespace(curvature), np.finfo(curvature.dtype)
    sizes = xp.sqrt(abs(curvature.diagonal()))
    sizes = xp.where(sizes > 0, sizes, 1)
    scaled = curvature / sizes / sizes[:, None]

    def reflected() -> Matrix:
        values, axes = eigh(scaled)
        return (axes * abs(values)) @ axes.T * sizes * sizes[:, None]

    root = cholesky(scaled + float(precision.eps) ** 0.64 * xp.eye(len(sizes), dtype=sizes.dtype))
    is_wrong = ~xp.isfinite(root.trace()) & xp.isfinite(scaled).all()
    return branch(is_wrong, reflected, lambda: curvature)


def definite(matrix: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A curvature reflected in the units of the definite `floor`, and nowhere less than that."""
    root = np.linalg.cholesky(floor)
    inner = np.linalg.solve(root, np.linalg.solve(root, (matrix + matrix.T) / 2).T)
    values, vectors = eigh(np.nan_to_num(inner))
    return root @ (vectors * np.maximum(abs(values), 1)) @ (root @ vectors).T
