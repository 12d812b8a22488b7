import functools
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcred as jc

BOOK = jc.datasets.motor().assign(
    value=np.random.default_rng(0).lognormal(9, 0.5, 5000), zone=lambda b: b["region"].str[:2]
)
CLAIMS = BOOK[BOOK["claims"] > 0]
# New values, some beyond the fitted ones, and a new region.
NEW = BOOK[::7].assign(
    power=lambda b: b["power"] * 1.37,
    value=lambda b: b["value"] * 3,
    age=lambda b: b["age"].clip(25, 70) + 0.25,
    region=lambda b: b["region"].replace({"R07": "R99"}),
)
STORED = Path(__file__).with_name("tariff.v2.fit")


@functools.cache
def frequency(terms="usage + area + age + power + (1 | region)"):
    fit = jc.hglm if "|" in terms else jc.glm
    return fit(f"claims ~ {terms}", BOOK, "poisson", exposure="exposure")


@functools.cache
def severity(terms="area + log(power)"):
    fit = jc.glmm if "|" in terms else jc.glm
    return fit(f"amount / claims ~ {terms}", CLAIMS, "gamma", weights="claims")


@pytest.mark.parametrize(
    "terms",
    [
        "usage * power + bs(age, df=4) + ns(value, 2) + cut(age, [17, 40, 90]):area",
        "0 + C(zone, Sum) + age:power + I(area == 'urban') + usage:I(age < 30) + poly(value, 2)",
    ],
)
def test_a_saved_tariff_is_the_product_of_its_fits(terms, tmp_path):
    fits = frequency(terms), severity()
    jc.tariff(*fits).save(tmp_path / "tariff")
    made = pickle.loads(pickle.dumps(jc.load(tmp_path / "tariff")))
    for rows in (BOOK, NEW, NEW[:1]):
        expected = fits[0].predict(rows) * fits[1].predict(rows)
        pd.testing.assert_series_equal(made.predict(rows), expected, rtol=1e-11)
    assert made.gap < 1e-11 and "round ones" in made.summary()
    assert not made.relativities["level"].astype(str).str.contains(r"\[T\.|C\(").any()


def test_random_effects_are_posterior_means_and_each_fit_may_lack_a_level():
    lacking = CLAIMS[CLAIMS["region"] != "R08"]
    spread = lacking["region"].str[1:].astype(int) % 3 + 1
    costs = lacking.assign(cost=lacking["amount"] / lacking["claims"] * spread)
    fits = frequency(), jc.glmm("cost ~ area + (1 | region)", costs, "gamma", weights="claims")
    made = jc.tariff(*fits)
    for rows in (BOOK, NEW):
        expected = fits[0].predict(rows) * fits[1].predict(rows)
        np.testing.assert_allclose(made.predict(rows), expected, rtol=1e-10)
    modes = fits[0].predict(NEW) * fits[1].predict(NEW, random="mode")
    assert (made.predict(NEW) / modes).max() > 1.02
    assert made.table("region").index[-1] == "(new)"


def test_nested_effects_are_exact_and_crossed_ones_state_their_gap():
    rng = np.random.default_rng(1)
    book = BOOK.assign(make=rng.integers(7, size=len(BOOK)))
    risk = (book["make"] + 2) / 5 * (book["zone"].str[1].astype(int) + 1) / 3
    risk *= rng.gamma(4, 1 / 4, 61)[book["region"].str[1:].astype(int)]
    book["claims"] = rng.poisson(0.5 * risk)
    for outer, exact in (("zone", True), ("make", False)):
        fit = jc.glmm(f"claims ~ (1 | {outer}) + (1 | region)", book, "poisson")
        made = jc.tariff(fit)
        assert made.gap == pytest.approx(
            abs(made.predict(book) / fit.predict() - 1).max(), abs=1e-12
        )
        assert (made.gap < 1e-10) == exact
    assert f"{100 * made.gap:.2g}%" in made.summary()


