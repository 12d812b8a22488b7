"""Families whose responses are seen only within bounds, such as a deductible and a limit.

A ground-up loss Y is reported only if d < Y ≤ D (truncation), and is then recorded as Y held
between l and u (censoring). With f the ground-up density, a row's likelihood is

    f(y) / P(d < Y ≤ D)                between l and u,
    P(u ≤ Y ≤ D) / P(d < Y ≤ D)        at u, and likewise at l.

Cost: one or two tail probabilities a row, from `ranges`.
Reference: Klugman, Panjer and Willmot, *Loss Models*, on estimation from modified data.
"""

import functools
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.likelihoods.examination import examined
from jaxcred.likelihoods.family import Extra, Family, Nature, each_row
from jaxcred.likelihoods.links import IDENTITY
from jaxcred.likelihoods.ranges import (
    Mass,
    Row,
    combined,
    is_discrete,
    line_of,
    mass,
    place_on,
    steps_in_one,
)
from jaxcred.likelihoods.zeros import MadeFunction, with_zeros
from jaxcred.solvers.drivers import Array, namespace

Bound = str | float | None  # a column, a number, or no bound

ROUNDING = 2e-7  # an amount this near its bound, as a share of it, is at it: float32 rounds so far
_LARGEST_DRAW = 2.0**31  # of a count


class Bounds(NamedTuple):
    """The four bounds of a layer, or their values."""

    truncated_below: Any = None
    truncated_above: Any = None
    censored_below: Any = None
    censored_above: Any = None


@dataclass(frozen=True)
class Layer:
    """The `inner` family, as it is seen within `bounds`."""

    inner: Family
    bounds: Bounds

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each for each in self.bounds if isinstance(each, str)))

    @property
    def is_truncated(self) -> bool:
        return self.bounds[:2] != (None, None)

    @property
    def is_censored(self) -> bool:
        return self.bounds[2:] != (None, None)

    def values(self, named: Extra) -> Bounds:
        """Each bound's number or column, and None where there is none."""
        return Bounds(*(named[each] if isinstance(each, str) else each for each in self.bounds))

    def at_bounds(self, y: Array, named: Extra) -> tuple[Array, Array]:
        """Whether each response is censored from below, and from above."""
        *_, floor, limit = self.values(named)
        never = namespace(y).zeros(np.shape(y), bool)
        return (
            never if floor is None else y <= self.nudged(floor, 1),
            never if limit is None else y >= self.nudged(limit, -1),
        )

    def beyond(self, y: Array, named: Extra) -> Bounds:
        """For each bound that there is, whether each response lies on its wrong side."""
        low, high, floor, limit = self.values(named)
        found = [
            None if bound is None else side * y > side * self.nudged(bound, side)
            for bound, side in zip((low, high, floor, limit), (-1, 1, -1, 1), strict=True)
        ]
        if low is not None and self.nature.has_zeros:
            found[0] |= (y == 0) & (low == 0)
        if low is not None and is_discrete(self.inner):
            found[0] = y <= low
        return Bounds(*found)

    def nudged(self, bound: Any, side: float) -> Any:
        """A bound, moved up or down by what rounding could."""
        if is_discrete(self.inner):
            return bound
        return bound * (1 + side * ROUNDING * (2 * (bound > 0) - 1))

    @property
    def nature(self) -> Nature:
        assert self.inner.nature is not None
        return self.inner.nature

    def row(self, mean: Array, weight: Any, named: Extra) -> tuple[Row, Any, Bounds]:
        """One ground-up response's arguments, how often the row counts, and its ranges' ends.

        For a discrete family those are in whole steps, and a limit is the last step below it.
        """
        mean = jnp.asarray(mean, jnp.result_type(float, mean))
        weight = jnp.asarray(weight, mean.dtype)
        once, times = (jnp.ones_like(weight), weight) if self.nature.repeats else (weight, 1)
        ends = [None if x is None else jnp.asarray(x, mean.dtype) for x in self.values(named)]
        if is_discrete(self.inner):
            steps = steps_in_one(self.inner, once)
            ends = [
                None if x is None else jnp.floor(jax.lax.stop_gradient(x * steps) + slack)
                for x, slack in zip(ends, (1e-4, 1e-4, 1e-4, -0.5), strict=True)
            ]
        ground = {k: jnp.asarray(v, mean.dtype) for k, v in self.for_inner(named).items()}
        return Row(mean, once, ground), times, Bounds(*ends)

    def for_inner(self, named: Extra) -> Extra:
        """`named`, without the columns that are only bounds."""
        return {k: v for k, v in named.items() if k not in self.columns or k in self.inner.columns}

    def log_probs(self, y: Array, mean: Array, weight: Array, named: Extra, varying: bool) -> Array:
        """The terms that hold the mean, or the others, of arrays that broadcast together."""
        inner, ground = self.inner, self.for_inner(named)
        at_floor, at_limit = self.at_bounds(y, named)
        is_censored = at_floor | at_limit
        if inner.kernel is None:
            density = inner.log_probs(y, mean, weight, ground, varying)
        elif varying:
            density = inner.kernel.varying(y, inner.kernel.link.forward(mean), weight, **ground)
        else:
            density = inner.kernel.constant(y, weight, **ground)
        density = jnp.where(is_censored, 0, density)
        if varying:
            return density + each_row(self._log_chances, at_floor, at_limit, mean, weight, **named)
        wrong = [each for each in self.beyond(y, named) if each is not None]
        return density + jnp.where(sum(wrong) > 0, -jnp.inf, 0)

    def _log_chances(
        self, at_floor: Array, at_limit: Array, mean: Array, weight: Array, /, **named: Array
    ) -> Array:
        row, times, (low, high, floor, limit) = self.row(mean, weight, named)
        total = jnp.zeros_like(row.mean)
        if self.is_censored:  # one range serves both ends, and is the widest for any other row
            first = low if limit is None else jnp.where(at_limit, limit, _or(low, -jnp.inf))
            last = high if floor is None else jnp.where(at_floor, floor, _or(high, jnp.inf))
            total += jnp.where(at_floor | at_limit, mass(self.inner, row, first, last)[0], 0)
        if self.is_truncated:
            total -= mass(self.inner, row, low, high).log_chance
        return times * total

    def moment(self, mean: Array, weight: Any, named: Extra, power: int) -> Array:
        """E[y^power] of one response, as it is recorded."""
        row, _, (low, high, floor, limit) = self.row(mean, weight, named)
        first = low if floor is None else jnp.maximum(floor, _or(low, -jnp.inf))
        last = high if limit is None else jnp.minimum(limit, _or(high, jnp.inf))
        parts = [mass(self.inner, row, first, last, power)]
        ranges = (low, _clip(floor, low, high)), (_clip(limit, low, high), high)
        for bound, ends in zip(self.values(named)[2:], ranges, strict=True):
            if bound is not None:
                value = jnp.where(jnp.isinf(bound), 0, bound).astype(row.mean.dtype)
                parts.append(Mass(mass(self.inner, row, *ends).log_chance, value**power))
        return combined(*parts).moment


