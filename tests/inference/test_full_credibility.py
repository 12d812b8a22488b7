import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm

import jaxcred as jc
from jaxcred.datasets.papers import car_insurance

FORMULA = "claims ~ car + age"


def fit_cars(table=None, **options):
    table = car_insurance() if table is None else table
    return jc.glm(FORMULA, table, "poisson", exposure="risks", **options)


def times(table, multiple):
    return table.assign(risks=table["risks"] * multiple, claims=table["claims"] * multiple)


def test_table_3():
    fit = fit_cars()
    table = fit.full_credibility()
    variances = [0.017372, 0.015947, 0.082238, 0.008150, 0.011910, 0.066790]
    chances = [0.553169, 0.572745, 0.273531, 0.732857, 0.641605, 0.302106]
    np.testing.assert_allclose(table["variance"], variances, atol=1e-6)
    np.testing.assert_allclose(table["probability"], chances, atol=1e-6)
    np.testing.assert_allclose(table["mean"], fit.predict())
    assert not table["credible"].any()


def test_examples_3_3_and_3_4():
    assert fit_cars().full_credibility().loc[3, "multiple"] == pytest.approx(22.252, abs=1e-3)
    larger = fit_cars(times(car_insurance(), 23)).full_credibility().loc[3]
    assert (larger["variance"], larger["probability"]) == pytest.approx((0.0035756, 0.905489), 2e-5)
    assert larger["credible"]
    moved = fit_cars(car_insurance(rearranged=True)).full_credibility().loc[3]
    assert (moved["variance"], moved["probability"]) == pytest.approx((0.038203, 0.392169), 2e-5)


@pytest.mark.parametrize("c", [0.1, -5])
def test_table_5_rescaling_the_link_changes_no_probability(c):
    link = jc.Link(lambda mean: c * jnp.log(mean) + 1, lambda eta: jnp.exp((eta - 1) / c))
    table, usual = fit_cars(link=link).full_credibility(), fit_cars().full_credibility()
    root = np.sqrt(table["variance"][[1, 3]])
    np.testing.assert_allclose(root, abs(c) * np.array([0.13181, 0.286768]), rtol=1e-4)
    pd.testing.assert_frame_equal(table.drop(columns="variance"), usual.drop(columns="variance"))


def test_the_interval_matches_statsmodels():
    cars = car_insurance()
    peer = sm.GLM.from_formula(FORMULA, cars, family=sm.families.Poisson(), exposure=cars["risks"])
    expected = peer.fit(tol=1e-12).get_prediction().conf_int(alpha=0.05)
    table = fit_cars().full_credibility(confidence=0.95)
    np.testing.assert_allclose(
        table[["lower", "upper"]], expected * cars[["risks"]].to_numpy(), rtol=1e-6
    )


def test_new_rows_and_rows_without_exposure():
    cars = car_insurance()
    empty = pd.DataFrame({"risks": 0, "claims": 0, "car": ["large", "van"], "age": 1}, [7, 8])
    fit = fit_cars(pd.concat([cars, empty]).astype({"age": "category"}))
    table = fit.full_credibility()
    assert table.loc[7, "probability"] == pytest.approx(0.273531, abs=1e-6)
    assert table.loc[7, "upper"] == 0
    assert np.isnan(table.loc[8, "probability"]) and not table.loc[8, "credible"]
    new = fit.full_credibility(cars.loc[[3], ["car", "age"]], exposure=100)
    pd.testing.assert_frame_equal(new, table.loc[[3]])


def test_compare_links():
    table = jc.compare_links(FORMULA, car_insurance(), "poisson", ["log", "sqrt"], exposure="risks")
    fit = fit_cars(link="sqrt")
    X = pd.get_dummies(car_insurance()[["car", "age"]], drop_first=True, dtype=float)
    X = sm.add_constant(X).to_numpy()
    eta, error = X @ fit.params, np.sqrt(np.diag(X @ fit.cov_params().to_numpy() @ X.T))
    expected = norm.cdf(eta * (1.1**0.5 - 1) / error) - norm.cdf(eta * (0.9**0.5 - 1) / error)
    np.testing.assert_allclose(table["sqrt"], expected)
    assert (table["best"] == np.where(expected > table["log"], "sqrt", "log")).all()
    with pytest.raises(jc.JaxcredError, match="two or more"):
        jc.compare_links(FORMULA, car_insurance(), "poisson", "log")


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 1}, {"tolerance": np.nan}, {"confidence": 90}, {"variance": "x"}, {"risks": 1}],
)
def test_bad_options(options):
    with pytest.raises(jc.JaxcredError, match=next(iter(options))):
        fit_cars().full_credibility(**options)


def test_the_stated_probability_is_a_glms_coverage(x64):
    cars = times(car_insurance(), 3)
    stated = fit_cars(cars).full_credibility()
    X = sm.add_constant(pd.get_dummies(cars[["car", "age"]], drop_first=True, dtype=float))
    X, offset, truth = X.to_numpy(), np.log(cars["risks"].to_numpy()), stated["mean"].to_numpy()
    draws = np.random.default_rng(5).poisson(truth, (10_000, 6)).astype(float)
    beta = jax.vmap(lambda y: jc.models.fit_glm("poisson", X, y, offset=offset).beta)(draws)
    covered = abs(np.exp(beta @ X.T + offset) / truth - 1) <= 0.1
    np.testing.assert_allclose(covered.mean(0), stated["probability"], atol=0.015)
