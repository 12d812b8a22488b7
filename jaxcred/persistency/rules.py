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
    """The premium `intercept + slope * observed` and what it brings, as `best_rule` gives it.

    Attributes
    ----------
    intercept : array
        The price of a risk without claims.
    slope : array
        The weight of the observed mean claim in the price, which acts as a credibility factor.
    gain : array
        The expected underwriting gain, for each unit of today's business.
    business : array
        The expected business kept, as a share of today's.
    volume_value : array
        The worth h of a unit of business at which this rule is the best without targets.
    negative : array
        The probability that the persistency is negative.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> rule = persistency.best_rule(risk, keep, weight=1)
    >>> round(float(rule.intercept + rule.slope * 1020))
    1110
    """

    intercept: Array
    slope: Array
    gain: Array
    business: Array
    volume_value: Array
    negative: Array


def evaluate(
    risk: Risk, keep: Keep, intercept: ArrayLike, slope: ArrayLike, weight: ArrayLike
) -> Outcome:
    """The gain and business that a linear premium rule brings, before any claims are seen.

    These are UG and B of Young's (3.1), averaged over all the risks of the prior.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    intercept, slope : float or array
        The rule: a risk whose mean claim is x̄ pays `intercept + slope * x̄`.
    weight : float or array
        The periods, or units of exposure, of each risk's experience. It must be positive.

    Returns
    -------
    Outcome
        The expected `gain` and `business` for each unit of today's business, and the chance
        `negative` of a negative persistency.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> outcome = persistency.evaluate(risk, keep, intercept=550, slope=0.5, weight=1)
    >>> round(float(outcome.gain), 1), round(float(outcome.business), 2)
    (45.4, 0.91)
    """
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
    """The gain UG and the business B that any smooth premium rule brings, by quadrature.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    rule : callable
        `rule(observed)` is the price for one mean claim. It must be smooth, and written with
        `jax.numpy`.
    weight : float or array
        The periods, or units of exposure, of each risk's experience. It must be positive.

    Returns
    -------
    Outcome
        The expected `gain` and `business` for each unit of today's business, and the chance
        `negative` of a negative persistency.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> outcome = persistency.evaluate_rule(risk, keep, lambda x: 550 + 0.5 * x, weight=1)
    >>> round(float(outcome.gain), 1), round(float(outcome.business), 2)
    (45.4, 0.91)
    """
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
    """Young's objective UG + h·B for any smooth premium rule, to compare rules or differentiate.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    rule : callable
        `rule(observed)` is the price for one mean claim. It must be smooth, and written with
        `jax.numpy`.
    weight : float or array
        The periods, or units of exposure, of each risk's experience. It must be positive.
    volume_value : float or array, default 0
        Young's h: what a unit of business is worth beyond its gain, in the price's money. Raising
        it lowers prices.

    Returns
    -------
    array
        The expected gain plus the worth of the business kept, for each unit of today's business.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> value = persistency.gain_function(risk, keep, lambda x: 550 + 0.5 * x, 1, volume_value=20)
    >>> round(float(value), 1)
    63.6
    """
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
    """The best linear premium rule for a population of risks, when customers may leave.

    It maximises UG + h·B, the expected gain plus the worth of the business kept, under the targets.
    Without a closed form it finds a local maximum. Targets that cannot be met raise a `ValueError`
    that gives the attainable range, or give NaN under `jit` or `grad`.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    weight : float or array
        The periods, or units of exposure, of each risk's experience. It must be positive.
    volume_value : float or array, default 0
        Young's h: what a unit of business is worth beyond its gain, in the price's money. Raising
        it lowers prices.
    min_gain : float or array, optional
        The least expected gain, in money for each unit of today's business.
    min_business : float or array, optional
        The least business kept, as a share of today's.

    Returns
    -------
    Rule
        The `intercept` and `slope`, their `gain`, `business` and `negative`, and the `volume_value`
        that the targets imply.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> rule = persistency.best_rule(risk, keep, weight=1, min_business=1.1)
    >>> [round(float(value), 1) for value in (rule.intercept, rule.slope, rule.gain)]
    [531.4, 0.5, 34.2]
    """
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
    """The least and the greatest volume value h ≥ 0 whose best rule meets the targets.

    Raising h wins business and loses gain (Young's §3.1), so `min_business` sets the lower end and
    `min_gain` the upper one. Give at least one of them.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    weight : float or array
        The periods, or units of exposure, of each risk's experience. It must be positive.
    min_gain : float or array, optional
        The least expected gain, in money for each unit of today's business.
    min_business : float or array, optional
        The least business kept, as a share of today's.

    Returns
    -------
    low, high : array
        The ends, in the price's money. Without `min_gain`, `high` is infinite.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> ends = persistency.volume_value_range(risk, keep, 1, min_gain=30, min_business=1.1)
    >>> [round(float(end)) for end in ends]
    [69, 74]
    """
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
    """The best linear rule at each volume value h: the greatest gain for each amount of business.

    `jaxcred.plots.frontier` draws the result.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    weight : float or array
        The periods, or units of exposure, of each risk's experience. It must be positive.
    volume_values : array, optional
        The values of h, in the price's money. By default there are 41, from 0 to a fifth beyond
        where the gain falls to 0.

    Returns
    -------
    Rule
        Each field, such as `gain` and `business`, has one element for each h.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> rules = persistency.frontier(risk, keep, 1, volume_values=[0.0, 40.0, 80.0])
    >>> rules.gain.round().tolist(), [round(share, 2) for share in rules.business.tolist()]
    ([55.0, 49.0, 25.0], [0.55, 0.82, 1.23])
    """
    if volume_values is None:
        _, high = volume_value_range(risk, keep, weight, min_gain=0.0)
        volume_values = jnp.linspace(0 * high, 1.2 * high, 41)
    return best_rule(risk, keep, weight, volume_values)
