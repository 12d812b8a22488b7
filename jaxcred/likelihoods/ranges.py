"""The chance that a response lies in a range, and its moments there, for any family with a density.

A family with `tails` gives them in closed form. Any other density is integrated, or for counts
summed, outwards from the point of the range that is nearest to the mean, until nothing is left to
add. Each term is taken relative to the first, so a range far out in the tail keeps its digits.

All the functions take one row's numbers. A range is low < y ≤ high, and None is no bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.tails import (
    NEGLIGIBLE,
    NEVER,
    LogTails,
    graded_rule,
    log_complement,
    reach,
)
from jaxcred.solvers.derivative_rules import pushed, with_derivative

_POINTS = 48  # on each side
_BLOCK = 8  # counts that are added at once, on each side
_MOST_COUNTS = 2**16  # on each side
_LEAST_COMPLEMENT = math.log(1e-3)  # a smaller chance would lose digits as 1 less the rest


class Row(NamedTuple):
    """The arguments of a family's density, other than the response."""

    mean: Array
    weight: Array
    named: Extra


class Mass(NamedTuple):
    """The log of a range's chance, and E[Y^power] given that Y lies in it."""

    log_chance: Array
    moment: Array


def mass(family: Family, row: Row, low: Array | None, high: Array | None, power: int = 0) -> Mass:
    """Of low < Y ≤ high. For counts the bounds are whole, and for trials they are successes."""
    tails = family.tails
    if tails is not None and (power == 0 or (power == 1 and tails.of_total is not None)):
        log_chance = _between(family, tails.of_response, row, low, high)
        if power == 0 or tails.of_total is None:
            return Mass(log_chance, jnp.ones_like(log_chance))
        share = _between(family, tails.of_total, row, low, high) - log_chance
        return Mass(log_chance, row.mean * jnp.exp(jnp.where(log_chance > NEVER / 2, share, 0)))
    far = jnp.full_like(row.mean, jnp.inf)
    low, high = -far if low is None else low, far if high is None else high
    if is_discrete(family):
        return _summed(family, row, low, high, power)
    return _with_zero(family, row, low, high, power, _integrated(family, row, low, high, power))


def combined(*parts: Mass) -> Mass:
    """Of the union of ranges that do not overlap."""
    top = jax.lax.stop_gradient(jnp.stack([part.log_chance for part in parts]).max())
    shares = [jnp.exp(part.log_chance - top) for part in parts]
    moments = [jnp.where(s > 0, part.moment, 0) * s for s, part in zip(shares, parts, strict=True)]
    total = sum(shares[1:], shares[0])
    return Mass(top + jnp.log(total), sum(moments) / total)


def is_discrete(family: Family) -> bool:
    return family.nature is not None and family.nature.values != "amounts"


def steps_in_one(family: Family, weight: Any) -> Any:
    """How many of a discrete response's values make 1."""
    return weight if family.nature is not None and family.nature.values == "trials" else 1


def _between(family: Family, tails: Callable, row: Row, low: Any, high: Any) -> Array:
    least, most, _ = family.support
    inside = 0.5 * (least + most) if math.isfinite(least + most) else max(least + 1, 0)
    has_atom = is_discrete(family) or bool(family.nature and family.nature.has_zeros)

    def at(x: Array) -> LogTails:
        under, over = (x < least if has_atom else x <= least), x >= most
        named = family.taken_by(getattr(tails, "log_survival", tails), row.named)
        below, above = tails(jnp.where(under | over, inside, x), *row[:2], **named)
        return (
            jnp.where(under, NEVER, jnp.where(over, 0, below)),
            jnp.where(under, 0, jnp.where(over, NEVER, above)),
        )

    if low is None and high is None:
        return jnp.zeros_like(row.mean)
    if low is None or high is None:
        return at(high)[0] if low is None else at(low)[1]
    below, above = jax.vmap(at)(jnp.stack([low, high]))
    from_above = above[0] < below[1]  # the difference of the smaller tails keeps more digits
    whole = jnp.where(from_above, above[0], below[1])
    rest = jnp.where(from_above, above[1], below[0])
    return jnp.where(low < high, whole + log_complement(rest - whole), NEVER)


def _log_density(family: Family, row: Row, y: Array) -> Array:
    value = family.log_probs(y, *row)
    return jnp.where(value > NEVER, value, NEVER)  # NaN is no mass


def _with_zero(family: Family, row: Row, low: Array, high: Array, power: int, rest: Mass) -> Mass:
    """Adds a probability at 0, which may lie far from all the others."""
    if family.nature is None or not family.nature.has_zeros:
        return rest
    zero = jnp.zeros_like(row.mean)
    at_zero = jnp.where((low < 0) & (high >= 0), _log_density(family, row, zero), NEVER)
    return combined(rest, Mass(at_zero, zero + (power == 0)))


