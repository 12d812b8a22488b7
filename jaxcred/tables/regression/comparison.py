"""The likelihood-ratio test of two nested fits."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from jaxcred.likelihoods import families
from jaxcred.models.extras import free_parameters
from jaxcred.tables.errors import JaxcredError, listing
from jaxcred.tables.regression.glm import GLMResult
from jaxcred.tables.regression.mixed import fit_table
from jaxcred.tables.regression.mixed_result import MixedResult
from jaxcred.tables.regression.result import RegressionResult


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


def likelihood_ratio(larger: RegressionResult, smaller: RegressionResult) -> LikelihoodRatio:
    if larger.family._quasi or smaller.family._quasi:
        raise JaxcredError("A quasi family has no likelihood to compare: use the Wald tests.")
    pairs = zip(larger._data.sample.measures[:2], smaller._data.sample.measures[:2], strict=True)
    if not all(np.array_equal(ours, theirs) for ours, theirs in pairs):
        raise JaxcredError("The two fits have different rows or weights: fit both to one table.")
    to_poisson = families.is_kind(larger.family, families.NEGATIVE_BINOMIAL) and families.is_kind(
        smaller.family, families.POISSON
    )
    alike = larger.family.log_prob == smaller.family.log_prob or to_poisson
    if not alike or larger.family.link != smaller.family.link:
        raise JaxcredError("Fits of different families or links are not nested: compare their AIC.")

    ours, theirs = _variances(larger), _variances(smaller)
    df = _count(larger) - _count(smaller)
    if df < 1 or not set(theirs) <= set(ours) or (theirs and _law(larger) != _law(smaller)):
        lost = f" It lacks {listing(sorted(set(theirs) - set(ours)))}." * bool(
            set(theirs) - set(ours)
        )
        raise JaxcredError(
            f"Call this on the larger of two nested fits, with the smaller one.{lost}"
        )

    same_terms = list(larger.params.index) == list(smaller.params.index)
    if same_terms and _is_restricted(larger) and _is_restricted(smaller):
        gain = larger.llf - smaller.llf
    else:
        gain = _maximum(larger) - _maximum(smaller)
    statistic = 2 * gain if gain > 1e-7 else 0.0

    # Each added variance is on its boundary half the time (Self and Liang; Stram and Lee).
    edges = sum(free and name not in theirs for name, free in ours.items())
    edges += to_poisson and bool(free_parameters(larger.family))
    freedom = df - np.arange(edges + 1)
    tails = np.where(freedom > 0, stats.chi2.sf(statistic, np.maximum(freedom, 1)), statistic == 0)
    return LikelihoodRatio(statistic, float(stats.binom.pmf(df - freedom, edges, 0.5) @ tails), df)


def _law(fit: RegressionResult) -> object:
    return getattr(fit, "law", None)


def _variances(fit: RegressionResult) -> dict[str, bool]:
    """Each random effect, and whether its variance was estimated."""
    if not isinstance(fit, MixedResult):
        return {}
    parts = zip(fit._factors, fit._effects.held, strict=True)
    return {f"{f.name}: {effect}": not held for f, held in parts for effect in f.effects}


def _count(fit: RegressionResult) -> int:
    variances = sum(t.free for t in fit._model.terms) if isinstance(fit, MixedResult) else 0
    return len(fit.params) + len(free_parameters(fit.family)) + variances


def _is_restricted(fit: RegressionResult) -> bool:
    return isinstance(fit, MixedResult) and fit._model.restricted and not fit._model.is_linearised


def _maximum(fit: RegressionResult) -> float:
    """The maximised likelihood. As in lme4, a fit by another criterion is fitted again."""
    if isinstance(fit, MixedResult) and (fit._model.restricted or fit._model.is_linearised):
        held = zip(fit.cov_re.items(), fit._effects.held, strict=True)
        variance = {name: cov for (name, cov), is_held in held if is_held}
        return fit_table(fit._data, fit.law, "laplace", variance, reml=False).llf
    name = fit.family.dispersion
    if isinstance(fit, GLMResult) and [p.name for p in free_parameters(fit.family)] == [name]:
        start = np.log(fit.scale)
        found = optimize.minimize_scalar(
            lambda at: -fit._llf_at({str(name): np.exp(at)}), bracket=(start - 0.5, start)
        )
        return -float(found.fun)
    return fit.llf
