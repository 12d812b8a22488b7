import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import jaxcred as jc
from jaxcred.life.graduation import graduate

AGES = np.arange(60, 91)
D = np.diff(np.eye(31), 2, axis=0)
COLUMNS = {"response": "deaths", "over": "age", "exposure": "exposure"}


def whittaker(deaths, exposure, smoothing):
    """The penalised Poisson fit, its covariance, and Laplace's restricted likelihood."""
    eta, penalty = np.full(31, np.log(deaths.sum() / exposure.sum())), smoothing * D.T @ D
    for _ in range(30):
        mean = exposure * np.exp(eta)
        information = np.diag(mean) + penalty
        eta += np.linalg.solve(information, deaths - mean - penalty @ eta)
    h = deaths @ eta - mean.sum() - smoothing * np.sum((D @ eta) ** 2) / 2
    restricted = h + (29 * np.log(smoothing) - np.linalg.slogdet(information)[1]) / 2
    return eta, np.linalg.inv(information), restricted


def test_iceland_against_a_direct_penalised_fit(real):
    rows = real("european_mortality.csv.gz").query("country == 'IS' and sex == 'M' and year > 2015")
    rows = rows[rows["age"] != 70]
    fit = graduate(rows, **COLUMNS)
    sums = rows.groupby("age")[["deaths", "exposure"]].sum().reindex(AGES, fill_value=0)
    deaths, exposure = sums.to_numpy().T
    profile = lambda log: -whittaker(deaths, exposure, np.exp(log))[2]  # noqa: E731
    best = minimize_scalar(profile, bounds=(3, 14), options={"xatol": 1e-6})
    assert fit.smoothing == pytest.approx(np.exp(best.x), rel=1e-3)

    eta, cov, _ = whittaker(deaths, exposure, fit.smoothing)
    np.testing.assert_allclose(fit.table["graduated"], np.exp(eta), rtol=1e-7)
    upper = np.exp(eta + norm.ppf(0.975) * np.sqrt(np.diag(cov)))
    np.testing.assert_allclose(fit.table["upper"], upper, rtol=1e-7)
    assert fit.edf == pytest.approx(np.diag(cov) @ (exposure * np.exp(eta)))
    assert fit.table.index.tolist() == AGES.tolist() and np.isnan(fit.table.loc[70, "observed"])


def test_gompertzs_law_is_left_as_it_is(tmp_path):
    rate = np.exp(0.1 * AGES - 10)
    with pytest.warns(jc.JaxcredWarning, match="polynomial of degree 1"):
        fit = graduate({"age": AGES, "exposure": 500, "deaths": 500 * rate}, **COLUMNS)
    assert fit.smoothing == np.inf and fit.edf == pytest.approx(2)
    np.testing.assert_allclose(fit.table["graduated"], rate)
    fit.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").summary() == fit.summary()


def test_normal_errors_and_fixed_smoothing_are_whittakers_own_formula():
    rng = np.random.default_rng(0)
    y, weight = np.sin(AGES / 4) + rng.normal(0, 0.2, 31), rng.gamma(3, 1, 31)
    bands = pd.Categorical.from_codes(range(31), [f"band {31 - i}" for i in range(31)])
    table = pd.DataFrame({"band": bands, "y": y, "w": weight})
    fit = graduate(table, response="y", over="band", family="normal", weights="w", smoothing=20)
    hat = np.linalg.solve(np.diag(weight) + 20 * D.T @ D, np.diag(weight))
    np.testing.assert_allclose(fit.table["graduated"], hat @ y, atol=1e-9)
    assert fit.scale == pytest.approx(weight @ (y - hat @ y) ** 2 / (31 - np.trace(hat)))


@pytest.mark.parametrize(
    ("age", "options", "message"),
    [
        ([1, 2, 3, 4.7], {}, "even grid"),
        (list("abcd"), {}, "order is unknown"),
        ([1, 2, 3, 3], {}, "need 4 levels"),
        ([1, 2, 3, 4], {"order": 0}, "order"),
        ([1, 2, 3, 4], {"smoothing": -1}, "smoothing"),
        ([1, 2, 3, 4], {"family": "gamma"}, "as weights"),
    ],
)
def test_bad_input(age, options, message):
    with pytest.raises(jc.JaxcredError, match=message):
        graduate({"age": age, "exposure": 9, "deaths": [1, 2, 2, 4]}, **COLUMNS, **options)


def test_the_higher_of_two_peaks_of_the_likelihood_is_found(real):
    rows = real("european_mortality.csv.gz").query(
        "country == 'UK' and sex == 'M' and year == 2004"
    )
    deaths, exposure = rows[["deaths", "exposure"]].to_numpy().T
    heights = [whittaker(deaths, exposure, smoothing)[2] for smoothing in np.logspace(1, 7, 25)]
    assert whittaker(deaths, exposure, graduate(rows, **COLUMNS).smoothing)[2] >= max(heights)


def test_normal_errors_get_the_reml_smoothing():
    y = np.sin(AGES / 4) + np.random.default_rng(1).normal(0, 0.2, 31)

    def reml(log):  # the differences of y are free of the polynomial
        cov = D @ D.T + np.exp(-log) * np.eye(29)
        return 29 * np.log(D @ y @ np.linalg.solve(cov, D @ y)) + np.linalg.slogdet(cov)[1]

    fit = graduate({"age": AGES, "y": y}, response="y", over="age", family="normal")
    assert np.log(fit.smoothing) == pytest.approx(minimize_scalar(reml, bounds=(0, 6)).x, abs=1e-3)


def test_ages_that_were_coded_as_text_are_not_smoothed_in_the_alphabets_order():
    table = pd.DataFrame({"age": pd.Categorical(list(map(str, range(5, 15)))), "y": 1})
    with pytest.raises(jc.JaxcredError, match="order is unknown"):
        graduate(table, response="y", over="age")
