"""A family applied to rows of data, as functions of the linear predictor η."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.special import derivative
from jaxcred.solvers.drivers import Array, namespace, rowwise, select

Column = Float[Array, " n"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class MovingWeights:
    """Marks rows whose weights may be differentiated, even where they are 0."""


class Rows(NamedTuple):
    """Observations. A row of weight 0 counts for nothing, but its numbers must be valid.

    `exposure` multiplies the mean. Under the log link it belongs in the offset.
    """

    y: Column
    weight: Column
    offset: Column
    exposure: Column | None = None
    columns: Extra | None = None  # those that the family asks for
    moving: MovingWeights | None = None

    def part(self, rows: Any) -> "Rows":
        exposure = None if self.exposure is None else self.exposure[rows]
        columns = self.columns and {name: values[rows] for name, values in self.columns.items()}
        y, weight, offset = self.y[rows], self.weight[rows], self.offset[rows]
        return self._replace(y=y, weight=weight, offset=offset, exposure=exposure, columns=columns)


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
    return Rows(y, weight, offset, moving=MovingWeights())


def float_dtype(*arrays: Any) -> Any:
    """The floating-point type that a fit of these inputs computes in."""
    return jnp.result_type(float, *(jnp.asarray(a) for a in arrays if a is not None))


def in_support(family: Family, rows: Rows) -> Array:
    low, high, closed = family.support
    inside = (rows.y >= low) & (rows.y <= high) if closed else (rows.y > low) & (rows.y < high)
    for value in family.excluded:
        inside &= rows.y != value
    return inside | (rows.weight == 0)


@rowwise
def mean(family: Family, eta: Column, rows: Rows) -> Column:
    unit = family.link.inverse(eta)
    return unit if rows.exposure is None else unit * rows.exposure


@rowwise
def linked(family: Family, mean: Column) -> Column:
    return family.link.forward(mean)


@rowwise
def unlinked(family: Family, eta: Column) -> Column:
    return family.link.inverse(eta)


def filled(rows: Rows, *columns: Column) -> list[Column]:
    """The columns with a real row's values in place of each empty row's, so slopes stay finite."""
    live = rows.weight != 0
    first = jnp.argmax(live)
    return [jnp.where(live, c, jax.lax.stop_gradient(c[first])) for c in columns]


def keywords(rows: Rows, extra: Extra) -> Extra:
    """What the family's functions get by name."""
    return extra | (rows.columns or {})


