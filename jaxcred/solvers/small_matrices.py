"""Algebra on a stack of small symmetric matrices, one for each cluster."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.solvers.linalg import cholesky, lower_inverse

Stack = Float[Array, "*N p p"]
# Up to this width, arithmetic on whole stacks beats one library call for each matrix.
NARROW = 4


def times(matrices: Stack, vectors: Float[Array, "*N p"]) -> Float[Array, "*N p"]:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def product(left: Stack, right: Stack) -> Stack:
    if left.shape[-1] > NARROW:
        return left @ right
    terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def sandwich(bread: Stack, meat: Stack) -> Stack:
    return product(product(bread, meat), bread.mT)


def only(mask: Bool[Array, "*N"], values: Array) -> Array:
    """`values`, with zeros for the clusters outside `mask`."""
    return jnp.where(jnp.expand_dims(mask, range(mask.ndim, values.ndim)), values, 0)


@jax.custom_jvp
def invert(matrices: Stack) -> tuple[Stack, Float[Array, "*N p"]]:
    """The inverses and the pivots. Both are zero unless the matrix is positive definite."""
    width = matrices.shape[-1]
    if width <= NARROW:
        inverse, pivots = _sweep(matrices)
    else:
        factor = cholesky(matrices)
        whiten = lower_inverse(factor)
        inverse = whiten.mT @ whiten
        pivots = jnp.diagonal(factor, axis1=-2, axis2=-1) ** 2
    definite = jnp.all((pivots > 0) & (pivots < jnp.inf), axis=-1)
    inverse = only(definite, inverse)
    if width > NARROW:
        # Adds 0. Reverse mode through a scan drops custom rules, and a Hessian needs this slope.
        inverse -= sandwich(inverse, only(definite, matrices - jax.lax.stop_gradient(matrices)))
    return inverse, only(definite, pivots)


@invert.defjvp
def _invert_jvp(primals: tuple[Stack], tangents: tuple[Stack]) -> tuple[tuple, tuple]:
    inverse, pivots = invert(*primals)
    return (inverse, pivots), (-sandwich(inverse, tangents[0]), jnp.zeros_like(pivots))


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
