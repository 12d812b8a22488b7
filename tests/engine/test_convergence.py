"""The rule for `converged`, by each route to a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc
from jaxcred import models
from jaxcred.engine import search

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")


def lopsided(seed):
    """Two large groups that agree, and a few lone rows that may not."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(5), [40, 40, 1, 1, 1])
    return pd.DataFrame({"g": g, "y": rng.normal(size=83) + (g > 1) * rng.normal(0, 2.5, 5)[g]})


def profile(book, ratios):
    """The normal log-likelihood at each ratio of the variances, from dense matrices."""
    same, y, found = book.g.to_numpy()[:, None] == book.g.to_numpy(), book.y.to_numpy(), []
    for ratio in ratios:
        inverse = np.linalg.inv(cov := np.eye(len(y)) + ratio * same)
        gap = y - inverse.sum(axis=0) @ y / inverse.sum()
        found.append(
            stats.multivariate_normal(cov=cov * (gap @ inverse @ gap) / len(y)).logpdf(gap)
        )
    return np.array(found)


def test_no_variance_of_zero_is_beaten_by_the_interior():
    ratios, two_peaks = np.append(0, np.geomspace(1e-3, 100, 25)), 0
    for seed in range(25):
        book = lopsided(seed)
        fit, heights = jc.glmm("y ~ (1 | g)", book, "normal", reml=False), profile(book, ratios)
        two_peaks += heights[1] < heights[0] < heights.max()
        assert fit.converged
        assert fit.cov_re["g"].iat[0, 0] > 0 or fit.llf > heights.max() - 1e-3
    assert two_peaks > 2


def test_a_small_gamma_fit_leaves_a_false_peak_at_zero():
    rng = np.random.default_rng(4)
    g = np.repeat(np.arange(8), [5, 1, 1, 1, 1, 1, 1, 1])
    for _ in range(8):
        effects = np.append(14, rng.normal(-2, 4, 7))
        book = {"g": g, "x": rng.normal(size=12), "y": rng.gamma(10, np.exp(effects[g]))}
        fit = jc.glmm("y ~ x + (1 | g)", book, "gamma")
        assert fit.converged and fit.cov_re["g"].iat[0, 0] > 10


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_search_that_ends_at_a_false_zero_starts_again(x64, traced):
    book = lopsided(0).assign(y=lambda d: d.y * (d.g < 2) + np.array([0, 0, 3, -3, 3])[d.g])
    book["y"] -= book.groupby("g").y.transform("mean") * (book.g < 2)
    fit = jc.glmm("y ~ (1 | g)", book, "normal", reml=False)
    objective, (params, modes) = fit.description.objective, fit.description.solver_point()

    def from_zero(problem, start, modes):
        return search.maximise(objective.on(problem), start, modes, np.eye(2))

    start = np.array([0.01, params[1]])
    found, _ = (jax.jit(from_zero) if traced else from_zero)(objective.problem, start, modes)
    heights = profile(book, [0, 1e-3])
    assert heights[1] < heights[0] < fit.llf - 0.5
    assert_allclose(np.abs(found), np.abs(params), rtol=1e-3)


def test_a_trend_at_its_limit_does_not_take_the_noise_with_it():
    rng = np.random.default_rng(3)
    book = pd.DataFrame(rng.uniform(0, 10, (90, 2)), columns=["east", "north"])
    for _ in range(3):
        book["y"] = 0.6 * book.east - 0.2 * book.north + rng.normal(0, 0.5, 90)
        sparse, dense = (
            jc.glmm(f"y ~ spatial(east, north{more})", book, "normal")
            for more in (", neighbours=20", "")
        )
        assert sparse.converged and dense.converged
        assert_allclose(sparse.scale, dense.scale, rtol=0.15)


def test_an_inverse_gamma_under_the_inverse_link_is_free_of_units(tmp_path):
    rng = np.random.default_rng(2)
    g = np.arange(160) % 20
    y, rows = rng.gamma(3, 1 / rng.gamma(8, 1 / 7, 20)[g]), {"g": [0, 1, 99]}
    found = []
    for unit in (1e-5, 1e4):
        fit = jc.hglm("y ~ (1 | g)", {"g": g, "y": unit * y}, "gamma", link="inverse")
        fit.save(tmp_path / "fit")
        assert fit.converged
        assert_allclose(jc.load(tmp_path / "fit").predict(rows), fit.predict(rows))
        found.append([*(fit.predict(rows) / unit), fit.cov_re["g"].iat[0, 0]])
    assert_allclose(*found, rtol=1e-6)


