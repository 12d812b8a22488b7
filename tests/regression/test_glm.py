import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulaic import model_matrix

import jaxcred as jc

FORMULA = "y ~ area + age"


@pytest.fixture
def book():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "area": rng.choice(list("abc"), 300),
            "zone": rng.integers(0, 70, 300),
            "age": rng.uniform(18, 80, 300),
            "years": rng.uniform(0.5, 2, 300),
            "w": rng.integers(1, 4, 300),
        }
    )
    return table.assign(y=rng.gamma(3, table.years * np.exp(table.age / 80) / 3))


def test_results_are_statsmodels(book):
    fit = jc.glm(FORMULA, book, "Gamma", exposure="years", weights="w")
    family = sm.families.Gamma(sm.families.links.Log())
    model = smf.glm(FORMULA, book, family=family, exposure=book.years, var_weights=book.w)
    peer = model.fit(tol=1e-14, tol_criterion="params")
    names = ("params", "bse", "pvalues", "llf", "aic", "deviance", "scale", "null_deviance")
    for name in (*names, "fittedvalues", "resid_pearson", "resid_deviance"):
        np.testing.assert_allclose(getattr(fit, name), getattr(peer, name), 1e-6, err_msg=name)
    np.testing.assert_allclose(fit.conf_int(0.1), peer.conf_int(0.1), 1e-6)
    np.testing.assert_allclose(fit.leverage, peer.get_hat_matrix_diag(observed=False), 1e-6)

    bread = np.linalg.inv(-model.hessian(peer.params, peer.scale, observed=True))
    scores = model.score_obs(peer.params, peer.scale)
    np.testing.assert_allclose(fit.cov_params("observed"), bread, 1e-6)
    np.testing.assert_allclose(fit.cov_params("robust"), bread @ scores.T @ scores @ bread, 1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "C(zone) + area + age",
        "C(zone) + area + age + area:years",
        "0 + area + area:age + bs(years, df=4)",
        "C(area, contr.sum) * C(w) + poly(age, 2) + log(years)",
    ],
)
def test_coded_columns_equal_formulaics_matrix(book, terms):
    X = model_matrix(terms, book)
    fit, peer = jc.glm(f"y ~ {terms}", book, "normal"), sm.OLS(book.y, X).fit()
    pd.testing.assert_series_equal(fit.params, peer.params, rtol=1e-7, check_index_type=False)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=1e-7)
    np.testing.assert_allclose(fit.llf, peer.llf)
    np.testing.assert_allclose(fit.predict(book[5:9]), peer.fittedvalues[5:9])


def test_merging_the_rows_of_a_cell_changes_nothing(book):
    fit = jc.glm("y ~ area + C(w)", book, "poisson", exposure="years", weights="age")
    given = {"exposure": book.years, "var_weights": book.age}
    peer = smf.glm("y ~ area + C(w)", book, family=sm.families.Poisson(), **given).fit(tol=1e-13)
    for name in ("params", "bse", "llf", "deviance"):
        np.testing.assert_allclose(getattr(fit, name), getattr(peer, name), 1e-7, err_msg=name)


def test_exposure_multiplies_the_mean_under_any_link(book):
    fit = jc.glm(FORMULA, book, "gamma", link="identity", exposure="years")
    rates = jc.glm("I(y / years) ~ area + age", book, "gamma", link="identity")
    np.testing.assert_allclose(fit.params, rates.params)
    np.testing.assert_allclose(fit.predict(book), rates.predict() * book.years)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": np.nan}, r"'age' is missing or infinite in rows 3, 7: .*missing=\"drop\""),
        ({"age": np.inf}, "'age' is missing or infinite in rows 3, 7"),
        ({"area": None}, "'area' is missing or infinite in rows 3, 7"),
        ({"y": -1}, "'y' is negative.* rows 3, 7: correct"),
        ({"years": -1}, "'years' is negative in rows 3, 7: correct"),
        ({"years": 0}, "claims without exposure.*'years'.* rows 3, 7: give"),
    ],
)
def test_bad_rows_are_named(book, change, message):
    book.loc[[3, 7], list(change)] = list(change.values())
    with pytest.raises(jc.JaxcredError, match=message):
        jc.glm(FORMULA, book, "poisson", exposure="years")


def test_other_mistakes_are_named(book):
    with pytest.raises(jc.JaxcredError, match=r"no column 'agee': did you mean 'age'\?"):
        jc.glm("y ~ agee", book, "poisson")
    with pytest.raises(jc.JaxcredError, match="empty"):
        jc.glm(FORMULA, book[:0], "poisson")
    with pytest.raises(jc.JaxcredError, match=r"not between 0 and 1.*trials as weights"):
        jc.glm(FORMULA, book, "binomial")
    with pytest.raises(jc.JaxcredError, match="glmm or hglm"):
        jc.glm("y ~ (1 | area)", book, "poisson")


def test_dropped_and_empty_rows_count_for_nothing(book):
    clean = jc.glm(FORMULA, book[4:], "poisson", exposure="years")
    book.loc[[0, 1], "age"] = np.nan
    book.loc[[2, 3], ["y", "years"]] = 0
    with pytest.warns(jc.JaxcredWarning, match="Dropped 2 of 300 rows"):
        fit = jc.glm(FORMULA, book, "poisson", exposure="years", missing="drop")
    pd.testing.assert_series_equal(fit.params, clean.params)
    assert (fit.nobs, fit.llf) == (296, pytest.approx(clean.llf))
    assert fit.predict().loc[[2, 3]].tolist() == [0, 0]


def test_a_fit_that_does_not_converge_says_so():
    table = pd.DataFrame({"x": np.arange(8.0), "y": [0, 0, 0, 0, 0, 1, 9, 30]})
    with pytest.warns(jc.JaxcredWarning, match="did not converge"):
        fit = jc.glm("y ~ x", table, "poisson", link="identity")
    assert not fit.converged
    assert "did not converge" in fit.summary()
