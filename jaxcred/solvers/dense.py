"""A large positive definite matrix, factored once for its solves, determinant and derivatives.

Autodiff through a Cholesky factorisation costs several times the factorisation. These rules need
one inverse, and hold to any order. Only the matrix's lower triangle is read.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.solvers import lapack
from jaxcred.solvers.derivative_rules import with_derivative
from jaxcred.solvers.drivers import on_host, stop_gradient
from jaxcred.solvers.linalg import Matrix, cholesky, lower_inverse, solve_factored

_LEAF = 300


class DenseFactor(NamedTuple):
    lower: Matrix
    root: Matrix

    @classmethod
    def of(cls, lower: Matrix) -> "DenseFactor":
        return cls(lower, cholesky(stop_gradient(lower)))

    def logdet(self) -> Array:
        return lapack.logdet(self.root) if on_host(*self) else _logdet(*self)

    def inverse(self) -> Matrix:
        return lapack.inverse(self.root) if on_host(*self) else _inverse(*self)

    def solve(self, right: Array, linear: bool) -> Array:
        """A tangent must go through linear operations alone, which `linear` asks for."""
        if on_host(*self, right):
            return solve_factored(self.root, right)
        return _inverse(*self) @ right if linear else _solve(*self, right)


def _symmetric(lower: Matrix) -> Matrix:
    return jnp.tril(lower) + jnp.tril(lower, -1).T


def _triangular_inverse(root: Matrix) -> Matrix:
    """A lower triangle's inverse, by halves, which skips the zeros that a solve works through."""
    if len(root) <= _LEAF:
        return lower_inverse(root)
    half = len(root) // 2
    top, bottom = _triangular_inverse(root[:half, :half]), _triangular_inverse(root[half:, half:])
    corner = -bottom @ (root[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])


def _triangular_gram(lower: Matrix) -> Matrix:
    """L′L for a lower triangle L, by halves, which skips the products of its zeros."""
    if len(lower) <= _LEAF:
        return lower.T @ lower
    half = len(lower) // 2
    corner, bottom = lower[half:, :half], lower[half:, half:]
    top, side = _triangular_gram(lower[:half, :half]) + corner.T @ corner, bottom.T @ corner
    return jnp.block([[top, side.T], [side, _triangular_gram(bottom)]])


def _inverse(lower: Matrix, root: Matrix) -> Matrix:
    inverse = _triangular_gram(_triangular_inverse(root))
    return with_derivative(inverse, lambda a, _, changes: -a @ _symmetric(changes[0]) @ a, lower)


def _logdet(lower: Matrix, root: Matrix) -> Array:
    def tangent(value: Array, factor: tuple, changes: list) -> Array:
        if changes[0] is None:
            return jnp.zeros_like(value)
        inverse = _inverse(*factor)
        return jnp.sum((jnp.tril(inverse) + jnp.tril(inverse, -1)) * changes[0])

    return with_derivative(2 * jnp.log(jnp.diagonal(root)).sum(), tangent, (lower, root))


def _solve(lower: Matrix, root: Matrix, right: Array) -> Array:
    def tangent(solution: Array, inputs: tuple, changes: list) -> Array:
        change = jnp.zeros_like(solution) if changes[2] is None else changes[2]
        if changes[0] is not None:
            change -= _symmetric(changes[0]) @ solution
        return _inverse(*inputs[:2]) @ change

    return with_derivative(solve_factored(root, right), tangent, (lower, root, right))
