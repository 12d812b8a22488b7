"""Algebra on stacks of small matrices, one for each level or cluster. One may stand for all."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcred.engine.group_sums import sum_by, take
from jaxcred.solvers import linalg
from jaxcred.solvers.derivative_rules import with_derivative
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.linalg import cholesky, lower_inverse

Stack = Float[Array, "*levels a b"]
Blocks = dict[tuple[int, int], Stack]  # of a symmetric matrix, by pairs of terms a ≤ b
# Up to this width, arithmetic on whole stacks beats one library call for each matrix.
NARROW = 4


def product(left: Stack, right: Stack) -> Stack:
    """Matrix products. A batched product is slow on tiny matrices, and in XLA does not fuse."""
    inner = left.shape[-1]
    if inner == 1:
        return left * right
    if left.ndim == right.ndim == 3 and len(right) == 1:
        flat = left.reshape(left.shape[0] * left.shape[1], inner)
        return linalg.product(flat, right[0]).reshape(*left.shape[:2], right.shape[2])
    if left.ndim == right.ndim == 3 and len(left) == 1:
        return product(right.mT, left.mT).mT
    if inner > NARROW or on_host(left, right):
        return left @ right
    products = (left[..., :, k, None] * right[..., None, k, :] for k in range(1, inner))
    return sum(products, left[..., :, 0, None] * right[..., None, 0, :])


def times(matrices: Stack, vectors: Float[Array, "*N p"]) -> Float[Array, "*N p"]:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def sandwich(bread: Stack, meat: Stack) -> Stack:
    return product(product(bread, meat), bread.mT)


def only(mask: Bool[Array, "*N"], values: Array) -> Array:
    """`values`, with zeros for the clusters outside `mask`."""
    return jnp.where(jnp.expand_dims(mask, range(mask.ndim, values.ndim)), values, 0)


def spread(values: Array, codes: Array | None) -> Array:
    """Each code's entry. Without codes, the values themselves."""
    return values if codes is None else take(values, codes)


def joined(left: Stack, right: Stack, codes: Array | None = None, count: int = 1) -> Stack:
    """Σ left′·right for each code, or over the whole stack."""
    if codes is not None:
        return sum_by(product(left.mT, right), codes, count)
    rows = left.shape[0] * left.shape[1]
    return linalg.product(left.reshape(rows, left.shape[2]).T, right.reshape(rows, right.shape[2]))[
        None
    ]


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


def invert(matrices: Stack) -> tuple[Stack, Float[Array, "*N p"]]:
    """The inverses and the pivots. Both are zero unless the matrix is positive definite."""
    constant = jax.lax.stop_gradient(matrices)
    if matrices.shape[-1] <= NARROW:
        inverse, pivots = _sweep(constant)
    else:
        factor = cholesky(constant)
        whiten = lower_inverse(factor)
        inverse = whiten.mT @ whiten
        pivots = jnp.diagonal(factor, axis1=-2, axis2=-1) ** 2
    definite = jnp.all((pivots > 0) & (pivots < jnp.inf), axis=-1)
    inverse = only(definite, inverse)
    inverse = with_derivative(inverse, lambda a, _, changes: -sandwich(a, changes[0]), matrices)
    return inverse, only(definite, pivots)


def _sweep(matrices: Stack) -> tuple[Stack, Array]:
    """Goodnight's sweep of every pivot, written out entry by entry."""
    axis = range(matrices.shape[-1])
    lower = {(i, j): matrices[..., i, j] for i in axis for j in axis if j <= i}
    pivots = []
    for k in axis:
        column = [lower[max(i, k), min(i, k)] for i in axis]
        pivots.append(column[k])
        scaled = [entry / column[k] for entry in column]
        lower = {(i, j): entry - scaled[i] * column[j] for (i, j), entry in lower.items()}
        lower |= {(max(i, k), min(i, k)): scaled[i] for i in axis} | {(k, k): -1 / column[k]}
    entries = [-lower[max(i, j), min(i, j)] for i in axis for j in axis]
    return jnp.stack(entries, -1).reshape(matrices.shape), jnp.stack(pivots, -1)
