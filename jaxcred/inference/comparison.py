"""The likelihood-ratio test of two nested fits."""

from typing import NamedTuple

import numpy as np
from scipy.special import binom, chdtrc

from jaxcred.engine import free_parameters
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.likelihoods import families
from jaxcred.likelihoods.family import Family
from jaxcred.tables.errors import JaxcredError, listing, quoted

_LIMITS = (
    (families.NEGATIVE_BINOMIAL, families.POISSON, "shape"),
    (families.NEGATIVE_BINOMIAL_1, families.POISSON, "dispersion"),
    (families.BETA_BINOMIAL, families.BINOMIAL, "precision"),
)


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


def likelihood_ratio(larger: Description, smaller: Description) -> LikelihoodRatio:
    require(larger, "likelihood_ratio")
    require(smaller, "likelihood_ratio")
    pairs = zip(larger.data.sample.measures[:2], smaller.data.sample.measures[:2], strict=True)
    if not all(np.array_equal(ours, theirs) for ours, theirs in pairs):
        raise JaxcredError("The two fits have different rows or weights: fit both to one table.")
    at_limits = _at_limits(larger.family, smaller.family)
    if at_limits is None or larger.family.link != smaller.family.link:
        raise JaxcredError("Fits of different families or links are not nested: compare their AIC.")

    free = [p.name for p in free_parameters(larger.family)]
    for name in at_limits:
        if name not in free:
            raise JaxcredError(
                f"With {quoted(name)} fixed, the fits are not nested: compare their AIC."
            )
        if name in larger.linked and len(larger.linked[name].names) > 1:
            raise JaxcredError(
                f"In the smaller fit {quoted(name)} is at its limit, where the terms of its "
                "formula mean nothing and the test has no known distribution: test a constant "
                f"{quoted(name)}, or compare their AIC."
            )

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
    edges += len(at_limits)
    freedom = df - np.arange(edges + 1)
    tails = np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), statistic), statistic == 0)
    return LikelihoodRatio(statistic, float(binom(edges, df - freedom) @ tails / 2**edges), df)


def _at_limits(larger: Family, smaller: Family) -> list[str] | None:
    """The parameters whose limits turn one family into the other, or None if none do."""
    if larger.log_prob == smaller.log_prob:
        return []
    if larger.layer and smaller.layer and larger.layer.bounds == smaller.layer.bounds:
        return _at_limits(larger.layer.inner, smaller.layer.inner)
    ours, theirs = larger.zeros, smaller.zeros
    if ours and theirs and (ours.adds, ours.cuts) == (theirs.adds, theirs.cuts):
        return _at_limits(ours.inner, theirs.inner)
    if ours and ours.adds and not ours.cuts:
        inner = _at_limits(ours.inner, smaller)
        return None if inner is None else [*inner, "zero"]
    for wide, narrow, name in _LIMITS:
        if families.is_kind(larger, wide) and families.is_kind(smaller, narrow):
            return [name]
    return None


def _variances(fit: Description) -> dict[str, bool]:
    """Each random effect, and whether its variance was estimated."""
    parts = zip(fit.factors, fit.model.terms, strict=True)
    return {
        f"{f.name}: {effect}": not term.held for f, term in parts for effect in f.compared_effects
    }


def _law(fit: Description) -> object:
    return fit.model.terms[0].law


def _is_restricted(fit: Description) -> bool:
    return fit.model.restricted and not fit.model.is_linearised
