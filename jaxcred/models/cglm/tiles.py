"""Every cluster's design in one array, whatever the clusters' sizes."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcred.engine import only, sum_by, take

Cells = Float[Array, "tiles rows"]
# Up to this width, the products of each row's pairs of columns are worth their memory.
_PAIRED = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tiles:
    """Tiles of equally many rows, each of which belongs to one of `count` clusters.

    A large cluster has many tiles, so a small one is padded only to the end of its own.
    Without `owner`, tile i is cluster i. A single tile then stands for a design, weights and
    offset that all clusters share.
    """

    X: Float[Array, "tiles rows p"]
    owner: Int[Array, " tiles"] | None
    count: int = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return self.X.shape[-1]

    @property
    def shared(self) -> bool:
        return self.owner is None and len(self.X) < self.count

    def spread(self, by_cluster: Array) -> Array:
        return by_cluster if self.owner is None else take(by_cluster, self.owner)

    def total(self, by_tile: Array) -> Array:
        return by_tile if self.owner is None else sum_by(by_tile, self.owner, self.count)

    def sum(self, values: Cells) -> Float[Array, " N"]:
        return self.total(values.sum(axis=1))

    def dot(self, beta: Float[Array, "N p"]) -> Cells:
        """Each row's Xβ, at its own cluster's β."""
        return self.dot_tiles(self.spread(beta))

    def dot_tiles(self, beta: Float[Array, "#tiles p"]) -> Cells:
        if self.width > _PAIRED:
            return jnp.sum(self.X * beta[:, None], axis=-1)
        terms = [self.X[..., k] * beta[:, k, None] for k in range(self.width)]
        return sum(terms[1:], terms[0])

    def transposed_dot(self, values: Cells) -> Float[Array, "N p"]:
        """Each cluster's X′v."""
        if self.shared:
            return values @ self.X[0]
        return self.total(jnp.einsum("tj,tjp->tp", values, self.X))

    def gram(self, weight: Cells) -> Float[Array, "N p p"]:
        """Each cluster's X′WX."""
        if self.width > _PAIRED:
            return self.total((self.X * weight[..., None]).mT @ self.X)
        pairs = (self.X[..., :, None] * self.X[..., None, :]).reshape(*self.X.shape[:2], -1)
        return replace(self, X=pairs).transposed_dot(weight).reshape(-1, self.width, self.width)


class Whitened(NamedTuple):
    tiles: Tiles  # X·basis, whose columns are orthonormal within each cluster
    basis: Float[Array, "#N p p"]
    identified: Bool[Array, " N"]  # the cluster's design has full rank


def whiten_each(tiles: Tiles, live: Bool[Array, "#tiles rows"]) -> Whitened:
    """Modified Gram-Schmidt in each cluster, which unlike QR needs only sums over its tiles.

    The basis is a constant to autodiff: a fit does not depend on it.
    """
    distinct = replace(tiles, count=1) if tiles.shared else tiles
    X = jax.lax.stop_gradient(only(live, distinct.X))
    order = jnp.arange(distinct.width)
    squares = distinct.total(jnp.sum(X**2, axis=1))
    floor = jnp.finfo(X.dtype).eps ** 1.5 * squares

    def remove(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        columns, basis = carry
        column = columns[..., k]
        overlap = replace(distinct, X=columns).transposed_dot(column)
        left = jnp.where(overlap[:, k] > floor[:, k], overlap[:, k], jnp.inf)
        share = (order > k) * overlap / left[:, None]
        columns -= column[..., None] * distinct.spread(share)[:, None]
        return (columns, basis - basis[..., k, None] * share[:, None]), left

    identity = jnp.eye(distinct.width, dtype=X.dtype) + jnp.zeros_like(squares)[:, None]
    (_, basis), left = jax.lax.scan(remove, (X, identity), order)
    identified = jnp.isfinite(left).all(axis=0)
    basis = only(identified, basis * jax.lax.rsqrt(left.T)[:, None])
    whitened = replace(tiles, X=distinct.X @ distinct.spread(basis))
    return Whitened(whitened, basis, jnp.broadcast_to(identified, tiles.count))
