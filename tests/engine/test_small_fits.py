"""The fast paths for small tables give what the general search does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcred as jc
from jaxcred.engine import fit as engine
from jaxcred.engine.objectives.laplace import MarginalLikelihood
from jaxcred.engine.small_fits.fit import small_objective
from jaxcred.runtime.precision import in_float64

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
DRAWS = {
    "poisson": lambda rng, eta, size: rng.poisson(size * np.exp(eta)) / size,
    "binomial": lambda rng, eta, size: rng.binomial(size, expit(eta)) / size,
    "gamma": lambda rng, eta, size: rng.gamma(2 * size, 500 * np.exp(eta) / size),
}


@pytest.mark.parametrize(
    ("family", "more"),
    [*((name, "") for name in DRAWS), ("poisson", "+ (1 | h)"), ("binomial", "+ (1 | h:g)")],
)
@pytest.mark.parametrize(("sd", "most"), [(0, 1), (0.6, 3), (2, 1), (0.05, 500)])
def test_it_equals_the_general_search(family, more, sd, most, monkeypatch):
    rng, solutions, solve = np.random.default_rng(3), [], engine.solve_small
    book = pd.DataFrame({"g": rng.integers(30, size=300), "x": rng.normal(size=300)})
    book = book.assign(usage=rng.choice(list("abc"), 300), size=rng.integers(1, most + 1, 300))
    eta = 0.3 * book.x + rng.normal(0, sd, 30)[book.g]
    if more:
        book["h"] = rng.integers(6, size=300)
        eta += rng.normal(0, 0.5, (30, 6))[book.g * ("g" in more), book.h]
    book["y"] = DRAWS[family](rng, eta, book["size"])

    def kept(*given):
        solutions.append(solve(*given))
        return solutions[-1]

    fits = []
    for stand_in in (kept, lambda *_: None):
        monkeypatch.setattr(engine, "solve_small", stand_in)
        fits.append(jc.glmm(f"y ~ x + usage + (1 | g) {more}", book, family, weights="size"))
    fast, general = fits
    assert solutions[0] is not None and fast.notes == general.notes
    assert_allclose(fast.llf, general.llf, 1e-10)
    assert_allclose(fast.params, general.params, atol=1e-7)
    assert_allclose(fast.bse, general.bse, 1e-5)
    assert_allclose(fast.premiums(), general.premiums(), 1e-6, 1e-9)
    if sd:
        assert_allclose(fast.variance_intervals(), general.variance_intervals(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "more"), [("gamma", ""), ("poisson", "+ (1 | h)")])
@in_float64
def test_its_gradient_and_curvature_are_autodiffs(family, more):
    rng, rows = np.random.default_rng(0), np.arange(90)
    book = {"g": rows % 9, "h": rows % 4, "y": DRAWS[family](rng, np.sin(rows % 9), 1)}
    model, at, _, problem = jc.glmm(f"y ~ (1 | g) {more}", book, family).description.fitted
    fast, params = small_objective(model, problem), np.array([at.beta[0], -0.7, 0.4])
    found = fast.information(params, None)
    exact = MarginalLikelihood(model, fast.problem).information(params, found.carry.modes)
    for ours, autodiffs in zip(found[:3], exact[:3], strict=True):
        assert_allclose(ours, autodiffs, rtol=1e-5, atol=1e-6)
