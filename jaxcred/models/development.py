"""The over-dispersed Poisson chain ladder: a cell has mean ultimate × pattern, and φ times that
mean's size as its variance. The mean is negative in a period whose recoveries exceed its payments.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.models.linear.experience import share

Triangle = Float[Array, "origins periods"]
Seen = Bool[Array, "origins periods"]


class ChainLadder(NamedTuple):
    ultimate: Float[Array, " origins"]  # infinite before a development factor that is
    pattern: Float[Array, " periods"]  # each period's share of the ultimate
    scale: Float[Array, ""]  # Pearson's φ; NaN without a degree of freedom
    fitted: Triangle  # the past cells' means, which are always finite
    origin_totals: Float[Array, " origins"]
    period_totals: Float[Array, " periods"]


def chain_ladder(paid: Triangle, seen: Seen, rounding: float | Array = 0.0) -> ChainLadder:
    """The quasi-likelihood estimates with fixed years, in closed form.

    Each origin must be seen from the first period to its latest. Increments may be negative. A sum
    is 0 if it is within the relative error `rounding` of the cumulative amounts behind it.
    """
    paid = jnp.where(seen, paid, 0)
    cumulative = jnp.where(seen, jnp.cumsum(paid, 1), 0)
    before = jnp.where(seen, jnp.pad(cumulative[:, :-1], ((0, 0), (1, 0))), 0)
    error = rounding * (jnp.abs(cumulative) + jnp.abs(before))

    def net(cells: Array, axis: int) -> Array:
        total = cells.sum(axis)
        return jnp.where(jnp.abs(total) <= error.sum(axis), 0, total)

    latest, added, base = net(paid, 1), net(paid, 0), net(before, 0)
    # Going back from the latest amounts needs no factor to be finite.
    new = jnp.where(added == 0, 0, added / jnp.where(added == 0, 1, base + added))
    kept = jnp.where(seen, 1 - new, 1)
    shares = jnp.cumprod(jnp.pad(kept[:, 1:], ((0, 0), (0, 1)), constant_values=1)[:, ::-1], 1)
    shares = jnp.where(seen, shares[:, ::-1] * new, 0)
    pattern = shares[jnp.argmax(seen.sum(1))]
    ultimate = jnp.where(latest == 0, 0, latest / jnp.where(latest == 0, 1, seen @ pattern))

    fitted = latest[:, None] * shares
    # Each period with nothing before it starts a block, in which one parameter is redundant.
    parameters = jnp.count_nonzero(latest) + jnp.count_nonzero(added) - jnp.sum(new == 1)
    freedom = jnp.count_nonzero(fitted) - parameters
    squares = share((paid - fitted) ** 2, jnp.abs(fitted)).sum()
    scale = jnp.where(freedom > 0, squares / freedom, jnp.nan)
    return ChainLadder(ultimate, pattern, scale, fitted, latest, added)


def estimation_covariance(
    mean: Triangle, seen: Seen, level_variance: Float[Array, " origins"]
) -> Float[Array, "origins origins"]:
    """The covariance of the errors in the origins' expected future payments, over φ.

    This is the delta method. `level_variance` is that of each origin's log level, over φ, if the
    pattern were known. Eliminating the levels from h's information leaves the pattern's.
    The estimates match the rows' and columns' totals, so a cell with a negative mean m enters that
    information as m. Its variance is |m|, and the 2|m| that this leaves out are added at the end.
    """
    past, future = jnp.where(seen, mean, 0), jnp.where(seen, 0, mean)
    reserve, total = future.sum(1), past.sum(0)
    information = jnp.diag(total) - past.T * level_variance @ past
    # Fixed years leave the pattern's overall level free, though no reserve depends on it.
    ridge = jnp.where(total == 0, 1, jnp.finfo(mean.dtype).eps ** 0.7 * total)
    slopes = future - (reserve * level_variance)[:, None] * past
    # How the error in each reserve moves with a period's total, and with an origin's.
    by_period = jnp.linalg.solve(information + jnp.diag(ridge), slopes.T).T
    by_origin = (jnp.diag(reserve) - by_period @ past.T) * level_variance
    excess = jnp.abs(past) - past
    crossed = by_origin @ excess @ by_period.T
    recoveries = by_origin * excess.sum(1) @ by_origin.T + by_period * excess.sum(0) @ by_period.T
    shared = by_period @ slopes.T + recoveries + crossed + crossed.T
    return jnp.diag(reserve**2 * level_variance) + shared
