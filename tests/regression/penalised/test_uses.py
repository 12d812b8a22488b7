"""Complements, the final tables, what is refused, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.support.exceptions import Unsupported

TYPED = {
    "usage": {"private": 1, "taxi": 1.1, "van": 1.3, "bus": 2.0},
    "fuel": {"diesel": 1.2, "petrol": 1},
    "age": {"<33": 1.2, "33-52": 1, "53+": 1.1},
}
DEPARTURES = "claims ~ lasso(usage, penalty=10) + fused(age, penalty=10)"
NEW = pd.DataFrame({"age": [19, 27.4, 27.6, 33, 41, 90], "usage": "van", "fuel": "petrol"})
NEW = NEW.assign(area=[0, 1, 2, 3, 4, 99], expo=2.0, current=0.9)


def poisson(formula, book, **given):
    function = jc.glmm if "|" in formula or " s(" in formula else jc.glm
    return function(formula, book, "poisson", exposure="expo", **given)


@pytest.fixture
def typed():
    return jc.read_tariff(TYPED, base_rate=0.9, exposure="expo")


def test_each_kind_of_complement_is_an_offset_that_new_rows_get_too(book, typed):
    earlier = jc.glm("claims ~ fuel + age + offset(log(expo))", book[:500], "poisson")
    for complement in ("current", typed, earlier, jc.tariff(earlier)):

        def with_rates(rows, complement=complement):
            is_column = isinstance(complement, str)
            return rows.assign(
                c=rows.current if is_column else complement.predict(rows) / rows.expo
            )

        fit = poisson("claims ~ usage", book, complement=complement)
        plain = poisson("claims ~ usage + offset(log(c))", with_rates(book))
        assert_allclose(fit.params, plain.params, atol=1e-8)
        assert_allclose(fit.get_prediction(NEW), plain.get_prediction(with_rates(NEW)), 1e-7)
        assert_allclose(jc.tariff(fit).predict(NEW), fit.predict(NEW))


def test_under_another_link_the_complement_is_a_mean(book):
    book = book.assign(y=book.claims > 0, chance=book.current / 3)
    fit = jc.glm("y ~ 0 + lasso(usage, penalty=1e6)", book, "binomial", complement="chance")
    assert_allclose(fit.predict(), book.chance)


def test_new_values_take_the_nearest_step_and_no_departure(book):
    fit = poisson(DEPARTURES, book)
    assert_allclose(fit.predict(NEW), fit.predict(NEW.assign(age=[20, 25, 30, 35, 40, 65])), 0)
    ratio = fit.predict(NEW.assign(usage="taxi")) / fit.predict(NEW.assign(usage="bus"))
    assert_allclose(ratio, np.exp(fit.params["lasso(usage)[taxi]"]))


def test_constraints_bind_a_tariffs_final_relativities(book, typed):
    constraints = {"age": "decreasing", "usage": {"taxi": (1.0, 1.25), "van": 1.2}}
    fit = poisson(DEPARTURES, book, complement=typed, constraints=constraints)
    made = jc.tariff(fit)
    usage, age = made.table("usage"), made.table("age")
    assert_allclose(usage.relativity[["taxi", "van"]] / usage.relativity["private"], [1.25, 1.2])
    assert usage.current.to_dict() == TYPED["usage"] and usage.moved["bus"] == 0
    assert_allclose(usage.moved, usage.relativity / usage.current - 1, atol=1e-11)
    assert (age.relativity.diff()[1:] < 1e-12).all() and usage.lower.isna().all()
    assert not made.table("fuel").moved.any() and list(made.tables) == list(TYPED)
    rates = fit.predict(
        pd.DataFrame({"age": range(18, 70), "usage": "van", "fuel": "petrol"}), exposure=1
    )
    assert (rates.diff()[1:] < 1e-12).all()


@pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
@pytest.mark.parametrize(
    "earlier", [None, "usage * fuel + log(age) + (1 | area)", "cut(age, [0, 32, 99]) + C(area)"]
)
@pytest.mark.parametrize(
    "terms",
    [
        "lasso(usage) + fused(age) + lasso(area, penalty=5)",
        "usage + age + (1 | area)",
        "cut(age, [0, 27, 99]) * fuel",
    ],
)
def test_the_final_tables_price_as_the_fit_does(earlier, terms, book, typed, tmp_path):
    current = typed if earlier is None else jc.tariff(poisson(f"claims ~ {earlier}", book[:800]))
    fit, rows = poisson(f"claims ~ {terms}", book, complement=current.round(2)), NEW[:-1]
    made = jc.tariff(fit, base={"usage": "van"} if earlier is None else None)
    assert made.gap < 1e-9 and all(table.current is not None for table in made.tables.values())
    made.save(tmp_path / "tariff")
    for each in (made, jc.load(tmp_path / "tariff")):
        assert_allclose(each.predict(rows), fit.predict(rows))
    if "*" not in terms and earlier is None:
        assert made.table("usage").relativity["van"] == 1


def test_frequency_and_severity_share_their_tables(book, typed, tmp_path):
    frequency = poisson(DEPARTURES, book, complement=typed)
    severity = jc.glm("cost ~ lasso(usage) + fused(age) + fuel", book, "gamma")
    made = jc.tariff(frequency, severity)
    assert list(made.tables) == list(TYPED)
    expected = frequency.predict(NEW) * severity.predict(NEW)
    for name in ("tariff.xlsx", "tariff.csv"):
        made.write(tmp_path / name)
        assert_allclose(jc.read_tariff(tmp_path / name).predict(NEW), expected)


@pytest.mark.slow
def test_it_is_saved_validated_updated_and_reported(book, typed, tmp_path):
    given = {"complement": typed, "constraints": {"usage": {"van": 1.2}}}
    fit = jc.hglm(f"{DEPARTURES} + (1 | area)", book, "poisson", exposure="expo", **given)
    fit.save(tmp_path / "fit")
    for back in (jc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(back.predict(NEW), fit.predict(NEW), 1e-12)
        assert back.summary() == fit.summary()
    assert_allclose(jc.validate(fit, book).balance, 1, atol=1e-6)
    check = jc.cross_validate(fit, folds=2)
    assert 0 < check.deviance / jc.validate(fit, book).deviance - 1 < 0.05
    later = fit.update(book[book.area == 0].assign(claims=0))
    assert later.predict(NEW)[0] < 0.7 * fit.predict(NEW)[0]
    assert_allclose(later.predict(NEW)[1:], fit.predict(NEW)[1:])
    jc.plots.write_report(fit, tmp_path / "page.html", validation=check)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "<th>current</th>" in page and "Bands of fused(age)" in page


def test_nothing_ignores_the_selection(book):
    penalised = poisson(f"{DEPARTURES} + fuel", book)
    held = poisson("claims ~ fuel + age", book, constraints={"age": "increasing"})
    for fit in (penalised, held):
        assert fit.pvalues.isna().all() and "<0.001" not in fit.summary()
        assert fit.conf_int().dropna().index.tolist() == ["Intercept", "fuel[T.petrol]"]
        for call in (fit.wald_test_terms, fit.bootstrap, lambda f=fit: f.compare_lr_test(f)):
            with pytest.raises(Unsupported):
                call()
    with pytest.raises(Unsupported, match="too narrow"):
        penalised.get_prediction()
    assert_allclose(held.get_prediction(), poisson("claims ~ fuel", book).get_prediction(), 1e-6)
    fixed = poisson("claims ~ fuel + age", book, constraints={"fuel": {"petrol": 0.9}})
    shifted = poisson("claims ~ age", book, offset=np.log(0.9) * (book.fuel == "petrol"))
    assert_allclose(fixed.pvalues.dropna(), shifted.pvalues, 1e-5)
    assert_allclose(jc.tariff(fixed, base={"fuel": "diesel"}).table("fuel").relativity, [1, 0.9])


@pytest.mark.parametrize(
    ("terms", "constraints", "message"),
    [
        ("usage", {"usage": {"taxy": 1.2}}, "level 'taxy', which 'usage' does not have"),
        ("usage", {"age": "increasing"}, "'age', which no fixed term"),
        ("usage", {"usage": "up"}, "constraint on 'usage' is 'up'"),
        ("usage", {"usage": {"van": (1.5, 1.2)}}, "'van' of 'usage' contradicts itself"),
        ("usage", {"usage": {"van": -1}}, "positive relativity"),
        ("usage", {"usage": {"private": 1.1}}, "usage = private at 1.1.* cannot hold"),
        ("C(age)", {"age": ["decreasing", {30: (1.1, None)}]}, "contradict.*age = 30.*decreasing"),
        ("age", {"age": {30: 1.1, 40: 1.1}}, "contradict.*age = 30.*age = 40"),
        ("age * fuel", {"age": "increasing"}, "'age' is in 'age:fuel'"),
        ("(1 | area)", {"area": "increasing"}, "random effects of 'area'"),
        ("fused(usage)", None, "a number or ordered levels"),
        ("lasso(usage, penalty=-1)", None, "0 or more"),
        ("lasso(usage):fuel", None, "not a term by itself"),
        ("fused(expo)", None, "over the limit of 2,000"),
    ],
)
def test_an_error_names_its_cause(terms, constraints, message, book):
    with pytest.raises(jc.JaxcredError, match=message):
        poisson(f"claims ~ {terms}", book, constraints=constraints)


def test_a_row_that_the_complement_cannot_price_is_named(book, typed):
    book.loc[7, ["usage", "current"]] = ["tractor", 0.0]
    with pytest.raises(jc.JaxcredError, match=r"complement.*'tractor'.* in row 7"):
        poisson("claims ~ fuel", book, complement=typed)
    with pytest.raises(jc.JaxcredError, match=r"complement.* in row 7"):
        poisson("claims ~ fuel", book, complement="current")
    book.loc[7, ["expo", "claims"]] = 0
    assert poisson("claims ~ fuel", book, complement=typed).predict()[7] == 0
    with pytest.raises(jc.JaxcredError, match=r"age decreasing from 52 to 53' cannot hold"):
        poisson("claims ~ I(age < 30)", book, complement=typed, constraints={"age": "decreasing"})


def test_buhlmann_straub_against_a_given_complement(tmp_path):
    rows = pd.DataFrame({"g": list("aabbcc"), "y": [1.0, 3, 6, 8, 2, 4], "c": [1.0, 1, 4, 4, 5, 5]})
    # v = 2. The gaps from 3 are −1, 4 and 0, and from c they are 1, 3 and −2.
    for complement, prior, squares in ((3, [3, 3, 3], 17), ("c", [1, 4, 5], 14)):
        fit = jc.buhlmann_straub(rows, ratio="y", group="g", complement=complement)
        between = (2 * squares - 3 * 2) / 6
        z = 2 / (2 + 2 / between)
        premiums = z * np.array([2, 7, 3]) + (1 - z) * np.array(prior)
        assert_allclose([fit.within, fit.between], [2, between])
        assert_allclose(fit.premiums()[["prior", "premium"]].T, [prior, premiums])
        fit.save(tmp_path / "fit")
        new = pd.DataFrame({"g": ["b", "new"], "c": [4.0, 3.0]})
        assert_allclose(jc.load(tmp_path / "fit").predict(new), [premiums[1], 3])
        fixed = jc.buhlmann_straub(
            rows, ratio="y", group="g", complement=complement, method="iterative"
        )
        assert_allclose(fixed.between, fixed.premiums().z.iloc[0] * squares / 3)


def test_the_summary_names_a_run_of_binding_steps_once():
    book = {"age": [1, 2, 3, 4, 5], "claims": [50, 60, 70, 10, 20]}
    fit = jc.glm("claims ~ C(age)", book, "poisson", constraints={"age": "decreasing"})
    lines = [line.strip() for line in str(fit.summary()).splitlines() if "decreasing from" in line]
    assert lines == ["age decreasing from 1 to 3", "age decreasing from 4 to 5"]
