"""Positive semi-definite estimates of T, with derivatives that repeated eigenvalues allow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.linalg import Matrix, cholesky, eigh, lower_inverse


def positive_part(matrix: Matrix) -> Matrix:
    """The matrix with its negative eigenvalues set to zero: T* of section 5.

    Eigenvectors have no derivative where eigenvalues meet, but the result P has. It is a root of
    TP + PT − 2P², whose linearisation is singular only at the kink, where an eigenvalue is zero.
    """
    still = jax.lax.stop_gradient(matrix)
    values, vectors = eigh(still)
    clipped = jnp.where(values[0] >= 0, still, (vectors * jnp.maximum(values, 0)) @ vectors.T)
    return implicit(_equation, _solve, (clipped + clipped.T) / 2, matrix)


def shrunk_between(sample: Matrix, within: Matrix, count: Array) -> Matrix:
    """T from a shrinkage estimate of the estimates' covariance, the alternative in section 5.

    The sample covariance τ̂ of N estimates of p coefficients becomes (1 − ρ)·τ̂ + ρ·diag(τ̂), with
    ρ = (p + 1) / (N + p): as if p + 1 further clusters had shown no correlation. That is done for
    the coefficients of columns that are each made orthogonal to those before them, so the origin
    of a covariate does not matter. What is negative after taking `within` off is clipped on the
    scale of correlations, so its units do not either.
    """
    width = len(sample)
    errors = jnp.diagonal(within)
    ridge = jnp.where(errors > 0, width * jnp.finfo(within.dtype).eps * errors, 1)
    # within = U·U′ with U upper triangular, so U⁻¹ is Gram and Schmidt's change of coefficients.
    root = cholesky(jnp.flip(within + jnp.diag(ridge)))
    back, forth = jnp.flip(root), jnp.flip(lower_inverse(root))
    sample, within = forth @ sample @ forth.T, forth @ within @ forth.T

    share = (width + 1) / (count + width)
    shrunk = (1 - share) * sample + share * jnp.diag(jnp.diagonal(sample))
    variances = jnp.maximum(jnp.diagonal(sample), jnp.diagonal(within))
    spreads = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    units = jnp.outer(spreads, spreads)
    between = back @ (units * positive_part((shrunk - within) / units)) @ back.T
    return (between + between.T) / 2


def _equation(part: Matrix, matrix: Matrix) -> Matrix:
    return matrix @ part + part @ matrix - 2 * part @ part


def _solve(part: Matrix, matrix: Matrix, right: Matrix) -> Matrix:
    """Sylvester's equation |T|·Y + Y·|T| = right."""
    absolute = 2 * part - matrix
    values, vectors = eigh(matrix)
    sums = jnp.abs(values)[:, None] + jnp.abs(values)
    sums = jnp.where(sums > jnp.finfo(sums.dtype).eps * sums.max(), sums, jnp.inf)

    def in_eigenbasis(_: object, right: Array) -> Array:
        return vectors @ (vectors.T @ right @ vectors / sums) @ vectors.T

    return jax.lax.custom_linear_solve(
        lambda change: absolute @ change + change @ absolute, right, in_eigenbasis, symmetric=True
    )
