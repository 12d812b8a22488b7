import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcred as jc
from jaxcred import bayes


def gamma(mean, shape, rate):
    return (shape - 1) * jnp.log(mean) - rate * mean


def assert_equal(model, closed, observed, weight, t, rtol=1e-9):
    ours, theirs = (
        risk.posterior(np.array(observed), np.array(weight)) for risk in (model, closed)
    )
    for name in ("mean", "variance", "z"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=rtol)
    np.testing.assert_allclose(ours.esscher(t), theirs.esscher(t), rtol=rtol)
    return ours, theirs


def test_poisson_gamma_at_extreme_shapes_scales_and_weights(x64):
    prior = np.array([[3, 0.05, 0.5, 1000, 3, 2], [2, 1, 1e4, 1, 2, 2]])
    experience = [1, 0, 0, 1100, 1.2, 0], [2, 1, 3, 4, 1e7, 0]
    model, t = bayes.Model("poisson", gamma, prior), 1.9
    ours, theirs = assert_equal(model, bayes.PoissonGamma(*prior), *experience, t)
    np.testing.assert_allclose(ours.quantile(0.9), theirs.quantile(0.9), rtol=1e-9)
    with pytest.raises(ValueError, match=r"does not exist.*index 1"):
        ours.esscher(2.0)


def test_normal_normal_in_any_units(x64):
    mean, variance = np.array([1000, 0, -5e6, 1e-5]), np.array([250, 1, 1e10, 1e-12])
    model = bayes.Model(
        "normal",
        lambda at, mean, variance: -((at - mean) ** 2) / (2 * variance),
        (mean, variance),
        extra={"dispersion": variance},
    )
    closed = bayes.NormalNormal(mean, variance, variance)
    assert_equal(model, closed, mean + variance**0.5, 2.0, variance**-0.5)


def test_binomial_beta_with_poles_from_a_users_density(x64):
    family = jc.Family(lambda y, mean, w: w * (y * jnp.log(mean) + (1 - y) * jnp.log1p(-mean)))
    prior = np.array([[2, 0.5, 0.2, 300], [5, 0.5, 0.3, 1e4]])
    model = bayes.Model(
        family, lambda p, a, b: (a - 1) * jnp.log(p) + (b - 1) * jnp.log1p(-p), prior
    )
    t = np.array([200, -30, 5, 1])
    assert_equal(model, bayes.BinomialBeta(*prior), [0.3, 1, 0, 0.1], [10, 3, 2, 5], t)


def test_gamma_inverse_gamma_from_a_variance_function_has_no_premium_above_zero(x64):
    prior = np.array([[2.5, 3, 5000], [5, 2000, 50]])
    family = jc.Family.from_variance(jnp.square)
    model = bayes.Model(family, lambda mean, a, b: -(a + 1) * jnp.log(mean) - b / mean, prior)
    closed, t = bayes.GammaInverseGamma(*prior), np.array([0, -0.01, -1])
    ours, _ = assert_equal(model, closed, [2, 900, 0.02], [0, 3, 2], t)
    with pytest.raises(ValueError, match=r"too heavy.*index 2"):
        ours.esscher(np.array([0, 0, 1e-6]))


def test_a_cumulant_family_in_float32():
    model = bayes.Model(jc.Family.from_cumulant(jnp.exp), gamma, (3, 2))
    found = model.posterior(2.5, 2).mean
    assert found.dtype == np.float32
    assert found == pytest.approx(2, rel=1e-5)


def test_a_prior_with_edges_a_kink_and_two_peaks(x64):
    def log_prior(mean):
        peaks = jnp.logaddexp(-abs(mean - 900) / 5, -(((mean - 1080) / 3) ** 2))
        return jnp.where((mean > 890) & (mean < 1083), peaks, -jnp.inf)

    def density(mean):
        prior = np.exp(-abs(mean - 900) / 5) + np.exp(-(((mean - 1080) / 3) ** 2))
        return prior * stats.gamma.pdf(1000, 8, scale=mean / 8)

    totals = [
        integrate.quad(lambda x, k=k: x**k * density(x), 890, 1083, points=[900, 1070])[0]
        for k in (0, 1)
    ]
    found = bayes.Model("gamma", log_prior).posterior(1000, 8).mean
    assert found == pytest.approx(totals[1] / totals[0], rel=1e-8)


def test_slopes_pass_through_a_closure_and_an_improper_posterior_is_refused(x64):
    def mean(rate):
        return bayes.Model("poisson", lambda at: gamma(at, 3, rate)).posterior(2.5, 2).mean

    assert jax.grad(mean)(2.0) == pytest.approx(-8 / 16, rel=1e-9)
    with pytest.raises(ValueError, match="no mean"):
        mean(-3.0)


def test_a_family_may_close_over_a_traced_value():
    def mean(within):
        family = jc.Family(lambda y, mean, weight: -weight * (y - mean) ** 2 / (2 * within))
        return bayes.Model(family, lambda at: -(at**2) / 2).posterior(-2, 1).mean

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(0.5, rel=1e-4)
