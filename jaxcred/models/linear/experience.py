"""From rows to each group's weight and mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, Int

from jaxcred.engine import sum_by, take
from jaxcred.likelihoods.rows import float_dtype
from jaxcred.solvers.drivers import Array, namespace


class Experience(NamedTuple):
    weight: Float[Array, " groups"]
    mean: Float[Array, " groups"]  # 0 where there is no weight
    within: Float[Array, ""]  # s², for one unit of weight; NaN if no group has two periods


def share(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and 0 with finite slopes where `bottom` is 0."""
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def checked_rows(
    ratio: ArrayLike, group: ArrayLike, n_groups: int, weights: ArrayLike | None, *more: ArrayLike
) -> tuple[Array, Array, Array]:
    """Ratios, codes and weights. A negative weight or a code out of range makes the fit NaN."""
    dtype = float_dtype(ratio, weights, *more)
    ratio, group = jnp.asarray(ratio, dtype), jnp.asarray(group)
    if ratio.ndim != 1 or group.shape != ratio.shape or group.dtype.kind not in "iu":
        raise ValueError(
            f"The ratios have shape {ratio.shape} and the groups {group.shape}: pass one number "
            "and one integer code for each row."
        )
    weight = jnp.broadcast_to(jnp.asarray(1 if weights is None else weights, dtype), ratio.shape)
    stray = (weight != 0) & ((group < 0) | (group >= n_groups))
    weight = jnp.where((weight < 0) | stray, jnp.nan, weight)
    ratio = jnp.where((weight == 0) & ~jnp.isfinite(ratio), 0, ratio)
    return ratio, jnp.clip(group, 0, n_groups - 1), weight


def summarise(
    ratio: Float[Array, " n"], group: Int[Array, " n"], n_groups: int, weight: Float[Array, " n"]
) -> Experience:
    xp, total = namespace(ratio, group, weight), sum_by(weight, group, n_groups)
    mean = share(sum_by(weight * ratio, group, n_groups), total)
    squares = weight @ (ratio - take(mean, group)) ** 2
    freedom = xp.count_nonzero(weight) - xp.count_nonzero(total)
    return Experience(
        total, mean, squares / xp.where(freedom > 0, freedom, xp.nan).astype(mean.dtype)
    )
