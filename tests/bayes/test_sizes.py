"""The fixed grids hold for a risk of any size."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxcred import bayes, persistency

SIZES = 10.0 ** np.arange(-3, 12, 2)
LAWS = {
    "gamma": (lambda n: bayes.PoissonGamma(n, 7 * n), lambda n: stats.gamma(n, scale=1 / (7 * n))),
    "beta": (lambda n: bayes.BinomialBeta(n, 9 * n), lambda n: stats.beta(n, 9 * n)),
    "inverse gamma": (
        lambda n: bayes.GammaInverseGamma(n + 3, 7 * n),
        lambda n: stats.invgamma(n + 3, scale=7 * n),
    ),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", LAWS)
def test_the_points_have_the_laws_moments(name):
    risk, peer = (make(SIZES) for make in LAWS[name])
    means, weights = map(np.asarray, jax.jit(jax.vmap(lambda law: law.points()))(risk.prior))
    mean = np.sum(means * weights, axis=1)
    spread = np.sum((means - mean[:, None]) ** 2 * weights, axis=1) ** 0.5
    np.testing.assert_allclose([mean, spread], [peer.mean(), peer.std()], rtol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_quantiles_and_the_distribution_function(name):
    risk, peer = (make(SIZES[1:]) for make in LAWS[name])
    np.testing.assert_allclose(risk.prior.cdf(peer.ppf(0.8)), 0.8, atol=1e-5)
    np.testing.assert_allclose(peer.cdf(risk.prior.quantile(0.8)), 0.8, atol=1e-4)


@pytest.mark.slow
def test_a_huge_risk_is_priced_as_one_of_known_cost():
    keep, margins = persistency.Logistic(0.9, 30.0, 0.3), np.linspace(0, 0.2, 200_001)
    best = margins[np.argmax(margins * special.expit(special.logit(0.9) - 30 * margins))]
    found = persistency.premium(bayes.PoissonGamma(4, 40), keep, 0.12, np.array([1e7, 1e9, 1e12]))
    np.testing.assert_allclose(found, 0.12 + best, rtol=1e-4)
