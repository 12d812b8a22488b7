import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcred as jc
from jaxcred import models
from jaxcred.likelihoods import laws

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(5), [1, 2, 4, 7, 10])
WEIGHTS = RNG.integers(1, 9, 24).astype(float)
ONES = np.ones((24, 1))


@pytest.mark.parametrize(
    ("family", "law", "mean", "dispersion", "y"),
    [
        (jc.family("normal"), "normal", 3.0, 2.0, RNG.normal(3, 2, 24)),
        (jc.family("poisson"), "gamma", 1.0, 1.0, RNG.poisson(1.5, 24)),
        (jc.family("binomial"), "beta", 0.5, 1.0, RNG.uniform(size=24)),
        (jc.family("binomial"), laws.beta(0.2), 0.2, 1.0, RNG.uniform(size=24)),
        (jc.family("gamma", "inverse"), "inverse_gamma", 1.0, 0.5, RNG.gamma(2, 1, 24)),
    ],
)
def test_the_maximum_is_the_credibility_formula(family, law, mean, dispersion, y):
    """Nelder and Verrall's (3.6), on unbalanced and weighted data."""
    a2, intercept = 4.0, family.link.forward(np.array([mean]))
    extra = {"dispersion": dispersion} if family.dispersion else None

    def loss(v):
        given = {"random": law, "weights": WEIGHTS, "extra": extra}
        return -models.h_likelihood(family, intercept, v, 1 / a2, ONES, y, GROUP, **given)

    slope, bend = jax.jit(jax.grad(loss)), jax.jit(jax.hessian(loss))
    found = optimize.root(slope, np.full(5, -0.5 * (law == "inverse_gamma")), jac=bend, tol=1e-13)
    k = np.bincount(GROUP, WEIGHTS)
    z = k / (k + dispersion * a2)
    formula = z * np.bincount(GROUP, WEIGHTS * y) / k + (1 - z) * mean
    assert np.linalg.eigvalsh(bend(found.x)).min() > 0
    np.testing.assert_allclose(family.link.inverse(intercept + found.x), formula, rtol=1e-9)


def test_h_has_all_its_constants():
    y, v = RNG.poisson(2, 24), RNG.normal(0, 0.3, 5)
    exact = stats.poisson.logpmf(y, np.exp(0.5 + v[GROUP])).sum() + stats.norm.logpdf(v, 0, 2).sum()
    np.testing.assert_allclose(models.h_likelihood("poisson", [0.5], v, 4, ONES, y, GROUP), exact)


def portfolio(seed=1):
    rng = np.random.default_rng(seed)
    group = rng.integers(0, 30, 200)
    X = np.column_stack([np.ones(200), rng.normal(size=200)])
    offset, weights = rng.normal(0, 0.5, 200), rng.integers(1, 4, 200).astype(float)
    y = rng.poisson(np.exp(X @ [-0.5, 0.3] + offset + rng.normal(0, 0.7, 30)[group]))
    return (X, y.astype(float), group, 32), {"offset": offset, "weights": weights}


@pytest.mark.parametrize(
    ("random", "method"), [("normal", "laplace"), ("gamma", "marginal"), ("normal", "quadrature")]
)
@pytest.mark.slow
def test_the_poisson_fast_path_equals_the_general_one(random, method):
    data, given = portfolio()
    general = jc.Family(jc.family("poisson").log_prob)
    fast, slow = (
        models.fit_mixed(family, *data, random=random, method=method, **given)
        for family in ("poisson", general)
    )
    assert fast.converged and slow.converged
    for name in ("beta", "cov", "llf", "variance", "effects"):
        np.testing.assert_allclose(getattr(fast, name), getattr(slow, name), rtol=1e-6, atol=1e-9)


def test_poisson_gamma_is_the_negative_multinomial():
    (X, y, group, count), given = portfolio()
    fit = models.fit_mixed(
        "poisson", X, y, group, count, random="gamma", method="marginal", **given
    )
    w, mean, a = given["weights"], np.exp(X @ fit.beta + given["offset"]), 1 / fit.variance
    claims, expected = np.bincount(group, w * y), np.bincount(group, w * mean)
    exact = w @ (y * np.log(mean) - special.gammaln(y + 1))
    exact += np.sum(special.gammaln(a + claims) - special.gammaln(a) + a * np.log(a))
    np.testing.assert_allclose(fit.llf, exact - (a + claims) @ np.log(a + expected), rtol=1e-12)


@pytest.mark.parametrize("level", [1e-3, 1.0, 1e6])
@pytest.mark.parametrize("spread", [0.0, 0.05, 2.5])
def test_poisson_converges_from_sparse_counts_to_millions(level, spread):
    (X, _, group, count), given = portfolio()
    rng = np.random.default_rng(2)
    effects = rng.normal(0, spread, 30)
    y = rng.poisson(20 * level * np.exp(X[:, 1] + given["offset"] + effects[group])).astype(float)
    given["weights"] = np.ones(200)
    for random, method in [("normal", "laplace"), ("gamma", "marginal")]:
        fit = models.fit_mixed("poisson", X, y, group, count, random=random, method=method, **given)
        assert fit.converged
        assert abs(fit.beta[1] - 1) < 4 * np.sqrt(fit.cov[1, 1])
        if level > 1 and random == "normal":
            np.testing.assert_allclose(np.sqrt(fit.variance), effects.std(), atol=2e-4)


def test_a_code_out_of_range_is_not_a_converged_fit():
    (X, y, group, count), given = portfolio()
    assert not models.fit_mixed("poisson", X, y, group + 5, count, **given).converged
