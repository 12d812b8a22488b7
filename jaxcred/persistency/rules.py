"""The gain and business that a premium rule brings, and the best linear rule."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcred.bayes.risk import Risk
from jaxcred.bayes.trees import as_float, each_risk
from jaxcred.bayes.validity import finite, has_failed, only_if, require
from jaxcred.persistency.customers import Outcome, report
from jaxcred.persistency.functions import Keep
from jaxcred.persistency.population import Population
from jaxcred.persistency.targets import Targets, as_targets, is_met, meet, refuse, span

BATCH = 1  # a population has thousands of points, and its eigenproblems must not be batched


class Rule(NamedTuple):
    """The premium `intercept + slope·observed`, and what it brings."""

    intercept: Array
    slope: Array
    gain: Array
    business: Array
    volume_value: Array  # the h at which this rule is the best without targets
    negative: Array  # the probability that the persistency is negative


def evaluate(
    risk: Risk, keep: Keep, intercept: ArrayLike, slope: ArrayLike, weight: ArrayLike
) -> Outcome:
    """UG and B, Young's (3.1), when risks with `weight` periods pay `intercept + slope·x̄`."""
    everyone, a, b = Population.of(risk, keep, weight), as_float(intercept), as_float(slope)
    found = _evaluate(everyone, a, b)
    return report(found, found.negative, lambda: everyone.explain_rule(a, b))


@jax.jit
def _evaluate(everyone: Population, intercept: Array, slope: Array) -> Outcome:
    def one(everyone: Population, intercept: Array, slope: Array) -> Outcome:
        return only_if(require(*everyone.checks(False)), everyone.outcome(intercept, slope))

    return each_risk(one, everyone, intercept, slope, batch=BATCH)


def evaluate_rule(
    risk: Risk, keep: Keep, rule: Callable[[Array], ArrayLike], weight: ArrayLike
) -> Outcome:
    """UG and B for any smooth premium `rule(observed)`, by quadrature."""
    everyone = Population.of(risk, keep, weight)

    def one(everyone: Population) -> Outcome:
        crowd = everyone.crowd()
        outcome = crowd.outcome(jnp.vectorize(rule)(crowd.observed))
        return only_if(require(*everyone.checks(False)), outcome)

    found = jax.jit(lambda everyone: each_risk(one, everyone, batch=BATCH))(everyone)
    return report(found, found.negative, lambda: everyone.explain(False))


def gain_function(
    risk: Risk,
    keep: Keep,
    rule: Callable[[Array], ArrayLike],
    weight: ArrayLike,
    volume_value: ArrayLike = 0.0,
) -> Array:
    """UG + h·B for any smooth premium `rule(observed)`; h is `volume_value`."""
    found = evaluate_rule(risk, keep, rule, weight)
    return found.gain + as_float(volume_value) * found.business


def best_rule(
    risk: Risk,
    keep: Keep,
    weight: ArrayLike,
    volume_value: ArrayLike = 0.0,
    *,
    min_gain: ArrayLike | None = None,
    min_business: ArrayLike | None = None,
) -> Rule:
    """The linear rule that maximises UG + h·B, with UG ≥ `min_gain` and B ≥ `min_business`."""
    everyone, h = Population.of(risk, keep, weight), as_float(volume_value)
    targets = as_targets(min_gain, min_business)
    rule = _best_rule(everyone, h, targets)
    return report(rule, rule.negative, lambda: _explain(everyone, h, targets))


def _explain(everyone: Population, h: ArrayLike, targets: Targets | None) -> NoReturn:
    require(*everyone.checks(True), finite("volume_value", h))
    if targets is None or has_failed(_best_rule(everyone, 0.0, targets.dropped())):
        everyone.explain(True)
    refuse(lambda h, targets: _best_rule(everyone, h, targets)[2:5], targets)


@jax.jit
def _best_rule(everyone: Population, volume_value: Array, targets: Targets | None) -> Rule:
    def one(everyone: Population, h: Array, targets: Targets | None) -> Rule:
        valid = require(*everyone.checks(True), finite("h", h))
        solve, step = everyone.solver()
        if targets is not None:
            h = meet(lambda h: solve(h)[2][:2], h, step, targets)
        intercept, slope, (gain, business, negative) = solve(h)
        rule = Rule(intercept, slope, gain, business, h, negative)
        return only_if(valid & jnp.isfinite(gain) & is_met(business, targets), rule)

    return each_risk(one, everyone, volume_value, targets, batch=BATCH)


def volume_value_range(
    risk: Risk,
    keep: Keep,
    weight: ArrayLike,
    *,
    min_gain: ArrayLike | None = None,
    min_business: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The least and the greatest h ≥ 0 whose best rule meets both targets (Young's §3.1)."""
    everyone, targets = Population.of(risk, keep, weight), as_targets(min_gain, min_business)
    if targets is None:
        raise ValueError("Give min_gain, min_business or both.")
    return report(_range(everyone, targets), None, lambda: _explain(everyone, 0.0, targets))


@jax.jit
def _range(everyone: Population, targets: Targets) -> tuple[Array, Array]:
    def one(everyone: Population, targets: Targets) -> tuple[Array, Array]:
        solve, step = everyone.solver()
        found = span(lambda h: solve(h)[2][:2], step, targets)
        return only_if(require(*everyone.checks(True)), found)

    return each_risk(one, everyone, targets, batch=BATCH)


def frontier(
    risk: Risk, keep: Keep, weight: ArrayLike, volume_values: ArrayLike | None = None
) -> Rule:
    """The best rule at each h, which traces the greatest gain for each amount of business.

    By default h takes 41 values, from 0 to a fifth beyond where the gain falls to 0.
    """
    if volume_values is None:
        _, high = volume_value_range(risk, keep, weight, min_gain=0.0)
        volume_values = jnp.linspace(0 * high, 1.2 * high, 41)
    return best_rule(risk, keep, weight, volume_values)
