"""Each cluster's own maximum likelihood estimate.

The family's own parameters are common to all clusters, since a small cluster cannot estimate
them. They maximise the profile likelihood of the clusters whose estimate exists.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.engine import (
    across,
    extra_errors,
    free_parameters,
    invert,
    only,
    pack_extra,
    pearson_scale,
    start_extra,
    times,
    unpack_extra,
    with_floor,
)
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import LOG
from jaxcred.models.cglm.cluster_likelihood import Clusters, definite_likelihoods, likelihoods
from jaxcred.models.cglm.steps import ClusterNewton, Maxima
from jaxcred.models.cglm.tiles import Whitened, whiten_each
from jaxcred.models.likelihood import total_constant
from jaxcred.solvers import linalg
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.newton import Evaluation, Newton, has_converged

Pair = tuple[Float[Array, "N p"], Float[Array, " k"]]  # coefficients, and raw own parameters


class Individual(NamedTuple):
    beta: Float[Array, "N p"]  # the pseudo-MLE (3.1): zero where the MLE does not exist
    exists: Bool[Array, " N"]
    whitened: Whitened
    scale: Float[Array, ""]
    extra: Extra
    extra_bse: Extra
    settled: Bool[Array, ""]  # the own parameters have converged


class _Profile(NamedTuple):
    """The likelihood in the own parameters, with the coefficients at their maxima."""

    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    curvature: Float[Array, "k k"]
    inverse: Float[Array, "N p p"]  # of the coefficients' information
    response: Float[Array, "N p k"]  # of the maxima to the own parameters


def fit_each(
    family: Family, clusters: Clusters, live: Array, axis_name: str | None = None
) -> Individual:
    """`live` marks the rows that count. It has one tile where the design is shared."""
    whitened = whiten_each(clusters.tiles, live)
    clusters = clusters._replace(tiles=whitened.tiles)
    still = jax.lax.stop_gradient(clusters).without(~whitened.identified)
    start = start_coefficients(family, still)
    eta = still.predictor(family, still.tiles.dot(start))
    extra = start_extra(family, eta.ravel(), still.flat_rows, {}, axis_name)
    # A dispersion alone does not move β, so it is held, then estimated from the residuals.
    free = [p.name for p in free_parameters(family)]
    held = {name: extra[name] for name in free if free == [family.dispersion]}
    raw = pack_extra(family, extra, held, start)

    def maximise(raw: Array, start: Array, wanted: Array) -> Maxima:
        trial = unpack_extra(family, raw, held)
        evaluate = lambda beta: definite_likelihoods(family, beta, still, trial)  # noqa: E731
        return ClusterNewton(evaluate, wanted).solve(start)

    def profile(raw: Array, last: Maxima) -> Evaluation:
        found = maximise(raw, last.beta, last.exists)
        at = _profile(family, (found.beta, raw), still.without(~found.exists), held, axis_name)
        # A likelihood over fewer clusters is not comparable, so that step is refused.
        lost = across(jnp.sum(last.exists & ~found.exists), axis_name)
        return Evaluation(jnp.where(lost > 0, jnp.nan, at.value), at.gradient, at.curvature, found)

    maxima, settled = maximise(raw, start, whitened.identified), jnp.array(True)
    if raw.size:
        raw, state = Newton(profile, carry=maxima, max_step=1.5, maxiter=100).run(raw)
        maxima, settled = state.point.carry, has_converged(state.error)

    clusters = clusters.without(~maxima.exists)
    beta, raw = implicit(
        lambda pair, given: _scores(family, pair, given[0], given[1], axis_name),
        lambda pair, given, right: _solve(family, pair, given[0], given[1], right, axis_name),
        (maxima.beta, raw),
        (clusters, held),
    )
    extra, errors = unpack_extra(family, raw, held), {}
    if raw.size:
        curvature = _profile(family, (beta, raw), clusters, held, axis_name).curvature
        variances = jnp.diagonal(linalg.inverse(with_floor(curvature, 0)))
        errors = extra_errors(family, raw, held, variances)
    scale = extra.get(family.dispersion or "", jnp.ones((), beta.dtype))
    if family.dispersion in free:
        eta = clusters.predictor(family, clusters.tiles.dot(beta))
        spent: Any = beta.shape[1] * across(maxima.exists.sum(), axis_name)
        scale = pearson_scale(family, eta.ravel(), clusters.flat_rows, extra, spent, axis_name)
        extra |= dict.fromkeys(held, scale)
    beta = times(whitened.basis, beta)
    return Individual(beta, maxima.exists, whitened, scale, extra, errors, settled)


def start_coefficients(family: Family, clusters: Clusters) -> Float[Array, "N p"]:
    """Whitened coefficients near each cluster's own mean."""
    tiles, rows = clusters
    live = rows.weight != 0
    size = jnp.exp(only(live, rows.offset)) if family.link == LOG else 1
    size = size if rows.exposure is None else size * rows.exposure
    level = family.link.forward(tiles.sum(rows.weight * rows.y) / tiles.sum(rows.weight * size))
    level = jnp.where(jnp.isfinite(level), level, family.link.forward(jnp.full_like(level, 0.5)))
    target = tiles.spread(level)[:, None] - (0 if family.link == LOG else rows.offset)
    return tiles.transposed_dot(only(live, jnp.broadcast_to(target, live.shape)))


