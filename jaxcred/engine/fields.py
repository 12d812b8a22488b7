"""Markov random fields: normal priors whose precision Q is sparse. Each level is one node.

    log p(u) = ½ log det Q − ½ u′Qu

`Conditionals` gives each node a regression on a few earlier ones: Q = Σᵢ rᵢrᵢ′, where rᵢ is the
last row of L⁻¹, and LL′ = K holds the correlations of the node's neighbours and itself. That is
exact for an autoregression, and Vecchia's (1988) approximation for a map. A `Graph` has its
Laplacian as Q, with effects that add up to zero in each component (Besag, York and Mollié, 1991).

Q's entries are kept as one vector: the diagonal, and then one for each link.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcred.engine.group_sums import sum_by, take
from jaxcred.engine.priors import SECOND_ORDER, AtModes, Prior, PriorDerivatives
from jaxcred.likelihoods.correlations import Correlation
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, rowwise

# Added to K's diagonal. It bounds Q, and so the rounding, where neighbours are all but equal.
_TRACE = 1e-7


class Conditionals(NamedTuple):
    """A node's members are its neighbours and then itself, which also fills any empty place.

    Nodes whose members lie alike share a pattern, and one K.
    """

    links: Int[Array, "2 links"]
    members: Int[Array, "m levels"]
    entries: Int[Array, "m m levels"]  # of Q, for each two members
    pattern: Int[Array, " levels"]
    nodes: Float[Array, " patterns"]  # how many have each
    distances: Float[Array, "patterns m m"]
    apart: Bool[Array, "patterns m m"]  # two different members, whose correlation counts
    # More for Q's diagonal, which turns draws from the prior into the posterior's errors.
    information: Float[Array, " levels"] = None


class Graph(NamedTuple):
    links: Int[Array, "2 links"]
    values: Float[Array, " entries"]
    component: Int[Array, " levels"]  # −1 for an island, which a huge precision holds at 0
    pins: Int[Array, " components"]  # one node of each
    log_normaliser: Float[Array, ""]
    variances: Float[Array, " levels"]  # the diagonal of Q's pseudo-inverse


Field = Conditionals | Graph


def centred(field: Field | None, u: Array) -> tuple[Array, Any]:
    """For a sampler, which may put u anywhere: the effects that count, and the rest's log-density.

    What a graph's constraints remove is given a standard normal law, and moves no row.
    """
    if not isinstance(field, Graph):
        return u, 0.0
    xp, code, count = namespace(u, field.component), field.component + 1, len(field.pins) + 1
    means = sum_by(u, code, count) / xp.maximum(sum_by(xp.ones_like(u), code, count), 1)
    removed = xp.where(code[:, None] > 0, take(means, code), u)
    islands = xp.where(code > 0, 0, xp.log(field.values[: len(u)])).sum()
    return u - removed, -((removed**2).sum() + islands) / 2


def conditionals(neighbours: np.ndarray, points: np.ndarray) -> Conditionals:
    """From each node's neighbours, with −1 for nobody, and its coordinates."""
    size, nodes = len(points), np.arange(len(points))
    members = np.vstack([np.where(neighbours.T < 0, nodes, neighbours.T), nodes])
    one, other = np.tril_indices(len(members), -1)
    low, high = np.minimum(members[one], members[other]), np.maximum(members[one], members[other])
    used = np.vstack([neighbours.T >= 0, np.ones(size, bool)])
    linked = used[one] & used[other]
    keys, link = np.unique((low * size + high)[linked], return_inverse=True)
    low[linked] = size + link
    entries = np.empty((len(members), *members.shape), np.intp)
    entries[one, other] = entries[other, one] = low
    entries[np.diag_indices(len(members))] = members

    offsets, pattern = points[members] - points, nodes
    if points.shape[1] == 1:  # a series has few different gaps
        gaps = offsets[0, :, 0] + 1j * offsets[-2, :, 0] if len(members) > 2 else offsets[0, :, 0]
        _, example, pattern = np.unique(gaps, return_index=True, return_inverse=True)
        offsets, used = offsets[:, example], used[:, example]
    squares = sum((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in offsets.T.copy())
    apart = used.T[:, :, None] & used.T[:, None, :] & ~np.eye(len(members), dtype=bool)
    links = np.array(np.divmod(keys, size))
    return Conditionals(
        links, members, entries, pattern, 1.0 * np.bincount(pattern), np.sqrt(squares), apart
    )


@rowwise
def _at_distances(correlation: Correlation, raw: Array, distances: Array) -> tuple[Array, Array]:
    """With the slopes in the correlation's one parameter, unless that is held."""

    def values(raw: Array) -> Array:
        named, origin = correlation.constrained(raw[None]), jnp.zeros(1, raw.dtype)
        return jax.vmap(lambda gap: correlation.function(gap[None], origin, **named))(distances)

    return jax.jvp(values, (raw,), (jnp.ones_like(raw),))


class FieldPrior(Prior):
    """A field's prior, at the parameters `raw` of its correlation.

    Its nodes are linked, so it gives its own derivatives, and one log-density for them all.
    """

    is_quadratic = True

    def __init__(self, field: Field, correlation: Correlation | None, raw: Array) -> None:
        self.field, self._moves = field, bool(correlation and correlation.parameters)
        if isinstance(field, Graph):
            self.size, self.values = len(field.component), field.values
            self._log_normaliser = field.log_normaliser
            return
        self.size, shape = len(field.pattern), field.distances.shape
        assert correlation is not None
        matrices, slopes = _at_distances(correlation, raw.sum(), field.distances.ravel())
        xp, trace = namespace(matrices), max(_TRACE, float(np.finfo(matrices.dtype).eps) ** 0.65)
        unit = (1 + trace) * np.eye(shape[1], dtype=matrices.dtype)
        root = linalg.cholesky(xp.where(field.apart, matrices.reshape(shape), unit))
        self._whiten = linalg.lower_inverse(root)
        self._slopes = xp.where(field.apart, slopes.reshape(shape), 0)
        self._rows = rows = take(self._whiten[:, -1], field.pattern).T.copy()
        products, count = (rows[:, None] * rows).ravel(), self.size + field.links.shape[1]
        summed = sum_by(products, field.entries.ravel(), count)
        more = 0 if field.information is None else field.information
        self.values = xp.concatenate([summed[: self.size] + more, summed[self.size :] / 2])
        self._log_normaliser = xp.log(rows[-1]).sum()

    def between_times(self, u: Array) -> Array:
        """Q·u, without Q's diagonal."""
        (one, other), between = self.field.links, self.values[self.size :]
        earlier = sum_by(between * take(u, other), one, self.size)
        return earlier + sum_by(between * take(u, one), other, self.size)

    def log_density(self, u: Array) -> Array:
        return self.derivatives(u).log_density

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        """The precision is Q's diagonal. The factor reads the rest from `values`."""
        u, diagonal = u[:, 0], self.values[: self.size]
        pull = diagonal * u + self.between_times(u)
        log_density = self._log_normaliser - u @ pull / 2
        return PriorDerivatives(log_density[None], -pull[:, None], diagonal[:, None])

    def parameter_slopes(self, at: AtModes) -> dict[str, Array]:
        """Of ½ log det Q − ½ tr(M·Q), where M = uu′ + S + au′ + ua′ and S is H⁻¹ at Q's entries.

        With P the inverse of the neighbours' part of K, dr = −P·dK·r − ½r·(r′dK·r). So each node
        adds g′dK·r, where g = PMr + ½(r′Mr − 1)·r.
        """
        if not self._moves or at.between_levels is None:
            return {}
        field, xp, u, adjoint = self.field, namespace(at.u, at.covariance), at.u[:, 0], at.adjoint
        inverse = xp.concatenate([at.covariance.ravel(), at.between_levels()])
        assert isinstance(field, Conditionals)
        (one, other), moved = field.links, u / 2 + (0 if adjoint is None else adjoint[:, 0])
        between = take(moved, one) * take(u, other) + take(u, one) * take(moved, other)
        moments = inverse + xp.concatenate([2 * moved * u, between])
        pulls, count = (
            xp.einsum("ijl,jl->il", take(moments, field.entries), self._rows),
            len(self._whiten),
        )
        pulls = sum_by(pulls.T, field.pattern, count)
        row, others = self._whiten[:, -1], self._whiten[:, :-1]
        g = xp.einsum("pij,pi->pj", others, xp.einsum("pij,pj->pi", others, pulls))
        g = g + (((row * pulls).sum(axis=1) - field.nodes) / 2)[:, None] * row
        return {"raw": (g * xp.einsum("pij,pj->pi", self._slopes, row)).sum()[None]}

    def continued(self, u: np.ndarray) -> np.ndarray:
        """`u` for the first nodes, and then the others' means given those."""
        if len(u) == self.size:
            return u
        assert isinstance(self.field, Conditionals)
        whole, rows = np.append(u, np.zeros(self.size - len(u))), self._rows[:, len(u) :]
        whole[len(u) :] = -(rows * whole[self.field.members[:, len(u) :]]).sum(axis=0) / rows[-1]
        return whole[:, None]