def test_bases_intervals_and_the_total():
    fit = frequency("usage + area + age + power")
    made = jc.tariff(fit, base={"usage": "business", "age": 40.5}, total=1e6)
    assert made.predict(BOOK).sum() == pytest.approx(1e6, rel=1e-12)
    table = made.relativities.set_index(["factor", "level"])
    exposure = BOOK.groupby("area")["exposure"].sum()
    np.testing.assert_allclose(table.loc["area", "weight"], exposure)
    for base in (("area", exposure.idxmax()), ("usage", "business"), ("age", 40.5)):
        assert table.loc[base].tolist()[:3] == [1, 1, 1]
    interval = np.exp(fit.conf_int().loc["usage[T.private]"])
    np.testing.assert_allclose(table.loc["usage", "private"][["lower", "upper"]], interval)

    both = jc.tariff(fit, severity(), base={"area": "rural"}).table("area").loc["urban"]
    error = np.hypot(fit.bse["area[T.urban]"], severity().bse["area[T.urban]"])
    assert np.log(both["upper"] / both["relativity"]) == pytest.approx(1.959964 * error)


def test_a_column_of_the_severity_alone_needs_the_table_for_a_total():
    fits = frequency("usage + area + age + power"), severity("area + log(value)")
    assert "weights are the severity fit's" in " ".join(jc.tariff(*fits).notes)
    with pytest.raises(jc.JaxcredError, match=r"need 'value'.*data="):
        jc.tariff(*fits, total=1e6)
    with pytest.raises(jc.JaxcredError, match="must be the table"):
        jc.tariff(*fits, total=1e6, data=BOOK[::-1].reset_index(drop=True))
    made = jc.tariff(*fits, total=1e6, data=BOOK[::-1])
    assert made.predict(BOOK).sum() == pytest.approx(1e6)


def test_offsets_and_a_severity_with_the_claims_as_exposure():
    fit = jc.glm("claims ~ usage + area + age + power + offset(log(exposure))", BOOK, "poisson")
    totals = jc.glm(
        "amount ~ area + log(power)", CLAIMS, "gamma", exposure="claims", weights="claims"
    )
    made, usual = (
        jc.tariff(fit, totals),
        jc.tariff(frequency("usage + area + age + power"), severity()),
    )
    np.testing.assert_allclose(made.predict(NEW.drop(columns="claims")), usual.predict(NEW), 1e-6)
    np.testing.assert_allclose(made.relativities["weight"], usual.relativities["weight"])
    np.testing.assert_allclose(usual.predict(NEW, exposure=1) * NEW["exposure"], usual.predict(NEW))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.tariff(jc.glm("amount ~ area", CLAIMS, "normal")), "identity link"),
        (lambda: jc.tariff(frequency(), BOOK), "severity is a DataFrame"),
        (lambda: jc.tariff(frequency(), base={"use": "x"}), "factor in base 'use'"),
        (lambda: jc.tariff(frequency(), base={"usage": "x"}), "'usage' has no level 'x'"),
        (lambda: jc.tariff(frequency(), total=-1), "positive amount"),
        (lambda: jc.tariff(frequency("age:power:value")), "'age:power:value' would need"),
        (lambda: jc.tariff(frequency(), severity("bs(power, df=4)")), r"bs\(power, df=4\)"),
        (lambda: jc.tariff(frequency()).predict(NEW.assign(usage="taxi")), "'usage'.*'taxi'"),
        (lambda: jc.tariff(frequency()).predict(NEW.assign(age=np.nan)), "'age' is missing"),
        (lambda: jc.tariff(frequency()).predict(NEW.assign(exposure=-1)), "negative"),
        (lambda: jc.tariff(frequency(), severity()).predict(NEW.assign(power=0)), "infinite"),
    ],
)
def test_what_cannot_be_priced_is_refused_by_name(call, message):
    with pytest.raises(jc.JaxcredError, match=message):
        call()


def test_a_cell_without_policies_gets_a_warning():
    empty = (BOOK["usage"] == "private") & (BOOK["area"] == "urban")
    with pytest.warns(jc.JaxcredWarning, match="aliased"):
        made = jc.tariff(jc.glm("claims ~ usage * area", BOOK[~empty], "poisson"))
    made.predict(BOOK[~empty])
    with pytest.warns(jc.JaxcredWarning, match="No fitted policy has the 'usage:area'"):
        made.predict(BOOK[empty])


def test_a_fit_saved_in_format_one_makes_its_tariff():
    fit = jc.load(Path(__file__).parents[1] / "results" / "saved" / "glm.v1.fit")
    rows = fit.description.data.frame.assign(age=lambda rows: rows["age"].mean())
    np.testing.assert_allclose(jc.tariff(fit).predict(rows), fit.predict(rows), rtol=1e-11)


