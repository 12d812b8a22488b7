import jax
import numpy as np
import pytest
from scipy import stats

from jaxcred import bayes

pytestmark = pytest.mark.usefixtures("x64")

# A risk, its experience, SciPy's posterior, the prior's mean, and a t whose premium exists.
PAIRS = {
    "normal": (bayes.NormalNormal(10, 4, 12), 14, 3, stats.norm(12, 2**0.5), 10, 0.7),
    "poisson": (bayes.PoissonGamma(3, 2), 2.5, 2, stats.gamma(8, scale=1 / 4), 1.5, 1.0),
    "binomial": (bayes.BinomialBeta(2, 6), 0.5, 4, stats.beta(4, 8), 0.25, 25.0),
    "gamma": (bayes.GammaInverseGamma(3, 8, 0.5), 6, 2, stats.invgamma(7, scale=32), 4, -0.4),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_posterior_matches_scipy(name):
    risk, observed, weight, law, prior, t = PAIRS[name]
    found = risk.posterior(observed, weight)
    assert (found.mean, found.variance) == pytest.approx((law.mean(), law.var()), rel=1e-12)
    assert found.z * observed + (1 - found.z) * prior == pytest.approx(law.mean())
    assert found.interval(0.8) == pytest.approx(law.interval(0.8), rel=1e-9)
    ends = {"lb": law.ppf(1e-30), "ub": min(law.isf(1e-30), 100)}
    mgf = law.expect(lambda x: np.exp(t * x), **ends)
    tilted = law.expect(lambda x: x * np.exp(t * x), **ends)
    assert found.esscher(t) == pytest.approx(tilted / mgf, rel=1e-8)
    assert found.log_mgf(t) == pytest.approx(np.log(mgf), rel=1e-8)
    assert found.esscher(0.0) == pytest.approx(law.mean(), rel=1e-10)
    assert risk.posterior(np.nan, 0).mean == pytest.approx(prior)


@pytest.mark.parametrize(("name", "t"), [("poisson", 4.0), ("poisson", 9.0), ("gamma", 1e-9)])
def test_an_esscher_premium_that_does_not_exist(name, t):
    risk, observed, weight, *_ = PAIRS[name]
    with pytest.raises(ValueError, match="does not exist"):
        risk.posterior(observed, weight).esscher(t)
    assert np.isnan(jax.jit(lambda t: risk.posterior(observed, weight).esscher(t))(t))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bayes.NormalNormal(0, -1, 1), "between"),
        (lambda: bayes.PoissonGamma([1, 0], 1), "shape .* index 1"),
        (lambda: bayes.GammaInverseGamma(1, 1), "no mean"),
        (lambda: bayes.PoissonGamma(1, 1).posterior(-1, 1), r"observed .* \[0, inf\)"),
        (lambda: bayes.BinomialBeta(1, 1).posterior(3, 4), r"observed .* \[0, 1\]"),
        (lambda: bayes.PoissonGamma(1, 1).posterior(1, -1), "weight"),
        (lambda: bayes.PoissonGamma(1, 1).prior.interval(90), "confidence"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_input_is_nan_and_zeros_have_finite_slopes():
    def mean(between, weight):
        return bayes.NormalNormal(1.0, between, 2.0).posterior(3.0, weight).mean

    assert np.isnan(jax.jit(mean)(-1.0, 1.0))
    assert jax.grad(mean, (0, 1))(0.0, 4.0) == pytest.approx((4, 0))
    assert jax.grad(mean, (0, 1))(3.0, 0.0) == pytest.approx((0, 3))


def test_the_dtype_follows_the_arrays():
    found = bayes.PoissonGamma(3, 2).posterior(np.float32([0, 1]), 2)
    assert found.esscher(0.5).dtype == found.z.dtype == np.float32
    assert found.z.shape == (2,)
