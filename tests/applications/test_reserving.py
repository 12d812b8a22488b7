import chainladder
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

import jaxcred as jc
from jaxcred.applications.reserving import reserve
from jaxcred.datasets.papers import taylor_ashe

COLUMNS = {"origin": "origin", "development": "development", "paid": "paid"}


@pytest.fixture
def triangle():
    return taylor_ashe().pivot(index="origin", columns="development", values="paid")


@pytest.mark.parametrize("name", ["genins", "raa"])  # raa has a negative increment
def test_fixed_years_equal_the_chainladder_package(name):
    sample = chainladder.load_sample(name)
    expected = np.nan_to_num(chainladder.Chainladder().fit(sample).ibnr_.values.ravel())
    fit = reserve(sample.values[0, 0], cumulative=True, years="fixed")
    np.testing.assert_allclose(fit.reserves["reserve"], expected, rtol=1e-10)


def test_fixed_years_prediction_errors_equal_a_glms():
    cells = taylor_ashe()
    formula = "paid ~ C(origin) + C(development)"
    peer = sm.GLM.from_formula(formula, cells, family=sm.families.Poisson()).fit(tol=1e-12)
    scale = peer.pearson_chi2 / peer.df_resid
    origin, period = np.nonzero(np.add.outer(range(10), range(10)) > 9)
    X = np.hstack([np.ones((45, 1)), np.eye(10)[origin, 1:], np.eye(10)[period, 1:]])
    sums = np.vstack([np.eye(10)[origin].T, np.ones(45)]) * np.exp(X @ peer.params)
    mse = scale * (sums.sum(1) + np.diag(sums @ X @ peer.cov_params().to_numpy() @ (sums @ X).T))

    fit = reserve(cells, years="fixed", **COLUMNS)
    found = [*fit.reserves["prediction_error"], fit.total["prediction_error"]]
    np.testing.assert_allclose(found, np.sqrt(mse), rtol=1e-6)


def h_fit(triangle, exposure, scale, variance):
    """The maximum of h on the raw increments, its covariance, and the adjusted profile."""
    origin, period = np.nonzero(triangle.notna().to_numpy())
    y, shape = triangle.to_numpy()[origin, period] / scale, 1 / variance
    T, random = np.hstack([np.eye(10)[period], np.eye(10)[origin]]), np.arange(20) >= 10
    x = np.where(random, 0, np.log(y.mean() / exposure.mean()))
    for _ in range(40):
        mean, prior = exposure[origin] * np.exp(T @ x), shape * np.exp(x) * random
        information = T.T * mean @ T + np.diag(prior)
        x += np.linalg.solve(information, T.T @ (y - mean) + shape * random - prior)
    h = y @ np.log(mean) - mean.sum() + shape * x[10:].sum() - prior.sum()
    h += 10 * (shape * np.log(shape) - gammaln(shape))
    return x, np.linalg.inv(information), h - np.linalg.slogdet(information)[1] / 2


def test_random_years_maximise_the_h_likelihood_despite_a_negative_increment(triangle):
    triangle.loc[2, 7], exposure = -40_000, np.linspace(1.3, 1, 10)
    fit = reserve(triangle, exposure=exposure)
    profile = lambda log: -h_fit(triangle, exposure, fit.scale, np.exp(log))[2]  # noqa: E731
    best = minimize_scalar(profile, bounds=(-8, 0), options={"xatol": 1e-7})
    assert fit.variance == pytest.approx(np.exp(best.x), rel=1e-4)

    x, cov, _ = h_fit(triangle, exposure, fit.scale, fit.variance)
    future = np.outer(exposure * np.exp(x[10:]), np.exp(x[:10])) * triangle.isna().to_numpy()
    slopes = fit.scale * np.append(future.sum(0), future.sum(1))
    np.testing.assert_allclose(fit.reserves["reserve"], slopes[10:], rtol=1e-6)
    assert fit.total["estimation_error"] ** 2 == pytest.approx(slopes @ cov @ slopes, rel=1e-6)


def test_exposure_as_a_column_and_a_saved_result(triangle, tmp_path):
    cells = taylor_ashe().assign(premium=lambda cells: 20 - cells["origin"])
    fit = reserve(cells.sample(frac=1, random_state=0), exposure="premium", **COLUMNS)
    by_label = reserve(triangle, exposure={year: 20 - year for year in range(10, 0, -1)})
    pd.testing.assert_frame_equal(fit.reserves, by_label.reserves)
    fit.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").summary() == fit.summary()


def test_a_year_that_has_paid_nothing(triangle):
    triangle.loc[10, 1] = 0
    with pytest.warns(jc.JaxcredWarning, match="Origin 10 has paid nothing"):
        assert reserve(triangle, years="fixed").reserves.loc[10, "reserve"] == 0
    assert reserve(triangle).reserves.loc[10, "reserve"] > 4e6


def test_a_period_without_payments_adds_nothing(triangle):
    triangle.loc[1, 10] = 0
    fit = reserve(triangle, years="fixed")
    assert fit.reserves.loc[2, ["reserve", "prediction_error"]].tolist() == [0, 0]
    assert np.isfinite(fit.total).all()


def changed(triangle, origin, period, value):
    triangle.loc[origin, period] = value
    return triangle


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: changed(t, 1, 10, -5), "development period 10 add up to less than 0"),
        (lambda t: changed(t, 10, 1, -5), "origin 10 add up to less than 0"),
        (lambda t: changed(t, 3, 2, np.nan), "Origin 3 has an empty cell"),
        (lambda t: t.fillna(0), "leave the future empty"),
        (lambda t: t.reset_index(), "looks like the origins"),
        (lambda t: t.iloc[8:, :2], "three origins"),
    ],
)
def test_bad_triangles(triangle, change, message):
    with pytest.raises(jc.JaxcredError, match=message):
        reserve(change(triangle))


def test_doubtful_triangles(triangle):
    with pytest.warns(jc.JaxcredWarning, match="cumulative=True"):
        reserve(triangle.cumsum(axis=1), years="fixed")
    with pytest.warns(jc.JaxcredWarning, match="one diagonal"):
        reserve(changed(triangle, 4, 7, np.nan), years="fixed")
    with pytest.raises(jc.JaxcredError, match="second time"):
        reserve(pd.concat([taylor_ashe()] * 2), **COLUMNS)