def test_a_random_slope_is_refused_by_name():
    rng = np.random.default_rng(2)
    book = BOOK[:600].assign(x=rng.normal(size=600), y=rng.poisson(2, 600))
    with pytest.raises(jc.JaxcredError, match="slope 'x' of 'zone'"):
        jc.tariff(jc.glmm("y ~ (0 + x | zone)", book, "poisson"))


def test_files_hold_no_policy_and_their_text_stays_text(tmp_path):
    odd = {"business": "=1+1", "commute": "01", "private": "\x1b[2J"}
    book = BOOK.replace({"usage": odd}).rename(columns={"area": "a/b"})
    book.index = [f"POLICY-{number}" for number in range(len(book))]
    made = jc.tariff(jc.glm("claims ~ usage + `a/b` + age + power", book, "poisson"))
    for name in ("t.xlsx", "t.csv"):
        made.write(tmp_path / name)
    made.save(tmp_path / "t.fit")
    with zipfile.ZipFile(tmp_path / "t.fit") as saved:
        assert b"POLICY" not in saved.read("fit.json")
        assert (
            max(member.file_size for member in saved.infolist() if "npy" in member.filename) < 5000
        )
    workbook = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert workbook.sheetnames == [
        "Tariff",
        "About",
        "usage",
        "a_b",
        "age",
        "power",
        "Quote",
        "As written",
    ]
    cells = {cell.value: cell.data_type for cell in workbook["usage"]["A"]}
    assert cells == dict.fromkeys(["usage", "=1+1", "01", r"\x1b[2J"], "s")
    assert "'=1+1" in (tmp_path / "t.csv").read_text() and "\x1b" not in made.summary()


def test_the_belgian_workbook_multiplies_out_with_pandas_alone(real, tmp_path):
    book = real("belgian_motor.csv.gz")
    unseen, seen = book[::5], book.drop(book.index[::5])
    terms = "coverage * fuel + cut(ageph, [17, 25, 35, 60, 95]) + bm + log(power) + (1 | postcode)"
    counts = jc.hglm(
        f"nclaims ~ {terms}", seen[seen["postcode"] != 9990], "poisson", exposure="expo"
    )
    formula = "pmin(amount / nclaims, 20000) ~ coverage + bm"
    with pytest.warns(jc.JaxcredWarning, match="much heavier"):
        costs = jc.glm(formula, seen[seen["nclaims"] > 0], "gamma", weights="nclaims")
    made = jc.tariff(counts, costs, total=seen["amount"].sum())
    made.write(tmp_path / "tariff.xlsx")

    sheets = pd.read_excel(tmp_path / "tariff.xlsx", sheet_name=None, engine="openpyxl")
    premium = sheets["Tariff"]["relativity"][0] * book["expo"]
    for name in ("coverage", "fuel", "bm", "power", "postcode"):
        table = sheets[name].set_index(name)["relativity"]
        premium *= book[name].map(table).fillna(table.get("(new)", np.nan))
    bands = sheets["ageph"]
    edges = [*bands["ageph from"], bands["ageph to"].iloc[-1]]
    premium *= bands["relativity"].to_numpy()[pd.cut(book["ageph"], edges, labels=False)]
    premium *= book.merge(sheets["coverage x fuel"], "left", ["coverage", "fuel"])["relativity"]
    np.testing.assert_allclose(premium, made.predict(book), rtol=1e-9)
    np.testing.assert_allclose(
        premium, made.loading * counts.predict(book) * costs.predict(book), 1e-9
    )

    check = jc.validate(made, unseen, observed="amount")
    assert check.balance == pytest.approx(unseen["amount"].sum() / premium[unseen.index].sum())
    assert abs(check.balance - 1) < 2 * check.balance_error < 0.15
    assert f"{check.balance:.3f}" in check.summary()


def test_the_stored_tariff_still_opens_and_predicts():
    stored = json.loads(STORED.with_suffix(".json").read_text())
    made = jc.load(STORED)
    np.testing.assert_allclose(made.predict(stored["rows"]), stored["premiums"], rtol=1e-9)
    assert "Relativities of region" in made.summary()
