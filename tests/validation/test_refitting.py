"""Validation of fits with correlated terms, or with formulas for their parameters."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc
from jaxcred.plots.fit_checks import quantile_residuals
from jaxcred.sklearn import CredibilityRegressor

rng = np.random.default_rng(0)
ROWS = 900
BOOK = pd.DataFrame({"g": rng.integers(12, size=ROWS), "year": np.arange(ROWS) % 3})
BOOK["kind"] = rng.choice(["a", "b", "b"], ROWS)
SHAPE = np.where(BOOK.kind == "a", 0.7, 6) * rng.lognormal(0, 0.5, 12)[BOOK.g]
BOOK["y"] = rng.gamma(SHAPE, rng.lognormal(0, 0.4, 12)[BOOK.g] / SHAPE)
BOOK["n"] = rng.poisson(5 * BOOK.y)
FORMULAS = {"dispersion": "~ kind + (1 | g)"}


def test_a_refit_keeps_the_formulas_and_the_correlations():
    given = {"formulas": FORMULAS, "correlations": {"kin": pd.DataFrame(np.eye(12) + 0.3)}}

    def fit(rows):
        return jc.glmm('y ~ correlated(g, using="kin")', rows, "gamma", **given)

    check, last = jc.cross_validate(fit(BOOK), 2, time="year", data=BOOK), BOOK[BOOK.year == 2]
    assert_allclose(check.predictions[last.index], fit(BOOK[BOOK.year < 2]).predict(last))


@pytest.mark.filterwarnings("default:.*out of balance")  # one mean for groups that differ
def test_a_random_term_of_the_dispersion_makes_a_mixed_model():
    model = CredibilityRegressor("y ~ 1", "gamma", options={"formulas": FORMULAS}).fit(BOOK)
    assert list(model.result_.parts["dispersion"].cov_re) == ["g"]
    assert_allclose(model.score(BOOK), 0, atol=0.01)
    residuals = pd.Series(quantile_residuals(model.result_)[0])
    assert_allclose(residuals.groupby(BOOK.kind).std(), 1, atol=0.1)
    names = [
        tick.get_text() for tick in jc.plots.coefficients(model.result_).axes[0].get_yticklabels()
    ]
    assert names == ["Intercept", "dispersion: kind[T.b]"]


def test_a_shape_with_a_formula_is_scored_at_its_median():
    fit = jc.glm("n ~ 1", BOOK, "negative_binomial", formulas={"shape": "~ kind"})
    shape = np.exp(fit.parts["shape"].params.sum())
    best, own = (
        stats.nbinom.logpmf(BOOK.n, shape, shape / (shape + mean))
        for mean in (BOOK.n, fit.predict())
    )
    assert_allclose(jc.validate(fit, BOOK).deviance, 2 * (best - own).mean())
    gappy = BOOK.assign(kind=BOOK.kind.mask(BOOK.index < 7))
    with pytest.warns(jc.JaxcredWarning, match="Dropped 7"):
        assert jc.validate(fit, gappy, missing="drop").nobs == ROWS - 7


def test_the_deviance_sees_a_familys_columns():
    family = jc.Family(lambda y, mean, weight, g: -g * (jnp.log(mean) + y / mean), columns=("g",))
    fit = jc.glm("y ~ 1", BOOK, family)
    for check in jc.validate(fit, BOOK), jc.cross_validate(fit, 2):
        ratio = BOOK.y / check.predictions
        assert_allclose(check.deviance, 2 * (BOOK.g * (ratio - 1 - np.log(ratio))).mean())