def counts(rows=120):
    rng = np.random.default_rng(1)
    book = pd.DataFrame({"x": rng.normal(size=rows), "usage": rng.choice(list("pqr"), rows)})
    book["g"] = np.arange(rows) % 8
    return book.assign(y=rng.poisson(np.exp(1 + 0.3 * book.x + rng.normal(0, 0.5, 8)[book.g])))


@pytest.mark.parametrize(
    ("fit", "more"), [(jc.glm, ""), pytest.param(jc.glmm, "+ (1 | g)", marks=pytest.mark.slow)]
)
def test_a_refit_that_loses_a_level_has_not_converged(x64, fit, more):
    book = counts()
    model = fit(f"y ~ x + usage {more}", book, "poisson").as_jax()
    for level in "pqr":  # the first is the base, whose loss aliases the others
        assert not model.fit(weights=1.0 * (book.usage != level)).converged
    assert model.fit(weights=1.0 * (book.x > -1)).converged


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_no_refit_of_a_book_without_claims_converges(x64, method):
    """Its likelihood is flat in the variance too, so each offset ends the search elsewhere."""
    rng = np.random.default_rng(0)
    book = {"x": rng.normal(size=1000), "g": np.arange(1000) % 25}
    book["y"] = rng.poisson(np.exp(rng.normal(0, 0.3, 25)[book["g"]]))
    model = jc.glmm("y ~ x + (1 | g)", book, "poisson", method=method).as_jax()
    offsets = rng.normal(size=(30, 1000)) * np.linspace(0, 1, 30)[:, None]

    def converged(y):
        return jax.vmap(lambda offset: model.fit(y=y, offset=offset).converged)(offsets)

    assert not converged(np.zeros(1000)).any()
    assert converged((np.arange(1000) < 25).astype(float)).all()  # one claim in each group


def test_a_refits_scale_counts_its_own_rows(x64):
    book = counts()
    model = jc.glm("y ~ x", book, "normal").as_jax()
    for rows in (7, 120):
        refit = model.fit(weights=1.0 * (book.index < rows))
        line = stats.linregress(book.x[:rows], book.y[:rows])
        gaps = (book.y - line.intercept - line.slope * book.x)[:rows]
        assert_allclose(model.estimates(refit.params).scale, gaps @ gaps / (rows - 2))


@pytest.mark.parametrize("law", ["gamma", pytest.param("normal", marks=pytest.mark.slow)])
def test_an_empty_group_has_slopes_in_its_weights(x64, law):
    book = counts().assign(w=lambda d: 1.0 * (d.g != 3))
    model = jc.hglm("y ~ x + (1 | g)", book, "poisson", weights="w", random=law).as_jax()

    def results(share):
        weights = jnp.where(book.g.to_numpy() == 3, share, 1)
        premium = model.predict(model.params, weights=weights)[3]
        return jnp.array([premium, model.log_likelihood(model.params, weights=weights)])

    change = (results(2e-7) - results(1e-7)) / 1e-7
    assert_allclose(jax.jacfwd(results)(0.0), change, rtol=1e-4)


OWN = jc.Family(lambda y, mean, weight: -weight * (y / mean + jnp.log(mean) + 0 * jnp.log(y)))


@pytest.mark.parametrize("family", [OWN, pytest.param("negative_binomial", marks=pytest.mark.slow)])
def test_a_fit_has_a_slope_in_a_weight_of_zero(x64, family):
    book = counts(60)
    X, y = np.c_[np.ones(60), book.x], np.append(-1, 1.0 + book.y[1:] ** 2)  # a row of padding

    @jax.jit
    def estimates(weight):
        fit = models.fit_glm(family, X, y, weights=jnp.ones(60).at[:2].set([0, weight]))
        return jnp.array([*fit.beta, *fit.extra.values()])

    change = (estimates(2e-5) - estimates(1e-5)) / 1e-5
    assert_allclose(jax.jacfwd(estimates)(0.0), change, rtol=1e-3)


@pytest.mark.slow
def test_an_array_fit_holds_a_parameter_at_its_limit(x64):
    rng = np.random.default_rng(0)
    g, x = np.arange(500) % 25, rng.normal(size=500)
    # Lognormal amounts have fewer small values than a gamma, so the power runs up to 2.
    y = np.exp(0.3 * x + rng.normal(0, 0.4, 25)[g] + rng.normal(0, 0.6, 500))
    fit = models.fit_mixed("tweedie", np.c_[np.ones(500), x], y, g, 25)
    gamma = jc.glmm("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, "gamma")
    assert fit.converged and fit.extra["power"] > 1.999 and np.isnan(fit.extra_bse["power"])
    assert_allclose(fit.beta, gamma.params, rtol=1e-3)
    assert_allclose(np.diag(fit.cov) ** 0.5, gamma.bse, rtol=1e-3)
