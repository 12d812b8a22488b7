import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import jaxcred as jc
from jaxcred.tables import limits


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(3)
    a, b = rng.integers(0, 20, 240), rng.integers(0, 6, 240)
    x, w = rng.normal(size=240), rng.integers(1, 5, 240)
    effect = rng.normal(0, 0.6, 20)[a]
    table = pd.DataFrame({"a": a, "b": b, "c": a // 4, "x": x, "w": w})
    slopes = rng.normal(0, 0.5, 20)[a] + rng.normal(0, 0.5, 6)[b] + rng.normal(0, 1, 5)[a // 4]
    levels = effect + rng.normal(0, 1, 6)[b] + rng.normal(0, 2, 5)[a // 4]
    return table.assign(
        y=levels + (1 + slopes) * x + rng.normal(size=240) / np.sqrt(w),
        claims=rng.poisson(w * np.exp(-1.5 + 0.3 * x + effect)),
        share=rng.binomial(w, special.expit(-1 + 0.3 * x + effect)) / w,
        amount=rng.gamma(2 * w, 500 * np.exp(0.3 * x + effect) / w),
    )


def dense_design(fit, table):
    """Z, and the effects' covariance G, as plain matrices."""
    columns, blocks = [], []
    for name, cov in fit.cov_re.items():
        values = table.assign(Intercept=1.0)[cov.columns].to_numpy()
        for level in fit.random_effects[name].index:
            rows = (table[name.split(":")].to_numpy() == level).all(axis=1)
            columns.append(values * rows[:, None])
            blocks.append(cov)
    return np.hstack(columns), linalg.block_diag(*blocks)


@pytest.mark.parametrize(
    "terms", ["(1 + x || a)", "(1 + x | a) + (1 + x | b)", "(1 + x | c/a)", "(1 | a:b) + (1 | c)"]
)
def test_each_structure_equals_dense_algebra(book, terms):
    fit = jc.glmm(f"y ~ x + {terms}", book, "normal", weights="w")
    X, (Z, G) = np.column_stack([np.ones(240), book.x]), dense_design(fit, book)

    def reml(G):
        V = Z @ G @ Z.T + np.diag(fit.scale / book.w)
        cov = np.linalg.inv(X.T @ np.linalg.solve(V, X))
        beta = cov @ X.T @ np.linalg.solve(V, book.y)
        value = stats.multivariate_normal(X @ beta, V).logpdf(book.y)
        return value + np.linalg.slogdet(2 * np.pi * cov)[1] / 2, beta, cov, V

    llf, beta, cov, V = reml(G)
    assert fit.converged
    assert llf > max(reml(0.99 * G)[0], reml(1.01 * G)[0])
    np.testing.assert_allclose(fit.llf, llf, rtol=1e-9)
    np.testing.assert_allclose(fit.params, beta, rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params(), cov, rtol=1e-6, atol=1e-10)

    smoother = Z @ G @ Z.T @ np.linalg.inv(V)
    blup = X @ beta + smoother @ (book.y - X @ beta)
    np.testing.assert_allclose(fit.predict(book), blup, rtol=1e-6, atol=1e-8)
    left = X - smoother @ X
    errors = np.diag(Z @ G @ Z.T - smoother @ Z @ G @ Z.T + left @ cov @ left.T)
    np.testing.assert_allclose(fit.leverage, errors * book.w / fit.scale, rtol=1e-6)
    for name in fit.cov_re:
        table = fit.premiums(name)
        assert table.weight @ table.premium == pytest.approx(book.w @ book.y)
        if "x" not in terms:
            mix = table.z * table.observed + (1 - table.z) * table.prior
            np.testing.assert_allclose(mix, table.premium, rtol=1e-7)


def test_h_is_reml_for_normal_normal(book):
    h = jc.hglm("y ~ x + (1 | a)", book, "normal", weights="w")
    V = dense_design(h, book)
    peer = pytest.importorskip("statsmodels.api").MixedLM(
        book.y * np.sqrt(book.w),
        np.column_stack([np.ones(240), book.x]) * np.sqrt(book.w.to_numpy())[:, None],
        book.a,
        np.sqrt(book.w),
    )
    peer = peer.fit(reml=True, gtol=1e-9, method="bfgs")
    np.testing.assert_allclose([V[1][0, 0], h.scale], [peer.cov_re.iat[0, 0], peer.scale], 1e-5)
    np.testing.assert_allclose(h.llf, peer.llf + np.log(book.w).sum() / 2, rtol=1e-9)
    errors = [np.sqrt(cov.iat[0, 0]) for cov in peer.random_effects_cov.values()]
    np.testing.assert_allclose(h.random_effects_bse["a"].Intercept, errors, rtol=1e-5)
    checks = h.effect_residuals()
    assert h.leverage.sum() + checks.leverage.sum() == pytest.approx(2 + 20)
    assert np.sum(checks.deviance**2) == pytest.approx(np.sum(1 - checks.leverage), rel=1e-4)


def posterior_mean(log_density, mean):
    def area(f):
        peak = max(log_density(v) for v in np.linspace(-3, 3, 61))
        return integrate.quad(lambda v: f(v) * np.exp(log_density(v) - peak), -9, 9, points=[0])[0]

    return area(mean) / area(lambda _: 1)


def test_a_premium_is_a_posterior_mean(book):
    fit = jc.glmm("claims ~ x + (1 | a)", book, "poisson", exposure="w")
    own, sd = book[book.a == 4], np.sqrt(fit.cov_re["a"].iat[0, 0])
    base = own.w * np.exp(fit.params["Intercept"] + fit.params["x"] * own.x)

    def log_density(v):
        return stats.poisson.logpmf(own.claims, base * np.exp(v)).sum() - (v / sd) ** 2 / 2

    np.testing.assert_allclose(fit.predict(own), base * posterior_mean(log_density, np.exp), 1e-7)
    mode = np.exp(fit.random_effects["a"].Intercept[4])
    np.testing.assert_allclose(fit.predict(own, "mode"), base * mode)
    for collective in (fit.predict(own.assign(a=99)), fit.predict(own.drop(columns="a"), "none")):
        np.testing.assert_allclose(collective, base * np.exp(sd**2 / 2))


def test_binomial_beta_premiums_are_posterior_means(book):
    fit = jc.hglm("share ~ 1 + (1 | a)", book, "binomial", weights="w")
    own, a, eta = book[book.a == 4], 0.5 / fit.cov_re["a"].iat[0, 0], fit.params["Intercept"]

    def log_prior(v):
        return a * (v - 2 * np.logaddexp(0, v))

    def log_density(v):
        return log_prior(v) + own.w @ (own.share * (eta + v) - np.logaddexp(0, eta + v))

    exact = [posterior_mean(f, lambda v: special.expit(eta + v)) for f in (log_prior, log_density)]
    np.testing.assert_allclose(fit.premiums().loc[4, ["prior", "premium"]], exact, rtol=1e-6)


def test_gamma_inverse_gamma_premiums_follow_the_credibility_formula(book):
    fit = jc.hglm("amount ~ 1 + (1 | a)", book, "gamma", weights="w", method="marginal")
    table = fit.premiums()
    z = table.weight / (table.weight + fit.scale / fit.cov_re["a"].iat[0, 0])
    np.testing.assert_allclose(table.z, z)
    np.testing.assert_allclose(table.premium, z * table.observed + (1 - z) * table.prior, 1e-7)
    assert table.weight @ table.premium == pytest.approx(book.w @ book.amount, rel=0.02)


def test_an_inverse_gamma_without_a_mean_warns(book):
    wild = book.assign(amount=book.amount * np.exp(np.linspace(-4, 4, 20))[book.a])
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.hglm("amount ~ 1 + (1 | a)", wild, "gamma", weights="w", method="marginal")
    assert any("has hardly any mean" in str(each.message) for each in caught)


def test_crossed_gamma_effects_balance_and_price_new_levels(book):
    fit = jc.hglm("claims ~ x + (1 | a) + (1 | b)", book, "poisson", exposure="w")
    assert fit.converged
    assert fit.predict().sum() == pytest.approx(book.claims.sum(), rel=0.005)
    collective = book.w * np.exp(fit.params["Intercept"] + fit.params["x"] * book.x)
    np.testing.assert_allclose(fit.predict(book.assign(a=-1, b=-1)), collective)


def test_a_quasi_family_gets_pearsons_scale(book):
    fit = jc.glmm("claims ~ x + (1 | a)", book, "quasipoisson", exposure="w")
    assert "pseudo-likelihood was used" in " ".join(fit.notes)
    free = len(book) - fit.leverage.sum()
    assert fit.scale == pytest.approx(np.sum(fit.resid_pearson**2) / free, rel=1e-5)


def test_laplace_warns_where_most_levels_have_only_successes():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(600), 3)
    y = 1 * (rng.logistic(size=1800) < 4 + rng.normal(0, 2, 600)[group])
    with pytest.warns(jc.JaxcredWarning, match="only successes"):
        fit = jc.glmm("y ~ (1 | g)", {"g": group, "y": y}, "binomial", method="laplace")
    assert fit.cov_re["g"].iat[0, 0] > 2 * 2**2


def test_laplace_warns_where_most_levels_have_only_failures_or_only_successes():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(600), 3)
    y = 1 * (rng.logistic(size=1800) < rng.normal(0, 10, 600)[group])
    assert 0.4 < y.mean() < 0.6  # so neither end alone holds most levels
    with pytest.warns(jc.JaxcredWarning, match="only failures or only successes"):
        fit = jc.glmm("y ~ (1 | g)", {"g": group, "y": y}, "binomial", method="laplace")
    assert fit.cov_re["g"].iat[0, 0] > 2 * 10**2


def test_biased_methods_warn_on_sparse_counts():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(2000), 3)
    y = rng.poisson(0.03 * np.exp(rng.normal(0, 1.2, 2000))[group])
    table = pd.DataFrame({"g": group, "y": y})
    with pytest.warns(jc.JaxcredWarning, match="overstates the variance|out of balance"):
        fit = jc.glmm("y ~ (1 | g)", table, "poisson")
    assert fit.cov_re["g"].iat[0, 0] > 1.5 * 1.2**2 and "overstates the variance" in fit.notes[0]
    with pytest.warns(jc.JaxcredWarning, match="over the total claims.*thin data"):
        fit = jc.glmm("y ~ (1 | g)", table, "poisson", method="pseudo")
    with pytest.warns(jc.JaxcredWarning, match=r"are \d\d?% over the total claims"):
        fit.premiums()


def test_tweedie_effects_are_recovered():
    rng = np.random.default_rng(0)
    group, effects = np.repeat(np.arange(40), 25), rng.normal(0, 0.5, 40)
    mean = 100 * np.exp(effects[group])
    rate = np.sqrt(mean) / (5 * 0.5)
    table = pd.DataFrame({"g": group, "y": rng.gamma(rng.poisson(rate), mean / rate)})
    ends = jc.glmm("y ~ 1 + (1 | g)", table, "tweedie").variance_intervals(0.01)
    truth = pd.Series({"g: Intercept": 0.25, "power": 1.5, "scale": 5})
    assert ((ends.lower < truth[ends.index]) & (truth[ends.index] < ends.upper)).all()
    assert (ends.upper / ends.lower < [6, 1.1, 2]).all()


@pytest.mark.parametrize("fitter", [jc.glmm, jc.hglm])
def test_a_variance_of_zero_is_an_answer(book, fitter):
    flat = book.assign(claims=book.w)
    fit = fitter("claims ~ x + (1 | a)", flat, "poisson", exposure="w")
    table = fit.premiums()
    assert fit.converged and "variance of zero" in fit.summary()
    assert fit.cov_re["a"].iat[0, 0] == 0 and (table.z == 0).all()
    np.testing.assert_allclose(table.premium, 1, rtol=1e-6)
    assert fit.variance_intervals().iloc[0].tolist()[:2] == [0, 0]


def test_a_correlation_of_one_gets_a_note():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(20), 12), np.tile([-1.0, 1], 120)
    y = rng.normal(size=20)[g] * (1 + x / 2) + np.tile([1, 1, -1, -1], 60)
    fit = jc.glmm("y ~ x + (1 + x | g)", pd.DataFrame({"g": g, "x": x, "y": y}), "normal")
    assert fit.converged and "correlation of ±1" in " ".join(fit.notes)
    assert np.linalg.det(fit.cov_re["g"]) == pytest.approx(0, abs=1e-12)


