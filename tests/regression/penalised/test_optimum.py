"""Penalised and constrained fits against a convex solver's figures, and against SciPy."""

import importlib.util
import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcred as jc
from jaxcred.engine.penalised import choice
from jaxcred.solvers import bordered

BOTH = "~ lasso(usage, penalty=15) + fused(age, penalty=15)"


@pytest.mark.parametrize("name", ["monotone", "bounded", "penalised"])
def test_the_convex_solvers_fits(name, real, data_path):
    expected = json.loads(data_path("../reference/constrained.json").read_text())[name]
    given = {"exposure": "expo", "constraints": expected.get("constraints")}
    fit = jc.glm(expected["formula"], real("belgian_motor.csv.gz"), "poisson", **given)
    first = {"fuel": "diesel", "coverage": "TPL", "bm": 0}
    for column in set(first) & set(expected):
        levels = [type(first[column])(level) for level in expected[column]]
        rates = fit.predict(pd.DataFrame(first | {column: levels}), exposure=1).to_numpy()
        relativities = np.array(list(expected[column].values()))
        assert_allclose(rates, expected["rate at the first levels"] * relativities, rtol=1e-4)
        assert ((np.diff(rates) == 0) == (np.diff(relativities) == 0)).all()


def by_scipy(book, llf, own):
    """The optimum of BOTH, with each departure split into its positive and negative part."""
    steps = book.age.to_numpy()[:, None] >= np.unique(book.age)[1:]
    X = np.column_stack([pd.get_dummies(book.usage), steps]).astype(float)
    count, offset = X.shape[1], np.log(book.current.to_numpy())

    def eta(v):
        return v[0] + X @ (v[1 : 1 + count] - v[1 + count : 1 + 2 * count]) + offset

    def loss(v):
        return 15 * v[1 : 1 + 2 * count].sum() - llf(np.exp(eta(v)), *v[1 + 2 * count :])

    bounds = [(None, None), *[(0, None)] * (2 * count), *[(None, None)] * len(own)]
    start, options = [0.0] * (1 + 2 * count) + own, {"ftol": 1e-15, "gtol": 1e-7}
    best = optimize.minimize(loss, start, bounds=bounds, jac="3-point", options=options)
    return np.exp(eta(best.x)), -best.fun


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "negative_binomial"])
def test_a_family_with_its_own_parameter_reaches_the_joint_optimum(family, book):
    book, claims = book[:600], book.claims.to_numpy()[:600]

    def llf(mean, raw):
        if family == "normal":
            return stats.norm.logpdf(claims, mean, np.exp(raw)).sum()
        return stats.nbinom.logpmf(claims, np.exp(raw), 1 / (1 + mean / np.exp(raw))).sum()

    fit = jc.glm(f"claims {BOTH}", book, family, link="log", complement="current")
    means, value = by_scipy(book, llf, [0.5])
    assert_allclose(fit.predict(), means, rtol=2e-4)
    departures = (
        fit.params.filter(like="lasso"),
        np.diff(fit.params.filter(like="fused"), prepend=0),
    )
    if family != "normal":  # whose `llf` is taken at Pearson's scale
        assert_allclose(fit.llf - 15 * abs(np.concatenate(departures)).sum(), value, atol=1e-4)
    assert 0 < np.count_nonzero(np.concatenate(departures)) < 8


@pytest.mark.slow
def test_a_mixed_fit_meets_the_conditions_of_its_marginal_likelihood(book, x64):
    """The gradient comes from an ordinary fit, whose coefficients are then set to these."""
    given = {"exposure": "expo", "complement": "current"}
    fit = jc.hglm(f"claims {BOTH} + (1 | area)", book, "poisson", **given)
    plain = jc.hglm("claims ~ 0 + usage + C(age) + (1 | area)", book, "poisson", **given)
    usage, ages = fit.params.filter(like="lasso"), fit.params.filter(like="fused")
    model, variance = plain.as_jax(), fit.cov_re["area"].iat[0, 0]
    spread = model.params["spreads"]["area"] * (variance / plain.cov_re["area"].iat[0, 0]) ** 0.5
    at = {
        "beta": np.array([*(usage + fit.params["Intercept"]), *ages]),
        "spreads": {"area": spread},
    }
    value, slopes = jax.value_and_grad(model.log_likelihood)(at)
    assert_allclose(value, fit.llf, atol=1e-6)
    assert_allclose(slopes["spreads"]["area"], 0, atol=1e-4)
    scores = np.array([*slopes["beta"][:3], *np.cumsum(slopes["beta"][:2:-1])[::-1]])
    departures = np.array([*usage, *np.diff(ages, prepend=0)])
    moved = departures != 0
    assert 0 < moved.sum() < len(moved) and (abs(scores[~moved]) <= 15 + 1e-4).all()
    assert_allclose(scores[moved], 15 * np.sign(departures[moved]), atol=1e-3)