class Line(NamedTuple):
    """A map of the support onto the real line, and the part of the line that floats can resolve."""

    place: Callable[[Array], Array]
    value: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]  # of `value`
    first: float
    last: float


def line_of(family: Family, dtype: Any) -> Line:
    """The logit for a range with two ends, the log for one with a lower end, and else y itself."""
    (low, high, _), limits = family.support, jnp.finfo(dtype)
    far, fine = 0.4 * math.log(limits.max), -0.55 * math.log(limits.eps)
    if math.isinf(low):
        edge = float(limits.max) ** 0.12
        return Line(lambda y: y, lambda t: t, jnp.zeros_like, -edge, min(high, edge))
    first = -far if low == 0 else math.log(abs(low)) - fine
    if math.isinf(high):
        return Line(lambda y: jnp.log(y - low), lambda t: low + jnp.exp(t), lambda t: t, first, far)
    return Line(
        lambda y: jnp.log(y - low) - jnp.log(high - y),
        lambda t: low + (high - low) / (1 + jnp.exp(-t)),
        lambda t: math.log(high - low) + t - 2 * jnp.log1p(jnp.exp(t)),
        first,
        fine,
    )


def place_on(line: Line, y: Array) -> Array:
    """Where a value lies on the line. One beyond an end, infinity too, is put at that end."""
    first, middle, last = (
        line.value(jnp.full_like(y, t)) for t in (line.first, sum(line[3:]) / 2, line.last)
    )
    inside = line.place(jnp.where((y > first) & (y < last), y, middle))
    return jnp.where(y <= first, line.first, jnp.where(y >= last, line.last, inside))


def _integrated(family: Family, row: Row, low: Array, high: Array, power: int) -> Mass:
    """By a graded Gauss-Legendre rule on each side of the centre. Its ends move with the bounds."""
    line, held, dtype = line_of(family, row.mean.dtype), jax.lax.stop_gradient(row), row.mean.dtype
    ends = place_on(line, jnp.stack([low, high]))
    middle = place_on(line, held.mean)
    centre = jnp.where(middle <= ends[0], ends[0], jnp.where(middle >= ends[1], ends[1], middle))
    sides, still = jnp.array([-1, 1], dtype), jax.lax.stop_gradient(centre)
    room = sides * (ends - centre)

    def height(row: Row, t: Array) -> Array:
        y = line.value(t)
        if family.support.low < 0:  # a probability at 0 is no density
            y = jnp.where(y == 0, jnp.finfo(dtype).tiny ** 0.5, y)
        return _log_density(family, row, y) + line.log_slope(t)

    def fall(distances: Array) -> tuple[Array, Array]:
        """Of the log-density on each side, and how far the power of y makes up for it."""
        t = jnp.clip(still + sides * distances, line.first, line.last)
        growth = jnp.log1p(abs(line.value(t)) / (abs(line.value(still)) + abs(held.mean) + 1e-9))
        return height(held, still) - height(held, t), power * growth

    def is_near(distances: Array) -> Array:
        drop, growth = fall(distances)
        return jnp.stack([abs(drop[0]) < 2, drop[1] - growth[1] < NEGLIGIBLE])

    most = jnp.maximum(jnp.stack([room, room]), 1e-13)
    scale, length = reach(is_near, jnp.full_like(most, 1e-13), most, 11)
    is_cut = length >= most[1]
    # Near 0 or a unit's width, a density on a log scale may turn though it has hardly fallen.
    scale = scale if math.isinf(family.support.low) else jnp.minimum(scale, 3)
    places, weights = graded_rule(
        jnp.where(is_cut, room, length)[:, None], jnp.maximum(scale, 1e-9)[:, None], _POINTS
    )
    t = centre + sides[:, None] * places
    # Beyond what floats resolve, a tail is taken to go on falling as it does over its last unit.
    is_open = is_cut & (ends == jnp.array(line[3:], dtype)) & (low < high)
    rim = jnp.where(is_open[:, None], ends[:, None] - sides[:, None] * jnp.arange(2), centre)
    heights = height(row, jnp.concatenate([t, rim], axis=1)) - (first := height(row, centre))
    rate = heights[:, -1] - heights[:, -2]
    beyond = jnp.where(is_open & (rate > 0), 1 / jnp.where(rate > 0, rate, 1), 0)
    top = jax.lax.stop_gradient(heights.max())
    masses = jnp.append(weights, beyond[:, None], 1) * jnp.exp(heights[:, :-1] - top)
    has_mass = (low < high) & (masses.sum() > 0)
    total = jnp.where(has_mass, masses.sum(), 1)
    log_chance = jnp.where(has_mass, first + top + jnp.log(total), NEVER)
    if power == 0:
        return Mass(log_chance, jnp.ones_like(log_chance))
    terms = masses * line.value(jnp.append(t, rim[:, :1], 1)) ** power
    endless = jnp.isinf(jnp.array(family.support[:2])) & (
        abs(terms[:, -1]) > 1e-6 * abs(terms).sum()
    )
    return Mass(log_chance, jnp.where(endless.any(), jnp.inf, terms.sum() / total))


