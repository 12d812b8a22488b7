import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxcred as jc
from jaxcred import models

pytestmark = pytest.mark.usefixtures("x64")

L, F = sm.families.links, sm.families
LINKS = {
    "identity": L.Identity,
    "log": L.Log,
    "logit": L.Logit,
    "probit": L.Probit,
    "cloglog": L.CLogLog,
    "inverse": L.InversePower,
    "sqrt": L.Sqrt,
    "inverse_squared": L.InverseSquared,
}
PEERS = {
    "normal": F.Gaussian,
    "poisson": F.Poisson,
    "binomial": F.Binomial,
    "gamma": F.Gamma,
    "inverse_gaussian": F.InverseGaussian,
    "quasi_poisson": F.Poisson,
    "quasi_binomial": F.Binomial,
}


def sample(family, n=200, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.uniform(size=(n, 2))])
    weights = rng.integers(1, 6, n).astype(float)
    mean = np.exp(X @ [1.0, 0.5, -0.3])
    draws = {
        "normal": rng.normal(mean, 0.3),
        "poisson": rng.poisson(mean),
        "binomial": rng.binomial(weights.astype(int), mean / 10) / weights,
        "gamma": rng.gamma(5, mean / 5),
        "inverse_gaussian": rng.wald(mean, 20),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + mean)),
    }
    return X, draws[family.removeprefix("quasi_")].astype(float), weights


@pytest.mark.parametrize(
    ("family", "link"),
    [
        *[("normal", link) for link in ("identity", "log", "inverse")],
        *[("poisson", link) for link in ("log", "identity", "sqrt")],
        *[("binomial", link) for link in ("logit", "probit", "cloglog", "log")],
        *[("gamma", link) for link in ("log", "inverse", "identity")],
        *[("inverse_gaussian", link) for link in ("log", "inverse_squared")],
        ("quasi_poisson", "log"),
        ("quasi_binomial", "logit"),
    ],
)
def test_agrees_with_statsmodels(family, link):
    X, y, weights = sample(family)
    fit = models.fit_glm(jc.family(family, link), X, y, weights=weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(y, X, PEERS[family](LINKS[link]()), var_weights=weights)
        peer = model.fit(tol=1e-13, tol_criterion="params")
    quasi = family.startswith("quasi")
    scale = peer.pearson_chi2 / peer.df_resid if quasi else 1
    assert fit.converged
    np.testing.assert_allclose(fit.beta, peer.params, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, scale * peer.cov_params(), rtol=1e-7)
    if family == "binomial":
        exact = stats.binom.logpmf(np.round(y * weights), weights, peer.mu).sum()
        np.testing.assert_allclose(fit.llf, exact, rtol=1e-10)
    elif not quasi:
        np.testing.assert_allclose(fit.llf, peer.llf, rtol=1e-9)


def test_negative_binomial_estimates_its_shape():
    X, y, _ = sample("negative_binomial")
    fit = models.fit_glm("negative_binomial", X, y)
    peer = sm.NegativeBinomial(y, X).fit(method="newton", tol=1e-12, disp=0)
    alpha = peer.params[-1]
    np.testing.assert_allclose(fit.beta, peer.params[:-1], rtol=1e-7)
    np.testing.assert_allclose(fit.extra["shape"], 1 / alpha, rtol=1e-7)
    np.testing.assert_allclose(fit.extra_bse["shape"], peer.bse[-1] / alpha**2, rtol=1e-5)
    np.testing.assert_allclose(fit.llf, peer.llf, rtol=1e-10)


def test_negative_binomial_without_overdispersion_is_poisson():
    X, y, weights = sample("binomial")
    fit, poisson = (models.fit_glm(f, X, y * weights // 3 + 2) for f in ("nbinom2", "poisson"))
    assert fit.converged
    np.testing.assert_allclose(fit.beta, poisson.beta, atol=1e-7)
    np.testing.assert_allclose(fit.llf, poisson.llf, atol=1e-6)


@pytest.mark.slow
def test_tweedie_recovers_its_power_and_dispersion():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(4000), rng.uniform(size=4000)])
    mean, power, dispersion = np.exp(X @ [5.0, 1.0]), 1.6, 30.0
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    y = rng.gamma(rng.poisson(rate) * shape, mean / (rate * shape))
    fit = models.fit_glm("tweedie", X, y)
    assert fit.converged
    assert abs(fit.extra["power"] - power) < 3 * fit.extra_bse["power"] < 0.03
    assert abs(fit.extra["dispersion"] - dispersion) < 3 * fit.extra_bse["dispersion"]


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (jc.Family(jc.family("poisson").log_prob), "poisson"),
        (jc.Family.from_cumulant(jnp.exp), "poisson"),
        (jc.Family.from_cumulant(lambda t: -jnp.log(-t), link="log", dispersion=None), "gamma"),
        (jc.Family.from_variance(lambda mean: mean), "quasi_poisson"),
        (jc.Family.from_variance(lambda mean: mean**2), "gamma"),
    ],
)
def test_own_families_equal_the_built_in_ones(own, built_in):
    X, y, weights = sample(built_in)
    ours, theirs = (models.fit_glm(f, X, y, weights=weights) for f in (own, built_in))
    assert ours.converged
    np.testing.assert_allclose(ours.beta, theirs.beta, rtol=1e-9)
    np.testing.assert_allclose(ours.cov, theirs.cov, rtol=1e-8)