def test_a_monotone_normal_fit_is_isotonic_regression(book):
    fit = jc.glm("cost ~ C(area)", book, "normal", constraints={"area": "increasing"})
    cells = book.groupby("area").cost
    expected = optimize.isotonic_regression(cells.mean(), weights=cells.size()).x
    assert_allclose(fit.predict(), expected[book.area], rtol=1e-9)
    assert fit.df_resid == len(book) - len(set(expected))


def test_a_slope_against_its_constraint_is_zero_under_a_falling_link_too(book):
    for link in ("log", "inverse"):
        held, free = (
            jc.glm("cost ~ fuel + age", book, "gamma", link=link, constraints={"age": direction})
            for direction in ("increasing", "decreasing")
        )
        assert held.params["age"] == 0
        assert_allclose(held.predict(), book.groupby("fuel").cost.transform("mean"), rtol=1e-7)
        assert_allclose(free.params, jc.glm(free.formula, book, "gamma", link=link).params, 1e-6)


@pytest.mark.parametrize("more", ["", " + (1 | area)"])
def test_a_smooth_is_monotone_between_and_beyond_its_values(more, book):
    book["y"] = np.random.default_rng(0).poisson(np.exp(((book.age - 52) / 25) ** 2))
    grid = pd.DataFrame({"age": np.linspace(10, 80, 701), "area": 0})
    free, held = (
        jc.glmm(f"y ~ s(age){more}", book, "poisson", constraints=constraints).predict(grid)
        for constraints in (None, {"age": "decreasing"})
    )
    assert free.diff().max() > 1e-3 and held.diff().max() <= 1e-14
    young = grid.age.between(20, 40)
    assert_allclose(held[young], free[young], rtol=0.03)


def test_a_level_without_claims_is_held_by_its_neighbour_or_named(book):
    book.loc[book.age == 65, "claims"] = 0
    fit = jc.glm("claims ~ C(age)", book, "poisson", constraints={"age": "increasing"})
    assert_allclose(fit.predict(), book.claims.mean())
    for function, more in ((jc.glm, ""), (jc.glmm, " + (1 | area)")):
        with pytest.warns(
            jc.JaxcredWarning, match=r"No finite estimate exists for 'C\(age\)\[T.65"
        ):
            given = {"constraints": {"age": "decreasing"}}
            fit = function(f"claims ~ C(age){more}", book, "poisson", **given)
        assert fit.converged and fit.predict()[book.age == 65].max() < 1e-6


def test_the_data_move_the_factors_that_drifted_and_no_other(book):
    formula = "claims ~ lasso(usage) + lasso(fuel) + fused(age) + (1 | area)"
    fit = jc.glmm(formula, book, "poisson", exposure="expo", complement="current")
    assert not fit.params.filter(like="fuel").any()
    assert_allclose(fit.params["lasso(usage)[taxi]"], 0.4, atol=0.1)
    assert_allclose(fit.params["fused(age)[T.30]"], -0.4, atol=0.1)
    assert "Bands of fused(age)" in fit.summary() and "p-value " not in fit.summary()
    for name, penalty in fit.penalties.items():
        formula = formula.replace(name, f"{name[:-1]}, penalty={penalty!r})")
    again = jc.glmm(formula, book, "poisson", exposure="expo", complement="current")
    assert_allclose(again.params, fit.params, atol=1e-6)


@pytest.mark.slow
def test_the_loss_on_drifted_books(data_path):
    spec = importlib.util.spec_from_file_location("books", data_path("../reference/books.py"))
    spec.loader.exec_module(books := importlib.util.module_from_spec(spec))
    terms = [f"lasso({name})" for name in ("coverage", "fuel", "use", "sex", "area")]
    terms += [f"fused({name})" for name in ("age", "bm", "power", "car")]
    losses = {"truth": [], "current": []}
    for seed in range(10):
        rows, whole = books.drifted(seed)
        rows["same"] = np.random.default_rng(seed).poisson(rows.current * rows.expo)
        for response, truth in (("claims", "truth"), ("same", "current")):
            formula = f"{response} ~ {' + '.join(terms)}"
            fit = jc.glm(formula, rows, "poisson", exposure="expo", complement="current")
            losses[truth].append(
                books.loss(whole[truth], fit.predict(whole, exposure=1), whole.expo)
            )
    assert np.mean(losses["truth"]) <= 1.4 and np.mean(losses["current"]) < 0.3


@pytest.mark.parametrize("term", ["fused", "lasso"])
def test_a_long_chain_gets_the_penalty_that_dense_algebra_chooses(term, monkeypatch):
    rng, level = np.random.default_rng(0), np.arange(3200) % 160
    rows = {"level": level, "x": rng.normal(size=3200), "y": rng.poisson(2.0 + 2 * (level > 130))}
    fit = jc.glm(f"y ~ x + {term}(level)", rows, "poisson")
    for module in (bordered, choice):
        monkeypatch.setattr(module, "LONG_CHAIN", 10_000)
    dense = jc.glm(fit.formula, rows, "poisson")
    assert fit.params.iloc[2:].any()
    assert_allclose(fit.penalties, dense.penalties)
    assert_allclose(fit.params, dense.params, atol=1e-8)
