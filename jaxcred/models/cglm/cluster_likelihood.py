"""The clusters' log-likelihoods (2.12), scores (2.13) and informations (2.14)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.engine import invert, only
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import BINOMIAL, GAMMA, NORMAL, POISSON, is_kind
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.cglm.steps import Likelihoods
from jaxcred.models.cglm.tiles import Cells, Tiles


class Clusters(NamedTuple):
    tiles: Tiles
    rows: Rows  # each column has the shape (tiles, rows)

    @property
    def flat_rows(self) -> Rows:
        return jax.tree.map(jnp.ravel, self.rows)

    def without(self, dropped: Bool[Array, " N"]) -> "Clusters":
        weight = only(~self.tiles.spread(dropped), self.rows.weight)
        return self._replace(rows=self.rows._replace(weight=weight))

    def predictor(self, family: Family, linear: Cells) -> Cells:
        """η from Xβ. A row that counts for nothing must not overflow."""
        eta = linear + self.rows.offset
        if family.link != LOG:
            return eta
        return jnp.where((self.rows.weight == 0) & (jnp.abs(eta) > 40), 0, eta)

    def each_row(self, function: Callable, family: Family, eta: Cells, extra: Extra) -> Cells:
        """A function of `likelihoods.rows`, in the shape of the tiles."""
        if is_canonical(family) and self.rows.exposure is None:
            return function(family, eta, self.rows, extra)
        return function(family, eta.ravel(), self.flat_rows, extra).reshape(eta.shape)


def is_canonical(family: Family) -> bool:
    """Whether the log-likelihood is known to be finite and concave for every η."""
    kernel = family.kernel
    has_kernel_link = kernel is not None and kernel.link == family.link
    return has_kernel_link and is_kind(family, POISSON, BINOMIAL, NORMAL, GAMMA)


def likelihoods(
    family: Family, beta: Float[Array, "N p"], clusters: Clusters, extra: Extra
) -> Likelihoods:
    """Each cluster's log-likelihood and gradient, with the observed information as curvature."""
    return _with_row_information(family, beta, clusters, extra)[0]


def definite_likelihoods(
    family: Family, beta: Float[Array, "N p"], clusters: Clusters, extra: Extra
) -> Likelihoods:
    """Each cluster's log-likelihood and gradient, with a curvature whose steps point uphill.

    Where the likelihood is not concave, the rows' absolute information replaces the observed one.
    """
    point, information = _with_row_information(family, beta, clusters, extra)
    if is_canonical(family):
        return point
    concave = invert(point.curvature)[1][:, 0] > 0
    stand_in = clusters.tiles.gram(jnp.abs(information))
    curvature = jnp.where(concave[:, None, None], point.curvature, stand_in)
    return point._replace(curvature=curvature, concave=concave)


def _with_row_information(
    family: Family, beta: Array, clusters: Clusters, extra: Extra
) -> tuple[Likelihoods, Cells]:
    tiles = clusters.tiles
    eta = clusters.predictor(family, tiles.dot(beta))
    value, score, information = (
        clusters.each_row(function, family, eta, extra)
        for function in (by_row.varying, by_row.score, by_row.observed_information)
    )
    point = Likelihoods(tiles.sum(value), tiles.transposed_dot(score), tiles.gram(information))
    return point, information
