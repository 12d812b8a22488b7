from pathlib import Path

import chainladder
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

import jaxcred as jc
from experiments.reserving import trend_warnings
from jaxcred.datasets.papers import taylor_ashe
from jaxcred.reserving.reserve import reserve

COLUMNS = {"origin": "origin", "development": "development", "paid": "paid"}
IGNORE_TREND = pytest.mark.filterwarnings("ignore:The origins' levels show a trend")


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


@IGNORE_TREND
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


@IGNORE_TREND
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
        (lambda t: changed(t, 1, 10, -t.loc[1, :9].sum()), "factor does not exist"),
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


def by_factors(paid):
    """Each origin's reserve by volume-weighted factors, from the increments."""
    cumulative = np.cumsum(paid, axis=1)
    for j in range(1, paid.shape[1]):
        seen = ~np.isnan(paid[:, j])
        before, after = cumulative[seen, j - 1].sum(), cumulative[seen, j].sum()
        cumulative[~seen, j] = cumulative[~seen, j - 1] * (after / before if before else 1)
    return cumulative[:, -1] - np.nansum(paid, axis=1)


def test_periods_that_net_below_zero_have_the_chain_ladders_reserves_and_errors(triangle):
    triangle[[7, 10]] *= -1
    paid, fit = triangle.to_numpy(float), reserve(triangle, years="fixed")
    np.testing.assert_allclose(fit.reserves["reserve"], by_factors(paid), atol=1e-3)
    assert "period 7, 10 nets below 0" in fit.notes[-1]

    means = np.outer(fit.reserves["ultimate"], fit.pattern)
    seen = ~np.isnan(paid)
    assert fit.scale == pytest.approx(np.nansum((paid - means) ** 2 / abs(means)) / (55 - 19))
    steps = np.eye(100).reshape(100, 10, 10)[seen.ravel()]
    slopes = np.array([by_factors(paid + step) - by_factors(paid - step) for step in steps]) / 2
    slopes = np.column_stack([slopes, slopes.sum(axis=1)])
    errors = [*fit.reserves["estimation_error"], fit.total["estimation_error"]]
    np.testing.assert_allclose(errors, np.sqrt(fit.scale * abs(means[seen]) @ slopes**2), 1e-6, 1)
    assert fit.total["process_error"] ** 2 == pytest.approx(fit.scale * abs(means[~seen]).sum())


@IGNORE_TREND
def test_random_years_with_recoveries_run_from_cape_cod_to_the_chain_ladder(triangle):
    triangle[[7, 10]] *= -1
    cape_cod = triangle.isna().astype(float) @ triangle.mean()
    for variance, expected in (0, cape_cod), (1e-9, cape_cod), (1e5, by_factors(triangle.values)):
        found = reserve(triangle, variance=variance).reserves["reserve"]
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("nothing", [0, np.nan])
@pytest.mark.parametrize("premium", [None, 0, np.nan])
def test_years_before_the_line_began_count_for_nothing(triangle, nothing, premium):
    whole = triangle.reindex(range(-1, 11), columns=range(1, 13))
    whole.loc[-1] = whole.loc[0, :11] = 0 if premium is None else nothing
    exposure = None if premium is None else [premium] * 2 + [1.0] * 10
    fit, expected = reserve(whole, exposure=exposure), reserve(triangle)
    pd.testing.assert_frame_equal(fit.reserves[2:], expected.reserves, rtol=1e-6)
    assert not fit.reserves[:2].any(axis=None)
    assert "Origin -1, 0 has neither" in fit.notes[-1] and "period 11, 12" in fit.notes[-1]


def test_a_later_year_without_premium_or_payment_gets_no_reserve(triangle):
    triangle.loc[[4, 10]] *= 0
    exposure = pd.Series(1.0, triangle.index).mask(triangle.index.isin([4, 10]), 0)
    rates = triangle.sum() / (exposure @ triangle.notna().astype(float))
    fit = reserve(triangle, exposure=exposure, variance=0)
    np.testing.assert_allclose(
        fit.reserves["reserve"], exposure * (triangle.isna().astype(float) @ rates)
    )
    for wrong in (exposure.drop(10), exposure.mask(exposure.index == 5, 0)):
        with pytest.raises(jc.JaxcredError, match="no single exposure"):
            reserve(triangle, exposure=wrong)


@pytest.mark.parametrize(("growth", "words"), [(1.1, "too little"), (0.85, "too much")])
def test_a_trend_in_the_levels_is_named_unless_the_exposure_follows_it(triangle, growth, words):
    levels = growth ** np.arange(10)
    book = triangle.mul(levels, axis=0)
    for rows in (book, book[::-1]):
        with pytest.warns(jc.JaxcredWarning, match=f"trend of .*{words}"):
            reserve(rows)
    assert not reserve(book, exposure=levels * 1.02 ** np.arange(10), variance=0.01).notes
    assert "trend" in reserve(book, exposure=np.ones(10), variance=0).notes[0]
    reserve(book, years="fixed")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
def test_most_growing_books_are_warned_and_few_others():
    rng = np.random.default_rng(1)
    assert trend_warnings(0.05, 1e-6, 100, rng) > 0.7
    assert trend_warnings(0, 0.02, 100, rng) < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
def test_the_cas_triangles_of_workers_compensation():
    cells = pd.read_csv(Path(chainladder.__file__).parent / "utils" / "data" / "clrd.csv")
    cells = cells.query("LOB == 'wkcomp'").assign(origin=lambda rows: rows["AccidentYear"])
    refused = 0
    for _, book in cells.groupby("GRCODE"):
        wide = book.pivot(index="origin", columns="DevelopmentLag", values="CumPaidLoss")
        try:
            fixed = reserve(wide, cumulative=True, years="fixed")
            premium = book.groupby("origin")["EarnedPremNet"].first()
            random = reserve(wide, cumulative=True, exposure=premium)
        except jc.JaxcredError:
            refused += 1
            continue
        paid = np.diff(wide.to_numpy(float), prepend=0)
        np.testing.assert_allclose(fixed.reserves["reserve"], by_factors(paid), atol=1e-6)
        assert np.isfinite(random.reserves).all(axis=None)
    assert refused < 0.25 * cells["GRCODE"].nunique()
