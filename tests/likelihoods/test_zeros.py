"""The families beyond the exponential ones, and those made by adding or removing zeros."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc
from jaxcred.likelihoods.own_code import describe
from jaxcred.likelihoods.zeros import with_zeros

pytestmark = pytest.mark.usefixtures("x64")

POISSON, GAMMA = stats.poisson(0.4), stats.gamma(1.5, scale=0.4 / 1.5)
SPREAD = np.log1p(np.expm1(2) / 3)
LOGNORMAL = stats.lognorm(SPREAD**0.5, scale=0.4 * np.exp(-SPREAD / 2))
ZERO = {"zero": 0.2}


@pytest.mark.parametrize(
    ("name", "y", "extra", "exact"),
    [
        ("nbinom1", 2, {"dispersion": 2.0}, 3 * stats.nbinom(0.2, 1 / 3).logpmf(2)),
        ("beta_family", 0.7, {"precision": 2.0}, stats.beta(2.4, 3.6).logpdf(0.7)),
        ("betabinomial", 2 / 3, {"precision": 2.0}, stats.betabinom(3, 0.8, 1.2).logpmf(2)),
        ("lognormal", 1.5, {"dispersion": 2.0}, LOGNORMAL.logpdf(1.5)),
        ("pareto", 1.5, {"shape": 1.5}, 3 * stats.lomax(1.5, scale=0.2).logpdf(1.5)),
        ("zero_inflated(poisson)", 0, ZERO, 3 * np.log(0.2 + 0.8 * POISSON.pmf(0))),
        ("zero_inflated(poisson)", 2, ZERO, 3 * np.log(0.8 * POISSON.pmf(2))),
        ("zero_inflated(binomial)", 0, ZERO, np.log(0.2 + 0.8 * 0.6**3)),
        ("truncated_poisson", 2, {}, 3 * (POISSON.logpmf(2) - POISSON.logsf(0))),
        ("hurdle(poisson)", 0, ZERO, 3 * np.log(0.2)),
        ("hurdle(truncated(poisson))", 2, ZERO, 3 * np.log(0.8 * POISSON.pmf(2) / POISSON.sf(0))),
        ("ziGamma", 1.5, ZERO | {"dispersion": 2.0}, np.log(0.8 * GAMMA.pdf(1.5))),
        ("hurdle(gamma)", 0, ZERO | {"dispersion": 2.0}, np.log(0.2)),
    ],
)
def test_densities_are_scipys(name, y, extra, exact):
    assert_allclose(jax.jit(jc.family(name).log_prob)(y, 0.4, 3.0, **extra), exact, rtol=1e-12)


def test_a_made_family_passes_its_check():
    report = jc.check_family("hurdle(poisson)")
    assert report.ok, report.problems


def test_the_check_takes_columns_and_an_expectation():
    def capped(y, mean, weight, limit):
        return -y / mean - (y < limit) * jnp.log(mean)

    family = jc.Family(capped, columns=["limit"], expectation=lambda mean, limit: mean / limit)
    report = jc.check_family(family, [2.0], outcomes="positive numbers up to limit", limit=3)
    assert_allclose(report.table[["total", "mean"]], [[1, 2 * stats.expon(0, 2).cdf(3)]], 1e-6)
    assert report.problems == ["The density's mean is not the stated one, at mean 2.0."]


def test_made_families_are_equal_and_can_be_stored():
    family = jc.hurdle(jc.family("nbinom2", "sqrt", shape=2))
    again = jc.family("hurdle(negative_binomial)", "sqrt", shape=2)
    assert family == again == pickle.loads(pickle.dumps(family)) != jc.hurdle("nbinom2")
    assert hash(family) == hash(again) and describe(family) == describe(again)


def exponential(y, mean, weight):
    return weight * jstats.expon.logpdf(y, scale=mean)


def geometric(y, mean, weight):
    return weight * (y * jnp.log(mean) - (y + 1) * jnp.log1p(mean))


def test_a_users_density_at_zero_is_a_probability_only_for_counts():
    amounts, counts = (
        jc.hurdle(jc.Family(f, support=(0, np.inf))) for f in (exponential, geometric)
    )
    assert_allclose(amounts.expected(jnp.asarray(2.0), ZERO), 0.8 * 2)
    assert_allclose(counts.expected(jnp.asarray(2.0), ZERO), 0.8 * 3)
    with pytest.raises(ValueError, match="does not total one"):
        jc.truncated(jc.Family(lambda y, mean, weight: 1 + geometric(y, mean, weight)))


@pytest.mark.parametrize(
    ("maker", "inner", "message"),
    [
        ("truncated", "gamma", "never 0"),
        ("hurdle", "zero_inflated(poisson)", "already has"),
        ("zero_inflated", "quasi_poisson", "needs a likelihood"),
    ],
)
def test_what_cannot_be_made_is_refused(maker, inner, message):
    with pytest.raises(ValueError, match=message):
        with_zeros(maker, jc.family(inner))
