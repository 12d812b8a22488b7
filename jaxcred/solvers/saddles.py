"""A Newton step that climbs, even from a valley or a saddle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.solvers.linalg import Matrix, eigh, inverse

Vector = Float[Array, "*stack p"]


class Uphill(NamedTuple):
    gradient: Vector
    curvature: Matrix  # positive definite
    direction: Vector  # curvature⁻¹ · gradient


def uphill(gradient: Vector, curvature: Matrix) -> Uphill:
    """Newton's step where `curvature`, minus the Hessian, is definite. Not differentiable.

    Along an axis that bends upwards, the bend changes sign and the slope is raised to make a
    step of at least one width. So only a maximum has a small Newton decrement.
    """
    plain = Uphill(gradient, curvature, jnp.matvec(inverse(curvature), gradient))
    keep = jnp.isfinite(plain.direction).all(axis=-1) | ~jnp.isfinite(curvature).all(axis=(-2, -1))

    def mended() -> Uphill:
        def choose(old: Array, new: Array) -> Array:
            return jnp.where(jnp.expand_dims(keep, range(keep.ndim, old.ndim)), old, new)

        return jax.tree.map(choose, plain, _reflected(gradient, curvature))

    return jax.lax.cond(keep.all(), lambda: plain, mended)


def _reflected(gradient: Vector, curvature: Matrix) -> Uphill:
    precision = jnp.finfo(gradient.dtype)
    units = jnp.sqrt(jnp.abs(jnp.diagonal(curvature, axis1=-2, axis2=-1)))
    units = jnp.where(units > precision.tiny**0.25, units, 1)[..., None]
    bends, axes = eigh(curvature / units / units.mT)
    noise = precision.eps**0.6
    slopes, size = jnp.vecmat(gradient, axes / units), jnp.maximum(jnp.abs(bends), noise)
    raised = jnp.copysign(jnp.maximum(jnp.abs(slopes), jnp.sqrt(size)), slopes)
    slopes, back = jnp.where(bends < -noise, raised, slopes), axes * units
    direction = jnp.matvec(axes / units, slopes / size)
    return Uphill(jnp.matvec(back, slopes), back * size[..., None, :] @ back.mT, direction)
