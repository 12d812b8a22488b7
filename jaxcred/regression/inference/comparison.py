"""The likelihood-ratio test of two nested fits."""

from typing import NamedTuple

import numpy as np
from scipy.special import binom, chdtrc

from jaxcred.likelihoods import families
from jaxcred.models.extras import free_parameters
from jaxcred.regression.description import Description
from jaxcred.tables.errors import JaxcredError, listing


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


def likelihood_ratio(larger: Description, smaller: Description) -> LikelihoodRatio:
    if larger.family.quasi or smaller.family.quasi:
        raise JaxcredError("A quasi family has no likelihood to compare: use the Wald tests.")
    pairs = zip(larger.data.sample.measures[:2], smaller.data.sample.measures[:2], strict=True)
    if not all(np.array_equal(ours, theirs) for ours, theirs in pairs):
        raise JaxcredError("The two fits have different rows or weights: fit both to one table.")
    to_poisson = families.is_kind(larger.family, families.NEGATIVE_BINOMIAL) and families.is_kind(
        smaller.family, families.POISSON
    )
    alike = larger.family.log_prob == smaller.family.log_prob or to_poisson
    if not alike or larger.family.link != smaller.family.link:
        raise JaxcredError("Fits of different families or links are not nested: compare their AIC.")

    ours, theirs = _variances(larger), _variances(smaller)
    df = larger.parameter_count - smaller.parameter_count
    if (
        df < 1
        or not set(theirs) <= set(ours)
        or not set(smaller.linked) <= set(larger.linked)
        or (theirs and _law(larger) != _law(smaller))
    ):
        lost = f" It lacks {listing(sorted(set(theirs) - set(ours)))}." * bool(
            set(theirs) - set(ours)
        )
        raise JaxcredError(
            f"Call this on the larger of two nested fits, with the smaller one.{lost}"
        )

    same_terms = larger.coefficients.names == smaller.coefficients.names
    if same_terms and _is_restricted(larger) and _is_restricted(smaller):
        gain = larger.llf - smaller.llf
    else:
        gain = larger.maximum_llf() - smaller.maximum_llf()
    statistic = 2 * gain if gain > 1e-7 else 0.0

    # Each added variance is on its boundary half the time (Self and Liang; Stram and Lee).
    edges = sum(free and name not in theirs for name, free in ours.items())
    edges += to_poisson and bool(free_parameters(larger.family))
    freedom = df - np.arange(edges + 1)
    tails = np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), statistic), statistic == 0)
    return LikelihoodRatio(statistic, float(binom(edges, df - freedom) @ tails / 2**edges), df)


def _variances(fit: Description) -> dict[str, bool]:
    """Each random effect, and whether its variance was estimated."""
    parts = zip(fit.factors, fit.model.terms, strict=True)
    return {
        f"{f.name}: {effect}": not term.held
        for f, term in parts
        for effect in ([f.placed.structure.text] if f.placed else f.effects)
    }


def _law(fit: Description) -> object:
    return fit.model.terms[0].law


def _is_restricted(fit: Description) -> bool:
    return fit.model.restricted and not fit.model.is_linearised
