"""Algebra on stacks of small matrices, one for each level."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.solvers.linalg import cholesky, lower_inverse

Stack = Float[Array, "levels a b"]


class Factored(NamedTuple):
    """H, the curvature of h in the effects.

    `solve(right, linear)` takes and gives one (levels, q, columns) stack for each term. Pass
    `linear=True` inside a derivative rule, where `right` is a tangent.
    """

    logdet: Float[Array, ""]
    solve: Callable[[Sequence[Stack], bool], list[Stack]]


def times(left: Stack, right: Stack) -> Stack:
    """Matrix products. XLA's batched product is slow on tiny matrices, and does not fuse."""
    inner = left.shape[-1]
    if inner > 4:
        return left @ right
    products = (left[..., :, k, None] * right[..., None, k, :] for k in range(1, inner))
    return sum(products, left[..., :, 0, None] * right[..., None, 0, :])


def outer(left: Array, right: Array) -> Stack:
    return left[..., :, None] * right[..., None, :]


def inverse_root(blocks: Stack) -> tuple[Stack, Float[Array, " levels"]]:
    """L⁻¹ for each block LL′, and its log-determinant. NaN unless it is positive definite."""
    if blocks.shape[-1] == 1:
        return 1 / jnp.sqrt(blocks), jnp.log(blocks[:, 0, 0])
    if blocks.shape[-1] == 2:  # by hand, which fuses, where LAPACK takes one block at a time
        first = 1 / jnp.sqrt(blocks[:, 0, 0])
        below = (blocks[:, 1, 0] + blocks[:, 0, 1]) / 2 * first
        second = 1 / jnp.sqrt(blocks[:, 1, 1] - below**2)
        whiten = jnp.stack([first, 0 * first, -below * first * second, second], axis=1)
        return whiten.reshape(-1, 2, 2), -2 * jnp.log(first * second)
    root = cholesky(blocks)
    return lower_inverse(root), 2 * jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
