"""Sums, integrals and draws from nothing but a log-density."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.laws import Law
from jaxcred.solvers import adaptive

# Values, and the probability that each stands for.
Masses = tuple[Array, Array]

_BLOCK = 32
_LARGEST_COUNT = 2**20
_DRAWING_PANELS = 14
_ROWS_AT_ONCE = 64
MASS_TOLERANCE = 1e-3


class Outcomes(NamedTuple):
    """The values that a response can take."""

    name: str
    domain: str  # "real", "positive" or "unit"
    lattice: str | None = None  # whole numbers: "y", or "weight·y"
    atoms: tuple[float, ...] = ()  # where a continuous density gives a probability instead
    between: tuple[float, float] | None = None  # the ends of the continuum, if not the domain's


OUTCOMES = (
    Outcomes("counts", "positive", "y"),
    Outcomes("proportions", "unit", "weight·y"),
    Outcomes("rates", "positive", "weight·y"),
    Outcomes("positive numbers", "positive"),
    Outcomes("real numbers", "real"),
    Outcomes("numbers between 0 and 1", "unit"),
    Outcomes("positive numbers and 0", "positive", atoms=(0.0,)),
    Outcomes("numbers from 0 to 1", "unit", atoms=(0.0, 1.0)),
    Outcomes("real numbers and 0", "real", atoms=(0.0,)),
)


def integration_rule(
    log_density: Callable[[Array], Array], domain: str, like: Array, panels: int = adaptive.PANELS
) -> Masses:
    """The masses are NaN if their total is not finite."""
    found = adaptive.find_panels(log_density, domain, like.dtype, panels)
    values, log_masses = adaptive.panel_rule(log_density, domain, found)
    return values, jnp.exp(log_masses)


def _log_density(family: Family, y: Array, mean: Array, weight: Array, extra: Extra) -> Array:
    """NaN, like anything outside the family's support, is no mass."""
    value = family.log_probs(y, mean, weight, extra)
    inside = (y >= family.support.low) & (y <= family.support.high) & ~jnp.isnan(value)
    for never in family.excluded:
        inside &= y != never
    return jnp.where(inside, value, -jnp.inf)


def _on_lattice(
    family: Family, outcomes: Outcomes, steps: Array, mean: Array, weight: Array, extra: Extra
) -> Masses:
    values = steps / (1 if outcomes.lattice == "y" else weight)
    masses = jnp.exp(_log_density(family, values, mean, weight, extra))
    return values, jnp.where((outcomes.domain == "unit") & (values > 1), 0, masses)


def response_masses(
    family: Family, outcomes: Outcomes, size: int, mean: Array, weight: Array, extra: Extra
) -> Masses:
    """One row's distribution, on `size` points of a lattice or `size` panels of a continuum."""
    if outcomes.lattice:
        steps = jnp.arange(size, dtype=mean.dtype)
        return _on_lattice(family, outcomes, steps, mean, weight, extra)

    def log_density(y: Array) -> Array:
        return _log_density(family, y, mean, weight, extra)

    def between_atoms(x: Array) -> Array:
        # Far out, a node can round to an atom, whose probability is no density.
        y = origin + unit * x
        return jnp.where(jnp.isin(y, atoms), -jnp.inf, log_density(y) + math.log(abs(unit)))

    atoms = jnp.array(outcomes.atoms, mean.dtype)
    origin, unit, domain = _stretched(outcomes)
    values, masses = integration_rule(between_atoms, domain, mean, size)
    return jnp.append(origin + unit * values, atoms), jnp.append(
        masses, jnp.exp(log_density(atoms))
    )


def _stretched(outcomes: Outcomes) -> tuple[float, float, str]:
    """The continuum as origin + unit·x, with the domain of x."""
    low, high = outcomes.between or (-math.inf, math.inf)
    if math.isfinite(low):
        return (low, high - low, "unit") if math.isfinite(high) else (low, 1, "positive")
    return (high, -1, "positive") if math.isfinite(high) else (0, 1, outcomes.domain)


def _invert(rule: Masses, chance: Array) -> Array:
    """A draw among a rule's points has the density's moments, as accurately as the rule has."""
    values, totals = rule[0], jnp.cumsum(rule[1])
    found = values[jnp.searchsorted(totals, chance * totals[-1])]
    return jnp.where(jnp.abs(totals[-1] - 1) < MASS_TOLERANCE, found, jnp.nan)


def draw_responses(
    family: Family, outcomes: Outcomes | None, key: Array, mean: Array, weight: Array, extra: Extra
) -> Array:
    """By the family's `sample`, or else by inverting its density over `outcomes`."""
    if family.sample is not None:
        return jnp.asarray(
            family.sample(key, mean, weight, **family.taken_by(family.sample, extra)), mean.dtype
        )
    assert outcomes is not None
    chance = jax.random.uniform(key, mean.shape, mean.dtype)
    if outcomes.lattice:
        return _count_up(family, outcomes, chance, mean, weight, extra)

    def one(row: tuple[Array, Array, Array, Extra]) -> Array:
        given = (*row[1:3], extra | row[3])
        return _invert(response_masses(family, outcomes, _DRAWING_PANELS, *given), row[0])

    by_row = {name: value for name, value in extra.items() if jnp.ndim(value)}
    return jax.lax.map(one, (chance, mean, weight, by_row), batch_size=_ROWS_AT_ONCE)


def _count_up(
    family: Family, outcomes: Outcomes, chance: Array, mean: Array, weight: Array, extra: Extra
) -> Array:
    """Add up each row's probabilities, a block at a time, until they pass its `chance`."""

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, passed = state
        steps = first + jnp.arange(_BLOCK, dtype=mean.dtype)[:, None]
        totals = total + _on_lattice(family, outcomes, steps, mean, weight, extra)[1].cumsum(0)
        return first + _BLOCK, totals[-1], passed + (totals < chance).sum(axis=0)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _LARGEST_COUNT) & (state[1] < chance).any()

    zeros = 0 * mean
    _, total, passed = jax.lax.while_loop(unfinished, advance, (jnp.array(0), zeros, zeros))
    return jnp.where(total >= chance, passed / (1 if outcomes.lattice == "y" else weight), jnp.nan)


def draw_effects(
    law: Law, key: Array, variance: Array, shape: tuple[int, ...], raw: Array | None = None
) -> Array:
    """By the law's `sample`, or else by inverting its density."""
    if law.sample is not None:
        return jnp.asarray(law.sample(key, variance, shape, **law.constrained(raw)), variance.dtype)
    rule = integration_rule(lambda v: law.log_probs(v, variance, raw), "real", variance)
    return _invert(rule, jax.random.uniform(key, shape, variance.dtype))
