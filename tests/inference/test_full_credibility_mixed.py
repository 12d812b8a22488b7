import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.datasets.papers import car_insurance
from jaxcred.models.full_credibility import sufficient_variance


@pytest.fixture(scope="module")
def territories():
    formula = "claims ~ car + age + (1 | territory)"
    return jc.glmm(formula, car_insurance(), "poisson", exposure="risks", method="pseudo")


def test_example_3_6(territories):
    table = territories.full_credibility()
    variances = [0.021559, 0.022085, 0.089526, 0.009091, 0.013100, 0.066901]
    chances = [0.505357, 0.500177, 0.262593, 0.706678, 0.618855, 0.301868]
    np.testing.assert_allclose(table["variance"], variances, atol=2e-6)
    np.testing.assert_allclose(table["probability"], chances, atol=2e-6)
    printed = territories.full_credibility(variance="sum").loc[[3, 1], ["variance", "probability"]]
    np.testing.assert_allclose(printed, [[0.100608, 0.248217], [0.034552, 0.410517]], atol=1e-4)


def test_the_multiple_is_what_a_larger_portfolio_would_need(territories):
    cars = car_insurance()
    X = pd.get_dummies(cars[["car", "age"]], drop_first=True, dtype=float).assign(one=1.0)
    both = np.hstack([X, pd.get_dummies(cars["territory"], dtype=float)])
    information = both.T * territories.predict(random="mode").to_numpy() @ both
    prior = np.diag([0, 0, 0, 0, 1, 1]) / territories.cov_re["territory"].iat[0, 0]
    for tolerance in (0.1, 0.4):
        table = territories.full_credibility(tolerance=tolerance)
        needed = sufficient_variance("log", 1.0, tolerance, 0.9)
        pairs = zip(both, table["multiple"], strict=True)
        reached = np.array([x @ np.linalg.solve(m * information + prior, x) for x, m in pairs])
        assert ((reached / needed > 0.99) & (reached / needed < 1.0001)).all()
        assert (table["credible"] == (table["multiple"] <= 1)).all()


def test_no_multiple_of_other_groups_data_makes_a_new_group_credible(territories):
    new = territories.full_credibility(car_insurance().assign(territory="island"))
    assert (new["variance"] > territories.cov_re["territory"].iat[0, 0]).all()
    assert np.isinf(new["multiple"]).all() and not new["credible"].any()


def test_the_normal_hglm_with_fixed_variances_is_buhlmann_straub(real):
    states = real("hachemeister.csv")
    linear = jc.buhlmann_straub(states, ratio="ratio", group="state", weights="weight")
    fixed = {"variance": linear.between, "scale": linear.within}
    fit = jc.hglm("ratio ~ (1 | state)", states, "normal", weights="weight", **fixed)
    expected = linear.premiums()
    pd.testing.assert_frame_equal(fit.premiums(), expected.drop(columns="mse"), rtol=1e-9)
    errors = fit.full_credibility()["variance"].groupby(states["state"]).first()
    np.testing.assert_allclose(errors, expected["mse"], rtol=1e-9)


def test_the_stated_probability_is_a_glmms_coverage():
    rng = np.random.default_rng(6)
    book = pd.DataFrame({"group": np.arange(200) // 2, "x": np.tile([0.0, 1.0], 100)})
    book["size"] = np.repeat(np.tile([30, 300], 50), 2)
    stated, covered = [], []
    for _ in range(60):
        truth = book["size"] * np.exp(rng.normal(-0.5, 0.25, 100)[book["group"]] + 0.3 * book["x"])
        book["claims"] = rng.poisson(truth)
        table = jc.glmm(
            "claims ~ x + (1 | group)", book, "poisson", exposure="size"
        ).full_credibility()
        stated.append(table["probability"])
        covered.append(abs(table["mean"] / truth - 1) <= 0.1)
    stated, covered = (
        pd.DataFrame(v).mean().groupby(book["size"]).mean() for v in (stated, covered)
    )
    np.testing.assert_allclose(covered, stated, atol=0.02)  # over two standard errors
