"""`s(x, by=)` and `t2`, and the variance of a structured term that is held."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcred as jc


def simulate(rows=2400):
    rng = np.random.default_rng(4)
    book = pd.DataFrame(
        {"age": rng.integers(20, 50, rows), "power": 10 * rng.integers(4, 16, rows)}
    )
    book["sex"], book["town"] = rng.choice(["f", "m"], rows), rng.integers(12, size=rows)
    wave = np.where(book.sex == "m", np.sin(book.age / 4), np.cos(book.age / 6))
    book["y"] = rng.poisson(np.exp(0.5 * wave))
    book["z"] = rng.poisson(np.exp(np.sin(book.age / 5 + book.power / 40) / 2))
    book["w"] = rng.poisson(np.exp(np.sin(book.age / 4) * book.power / 200))
    return book


BOOK = simulate()
# Between the fitted values, and beyond them.
NEW = pd.DataFrame(
    {"age": [22.5, 31, 55, 10, 70], "power": [45, 83.5, 100, 30, 300], "sex": [*"fmmfm"], "town": 1}
)
FORMULAS = ["y ~ s(age, by=sex)", "w ~ s(age, by=power)", "z ~ t2(age, power)"]


@pytest.fixture(scope="module", params=FORMULAS)
def fit(request):
    return jc.glmm(request.param, BOOK, "poisson")


def test_each_levels_curve_is_that_of_its_rows_alone():
    both = jc.glmm("y ~ s(age, by=sex)", BOOK, "poisson")
    alone = {sex: jc.glmm("y ~ s(age)", rows, "poisson") for sex, rows in BOOK.groupby("sex")}
    assert_allclose(both.llf, sum(each.llf for each in alone.values()), atol=1e-6)
    for sex, each in alone.items():
        rows = NEW.assign(sex=sex)
        assert_allclose(both.predict(rows), each.predict(rows), rtol=1e-5)
        ours = both.variance_intervals().filter(like=f"[{sex}]", axis=0)
        assert_allclose(ours, each.variance_intervals(), rtol=1e-3)


@pytest.mark.parametrize("term", ["s(age, by=power)", "t2(age, power)"])
def test_a_normal_fit_is_at_the_peak_of_its_dense_likelihood(term):
    """The parts' columns come from the fit. The likelihood, its peak and the means do not."""
    book = BOOK[:300].assign(y=lambda d: np.sqrt(d.w + d.z))
    fit = jc.glmm(f"y ~ {term}", book, "normal", reml=False)
    points = book[["age", "power"]].to_numpy(float)
    kernels = [(Z := part.weights(points)[0]) @ Z.T for part in fit.description.factors]
    x, z = (points - points.mean(axis=0)).T
    X = np.column_stack([1 + 0 * x, z, points[:, 1] * x] + [x] * term.startswith("t2"))

    def at(sds):
        V = sum(s**2 * K for s, K in zip(sds, [*kernels, np.eye(300)], strict=True))
        solved = np.linalg.solve(V, np.c_[X, book.y])
        beta = np.linalg.solve(X.T @ solved[:, :-1], X.T @ solved[:, -1])
        pull = solved @ np.append(-beta, 1)
        deviance = np.linalg.slogdet(2 * np.pi * V)[1] + (book.y - X @ beta) @ pull
        return deviance / 2, book.y - sds[-1] ** 2 * pull, X @ beta, V

    best = optimize.minimize(lambda sds: at(sds)[0], [0.1] * len(kernels) + [0.5])
    assert_allclose(fit.llf, -best.fun, atol=1e-5)
    _, means, lines, V = at(best.x)
    assert_allclose(fit.predict(), means, atol=1e-4)
    # Every row once more halves the noise, and an update holds the lines.
    noise = best.x[-1] ** 2 / 2
    twice = book.y - noise * np.linalg.solve(V - noise * np.eye(300), book.y - lines)
    assert_allclose(fit.update(book).predict(book), twice, atol=1e-4)


def test_units_do_not_matter(fit):
    def other_units(rows):
        shift = 500 * fit.formula.startswith("z")  # a multiplier has an origin
        return rows.assign(age=rows.age * 365 - 3000, power=rows.power / 1000 + shift / 1000)

    again = jc.glmm(fit.formula, other_units(BOOK), "poisson")
    assert_allclose(again.predict(other_units(NEW)), fit.predict(NEW), rtol=1e-4)
    assert_allclose(again.variance_intervals(), fit.variance_intervals(), rtol=1e-2, atol=1e-8)