@rowwise
def varying(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """Each row's log-likelihood, without the terms that are free of η."""
    kernel = family.kernel
    if kernel is not None and kernel.link == family.link and rows.exposure is None:
        return kernel.varying(rows.y, eta, rows.weight, **extra)
    if rows.moving is not None:
        # An empty row is taken at a trace of weight, and counts by its share of that: 0, with the
        # slope of a first small weight. Padding, whose density is no number, stays out.
        trace, live = float(jnp.finfo(eta.dtype).eps) ** 0.5, rows.weight != 0
        tried = rows._replace(weight=jnp.where(live, rows.weight, trace), moving=None)
        usable = live | _is_moderate(varying(family, *jax.lax.stop_gradient((eta, tried, extra))))
        values = varying(family, eta, tried._replace(weight=usable * tried.weight), extra)
        return values * jnp.where(live, 1, rows.weight / trace)
    (eta,) = filled(rows, eta)
    y, at, weight = filled(rows, rows.y, mean(family, eta, rows), rows.weight)
    return jnp.where(rows.weight != 0, varying_at(family, y, at, weight, keywords(rows, extra)), 0)


def _is_moderate(values: Column) -> Array:
    return jnp.abs(values) < float(jnp.finfo(values.dtype).max) ** 0.25


def varying_at(family: Family, y: Array, at: Array, weight: Array, extra: Extra) -> Array:
    """The terms of the log-density that hold the mean, at the mean `at`."""
    if family.kernel is None:
        return family.log_probs(y, at, weight, extra, varying=True)
    return family.kernel.varying(y, family.kernel.link.forward(at), weight, **extra)


@rowwise
def constant(family: Family, rows: Rows, extra: Extra) -> Column:
    """What `varying` leaves out."""
    live = rows.weight != 0
    if rows.moving is not None and family.nature and family.nature.repeats and not family.columns:
        # Only a weight that multiplies the log-density leaves its constants a slope at 0.
        once = rows._replace(weight=jnp.ones_like(rows.weight), moving=None)
        is_valid = in_support(family, once) & _is_moderate(rows.y)
        if family.nature.values == "counts" and family.kernel is None:
            is_valid &= rows.y == jnp.round(rows.y)
        tried = once._replace(weight=jnp.where(live, rows.weight, is_valid))
        return constant(family, tried, extra) * jnp.where(live, 1, rows.weight)
    if family.kernel is None:
        y, weight = filled(rows, rows.y, rows.weight)
        return jnp.where(live, family.log_probs(y, y, weight, keywords(rows, extra), False), 0)
    y, weight = jnp.where(live, rows.y, 0.5), jnp.where(live, rows.weight, 1)
    return jnp.where(live, family.kernel.constant(y, weight, **extra), 0)


@rowwise
def score(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    return derivative(lambda at: varying(family, at, rows, extra))(eta)


@rowwise
def observed_information(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    return -derivative(lambda at: score(family, at, rows, extra))(eta)


@rowwise
def expected(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """E[y]."""
    return family.expected(mean(family, eta, rows), keywords(rows, extra), rows.weight)


@rowwise
def working_weight(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """(dE[y]/dη)² / Var(y), which in an exponential family is Fisher's information."""
    if family.information is not None:
        (eta,) = filled(rows, eta)
        at, weight = filled(rows, mean(family, eta, rows), rows.weight)
        slope = derivative(lambda at: mean(family, at, rows))(eta)
        return jnp.where(rows.weight != 0, slope**2 * family.information(at, weight, **extra), 0)
    if family.given_variance is None:
        return family.at_typical_response(
            lambda y: observed_information(family, eta, rows._replace(y=y), extra),
            mean(family, eta, rows),
            rows.weight,
            keywords(rows, extra),
        )
    slope = derivative(lambda at: expected(family, at, rows, extra))(eta)
    return slope**2 * precision(family, eta, rows, extra)


def precision(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """1 / Var(y), and 0 for an empty row."""
    (eta,) = filled(rows, eta)
    at, weight = filled(rows, mean(family, eta, rows), rows.weight)
    return jnp.where(rows.weight != 0, 1 / family.variance(at, weight, keywords(rows, extra)), 0)


@rowwise
def _scores(family: Family, eta: Column, rows: Rows, extra: Extra) -> tuple[Column, Column]:
    slope = derivative(lambda at: mean(family, at, rows))(eta)
    gap = jnp.where(rows.weight != 0, (rows.y - mean(family, eta, rows)) * slope, 0)
    return score(family, eta, rows, extra), gap * precision(family, eta, rows, extra)


def is_exponential(family: Family, eta: Column, rows: Rows, extra: Extra) -> Array:
    """Whether the score on these rows is (y − μ)·(dμ/dη) / Var(y), as in a GLM."""
    if family.kernel is not None:
        return namespace(eta).array(True)
    if family.layer is not None:
        return namespace(eta).array(False)
    actual, plain = _scores(family, eta, rows, extra)
    return abs(plain - actual).sum() <= jnp.finfo(eta.dtype).eps ** 0.4 * abs(actual).sum()


def fisher_weight(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """Each row's expected information, or its observed one outside the exponential family."""
    given = (family, eta, rows, extra)
    if family.kernel is not None:
        return working_weight(*given)
    if family.layer is not None:
        return observed_information(*given)
    return select(is_exponential(*given), working_weight(*given), observed_information(*given))


@rowwise
def pearson_squares(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """(y − E[y])² / Var(y), at the dispersion in `extra`. NaN if there is no variance."""
    gap = jnp.where(rows.weight != 0, rows.y - expected(family, eta, rows, extra), 0)
    scale = precision(family, eta, rows, extra)
    if family.is_beyond_glm:
        scale = jnp.where((scale == 0) & (rows.weight != 0), jnp.nan, scale)
    return gap**2 * scale


@rowwise
def deviances(family: Family, eta: Column, rows: Rows, extra: Extra) -> Column:
    """Twice the log-likelihood that the row's best mean would add, at the dispersion in `extra`."""
    y, weight = filled(rows, rows.y, rows.weight)
    limits, named = jnp.finfo(y.dtype), keywords(rows, extra)
    best = varying_at(family, y, y, weight, named)
    # A mean may not sit on the edge of the support, so approach it.
    nearby = jnp.where(y == 0, limits.tiny**0.45, y * (1 - limits.epsneg))
    best = jnp.where(jnp.isfinite(best), best, varying_at(family, y, nearby, weight, named))
    if not family.quasi and (family.given_variance is not None or family.columns):
        peak = _best_mean(family, *jax.lax.stop_gradient((y, nearby, weight, named)))
        best = jnp.fmax(best, varying_at(family, y, peak, weight, named))
    return jnp.where(rows.weight != 0, 2 * (best - varying(family, eta, rows, extra)), 0)


def _best_mean(family: Family, y: Column, start: Column, weight: Column, named: Extra) -> Column:
    """Outside the exponential family it is not y. Found by halving, within a factor of e¹⁶."""

    def height(at: Column) -> Column:
        value = varying_at(family, y, at, weight, named)
        return jnp.where(jnp.isfinite(value) & (at < family.support.high), value, -jnp.inf)

    def advance(state: tuple[Column, Column], factor: Array) -> tuple[tuple[Column, Column], None]:
        at, best = state
        value = height(at * factor)
        return (jnp.where(value > best, at * factor, at), jnp.maximum(value, best)), None

    steps = jnp.outer(8 * 0.5 ** jnp.arange(24), jnp.array([1, -1])).ravel().astype(y.dtype)
    return jax.lax.scan(advance, (start, height(start)), jnp.exp(steps))[0][0]


def unit_dispersion(family: Family, extra: Extra) -> Extra:
    name = family.dispersion
    return extra if name is None else extra | {name: namespace(extra[name]).ones_like(extra[name])}