def _or(value: Any, otherwise: float) -> Any:
    return otherwise if value is None else value


def _clip(value: Any, low: Any, high: Any) -> Any:
    return None if value is None else jnp.clip(value, low, high)


def _log_prob(layer: Layer, y: Array, mean: Array, weight: Array, /, **named: Array) -> Array:
    dtype = jnp.result_type(float, y, mean, weight)
    y, mean, weight = (jnp.asarray(value, dtype) for value in (y, mean, weight))
    varying, constant = (layer.log_probs(y, mean, weight, named, part) for part in (True, False))
    return varying + constant


def _expectation(layer: Layer, mean: Array, /, weight: Any = 1.0, **named: Array) -> Array:
    return layer.moment(mean, weight, named, 1)


def _variance(layer: Layer, mean: Array, weight: Array, /, **named: Array) -> Array:
    first, second = (layer.moment(mean, weight, named, power) for power in (1, 2))
    spread = jnp.maximum(second - first**2, 16 * jnp.finfo(second.dtype).eps * second)
    return spread / (weight if layer.nature.repeats else 1)


def _sample(layer: Layer, key: Array, mean: Array, weight: Array, /, **named: Array) -> Array:
    """Where a weight counts repeats, this draws one of them."""
    inner, (*_, floor, limit) = layer.inner, layer.values(named)
    if inner.sample is not None and not layer.is_truncated:
        row = layer.row(mean, weight, named)[0]
        y = inner.sample(key, mean, row.weight, **inner.taken_by(inner.sample, row.named))
    else:
        chance = jax.random.uniform(key, mean.shape, mean.dtype, jnp.finfo(mean.dtype).eps)
        y = each_row(functools.partial(_quantile, layer), chance, mean, weight, **named)
    return jnp.clip(jnp.asarray(y, mean.dtype), floor, limit)


