"""Smooths, maps and parameters with formulas, in a tariff and in its pictures."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics

import jaxcred as jc

rng = np.random.default_rng(0)
ROWS = 1500
BOOK = pd.DataFrame({"zip": rng.integers(30, size=ROWS), "age": rng.integers(18, 70, ROWS)})
BOOK[["long", "lat"]] = rng.uniform(0, 10, (30, 2))[BOOK.zip]
BOOK["use"], BOOK["power"] = rng.choice(["a", "b"], ROWS), rng.uniform(40, 150, ROWS).round(1)
LOGS = np.sin(BOOK.age / 8) + np.sin(BOOK.long / 2) + np.sin(BOOK.power / 20)
BOOK["n"] = rng.poisson(np.exp(LOGS / 2 + rng.normal(0, 0.3, 30)[BOOK.zip]))
BOOK["cost"] = rng.gamma(2, np.exp(np.cos(BOOK.lat / 2) / 2))
# Between and beyond the fitted values, and half at new places.
NEW = BOOK[:40].assign(age=lambda b: 1.5 * b.age - 20.25, long=lambda b: b.long + b.index % 2)


@functools.cache
def counts(terms):
    return jc.glmm(f"n ~ {terms}", BOOK, "poisson")


@pytest.mark.parametrize(
    ("terms", "factors"),
    [
        ("use * age + s(age)", ["age", "use", "use:age"]),
        ("s(log(age + 20))", ["age"]),
        ("long + spatial(I(long / 2), lat)", ["long", "long, lat"]),
        ("spatial(long, lat, k=12)", ["long, lat"]),
    ],
)
def test_one_smooth_or_map_is_exact_everywhere(terms, factors, tmp_path):
    jc.tariff(counts(terms)).save(tmp_path / "tariff")
    made = pickle.loads(pickle.dumps(jc.load(tmp_path / "tariff")))
    assert sorted(made.tables) == factors and made.gap < 1e-9
    assert_allclose(made.predict(NEW), counts(terms).predict(NEW), 1e-8)


def test_a_workbook_with_a_map_and_postcodes_multiplies_out(tmp_path):
    fit, claims = counts("spatial(long, lat) + (1 | zip)"), BOOK[BOOK.zip > 3]
    costs = jc.glmm("cost ~ spatial(long, lat)", claims, "gamma", formulas={"dispersion": "use"})
    made = jc.tariff(fit, costs, total=1e4)
    made.write(tmp_path / "t.xlsx")
    sheets = pd.read_excel(tmp_path / "t.xlsx", None, engine="openpyxl")
    places = sheets["long, lat"].round({"long": 9, "lat": 9})
    premium = made.base_rate * BOOK.round(9).merge(places, how="left").relativity
    premium *= BOOK.zip.map(sheets["zip"].set_index("zip").relativity)
    assert_allclose(premium, made.loading * fit.predict() * costs.predict(BOOK), 1e-9)
    assert_allclose(made.predict(BOOK.drop(columns="use")).sum(), 1e4)


def test_several_smooths_state_their_gap():
    fit = counts("s(age) + s(power) + spatial(long, lat)")
    made = jc.tariff(fit)
    assert_allclose(made.gap, abs(made.predict(BOOK) / fit.predict() - 1).max())
    assert 1e-6 < made.gap < 0.01 and "no exact product" in made.notes[-1]


def test_a_smooths_intervals_and_band_are_those_of_hendersons_equations():
    fit = counts("s(age)")
    bends = fit.description.factors[0].weights(BOOK[["age"]].to_numpy(float))[0]
    design, mean = np.column_stack([np.ones(ROWS), BOOK.age, bends]), fit.predict(random="mode")
    curvature = design.T * mean.to_numpy() @ design
    curvature[2:, 2:] += np.linalg.inv(fit.cov_re["s(age)"])
    young, base = (design[BOOK.age == age][0] for age in (18, 40))

    def margin(row):
        return stats.norm.ppf(0.975) * np.sqrt(row @ np.linalg.solve(curvature, row))

    row = jc.tariff(fit, base={"age": 40}).table("age").loc[18]
    assert_allclose(np.log(row.upper / row.relativity), margin(young - base), 1e-6)
    axes = jc.plots.smooths(fit).axes[0]
    centre = np.log(mean[BOOK.age == 18].iloc[0]) - np.log(mean).mean()
    assert_allclose(axes.lines[0].get_xydata()[0], [18, np.exp(centre)])
    band = axes.collections[0].get_paths()[0].vertices
    assert_allclose(
        np.log(band[band[:, 0] == 18, 1].max()) - centre, margin(young - design.mean(axis=0)), 1e-6
    )


def test_the_map_shows_each_places_relativity():
    fit = counts("spatial(long, lat, k=12)")
    marks = jc.plots.spatial(fit).axes[0].collections[0]
    shown = fit.predict(pd.DataFrame(marks.get_offsets().data, columns=["long", "lat"]), "mode")
    assert_allclose(marks.get_array(), shown / stats.gmean(fit.predict(random="mode")))
    with pytest.raises(jc.JaxcredError, match=r"s\(age\)"):
        jc.plots.smooths(fit)


INFLATED = jc.zero_inflated("poisson")


def test_one_zero_probability_is_in_the_base_rate_and_a_formula_for_it_is_refused(tmp_path):
    fit = jc.glm("n ~ use", BOOK, INFLATED)
    made = jc.tariff(fit)
    assert_allclose(made.predict(BOOK), fit.predict())
    expected = metrics.mean_poisson_deviance(BOOK.n, fit.predict())
    assert_allclose([jc.validate(model, BOOK).deviance for model in (fit, made)], expected)
    fit = jc.glm("n ~ use", BOOK, INFLATED, formulas={"zero": "~ use"})
    with pytest.raises(jc.JaxcredError, match="formula of 'zero'"):
        jc.tariff(fit)
    jc.plots.write_report(fit, tmp_path / "page.html", validation=False)
    assert "no product of relativities" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("terms", "message"),
    [("ar1(I(age // 20) | zip)", r"ar1\(I.*cannot be tabulated"), ("s(age) - age", "its line")],
)
def test_what_has_no_table_is_refused(terms, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.tariff(counts(terms))