def _extra_slopes(family: Family, pair: Pair, clusters: Clusters, held: Extra) -> Pair:
    """The gradient in the family's parameters of this device's log-likelihood, and its value."""
    eta = clusters.predictor(family, clusters.tiles.dot(pair[0])).ravel()
    rows = clusters.flat_rows

    def total(raw: Array) -> tuple[Array, Array]:
        extra = unpack_extra(family, raw, held)
        value = by_row.varying(family, eta, rows, extra).sum() + total_constant(family, rows, extra)
        return value, value

    return jax.jacfwd(total, has_aux=True)(pair[1])


def _scores(
    family: Family, pair: Pair, clusters: Clusters, held: Extra, axis_name: str | None
) -> Pair:
    beta, raw = pair
    gradient = likelihoods(family, beta, clusters, unpack_extra(family, raw, held)).gradient
    if not raw.size:
        return gradient, raw
    return gradient, across(_extra_slopes(family, pair, clusters, held)[0], axis_name)


def _profile(
    family: Family, pair: Pair, clusters: Clusters, held: Extra, axis_name: str | None
) -> _Profile:
    beta, raw = pair

    def slopes(raw: Array) -> tuple[Pair, tuple]:
        point = likelihoods(family, beta, clusters, unpack_extra(family, raw, held))
        slope, value = _extra_slopes(family, (beta, raw), clusters, held)
        return (point.gradient, slope), (value, slope, point.curvature)

    (side, corner), (value, slope, information) = jax.jacfwd(slopes, has_aux=True)(raw)
    inverse = invert(information)[0]
    response = inverse @ side
    curvature = -corner - jnp.einsum("npk,npl->kl", side, response)
    return _Profile(*across((value, slope, curvature), axis_name), inverse, response)


def _solve(
    family: Family, pair: Pair, clusters: Clusters, held: Extra, right: Pair, axis_name: str | None
) -> Pair:
    """The joint information's inverse times `right`, through its Schur complement."""
    beta, raw = pair
    if not raw.size:
        point = likelihoods(family, beta, clusters, unpack_extra(family, raw, held))
        return times(invert(point.curvature)[0], right[0]), right[1]
    at = _profile(family, pair, clusters, held, axis_name)
    pushed = right[1] + across(jnp.einsum("npk,np->k", at.response, right[0]), axis_name)
    extra_step = linalg.solve(with_floor(at.curvature, 0), pushed)
    return times(at.inverse, right[0]) + at.response @ extra_step, extra_step
