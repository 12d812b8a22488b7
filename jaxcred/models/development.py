"""The over-dispersed Poisson chain ladder: a cell has mean ultimate × pattern, and φ times that
as its variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.models.linear.experience import share
from jaxcred.solvers import linalg

Triangle = Float[Array, "origins periods"]
Seen = Bool[Array, "origins periods"]


class ChainLadder(NamedTuple):
    ultimate: Float[Array, " origins"]
    pattern: Float[Array, " periods"]  # each period's share of the ultimate
    scale: Float[Array, ""]  # Pearson's φ; NaN without a degree of freedom


def chain_ladder(paid: Triangle, seen: Seen) -> ChainLadder:
    """The quasi-likelihood estimates with fixed years, in closed form.

    Each origin must be seen from the first period to its latest. Increments may be negative.
    """
    paid = jnp.where(seen, paid, 0)
    growth = paid[:, 1:].sum(0) / jnp.sum(jnp.cumsum(paid, 1)[:, :-1] * seen[:, 1:], 0)
    reached = 1 / jnp.cumprod(jnp.append(1 + growth, 1)[::-1])[::-1]
    pattern = jnp.append(reached[0], reached[:-1] * growth)
    ultimate = paid.sum(1) / (seen @ pattern)

    mean = jnp.where(seen, jnp.outer(ultimate, pattern), 0)
    freedom = jnp.count_nonzero(mean) - jnp.count_nonzero(ultimate) - jnp.count_nonzero(pattern) + 1
    squares = share((paid - mean) ** 2, mean).sum()
    return ChainLadder(ultimate, pattern, jnp.where(freedom > 0, squares / freedom, jnp.nan))


def estimation_covariance(
    mean: Triangle, seen: Seen, own_variance: Float[Array, " origins"]
) -> Float[Array, "origins origins"]:
    """The covariance of the errors in the origins' expected future payments, over φ.

    This is the delta method. `own_variance` is that of each origin's log level, over φ, if the
    pattern were known. Eliminating the levels from h's information leaves the pattern's.
    """
    past, future = jnp.where(seen, mean, 0), jnp.where(seen, 0, mean)
    reserve, total = future.sum(1), past.sum(0)
    information = jnp.diag(total) - past.T * own_variance @ past
    # Fixed years leave the pattern's overall level free, though no reserve depends on it.
    ridge = jnp.where(total == 0, 1, jnp.finfo(mean.dtype).eps ** 0.7 * total)
    slopes = future - (reserve * own_variance)[:, None] * past
    shared = slopes @ linalg.solve(information + jnp.diag(ridge), slopes.T)
    return jnp.diag(reserve**2 * own_variance) + shared
