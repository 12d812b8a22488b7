import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import jaxcred as jc

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    g, other = np.repeat(np.arange(12), 5), rng.integers(0, 4, 60)
    rows = pd.DataFrame({"g": g, "outer": g // 3, "other": other, "x": rng.normal(size=60)})
    rows["exposure"] = rng.uniform(0.5, 2, 60)
    rows["n"] = rng.poisson(rows.exposure * np.exp(0.3 * rows.x) * rng.gamma(2, 0.5, 12)[g])
    rows["y"] = rows.x + rng.normal(size=12)[g] + rng.normal(size=4)[other] + rng.normal(size=60)
    return rows


def test_poisson_gamma_agrees_with_the_exact_posterior(book):
    fit = jc.hglm("n ~ 1 + (1 | g)", book, "poisson", exposure="exposure")
    table = fit.premiums(alpha=0.1)
    pd.testing.assert_frame_equal(table.drop(columns=ENDS), fit.premiums())

    claims, size = (book.groupby("g")[name].sum().to_numpy() for name in ("n", "exposure"))
    sd, log_mean = np.meshgrid(np.arange(0.02, 3, 0.04), np.linspace(-2, 2, 61))
    shape = sd.reshape(-1, 1) ** -2
    rate = shape / np.exp(log_mean.reshape(-1, 1))
    weights = stats.nbinom.pmf(claims, shape, rate / (rate + size)).prod(axis=1)
    for end, chance in zip(ENDS, (0.05, 0.95), strict=True):
        below = stats.gamma.cdf(table[end].to_numpy() * (rate + size), shape + claims)
        np.testing.assert_allclose(weights @ below / weights.sum(), chance, atol=0.008)


@pytest.mark.parametrize("other", ["other", "outer"])
def test_known_variances_give_hendersons_intervals(book, other):
    variances = {"g": 0.8, other: 0.5}
    family = jc.family("normal", dispersion=1.3)
    fit = jc.hglm(f"y ~ x + (1 | g) + (1 | {other})", book, family, variance=variances)
    Z = [pd.get_dummies(book[name]).to_numpy(float) for name in variances]
    rows = np.column_stack([np.ones(60), book.x, *Z])
    cov = np.linalg.inv(rows.T @ rows / 1.3 + np.diag([0, 0, *[1 / 0.8] * 12, *[1 / 0.5] * 4]))
    effects = cov @ rows.T @ book.y / 1.3
    found = [fit.premiums(name, 0.05) for name in variances] + [fit.get_prediction()]
    for table, own in zip(found, [*((z / z.sum(0)).T @ rows for z in Z), rows], strict=True):
        ends = stats.norm.interval(0.95, own @ effects, np.sqrt((own @ cov * own).sum(axis=1)))
        np.testing.assert_allclose(table[ENDS].T, ends, atol=1e-6)


def test_a_variance_of_zero_leaves_room_for_groups_to_differ():
    same = pd.DataFrame({"g": np.repeat(np.arange(8), 4), "n": [0, 1, 2, 5] * 8})
    pooled = jc.glm("n ~ 1", same, "poisson").premiums(alpha=0.05).iloc[0]
    for estimator in (jc.glmm, jc.hglm):
        table = estimator("n ~ 1 + (1 | g)", same, "poisson").premiums(alpha=0.05)
        assert table.z.max() < 1e-6
        assert table.lower.between(0.5, 0.92 * pooled.lower).all()
        assert table.upper.between(1.08 * pooled.upper, 5).all()


def test_rows_of_known_new_and_empty_levels(book):
    rows = book.assign(exposure=book.exposure * (book.g > 0), n=book.n * (book.g > 0))
    fit = jc.hglm("n ~ 1 + (1 | g)", rows, "poisson", exposure="exposure")
    table, new = fit.premiums(alpha=0.05), pd.DataFrame({"g": [3, 0, 99], "exposure": 2.0})
    found = fit.get_prediction(new)
    np.testing.assert_allclose(found["mean"], fit.predict(new))
    np.testing.assert_allclose(found[ENDS], 2 * table.loc[[3, 0, 0], ENDS], rtol=1e-5)
    assert (fit.get_prediction()[rows.g == 0] == 0).all(axis=None)


def test_a_glm_agrees_with_statsmodels(book):
    fit = jc.glm("n ~ x + C(other)", book, "poisson", exposure="exposure")
    peer = smf.glm("n ~ x + C(other)", book, family=sm.families.Poisson(), exposure=book.exposure)
    theirs = peer.fit(tol=1e-12).get_prediction(book, exposure=book.exposure).summary_frame(0.1)
    ours = fit.get_prediction(book, alpha=0.1)
    assert list(ours) == ["mean", "std err", *ENDS]
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)

    delta = fit.delta_method(lambda p: p.premiums("other"))
    table = fit.premiums("other", 0.05)
    margin = stats.norm.ppf(0.975) * delta["std err"] / delta.estimate
    np.testing.assert_allclose(np.log(table.upper / table.premium), margin, rtol=1e-6)


def test_a_zero_inflated_mean_has_the_error_of_the_sample_mean():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"n": rng.poisson(3, 400) * (rng.random(400) < 0.6)})
    fit = jc.glm("n ~ 1", rows, jc.zero_inflated("poisson"))
    rate, mean = np.exp(fit.params.iloc[0]), rows.n.mean()
    error = np.sqrt(mean * (1 + rate - mean) / 400)
    assert fit.get_prediction()["std err"][0] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("alpha", [0, 1, 95, "0.05", np.nan, True])
def test_a_bad_alpha_is_refused(book, alpha):
    with pytest.raises(jc.JaxcredError, match="between 0 and 1"):
        jc.glm("n ~ x", book, "poisson").premiums(alpha=alpha)


def test_rates_draws_the_intervals(book):
    from jaxcred import plots

    fit = jc.hglm("n ~ 1 + (1 | g)", book, "poisson", exposure="exposure")
    (lines,) = plots.rates(fit, alpha=0.1).axes[0].collections
    np.testing.assert_allclose(
        np.array(lines.get_segments())[:, :, 1], fit.premiums(alpha=0.1)[ENDS]
    )


def test_a_fit_by_moments_refuses(book):
    fit = jc.hglm("n ~ x + (1 | g)", book, "poisson", method="moments")
    for ask in (
        fit.get_prediction,
        lambda: fit.premiums(alpha=0.1),
        lambda: fit.conf_int(0.1, "profile"),
    ):
        with pytest.raises(jc.JaxcredError, match="likelihood"):
            ask()
