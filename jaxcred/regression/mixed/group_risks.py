"""The groups of a mixed model as `bayes` risks, with the fit's estimates taken as known."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred import bayes
from jaxcred.bayes.history import History
from jaxcred.fitted.features import require
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import IDENTITY, LOG
from jaxcred.likelihoods.own_code import cached_while_current
from jaxcred.likelihoods.special import derivative
from jaxcred.regression.mixed.mixed_description import MixedDescription
from jaxcred.results.risks import GroupRisks
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import listing, quoted, warn

_COUNTS = (families.POISSON, families.QUASI_POISSON)


@in_float64
def group_risks(fit: MixedDescription, group: str | None) -> GroupRisks:
    """A factor's levels, whose posterior means are the premiums."""
    k = fit.position(group)
    factor, family, law, extra = fit.factors[k], fit.family, fit.law, fit.estimates.extra
    if factor.is_structured:
        raise refusal("price", "structured_group", term=quoted(factor.text))
    require(fit, "price")
    if not factor.is_intercept:
        raise refusal("price", "sloped_group", factor=quoted(factor.name))
    table = fit.premiums(group)
    variance, prior = float(fit.cov_re[factor.name].iloc[0, 0]), table["prior"].to_numpy()
    if variance == 0:
        noise = np.asarray(family.variance(jnp.asarray(prior), jnp.ones(len(prior)), fit.extra))
        certain = bayes.NormalNormal(table["premium"].to_numpy(), 0.0, noise)
        observed, weight = table["observed"].to_numpy(), table["weight"].to_numpy()
        return GroupRisks(certain, observed, weight, table.index)

    centre, observed, weight = _experience(fit, k, table, variance)
    risk: bayes.Risk
    if (law, family.link) == (laws.GAMMA, LOG) and families.is_kind(family, *_COUNTS):
        risk = bayes.PoissonGamma(1 / variance, 1 / (variance * prior))
        weight = weight / extra.get("dispersion", 1.0)
    elif (law, family.link) == (laws.NORMAL, IDENTITY) and families.is_kind(
        family, families.NORMAL
    ):
        risk = bayes.NormalNormal(prior, variance, extra["dispersion"])
    elif (law, family.link) == (laws.INVERSE_GAMMA, LOG) and families.is_kind(
        family, families.GAMMA
    ):
        risk = bayes.GammaInverseGamma(1 / variance + 1, prior / variance, extra["dispersion"])
    else:
        raw = fit.effects.shapes[k] if law.parameters else ()
        risk = _model(family, law)._replace(params=(centre, variance, *raw), extra=dict(extra))
        if family.kernel is None and not family.quasi and risk.form.variance == "other":
            risk = _with_history(fit, k, risk, table)
            observed, weight = table["observed"].to_numpy(), table["weight"].to_numpy()
    found = GroupRisks(risk, observed, weight, table.index)
    if len(fit.factors) > 1 or not (family.link == LOG and families.is_kind(family, *_COUNTS)):
        _compare(found, table)
    return found


@cached_while_current
def _model(family: Family, law: laws.Law) -> bayes.Model:
    """One object for each family and law, so that their compiled programs are used again."""

    def log_prior(mean: Array, centre: Array, variance: Array, *raw: Array) -> Array:
        stretch = jnp.abs(derivative(family.link.forward)(mean))
        effect = family.link.forward(mean) - centre
        return law.log_prob(effect, variance, **law.constrained(raw)) + jnp.log(stretch)

    return bayes.Model(
        family,
        log_prior,
        (0.0, 1.0, *[0.0] * len(law.parameters)),
        smooth=law in laws.LAWS.values(),
    )


def _experience(
    fit: MixedDescription, k: int, table: pd.DataFrame, variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each level's η without its effect, and one observation that stands for all its rows.

    That observation has the rows' score and information at the effect's mode. It has their whole
    likelihood if the variance is a power of the mean under the log link, or the rows are alike.
    """
    family, sample, size = fit.family, fit.data.sample, len(table)
    codes, effects = fit.codes(sample)[k], fit.effects.standard[k][:, 0] * fit.roots[k][0, 0]
    eta = fit.eta(sample)
    sizes = sample.measures.weights * sample.measures.exposure
    weight, prior = table["weight"].to_numpy(), table["prior"].to_numpy()
    units = by_row.unlinked(family, eta - effects[codes])
    level = np.divide(
        np.bincount(codes, sizes * units, size), weight, prior.copy(), where=weight > 0
    )
    centre = np.asarray(family.link.forward(jnp.asarray(level)))
    shift = np.zeros(size)
    if family.link == LOG and fit.law in (laws.NORMAL, laws.GAMMA, laws.INVERSE_GAMMA):
        # The table's prior also averages over the uncertainty in the other factors' effects.
        shift = np.log(prior) - (variance / 2 if fit.law == laws.NORMAL else 0) - centre

    given = family, fit.fitted_eta() + shift[codes], fit.problem.rows, fit.extra
    parts = by_row.score(*given), by_row.working_weight(*given)
    score, information = (np.bincount(codes, part, size) for part in parts)
    mode = jnp.asarray(centre + shift + effects)
    mean, slope = family.link.inverse(mode), derivative(family.link.inverse)(mode)
    evidence = np.asarray(information * family.variance(mean, jnp.ones(size), fit.extra) / slope**2)
    seen = np.clip(np.asarray(mean + score * slope / information), *family.support[:2])

    observed = table["observed"].to_numpy()
    same = np.isclose(evidence, weight, 1e-9, 0) & (np.abs(seen - observed) < 1e-9 * np.abs(prior))
    same |= weight == 0
    return centre + shift, np.where(same, observed, seen), np.where(same, weight, evidence)


def _with_history(fit: MixedDescription, k: int, model: Any, table: pd.DataFrame) -> History:
    """The model with the likelihood of each level's rows, the other effects at their modes."""
    centre, variance = model.params[:2]
    codes, rows, eta = fit.codes(fit.data.sample)[k], fit.problem.rows, fit.fitted_eta()
    mode = centre + fit.effects.standard[k][:, 0] * fit.roots[k][0, 0]

    def by_level(function: Callable, at: np.ndarray) -> np.ndarray:
        values = function(fit.family, eta + (at - mode)[codes], rows, fit.extra)
        return np.bincount(codes, values, len(table))

    precision = np.maximum(by_level(by_row.observed_information, mode), 0) + 1 / variance
    span = mode, np.minimum(7 / np.sqrt(precision), np.inf if fit.family.link != LOG else 10)
    experience = table["observed"].to_numpy(), table["weight"].to_numpy()
    return History(model, functools.partial(by_level, by_row.varying), span, experience)


def _compare(found: GroupRisks, table: pd.DataFrame) -> None:
    """Say so where one observation for a level, or the other effects as known, is a poor guide."""
    try:
        means = np.asarray(found.posterior().mean)
    except ValueError:
        raise refusal("price", "no_posterior_mean") from None
    premium = table["premium"].to_numpy()
    error = np.abs(means - premium) / np.maximum(np.abs(premium), np.abs(premium).mean() / 10)
    if (far := error > 0.02).any():
        names = listing(table.index[far][:5].tolist(), int(far.sum()))
        warn(
            f"As single risks, groups {names} have means up to {error.max():.1%} from the fit's "
            "premiums, because their rows differ or other effects are uncertain: check them."
        )
