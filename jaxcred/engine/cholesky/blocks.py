"""Algebra on stacks of small matrices, one for each level. A stack of one stands for all."""

from jaxtyping import Float

from jaxcred.models.groups import sum_by, take
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.linalg import cholesky, lower_inverse, product

Stack = Float[Array, "levels a b"]
Blocks = dict[tuple[int, int], Stack]  # of a symmetric matrix, by pairs of terms a ≤ b


def times(left: Stack, right: Stack) -> Stack:
    """Matrix products. A batched product is slow on tiny matrices, and in XLA does not fuse."""
    inner = left.shape[-1]
    if inner == 1:
        return left * right
    if len(right) == 1:
        flat = left.reshape(left.shape[0] * left.shape[1], inner)
        return product(flat, right[0]).reshape(*left.shape[:2], right.shape[2])
    if len(left) == 1:
        return times(right.mT, left.mT).mT
    if inner > 4 or on_host(left, right):
        return left @ right
    products = (left[..., :, k, None] * right[..., None, k, :] for k in range(1, inner))
    return sum(products, left[..., :, 0, None] * right[..., None, 0, :])


def spread(values: Array, codes: Array | None) -> Array:
    return values if codes is None else take(values, codes)


def joined(left: Stack, right: Stack, codes: Array | None = None, count: int = 1) -> Stack:
    """Σ left′·right for each code, or over the whole stack."""
    if codes is not None:
        return sum_by(times(left.mT, right), codes, count)
    rows = left.shape[0] * left.shape[1]
    return product(left.reshape(rows, left.shape[2]).T, right.reshape(rows, right.shape[2]))[None]


def inverse_root(blocks: Stack) -> tuple[Stack, Float[Array, " levels"]]:
    """L⁻¹ for each block LL′, and its log-determinant. NaN unless it is positive definite."""
    xp = namespace(blocks)
    if blocks.shape[-1] == 1:
        return 1 / xp.sqrt(blocks), xp.log(blocks[:, 0, 0])
    if blocks.shape[-1] == 2:  # by hand, which fuses, where LAPACK takes one block at a time
        first = 1 / xp.sqrt(blocks[:, 0, 0])
        below = (blocks[:, 1, 0] + blocks[:, 0, 1]) / 2 * first
        second = 1 / xp.sqrt(blocks[:, 1, 1] - below**2)
        whiten = xp.stack([first, 0 * first, -below * first * second, second], axis=1)
        return whiten.reshape(-1, 2, 2), -2 * xp.log(first * second)
    root = cholesky(blocks)
    return lower_inverse(root), 2 * xp.log(xp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
