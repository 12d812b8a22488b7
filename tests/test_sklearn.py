import pickle

import joblib
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.validation import check_is_fitted

import jaxcred as jc
from jaxcred.sklearn import CredibilityRegressor

BOOK = jc.datasets.motor()
X, Y = BOOK.drop(columns="claims"), BOOK["claims"]


def test_a_clone_in_a_pipeline_is_the_same_fit():
    model = CredibilityRegressor("~ usage + years + (1 | region)", exposure="exposure")
    renaming = FunctionTransformer(lambda rows: rows.rename(columns={"age": "years"}))
    pipeline = clone(make_pipeline(renaming, model)).fit(X, Y.to_numpy())
    fit = jc.hglm("claims ~ usage + age + (1 | region)", BOOK, "poisson", exposure="exposure")
    np.testing.assert_allclose(pipeline.predict(X), fit.predict(), rtol=1e-10)
    flat = BOOK["exposure"] * Y.sum() / BOOK["exposure"].sum()
    explained = 1 - mean_poisson_deviance(Y, fit.predict()) / mean_poisson_deviance(Y, flat)
    assert pipeline.score(X, Y) == pytest.approx(explained)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_sample_weights_are_prior_weights_and_y_may_stay_in_the_table():
    rates = CredibilityRegressor("claims / exposure ~ usage + area")
    rates.fit(X, Y / X["exposure"], sample_weight=X["exposure"])
    counts = CredibilityRegressor("claims ~ usage + area", "poisson", "exposure").fit(BOOK)
    np.testing.assert_allclose(rates.predict(X) * X["exposure"], counts.predict(X), rtol=1e-7)
    assert rates.score(X, Y / X["exposure"], X["exposure"]) == pytest.approx(counts.score(BOOK))
    with pytest.raises(jc.JaxcredError, match="taxi"):
        counts.predict(X.assign(usage="taxi"))
    stood_in = counts.set_params(unseen="nearest").predict(X.assign(usage="taxi"))
    np.testing.assert_array_equal(stood_in, counts.predict(X.assign(usage="commute")))


def test_a_parallel_search_finds_the_better_formula():
    # Processes would add only their start-up time, and this pickling.
    model = pickle.loads(pickle.dumps(CredibilityRegressor("claims ~ usage", exposure="exposure")))
    grid = {"formula": ["claims ~ usage", "claims ~ area + usage"]}
    with joblib.parallel_config("threading"):
        search = GridSearchCV(model, grid, cv=KFold(2), n_jobs=2, error_score="raise").fit(X, Y)
    assert search.best_params_ == {"formula": "claims ~ area + usage"}
    first = clone(model).fit(X[2500:], Y[2500:]).score(X[:2500], Y[:2500])
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(first)


@pytest.mark.parametrize("response", ["claims ~", "`a~b` ~", "~", ""])
def test_a_tilde_in_a_label_is_not_the_formulas(response):
    young = (X["age"] < 26).to_numpy()
    bands = X.assign(band=np.where(young, "18~25", "26~"))
    model = CredibilityRegressor(f"{response} I(band == '18~25')").fit(bands, Y)
    np.testing.assert_allclose(model.predict(bands)[young], Y[young].mean())


def test_an_array_from_a_scaler_gives_scikit_learns_own_fit():
    numeric = X[["age", "power"]]
    ours = make_pipeline(StandardScaler(), CredibilityRegressor("~ .")).fit(numeric, Y)
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(numeric, Y)
    np.testing.assert_allclose(ours.predict(numeric), peer.predict(numeric), rtol=1e-6)
    assert ours.score(numeric, Y) == pytest.approx(peer.score(numeric, Y))
    assert not hasattr(ours[-1], "feature_names_in_")
    with pytest.raises(jc.JaxcredError, match="expecting 2 features"):
        ours[-1].predict(np.ones((4, 3)))
    named = CredibilityRegressor("~ usage + age").fit(X, Y)
    np.testing.assert_array_equal(named.predict(X.to_numpy()), named.predict(X))


def test_a_failed_fit_leaves_the_estimator_unfitted():
    model = CredibilityRegressor("~ usage").fit(X, Y)
    with pytest.raises(jc.JaxcredError, match="usage"):
        model.fit(X[["age"]], Y)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


def test_a_tilde_that_means_not_in_a_formula_without_a_response():
    model = CredibilityRegressor("I(~(age > 40))").fit(X, Y)
    np.testing.assert_allclose(model.predict(X), Y.groupby(X["age"] > 40).transform("mean"))
    with pytest.raises(jc.JaxcredError, match="sample_weight is zero"):
        model.fit(X, Y, np.zeros(len(Y)))


@pytest.mark.parametrize("terms", [".", ".^2", ". - usage", "log(age) + . : usage"])
def test_a_dot_means_the_same_with_and_without_y(terms):
    rows = jc.datasets.motor(400, 5)[["age", "usage", "claims", "exposure"]]
    model = CredibilityRegressor(f"I(claims / exposure) ~ {terms}", "normal")
    without = model.fit(rows).result_.params
    given = model.fit(rows, rows.claims / rows.exposure).result_.params
    assert given.to_dict() == pytest.approx(without.to_dict())


@pytest.mark.parametrize("count", [0, 1, 0.1])
def test_equal_responses_leave_nothing_to_explain(count):
    rows = jc.datasets.motor(400, 5)
    model = CredibilityRegressor("claims ~ age").fit(rows)
    assert model.score(rows[:7], np.full(7, count)) == -np.inf
