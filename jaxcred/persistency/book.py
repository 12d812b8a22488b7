"""Next year's book: the risks that a premium rule keeps (Young's §3.2, §6.3 and §7.3)."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcred.bayes.posteriors import Points
from jaxcred.bayes.risk import Risk
from jaxcred.bayes.trees import as_float, each_risk
from jaxcred.bayes.validity import finite, only_if, require
from jaxcred.persistency.customers import report
from jaxcred.persistency.functions import Keep
from jaxcred.persistency.population import Population
from jaxcred.persistency.rules import BATCH, evaluate


class Book(NamedTuple):
    """The moments of the risks that stay, as `next_book` and `project_book` give them.

    Attributes
    ----------
    mean : array
        The mean of the stayers' true means: Young's grand mean μ₀₂.
    variance : array
        The variance of their true means.
    process_variance : array
        The variance of one period's claims about a risk's true mean, on average.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> book = persistency.next_book(risk, keep, intercept=1050, slope=0, weight=1)
    >>> round(float(book.mean), 1), round(float(book.total_variance))
    (1002.5, 500)
    """

    mean: Array
    variance: Array
    process_variance: Array

    @property
    def total_variance(self) -> Array:
        """The variance of next period's claims: `variance` plus `process_variance`."""
        return self.variance + self.process_variance


def next_book(
    risk: Risk, keep: Keep, intercept: ArrayLike, slope: ArrayLike, weight: ArrayLike
) -> Book:
    """Next year's book: the moments of the risks that stay under a linear premium rule.

    A rule that gives experience too little weight drives the good risks away, and raises the mean.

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
    Book
        The stayers' `mean`, `variance`, `process_variance` and `total_variance`. A variance that
        does not exist is infinite.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> flat = persistency.next_book(risk, keep, intercept=1050, slope=0, weight=1)
    >>> round(float(flat.mean), 1)
    1002.5
    """
    everyone, a, b = Population.of(risk, keep, weight), as_float(intercept), as_float(slope)
    book, negative = _next_book(everyone, a, b)
    return report(book, negative, lambda: everyone.explain_rule(a, b))


@jax.jit
def _next_book(everyone: Population, intercept: Array, slope: Array) -> tuple[Book, Array]:
    def one(everyone: Population, intercept: Array, slope: Array) -> tuple[Book, Array]:
        valid = require(*everyone.checks(False), finite("intercept", intercept))
        if everyone.has_formula:
            stayers = everyone.stayers(slope)
            book = Book(stayers.mean, stayers.variance, stayers.process_variance)
            return only_if(valid & jnp.isfinite(stayers.mean), book), jnp.zeros_like(slope)
        crowd = everyone.crowd()
        price, means = intercept + slope * crowd.observed, crowd.means[:, 0]
        outcome = crowd.outcome(price)
        shares = crowd.kept(price).sum(axis=1) / outcome.business
        mean = shares @ means
        noise = everyone.risk.claims(jnp.ones_like(mean)).variance(means)
        moments = [shares @ part for part in ((means - mean) ** 2, noise)]
        exists = crowd.is_finite(price, power=2)
        book = Book(mean, *(jnp.where(exists, part, jnp.inf) for part in moments))
        return only_if(valid & (outcome.business > 0), book), outcome.negative

    return each_risk(one, everyone, intercept, slope, batch=BATCH)


def next_density(
    risk: Risk,
    keep: Keep,
    intercept: ArrayLike,
    slope: ArrayLike,
    weight: ArrayLike,
    means: ArrayLike,
) -> Array:
    """Next year's structure function π₂: the density of the true means of the risks that stay.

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
    means : float or array
        The true means at which to evaluate the density.

    Returns
    -------
    array
        The density at each of `means`. Over all means it integrates to 1.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> density = persistency.next_density(risk, keep, 1050, 0, 1, means=[980.0, 1000.0, 1020.0])
    >>> [round(value, 3) for value in density.tolist()]
    [0.009, 0.025, 0.014]
    """
    business = evaluate(risk, keep, intercept, slope, weight).business
    inputs = map(as_float, (intercept, slope, means))
    return _kept_density(Population.of(risk, keep, weight), *inputs) / business


@jax.jit
def _kept_density(everyone: Population, intercept: Array, slope: Array, means: Array) -> Array:
    def one(everyone: Population, intercept: Array, slope: Array, mean: Array) -> Array:
        risk, keep, weight = everyone
        log_density, claims = risk.raw_prior(weight).raw_log_density(mean), risk.claims(weight)
        if everyone.has_formula:
            rate, level, on_mean, on_observed = keep.straight()
            tilt = on_mean * mean + claims.log_mgf(mean, on_observed - rate * slope)
            kept = keep.base * jnp.exp(log_density + tilt - rate * (intercept - level))
        else:
            observed, chances = claims.outcomes(Points(mean[None], jnp.ones(1, mean.dtype)))
            stays = keep.at(intercept + slope * observed, mean, observed)
            kept = jnp.exp(log_density) * jnp.sum(chances * stays)
        return jnp.where(log_density == -jnp.inf, 0, kept)

    return each_risk(one, everyone, intercept, slope, means, batch=BATCH)