def _summed(family: Family, row: Row, low: Array, high: Array, power: int) -> Mass:
    """A likely range without an end is what the other counts leave, which are far fewer."""
    if power == 2 or math.isfinite(family.support.high):
        return _counts(family, row, low, high, power)
    held, before = jax.lax.stop_gradient((row, low)), jnp.full_like(low, -1)
    is_open = jnp.isinf(high) & (low < high)
    others = _counts(family, held[0], before, jnp.where(is_open, held[1], before), 0)
    turned = is_open & (log_complement(others.log_chance) > _LEAST_COMPLEMENT)
    found = _counts(
        family, row, jnp.where(turned, before, low), jnp.where(turned, low, high), power
    )
    log_other = jnp.where(turned, found.log_chance, -1)
    log_chance = jnp.where(turned, log_complement(log_other), found.log_chance)
    if power == 0:
        return Mass(log_chance, jnp.ones_like(log_chance))
    left = family.expected(row.mean, row.named, row.weight) - jnp.exp(log_other) * found.moment
    return Mass(log_chance, jnp.where(turned, left / -jnp.expm1(log_other), found.moment))


def _counts(family: Family, row: Row, low: Array, high: Array, power: int) -> Mass:
    """Adds counts until they are negligible. NaN if they are too many."""

    def positive(inputs: tuple[Row, Array, Array]) -> tuple[Array, Array]:
        row, low, high = inputs
        steps, dtype = steps_in_one(family, row.weight), row.mean.dtype
        first = jnp.maximum(jnp.floor(low) + 1, 1)
        last = jnp.minimum(jnp.floor(high), jnp.round(family.support.high * steps))
        is_empty = ~(first <= last) | jnp.isinf(first)
        centre = jnp.where(is_empty, 1, jnp.clip(jnp.round(row.mean * steps), first, last))
        level = _log_density(family, row, centre / steps)
        level = jnp.where(level > NEVER, level, 0)
        block = jnp.arange(_BLOCK, dtype=dtype)

        def add(state: tuple) -> tuple:
            done, top, total, moment, _ = state
            counts = centre + jnp.concatenate([done + block, -1 - done - block])
            inside = (counts >= first) & (counts <= last)
            y = jnp.where(inside, counts, centre) / steps
            logs = jnp.where(inside, _log_density(family, row, y) - level, NEVER)
            peak = jax.lax.stop_gradient(jnp.maximum(top, logs.max()))
            terms, kept = jnp.exp(logs - peak), jnp.exp(top - peak)
            going = logs.max() > peak - NEGLIGIBLE
            moment = kept * moment + jnp.sum(terms * y**power) if power else moment
            return done + _BLOCK, peak, kept * total + terms.sum(), moment, going

        zero = jnp.zeros_like(centre)
        _, top, total, moment, going = jax.lax.while_loop(
            lambda state: state[-1] & (state[0] < _MOST_COUNTS),
            add,
            (zero, zero, zero, zero, ~is_empty),
        )
        has_mass = total > 0
        total = jnp.where(has_mass, total, 1)
        log_chance = jnp.where(has_mass, level + top + jnp.log(total), NEVER)
        return jnp.where(going, jnp.nan, log_chance), moment / total

    bounds = jax.lax.stop_gradient((low, high))
    found = Mass(*_in_any_mode(positive, (row, *bounds)))
    return _with_zero(family, row, low, high, power, found)


def _in_any_mode(function: Callable[[Any], Any], inputs: Any) -> Any:
    """A function of numbers that holds a loop, with reverse derivatives made of forward ones."""

    def rule(_: Any, inputs: Any, tangents: Any) -> Any:
        moving = [i for i, tangent in enumerate(tangents) if tangent is not None]

        def slopes(at: Any) -> Any:
            def along(direction: Array) -> Any:
                units = dict(zip(moving, direction, strict=True))
                return pushed(function, at, [units.get(i) for i in range(len(tangents))])

            return jax.vmap(along)(jnp.eye(len(moving), dtype=tangents[moving[0]].dtype))

        changes = jnp.stack([tangents[i] for i in moving])
        return jax.tree.map(lambda s: jnp.tensordot(changes, s, 1), _in_any_mode(slopes, inputs))

    return with_derivative(function(jax.lax.stop_gradient(inputs)), rule, inputs)
