"""The covariance S of each cluster's estimate about its true coefficients (5.8)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.engine import Stack, across, invert, only, sandwich
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.cglm.cluster_likelihood import Clusters, is_canonical
from jaxcred.models.cglm.individual import Individual
from jaxcred.models.cglm.tiles import Cells, Tiles

# How many estimates are taken at once, and the most numbers that they may make together.
_CHUNK_POINTS, _CHUNK_NUMBERS = 16, 4_000_000


def within_covariances(
    family: Family,
    clusters: Clusters,
    each: Individual,
    counted: Bool[Array, " N"],
    points: int | None = None,
    axis_name: str | None = None,
) -> Stack:
    """The mean of each cluster's inverse information over the `counted` clusters' estimates."""
    tiles, white = clusters.tiles, each.whitened.tiles
    extra = by_row.unit_dispersion(family, each.extra)

    def information(beta: Array) -> Stack:
        eta = clusters.predictor(family, tiles.dot_tiles(beta))
        return _expected_information(family, clusters, white, eta, extra)

    sizes = None if points is None else _rough_variances(family, clusters, each, axis_name)
    within = mean_inverse(information, tiles, each.beta, counted, points, sizes, axis_name)
    if family.kernel is None:
        # Outside the exponential family only the cluster's own observed information is known.
        kept = clusters.without(~each.exists)
        eta = kept.predictor(family, tiles.dot(each.beta))
        exponential = by_row.is_exponential(family, eta.ravel(), kept.flat_rows, extra)
        strays = across(jnp.sum(~exponential & each.exists.any()), axis_name)
        observed = white.gram(kept.each_row(by_row.observed_information, family, eta, extra))
        within = jnp.where(strays == 0, within, invert(observed)[0])
    return each.scale * sandwich(each.whitened.basis, within)


def mean_inverse(
    information: Callable[[Float[Array, "#tiles p"]], Stack],
    tiles: Tiles,
    estimates: Float[Array, "N p"],
    counted: Bool[Array, " N"],
    points: int | None = None,
    sizes: Float[Array, " N"] | None = None,
    axis_name: str | None = None,
) -> Stack:
    """Average the inverse of `information(β)`, a few β at a time so that memory stays linear.

    An estimate at which a cluster has no definite information is left out of that one's mean.
    """
    shares = counted.astype(estimates.dtype)
    if tiles.shared:
        inverse, pivots = invert(information(estimates))
        shares *= pivots[:, 0] > 0
        total, count = across((jnp.tensordot(shares, inverse, 1), shares.sum()), axis_name)
        return jnp.broadcast_to(total / jnp.maximum(count, 1), inverse.shape)

    def add(sums: tuple[Array, Array], chunk: tuple[Array, Array]) -> tuple[tuple, None]:
        betas, shares = chunk
        inverse, pivots = jax.vmap(lambda beta: invert(information(beta[None])))(betas)
        definite = (pivots[..., 0] > 0).astype(shares.dtype)
        return (sums[0] + jnp.tensordot(shares, inverse, 1), sums[1] + shares @ definite), None

    zero = jnp.zeros_like(estimates)
    start = (zero[:, :, None] + zero[:, None, :], zero[:, 0])
    if axis_name is not None:
        estimates, shares, sizes = jax.lax.all_gather(
            (estimates, shares, sizes), axis_name, tiled=True
        )
    if points is not None and sizes is not None and points < len(estimates):
        estimates, shares = _representatives(estimates, only(shares > 0, sizes), points)
    numbers = tiles.X[..., 0].size + start[0].size
    size = max(1, min(_CHUNK_POINTS, _CHUNK_NUMBERS // numbers, len(shares) // _CHUNK_POINTS))
    spare = -len(shares) % size
    chunks = (
        jnp.pad(estimates, [(0, spare), (0, 0)], "edge").reshape(-1, size, estimates.shape[1]),
        jnp.pad(shares, (0, spare)).reshape(-1, size),
    )
    total, count = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), start, chunks)[0]
    return total / jnp.where(count > 0, count, 1)[:, None, None]


def _representatives(estimates: Array, sizes: Array, points: int) -> tuple[Array, Array]:
    """A systematic sample in proportion to `sizes`, and its weights.

    The mean is ruled by the few estimates at which there is least information, which an even
    sample would miss. Mixing in an even one keeps the weights' sum steady.
    """
    counted = sizes > 0
    chance = sizes / sizes.sum() + counted / counted.sum().astype(sizes.dtype)
    order = jnp.argsort(sizes)
    ends = jnp.cumsum(chance[order])
    marks = (jnp.arange(points, dtype=ends.dtype) + 0.5) / points * ends[-1]
    chosen = order[jnp.searchsorted(ends, marks, method="compare_all")]
    return estimates[chosen], 1 / chance[chosen]


def _rough_variances(
    family: Family, clusters: Clusters, each: Individual, axis_name: str | None
) -> Float[Array, " N"]:
    """At each estimate, the inverse information of the portfolio's average row."""
    tiles, rows = clusters
    live = rows.weight != 0
    sums = (
        tiles.transposed_dot(live.astype(rows.y.dtype)).sum(axis=0),
        only(live, rows.offset).sum(),
    )
    (row, offset), count = across((sums, live.sum()), axis_name)
    eta = (each.beta @ row + offset) / count.astype(row.dtype)
    one = jnp.ones_like(eta)
    weight = by_row.working_weight(family, eta, Rows(one, one, one), each.extra)
    usable = (weight > 0) & jnp.isfinite(weight)
    return 1 / jnp.where(usable, weight, jnp.max(only(usable, weight)))


def _expected_information(
    family: Family, clusters: Clusters, white: Tiles, eta: Cells, extra: Extra
) -> Stack:
    """X′WX, or zero where another cluster's β gives some row an impossible mean."""
    if is_canonical(family):
        return white.gram(clusters.each_row(by_row.working_weight, family, eta, extra))
    still, at, still_extra = jax.lax.stop_gradient((clusters, eta, extra))
    mean = by_row.mean(family, at, still.rows)
    inside = (mean >= family.support.low) & (mean <= family.support.high)
    weight = still.each_row(by_row.working_weight, family, at, still_extra)
    possible = inside & (weight >= 0) & jnp.isfinite(weight)
    impossible = white.sum(((still.rows.weight != 0) & ~possible).astype(eta.dtype)) > 0
    # The second pass keeps those rows' NaNs out of the derivatives.
    kept = clusters.without(impossible)
    eta = jnp.where(possible, eta, at.ravel()[jnp.argmax(possible & (still.rows.weight != 0))])
    return only(~impossible, white.gram(kept.each_row(by_row.working_weight, family, eta, extra)))
