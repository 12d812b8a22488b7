"""A family applied to rows of data, as functions of the linear predictor η."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.special import derivative

Column = Float[Array, " n"]


class Rows(NamedTuple):
    """Observations. A row of weight 0 counts for nothing, but its numbers must be valid.

    `exposure` multiplies the mean. Under the log link it belongs in the offset.
    """

    y: Column
    weight: Column
    offset: Column
    exposure: Column | None = None


def make_rows(
    y: ArrayLike, weights: ArrayLike | None, offset: ArrayLike | None, dtype: Any
) -> Rows:
    """Rows from a caller's arrays. Padding may hold anything; an offset of −∞ is no exposure."""
    y = jnp.asarray(y, dtype)
    weight = jnp.broadcast_to(jnp.asarray(1 if weights is None else weights, dtype), y.shape)
    offset = jnp.broadcast_to(jnp.asarray(0 if offset is None else offset, dtype), y.shape)
    weight = jnp.where(jnp.isneginf(offset) & (y == 0), 0, weight)
    weight = jnp.where(weight < 0, jnp.nan, weight)
    empty = weight == 0
    y, offset = (jnp.where(empty & ~jnp.isfinite(column), 0, column) for column in (y, offset))
    return Rows(y, weight, offset)


def float_dtype(*arrays: Any) -> Any:
    """The floating-point type that a fit of these inputs computes in."""
    return jnp.result_type(float, *(jnp.asarray(a) for a in arrays if a is not None))


def in_support(family: Family, rows: Rows) -> Array:
    low, high, closed = family.support
    inside = (rows.y >= low) & (rows.y <= high) if closed else (rows.y > low) & (rows.y < high)
    return inside | (rows.weight == 0)


def mean(family: Family, eta: Column, rows: Rows) -> Column:
    unit = family.link.inverse(eta)
    return unit if rows.exposure is None else unit * rows.exposure


def filled(rows: Rows, *columns: Column) -> list[Column]:
    """The columns with a real row's values in place of each empty row's, so slopes stay finite."""
    live = rows.weight != 0
    first = jnp.argmax(live)
    return [jnp.where(live, c, jax.lax.stop_gradient(c[first])) for c in columns]


def varying(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """Each row's log-likelihood, perhaps without the terms that are free of η."""
    kernel = family.kernel
    if kernel is not None and kernel.link == family.link and rows.exposure is None:
        return kernel.varying(rows.y, eta, rows.weight, **extra)
    (eta,) = filled(rows, eta)
    y, at, weight = filled(rows, rows.y, mean(family, eta, rows), rows.weight)
    return jnp.where(rows.weight != 0, _varying_at(family, y, at, weight, extra), 0)


def _varying_at(family: Family, y: Array, at: Array, weight: Array, extra: Extra) -> Array:
    if family.kernel is None:
        return family.log_probs(y, at, weight, extra)
    return family.kernel.varying(y, family.kernel.link.forward(at), weight, **extra)


def constant(family: Family, rows: Rows, extra: Extra) -> Column:
    """What `varying` leaves out."""
    if family.kernel is None:
        return jnp.zeros_like(rows.y)
    live = rows.weight != 0
    y, weight = jnp.where(live, rows.y, 0.5), jnp.where(live, rows.weight, 1)
    return jnp.where(live, family.kernel.constant(y, weight, **extra), 0)


def score(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    return derivative(lambda at: varying(family, at, rows, extra))(eta)


def observed_information(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    return -derivative(lambda at: score(family, at, rows, extra))(eta)


def working_weight(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """(dμ/dη)² / Var(y), which in an exponential family is Fisher's information."""
    if family.given_variance is None:
        return observed_information(family, eta, rows._replace(y=mean(family, eta, rows)), extra)
    slope = derivative(lambda at: mean(family, at, rows))(eta)
    return slope**2 * precision(family, eta, rows, extra)


def precision(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """1 / Var(y), and 0 for an empty row."""
    (eta,) = filled(rows, eta)
    at, weight = filled(rows, mean(family, eta, rows), rows.weight)
    return jnp.where(rows.weight != 0, 1 / family.variance(at, weight, extra), 0)


def is_exponential(family: Family, eta: Column, rows: Rows, extra: Extra) -> Array:
    """Whether the score on these rows is (y − μ)·(dμ/dη) / Var(y), as in a GLM."""
    if family.kernel is not None:
        return jnp.array(True)
    slope = derivative(lambda at: mean(family, at, rows))(eta)
    gap = jnp.where(rows.weight != 0, (rows.y - mean(family, eta, rows)) * slope, 0)
    actual = score(family, eta, rows, extra)
    error = jnp.abs(gap * precision(family, eta, rows, extra) - actual).sum()
    return error <= jnp.finfo(eta.dtype).eps ** 0.4 * jnp.abs(actual).sum()


def pearson_squares(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """(y − μ)² / Var(y), at the dispersion in `extra`."""
    gap = jnp.where(rows.weight != 0, rows.y - mean(family, eta, rows), 0)
    return gap**2 * precision(family, eta, rows, extra)


def deviances(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """Twice the log-likelihood that a mean equal to y would add, at the dispersion in `extra`."""
    y, weight = filled(rows, rows.y, rows.weight)
    limits = jnp.finfo(y.dtype)
    best = _varying_at(family, y, y, weight, extra)
    # A mean may not sit on the edge of the support, so approach it.
    nearby = jnp.where(y == 0, limits.tiny**0.45, y * (1 - limits.epsneg))
    best = jnp.where(jnp.isfinite(best), best, _varying_at(family, y, nearby, weight, extra))
    return jnp.where(rows.weight != 0, 2 * (best - varying(family, eta, rows, extra)), 0)


def unit_dispersion(family: Family, extra: Extra) -> Extra:
    name = family.dispersion
    return extra if name is None else extra | {name: jnp.ones_like(extra[name])}
