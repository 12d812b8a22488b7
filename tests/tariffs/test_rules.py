"""Constraints hold on the predictions of a fit, and on the premiums of its tariff."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxcred as jc
from jaxcred.tariffs.tabulate.isotonic import nearest_relativities


def book_of(seed, size=900):
    """A skewed number whose effect goes up and down, so that every direction binds."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"x": np.exp(rng.normal(0, 0.8, size)).round(2) + 0.1})
    book = book.assign(g=np.arange(size) % 9, use=rng.choice(list("abc"), size), years=1.5)
    mean = np.exp(0.6 * np.sin(3 * np.log(book.x)) + 0.3 * (book.use == "b") + 0.1 * (book.g % 3))
    count = rng.poisson(2 * mean * rng.gamma(4, 0.25, size)) * (rng.random(size) < 0.8)
    return book.assign(count=count, cost=rng.gamma(3, mean), flag=count > 1, step=book.x.round())


BOOK = book_of(0)
FAMILIES = {
    "poisson": ("count", "poisson"),
    "negative binomial": ("count", "negative_binomial"),
    "gamma": ("cost", "gamma"),
    "inverse link": ("cost", "gamma"),
    "normal": ("cost", "normal"),
    "binomial": ("flag", "binomial"),
    "tweedie": ("count", "tweedie"),
    "zero inflated": ("count", jc.zero_inflated("poisson")),
    "hurdle": ("count", jc.hurdle("poisson")),
}
TERMS = ["log(x)", "bs(x, df=6)", "ns(x, df=4)", "poly(x, 3)", "s(x)", "fused(step, penalty=2)"]
TERMS += ["cut(x, [0, 0.5, 1, 2, 99])", "bs(x, df=5) + (1 | g)", "bs(x, df=5) + offset(log(x))"]
QUICK = {("poisson", "bs(x, df=6)"), ("poisson", TERMS[-1]), ("gamma", "fused(step, penalty=2)")}


def largest_reversal(values, direction):
    rising = np.asarray(values) * (1 if direction == "increasing" else -1)
    return np.max((np.maximum.accumulate(rising) - rising) / abs(rising))


def grid(book):
    x = np.linspace(book.x.min(), book.x.max(), 5003)
    return pd.DataFrame({"x": x, "step": x.round(), "use": "c", "g": 4})


