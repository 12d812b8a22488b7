"""`converged` means that the conditions for an optimum hold, whatever the data and their labels."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcred as jc
from jaxcred.engine.penalised import fit as search
from jaxcred.engine.penalised.optimality import is_optimal
from jaxcred.solvers.kinked_quadratic import Kinks
from jaxcred.solvers.newton import Evaluation


@pytest.fixture
def series():
    """One row a year, with one step."""
    year = np.arange(40)
    return pd.DataFrame({"year": year, "y": np.random.default_rng(2).normal(20 + 4 * (year > 15))})


def assert_fused_optimum(fit, book, penalty):
    """A step's score is within the penalty times the mean square, and equal to it if it moved."""
    residuals = book.y - fit.predict()
    scores = residuals.groupby(book.year).sum()[::-1].cumsum()[::-1].to_numpy()[1:]
    steps, bound = (
        np.diff(fit.predict().groupby(book.year).first()),
        penalty * np.mean(residuals**2),
    )
    assert fit.converged and bound > 0 and (abs(scores) <= bound * (1 + 1e-6)).all()
    assert_allclose(scores[steps != 0], bound * np.sign(steps[steps != 0]), rtol=1e-6)


@pytest.mark.parametrize(
    "term", ["fused(year, penalty=4)", "fused(year, penalty=90)", "fused(year)"]
)
def test_a_dispersion_does_not_collapse_with_one_row_a_level(term, series):
    fit = jc.glm(f"y ~ {term}", series, "normal")
    assert_fused_optimum(fit, series, fit.penalties.iloc[0])
    assert fit.scale > 0.5


def test_a_penalty_too_light_for_any_dispersion_has_not_converged(series):
    with pytest.warns(jc.JaxcredWarning) as caught:
        fit = jc.glm("y ~ fused(year, penalty=0.01)", series, "normal")
    assert not fit.converged and any("pass through every row" in str(w.message) for w in caught)


def test_of_two_dispersions_the_likelier_is_kept():
    """One band is a local optimum too: its squares are large enough to keep the penalty heavy."""
    year = np.arange(200) // 100
    book = pd.DataFrame({"year": year, "y": np.random.default_rng(0).normal(100.0 * year)})
    fit = jc.glm("y ~ fused(year, penalty=3)", book, "normal")
    assert (book.y - book.y.mean())[year == 1].sum() < 3 * book.y.var(ddof=0)
    assert_fused_optimum(fit, book, 3)
    assert fit.scale < 2


@pytest.mark.parametrize("seed", range(4))
def test_penalties_are_weighed_at_the_final_dispersion(seed):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"g": rng.integers(5, size=60), "t": rng.integers(9, size=60)})
    book = book.assign(w=rng.choice([1, 3, 40], 60), y=rng.gamma(1.5, np.exp(book.g / 3)))
    formula = "y ~ lasso(g, penalty=0.3) + fused(t, penalty=2)"
    fit = jc.glm(formula, book, "gamma", weights="w", constraints={"t": "increasing"})
    residuals, departures = book.y / fit.predict() - 1, fit.params.filter(like="lasso").to_numpy()
    scores = (book.w * residuals).groupby(book.g).sum() / np.mean(book.w * residuals**2)
    assert fit.converged and departures.any()
    assert_allclose(scores[departures != 0], 0.3 * np.sign(departures[departures != 0]), rtol=1e-5)


@pytest.mark.parametrize(
    ("seed", "term"), [(0, "ns(x, df=7)"), (1, "bs(x, df=7)"), (2, "ns(x, df=5)")]
)
def test_a_rising_spline_of_a_skewed_number_is_the_least_squares_one(seed, term):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.lognormal(9, 1.5, 700))
    book = pd.DataFrame({"x": x, "y": rng.normal(-abs(np.log(x) - 10))})
    fit = jc.glm(f"y ~ {term}", book, "normal", constraints={"x": "increasing"})
    assert fit.converged and np.diff(fit.predict()).min() > -1e-9
    # With an orthonormal basis Q, the dual is least squares in multipliers that are not negative.
    curves = [
        jc.glm(f"y ~ {term}", book.assign(y=rng.normal(size=700)), "normal") for _ in range(8)
    ]
    Q = np.linalg.svd(np.column_stack([c.predict() for c in curves]), full_matrices=False)[0]
    Q = Q[:, : len(fit.params)]
    rises = np.diff(Q, axis=0) / np.linalg.norm(np.diff(Q, axis=0), axis=1, keepdims=True)
    multipliers = optimize.nnls(rises.T, -Q.T @ book.y)[0]
    assert_allclose(fit.predict(), Q @ (Q.T @ book.y + multipliers @ rises), atol=1e-5)


def test_the_middle_level_with_more_claims_stays_whatever_the_labels():
    years, claims = np.array([500, 4000, 900, 700]), np.array([20, 400, 180, 300])
    for labels in list(itertools.permutations("abcd"))[::5]:
        book = {"g": labels, "years": years, "claims": claims}
        fit = jc.glm("claims ~ lasso(g, penalty=4)", book, "poisson", exposure="years")
        assert_allclose(fit.predict({"g": ["new"], "years": [1]}), 404 / 4000)


def test_each_of_several_lassos_keeps_its_better_known_level():
    rng = np.random.default_rng(0)
    for shares in itertools.product([0.3, 0.7], repeat=3):
        book = pd.DataFrame(1 * (rng.random((400, 3)) < shares), columns=list("abc"))
        book["y"] = rng.normal(book.sum(axis=1))
        terms = " + ".join(f"lasso({name}, penalty=0.1)" for name in "abc")
        params = jc.glm(f"y ~ {terms}", book, "normal").params
        assert [params[f"lasso({name})[1]"] == 0 for name in "abc"] == [s > 0.5 for s in shares]


def test_the_proof_trusts_no_multiplier():
    """−½‖β − (3, ½, −2)‖² less |β₀| + |β₁|, with β₂ ≥ 0, is greatest at (2, 0, 0)."""
    kinks = Kinks(np.eye(3), np.zeros(3), np.array([-1, -1, -np.inf]), np.array([1.0, 1, 0]))

    def holds(*beta):
        gradient = np.array([3, 0.5, -2]) - beta
        return is_optimal(kinks, None, np.array(beta), Evaluation(0, gradient, np.eye(3)), gradient)

    assert holds(2.0, 0, 0)
    assert not any(holds(*beta) for beta in [(0.0, 0, 0), (2.1, 0, 0), (2, 0.1, 0), (2.0, 0, -2)])


def test_a_search_that_stops_short_has_not_converged(book, monkeypatch):
    step = search._Search._step
    monkeypatch.setattr(search._Search, "_step", lambda self, w, close: step(self, 50 * w, close))
    with pytest.warns(jc.JaxcredWarning, match="did not converge"):
        assert not jc.glm("claims ~ lasso(usage, penalty=15)", book, "poisson").converged