def test_score_and_information_have_their_closed_forms():
    X, y, weights = sample("gamma")
    beta = np.array([1.0, 0.2, 0.1])
    score = models.score("gamma", beta, X, y, weights=weights)
    np.testing.assert_allclose(score, X.T @ (weights * (y / np.exp(X @ beta) - 1)))
    information = models.fisher_information("gamma", beta, X, y, weights=weights)
    np.testing.assert_allclose(information, X.T * weights @ X)


def test_separation_and_aliasing_are_flagged():
    X, y, _ = sample("poisson")
    level = X[:, 1] > 0.8
    assert not models.fit_glm("poisson", np.c_[X[:, :2], level], y * ~level).exists
    assert not models.fit_glm("poisson", np.c_[X[:, :2], 2 * X[:, 1]], y).exists
    assert not models.fit_glm("binomial", X, level.astype(float)).converged
    X, y = [[1, 1, 2], [1, 1, 1], [1, 0, 2], [1, 0, 1]], [1, 1, 0.1314, 1]
    saturating = jc.family("binomial", "cloglog")
    assert not models.fit_glm(saturating, X, y, weights=np.array([1, 1, 3851, 1])).exists


def test_float32_converges_with_a_calendar_year():
    X, y, _ = sample("poisson")
    X[:, 1] = 2000 + np.round(10 * X[:, 1])
    single = models.fit_glm("poisson", X.astype("float32"), y.astype("float32"))
    double = models.fit_glm("poisson", X, y)
    assert single.converged
    assert single.beta.dtype == single.cov.dtype == jnp.float32
    assert np.all(np.abs(single.beta - double.beta) < 0.01 * np.sqrt(np.diag(double.cov)))


def test_padding_counts_for_nothing():
    X, y, weights = sample("gamma")
    weights[:20], y[:10], y[10:20] = 0, np.nan, 0
    fit = models.fit_glm("gamma", X, y, weights=weights)
    short = sm.GLM(y[20:], X[20:], F.Gamma(L.Log()), var_weights=weights[20:]).fit(tol=1e-13)
    np.testing.assert_allclose(fit.cov, short.cov_params(), rtol=1e-6)
    slope = jax.grad(lambda w: models.fit_glm("gamma", X, y, weights=w).llf)(weights)
    assert np.isfinite(slope).all()


@pytest.mark.parametrize("name", ["adam", "lbfgs", "BFGS"])
def test_other_solvers_reach_the_same_optimum(name):
    import jaxopt

    solver = {"adam": optax.adam(0.05), "lbfgs": optax.lbfgs(), "BFGS": jaxopt.BFGS}[name]
    X, y, _ = sample("poisson")
    fit = models.fit_glm("poisson", X, y, solver=solver)
    assert fit.converged
    np.testing.assert_allclose(fit.beta, models.fit_glm("poisson", X, y).beta, rtol=1e-8)


def test_a_solver_that_goes_nowhere_has_not_converged():
    X, y, _ = sample("poisson")
    assert not models.fit_glm("poisson", X, y, solver=optax.sgd(1e-9)).converged
