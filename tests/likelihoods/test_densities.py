import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcred as jc
from jaxcred.likelihoods import laws
from jaxcred.likelihoods.special import derivative, log_gamma, log_rising

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("name", "y", "extra", "exact"),
    [
        ("normal", 1.5, {"dispersion": 2.0}, stats.norm(0.4, np.sqrt(2 / 3)).logpdf(1.5)),
        ("poisson", 2.0, {}, 3 * stats.poisson(0.4).logpmf(2)),
        ("binomial", 2 / 3, {}, stats.binom(3, 0.4).logpmf(2)),
        ("gamma", 1.5, {"dispersion": 2.0}, stats.gamma(1.5, scale=0.4 / 1.5).logpdf(1.5)),
        ("inverse.gaussian", 2, {"dispersion": 2.0}, stats.invgauss(0.4 / 1.5, 0, 1.5).logpdf(2)),
        ("negative_binomial", 2.0, {"shape": 1.7}, 3 * stats.nbinom(1.7, 1.7 / 2.1).logpmf(2)),
    ],
)
def test_densities_are_scipys(name, y, extra, exact):
    np.testing.assert_allclose(jc.family(name).log_prob(y, 0.4, 3.0, **extra), exact, rtol=1e-12)


@pytest.mark.parametrize("power", [1.05, 1.3, 1.6, 1.95])
def test_tweedie_is_a_poisson_number_of_gamma_claims(power):
    y = np.array([1e-4, 0.3, 2.0, 30.0, 900.0, 2e4])
    mean, dispersion = 1.2 * y + 0.5, 0.7
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    count = np.arange(1, 30_000)[:, None]
    terms = stats.poisson.logpmf(count, rate)
    terms += stats.gamma.logpdf(y, count * shape, scale=mean / (rate * shape))
    log_prob = jc.family("tweedie").log_prob
    ours = log_prob(y, mean, np.ones(6), power=power, dispersion=dispersion)
    np.testing.assert_allclose(ours, special.logsumexp(terms, axis=0), rtol=1e-8)
    nothing = log_prob(0 * y, mean, np.ones(6), power=power, dispersion=dispersion)
    np.testing.assert_allclose(nothing, -rate)


def test_laws_are_scipys_after_a_change_of_variable():
    v, variance = jnp.array([-0.45, -0.003, 0.0, 0.4, 3.0]), jnp.asarray(0.3)
    a, u, p = 1 / 0.3, np.exp(v), special.expit(v + special.logit(0.2))
    exact = {
        laws.GAMMA: stats.gamma(a, scale=1 / a).logpdf(u) + v,
        laws.INVERSE_GAMMA: stats.invgamma(a + 1, scale=a).logpdf(u) + v,
        laws.beta(0.2): stats.beta(0.2 * a, 0.8 * a).logpdf(p) + np.log(p * (1 - p)),
        laws.canonical_inverse_gamma(2.0): stats.gamma(a + 1, scale=1 / (2 * a)).logpdf(v + 0.5),
    }
    for law, values in exact.items():
        np.testing.assert_allclose(law.log_probs(v, variance), values, rtol=1e-11)


def test_log_gamma_and_its_derivatives():
    x, function = np.array([1e-3, 0.5, 3, 7.9, 8, 50]), log_gamma
    np.testing.assert_allclose(function(x), special.gammaln(x), rtol=1e-13)
    for order in range(3):
        function = derivative(function)
        np.testing.assert_allclose(jax.jit(function)(x), special.polygamma(order, x), rtol=1e-11)


def test_log_rising_keeps_its_digits_for_a_huge_shape():
    np.testing.assert_allclose(log_rising(jnp.asarray(1e9), 3.0), 3e-9, rtol=1e-6)


def test_mistakes_in_a_family_are_named():
    with pytest.raises(ValueError, match="Unknown family 'poison'"):
        jc.family("poison")
    with pytest.raises(ValueError, match="Unknown link"):
        jc.family("poisson", "cubic")
    with pytest.raises(ValueError, match=r"power is 2\.5, but it must lie strictly between"):
        jc.family("tweedie", power=2.5)