@pytest.mark.parametrize(
    ("seed", "name", "term"),
    [
        pytest.param(seed, *pair, marks=[] if pair in QUICK else [pytest.mark.slow])
        for seed, pair in enumerate(itertools.product(FAMILIES, TERMS))
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
def test_every_rule_holds_on_predict_over_a_fine_grid(seed, name, term):
    book, (response, family) = book_of(seed), FAMILIES[name]
    direction, link = ("increasing", "decreasing")[seed % 2], None
    rules = {"x": direction}
    if name == "inverse link":
        rules["x"] = direction = "decreasing"  # a rising mean would reach its pole
        link, term = "inverse", term.replace("log(x))", "log(x) / 100)")
    elif name not in ("normal", "hurdle"):
        rules["use"] = {"a": (1.1, None)}
    if "step" in term:
        rules["step"] = rules.pop("x")
    estimator = jc.glmm if "|" in term or term == "s(x)" else jc.glm
    formula = f"{response} ~ use + {term}"
    fit = estimator(formula, book, family, link=link, constraints=rules, base={"use": "b"})
    assert fit.converged and not [note for note in fit.notes if note.code == "broken_rule"]
    assert largest_reversal(fit.predict(grid(book)), direction) < 1e-5
    if "use" in rules:
        a, b = fit.predict({"x": [1, 1], "step": 1, "use": ["a", "b"], "g": 0}, "mode")
        assert a / b * ((1 - b) / (1 - a) if name == "binomial" else 1) > 1.1 - 1e-8


def test_a_rule_that_the_zeros_undo_is_reported_and_saved(tmp_path):
    options = {"formulas": {"zero": "~ bs(x, df=5)"}, "constraints": {"x": "increasing"}}
    with pytest.warns(jc.JaxcredWarning, match="break the constraint 'x increasing'.*'zero'"):
        fit = jc.glm("count ~ bs(x, df=5)", BOOK, jc.hurdle("poisson"), **options)
    assert largest_reversal(fit.predict(grid(BOOK)), "increasing") > 0.01
    fit.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").notes[-1].code == "broken_rule"


@pytest.mark.parametrize("given", [{"offset": "log(bonus)"}, {"complement": "fit"}])
def test_a_relativity_counts_what_else_reads_its_column(given):
    book = BOOK.assign(bonus=np.array([0.5, 1, 1.25])[BOOK.g % 3])
    if "complement" in given:
        given = {"complement": jc.glm("count ~ log(bonus)", book, "poisson")}
    fit = jc.glm("count ~ C(bonus)", book, "poisson", constraints={"bonus": {1.25: 2}}, **given)
    low, high = fit.predict({"bonus": [0.5, 1.25]})
    assert high / low == pytest.approx(2)


def test_the_order_is_the_columns_or_the_complements_whatever_the_base():
    names, rule = ["small", "medium", "large"], {"size": "increasing"}
    book = pd.DataFrame({"size": names, "n": [10, 20, 30]})
    ordered = book.assign(size=pd.Categorical(names, names, ordered=True))
    current = jc.read_tariff({"size": dict(zip(names, [0.9, 1, 1.1], strict=True))}, base_rate=20)
    for fit in (
        jc.glm("n ~ relevel(size, ref='medium')", ordered, "poisson", constraints=rule),
        jc.glm("n ~ size", book, "poisson", constraints=rule, complement=current),
    ):
        assert_allclose(jc.tariff(fit).predict(book), book.n)
    assert_allclose(jc.tariff(fit).table("size").relativity, [0.5, 1, 1.5])
    bound = {"constraints": {"size": {"large": 1.2}}, "complement": current}
    with pytest.warns(jc.JaxcredWarning, match="against 'small'.*base level is 'medium'"):
        jc.glm("n ~ size", book, "poisson", **bound)
    fit = jc.glm("n ~ size", book, "poisson", base={"size": "medium"}, **bound)
    assert jc.tariff(fit).table("size").relativity["large"] == pytest.approx(1.2)


def test_the_base_is_kept_through_saving_updating_and_folds(tmp_path):
    rules = {"constraints": {"use": {"a": 1.3}}, "base": {"use": "c"}}
    jc.hglm("count ~ use + (1 | g)", BOOK[:600], "poisson", **rules).save(tmp_path / "fit")
    later = jc.load(tmp_path / "fit").update(BOOK[600:])
    assert_allclose(jc.tariff(later).table("use").relativity[["a", "c"]], [1.3, 1])
    held = jc.cross_validate(jc.glm("count ~ use", BOOK, "poisson", **rules), 2, by=BOOK.g < 4)
    means = held.predictions[BOOK.g < 4].groupby(BOOK.use).mean()
    assert means["a"] / means["c"] == pytest.approx(1.3)
    for wrong, message in (({"use": "z"}, "no level 'z'"), ({"age": 3}, "does not read")):
        with pytest.raises(jc.JaxcredError, match=message):
            jc.glm("count ~ use", BOOK, "poisson", base=wrong)


@pytest.mark.parametrize("seed", range(6))
def test_a_table_is_moved_as_little_as_a_general_solver_moves_it(seed):
    rng, direction = np.random.default_rng(seed), seed % 3 - 1
    r, w = rng.uniform(0.5, 2, 7), rng.uniform(1, 9, 7)
    low, high = np.zeros(7), np.full(7, np.inf)
    low[5], high[5] = (0.5, 0.7) if direction < 0 else (1.4, 1.6)

    def slack(x):
        return [*direction * np.diff(x), x[5] - low[5] * x[2], high[5] * x[2] - x[5]]

    rule, options = {"type": "ineq", "fun": slack}, {"ftol": 1e-14, "maxiter": 500}
    best = minimize(
        lambda x: w @ (x - r * np.log(x)),
        r,
        bounds=[(0.01, 9)] * 7,
        constraints=rule,
        options=options,
    )
    assert_allclose(nearest_relativities(r, w, direction, (low, high), 2), best.x, 1e-4)


@pytest.mark.parametrize(
    ("counted", "costed"),
    [
        ("log(x)", "bs(x, df=6)"),
        ("fused(x, penalty=3)", "use"),
        ("cut(x, [0, 0.5, 1, 2, 99])", "cut(x, [0, 0.5, 1, 2, 99])"),
        pytest.param("s(x) + (1 | g)", "ns(x, df=3)", marks=pytest.mark.slow),
    ],
)
def test_a_tariff_keeps_its_rules_and_its_total(counted, costed, tmp_path):
    frequency = (jc.glmm if "|" in counted else jc.glm)(f"count ~ use + {counted}", BOOK, "poisson")
    severity = jc.glm(f"cost ~ {costed}", BOOK, "gamma")
    free = jc.tariff(frequency, severity)
    assert largest_reversal(free.predict(grid(BOOK)), "increasing") > 0.01
    rules = {"x": "increasing", "use": {"b": (None, 1.05)}}
    made = jc.tariff(frequency, severity, constraints=rules, base={"use": "a"})
    assert made.predict(BOOK).sum() == pytest.approx(free.predict(BOOK).sum(), 1e-12)
    assert_allclose(made.table("use").relativity[["a", "b"]], [1, 1.05])
    assert [note.code for note in made.notes].count("moved_by_rule") == 2
    made.write(tmp_path / "t.xlsx")
    for each in (made, jc.read_tariff(tmp_path / "t.xlsx")):
        assert largest_reversal(each.predict(grid(BOOK)), "increasing") < 1e-9


def test_a_fits_rule_is_kept_against_the_severity_or_reported():
    book = pd.DataFrame({"g": list("abc") * 2, "n": [10, 9, 8] * 2, "h": [0, 0, 0, 1, 1, 1]})
    book["cost"] = np.array([1, 1.5, 1] * 2) * (1 + book.h) * 100
    frequency = jc.glm("n ~ g", book, "poisson", constraints={"g": "decreasing"})
    severity = jc.glm("cost ~ g", book, "gamma")
    assert_allclose(jc.tariff(frequency, severity).predict(book[:3]), [1762.5, 1762.5, 1200])
    assert_allclose(
        jc.tariff(frequency, severity, constraints={}).predict(book[:3]), [1500, 2025, 1200]
    )
    crossed = jc.glm("cost ~ g * h", pd.concat([book, book.assign(cost=90)]), "gamma")
    with pytest.warns(jc.JaxcredWarning, match="breaks the constraint 'g decreasing'"):
        jc.tariff(frequency, crossed, data=book)
    with pytest.raises(jc.JaxcredError, match="contradict"):
        jc.tariff(frequency, constraints={"g": ["decreasing", {"c": 2}]})


def test_without_an_intercept_the_level_stays(tmp_path):
    book = pd.DataFrame({"age": np.arange(20, 60), "current": 100.0})
    book["n"] = np.where(book.age < 25, 200, 100)
    fit = jc.glm("n ~ 0 + fused(age, penalty=50)", book, "poisson", complement="current")
    assert_allclose(fit.predict(), np.where(book.age < 25, 190, 100))
    book = BOOK.assign(current=1.8)
    fit = jc.glm("count ~ 0", book, jc.zero_inflated("poisson"), complement="current")
    fit.save(tmp_path / "fit")
    for model in (fit, jc.load(tmp_path / "fit"), jc.tariff(fit)):
        assert_allclose(model.predict(book), 1.8, 1e-6)
    with pytest.warns(jc.JaxcredWarning, match="does not hold the level.*totals 1,620"):
        jc.glm("count ~ 0", book, jc.hurdle("poisson"), complement="current")


def test_one_complement_of_both_fits_counts_once_or_is_refused():
    current = jc.read_tariff({"use": {"a": 1, "b": 1.2, "c": 0.9}}, base_rate=100)
    frequency = jc.glm("count ~ lasso(use, penalty=5)", BOOK, "poisson", complement=current)
    with pytest.raises(jc.JaxcredError, match="'use' twice"):
        jc.tariff(frequency, jc.glm("cost ~ 1", BOOK, "gamma", complement=current))
    made = jc.tariff(frequency, jc.glm("cost ~ use", BOOK, "gamma", complement=current))
    assert_allclose(made.table("use").current, [1, 1.2, 0.9])
    assert made.gap < 1e-9


def test_a_rule_is_checked_at_every_level_that_shares_its_table():
    """Only one area in 120 goes the wrong way."""
    book = pd.DataFrame(itertools.product(range(120), [0, 1]), columns=["area", "age"])
    book["claims"] = np.where(book.age == 0, 20, np.where(book.area == 1, 30, 10))
    fit = jc.glm("claims ~ C(area) * C(age)", book, "poisson")
    with pytest.raises(jc.JaxcredError, match="by 50% from 0 to 1"):
        jc.tariff(fit, constraints={"age": "decreasing"})