def _quantile(layer: Layer, chance: Array, mean: Array, weight: Array, /, **named: Array) -> Array:
    """The value that a reported loss exceeds with this chance. Halving is as quick in a tail."""
    inner, (row, _, (low, high, *_)) = layer.inner, layer.row(mean, weight, named)
    target = jnp.log(chance) + mass(inner, row, low, high).log_chance
    ends = jnp.stack([_or(low, -jnp.inf) + 0 * mean, _or(high, jnp.inf) + 0 * mean])
    if is_discrete(inner):
        ends, steps = jnp.log(jnp.clip(ends, -1, _LARGEST_DRAW) + 2), 36

        def value(t: Array) -> Array:
            return jnp.floor(jnp.exp(t) - 2 + 1e-4)
    else:
        line, steps = line_of(inner, mean.dtype), 56
        ends = jnp.arcsinh(place_on(line, ends))

        def value(t: Array) -> Array:
            return line.value(jnp.sinh(t))

    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        is_short = mass(inner, row, value(middle), high).log_chance > target
        return jnp.where(is_short, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

    y = value(jax.lax.fori_loop(0, steps, halve, jax.lax.stop_gradient(ends))[1])
    if is_discrete(inner):
        return y / steps_in_one(inner, row.weight)
    if layer.nature.has_zeros:
        zero = jnp.zeros_like(mean)
        at_least, above = (
            mass(inner, row, x, high).log_chance for x in (zero - jnp.finfo(y.dtype).tiny, zero)
        )
        y = jnp.where((_or(low, -1) < 0) & (above <= target) & (at_least > target), 0, y)
    return jnp.clip(y, low, high)


def with_bounds(maker: str, family: Family, below: Bound, above: Bound) -> Family:
    """`maker` is "censored" or "truncated". Both make one layer, in whichever order they come."""
    if family.quasi:
        raise ValueError(f"{maker}() needs a likelihood, and the {family.name} family has none.")
    given = {
        f"{maker}_{side}": _checked(bound, f"{side}= of {maker}()", family)
        for side, bound in (("below", below), ("above", above))
        if bound is not None
    }
    if not given:
        raise ValueError(f'{maker}() needs a bound, as in {maker}("gamma", above="limit").')
    if family.layer is None and layer_in(family) is not None:
        raise ValueError(
            f"The {family.name} family has bounds already: give them all in one place, inside or "
            "outside its zeros."
        )
    # The link and the fixed values are the made family's alone, so that nested fits compare.
    layer = family.layer or Layer(examined(family._replace(link=IDENTITY, fixed=())), Bounds())
    for name in given:
        if getattr(layer.bounds, name) is not None:
            raise ValueError(
                f"The {family.name} family is {name.replace('_', ' ')} already: give one bound."
            )
    layer = replace(layer, bounds=layer.bounds._replace(**given))
    known = Bounds(*(None if isinstance(each, str) else each for each in layer.bounds))
    for low, high in crossings(known):
        if known[low] >= known[high]:
            raise ValueError(
                f"A response cannot be {said(layer, low)} and {said(layer, high)}: the lower "
                "bound must lie below the upper one."
            )
    return with_layer(family, layer)


def crossings(values: Bounds) -> list[tuple[int, int]]:
    """The places in `Bounds` of each lower and upper bound that must be in order."""
    pairs = (0, 1), (0, 3), (2, 1), (2, 3)
    return [(i, j) for i, j in pairs if values[i] is not None and values[j] is not None]


def said(layer: Layer, place: int) -> str:
    """A bound in words, such as "censored above 'limit'"."""
    bound = layer.bounds[place]
    shown = repr(bound) if isinstance(bound, str) else f"{bound:g}"
    return f"{Bounds._fields[place].replace('_', ' ')} {shown}"


def _checked(bound: Any, what: str, family: Family) -> str | float:
    if isinstance(bound, str):
        if bound in (*family.extra, "weight"):
            raise ValueError(
                f"The column {bound!r} has the name of an argument of the {family.name} family's "
                "density: rename it."
            )
        return bound
    if isinstance(bound, bool) or not isinstance(bound, numbers.Real) or math.isnan(bound):
        raise ValueError(
            f"{what} must be a number or the name of a column: for a bound that differs between "
            "rows, put it in the table."
        )
    return float(bound)


def _name(layer: Layer) -> str:
    """As `families.as_family` reads it."""
    name = layer.inner.name
    for maker, bounds in (("truncated", layer.bounds[:2]), ("censored", layer.bounds[2:])):
        sides = zip(("below", "above"), bounds, strict=True)
        given = [f"{side}={x!r}".removesuffix(".0") for side, x in sides if x is not None]
        name = f"{maker}({name}, {', '.join(given)})" if given else name
    return name


def with_layer(family: Family, layer: Layer) -> Family:
    """With the link, the parameters and the fixed values of `family`."""
    inner = layer.inner
    columns = tuple(dict.fromkeys([*inner.columns, *layer.columns]))
    takes = columns + ("weight",) * (not layer.nature.repeats)
    return family._replace(
        name=_name(layer),
        log_prob=MadeFunction(_log_prob, layer, columns),
        expectation=MadeFunction(_expectation, layer, takes),
        given_variance=MadeFunction(_variance, layer, columns),
        sample=MadeFunction(_sample, layer, columns),
        columns=columns,
        support=inner.support,
        nature=layer.nature,
        layer=layer,
        **dict.fromkeys(("kernel", "dispersion", "information", "zeros", "tails")),
    )


def layer_in(family: Family) -> Layer | None:
    """The layer of `family`, or of the family to which it adds zeros."""
    return family.layer or (layer_in(family.zeros.inner) if family.zeros else None)


@functools.lru_cache(64)
def without_censoring(family: Family) -> Family:
    """What a family with a layer is for the rows that are not censored."""
    layer = replace(family.layer, bounds=Bounds(*family.layer.bounds[:2]))
    return with_layer(family, layer) if layer.is_truncated else ground_up(family)


def ground_up(family: Family) -> Family:
    """`family` without its bounds."""
    if family.layer is not None:
        inner = family.layer.inner
    elif layer_in(family) is not None:
        inner = with_zeros(family.zeros.maker, ground_up(family.zeros.inner))
    else:
        return family
    return inner._replace(link=family.link, fixed=family.fixed)