def test_likelihood_ratio_halves_the_p_value_on_the_boundary(book):
    mixed = jc.glmm("claims ~ x + (1 | a)", book, "poisson", exposure="w")
    plain = jc.glm("claims ~ x", book, "poisson", exposure="w")
    statistic, pvalue, df = mixed.compare_lr_test(plain)
    assert (statistic, df) == (pytest.approx(2 * (mixed.llf - plain.llf)), 1)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    with pytest.raises(jc.JaxcredError, match="larger of two nested"):
        plain.compare_lr_test(mixed)

    robust, model_based = (np.diag(mixed.cov_params(kind)) for kind in ("robust", None))
    np.testing.assert_allclose(np.sqrt(robust / model_based), 1, atol=0.35)


def test_impossible_requests_name_what_would_work(book):
    with pytest.raises(jc.JaxcredError, match=r'crossed or nested: use method="laplace"'):
        jc.glmm("claims ~ (1 | a) + (1 | b)", book, "poisson", method="quadrature")
    with pytest.raises(jc.JaxcredError, match='random="normal"'):
        jc.hglm("claims ~ (1 + x | a)", book, "poisson")
    with pytest.raises(jc.JaxcredError, match="only one level"):
        jc.glmm("claims ~ (1 | a)", book.assign(a=1), "poisson")
    with pytest.raises(jc.JaxcredError, match="just one row"):
        jc.glmm("y ~ (1 | a)", book.assign(a=range(240)), "normal")
    with pytest.raises(jc.JaxcredError, match="0 in every row"):
        jc.hglm("claims ~ (1 | a)", book.assign(claims=0), "poisson")


def test_a_crossed_problem_past_the_limit_is_refused():
    size = limits.CROSSED_EFFECTS + 1
    rows = np.arange(2 * size)
    table = pd.DataFrame({"a": rows // 2, "b": rows % size, "y": rows % 3})
    with pytest.raises(jc.JaxcredError, match="8,001 effects, over the limit of 8,000"):
        jc.glmm("y ~ (1 | a) + (1 | b)", table, "poisson")