def test_a_tariff_and_saved_files_give_the_fits_premiums(fit, tmp_path):
    made = jc.tariff(fit)
    fit.save(tmp_path / "fit"), made.save(tmp_path / "tariff")
    assert made.gap < 1e-9
    for each in (made, jc.load(tmp_path / "fit"), jc.load(tmp_path / "tariff")):
        assert_allclose(each.predict(NEW), fit.predict(NEW), rtol=1e-8)


def test_a_premium_goes_on_in_a_line_beyond_the_range(fit):
    rows = pd.DataFrame({"age": [60, 160, 260], "power": 90, "sex": "m"})
    assert abs(np.diff(np.log(fit.predict(rows)), 2)[0]) < 1e-8


def test_premiums_are_of_the_whole_term(fit):
    table = fit.premiums(fit.formula.partition("~ ")[2], alpha=0.05)
    means = fit.predict().groupby([BOOK[name] for name in table.index.names]).mean()
    assert_allclose(table.premium, means)
    assert ((table.lower < table.premium) & (table.premium < table.upper)).all()
    assert table.z.between(0.3, 1).all()


def test_the_plots_show_the_fit(fit):
    axes = jc.plots.smooths(fit).axes[0]
    if "t2" in fit.formula:
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("age", "power")
        return
    (x, drawn), at = axes.lines[0].get_data(), {"sex": "f", "power": 1}
    modes = fit.predict(pd.DataFrame({"age": x, **at}), random="mode")
    assert np.ptp(np.log(drawn / modes)) < 1e-9


@pytest.mark.slow
def test_a_traced_refit_is_the_tables(fit, x64):
    response, model = fit.formula[0], fit.as_jax()
    again = jc.glmm(fit.formula, BOOK.assign(**{response: BOOK[response] + 1}), "poisson")
    refit = jax.jit(lambda y: model.fit(y=y))(model.data["y"] + 1)
    assert_allclose(refit.beta, again.params, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("term", ["s(age)", "spatial(age, power, k=12)", "ar1(power | town)"])
def test_a_variance_that_is_held_at_its_estimate_changes_nothing(term):
    book = BOOK.assign(z=BOOK.z + (BOOK.town + BOOK.power // 40) % 3)

    def fitted(**given):
        return jc.hglm(f"z ~ {term}", book, "poisson", random="normal", method="laplace", **given)

    free = fitted()
    variance = free.variance_intervals().estimate.iloc[0]
    held, half = fitted(variance=variance), fitted(variance=variance / 2)
    assert_allclose(held.predict(), free.predict(), rtol=1e-4)
    assert half.llf < free.llf - 0.01 and f"{variance / 2:.4g}" in str(half.summary())
    plain = jc.glm("z ~ age" if term == "s(age)" else "z ~ 1", book, "poisson")
    assert_allclose(fitted(variance=0).predict(), plain.predict(), rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("te(age, power)", r"use t2\(age, power\)"),
        ("s(age, power)", r"t2\(age, power\)"),
        ("t2(age)", "t2 is written as"),
        ("t2(age, sex)", "needs numbers"),
        ("s(sex, by=age)", "one column of numbers"),
        ("s(age, by=age)", "s is written as"),
        ("s(age, by=sex, by=town)", "s is written as"),
        ("s(age, by=C(age > 47))", "rows of True have 2"),
        ("sex:t2(age, power)", "cannot be in an interaction"),
    ],
)
def test_a_miswritten_smooth_is_refused(term, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.glmm(f"y ~ {term}", BOOK, "poisson")


@pytest.mark.parametrize("by", ["C(town)", "I(town > 5)", "cut(town, [-1, 5, 11])"])
def test_a_factor_that_the_formula_makes_is_tabulated_or_refused(by):
    fit = jc.glmm(f"y ~ s(age, by={by}, k=5)", BOOK.assign(town=BOOK.town // 6 * 6 + 1), "poisson")
    if by != "C(town)":
        with pytest.raises(jc.JaxcredError, match="column of their own"):
            jc.tariff(fit)
    else:
        assert_allclose(jc.tariff(fit).predict(NEW), fit.predict(NEW), rtol=1e-8)
