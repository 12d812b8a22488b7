"""A tariff that is explained, edited, written, and read back."""

import functools
import json
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc
from jaxcred.tariffs.table import SCORES
from jaxcred.tariffs.tabulate.group_intervals import of_product

rng = np.random.default_rng(0)
BOOK = jc.datasets.motor(3000, 24).assign(
    zone=lambda b: b["region"].str[:2],
    bonus=rng.choice([0.5, 0.64, 0.8, 1.0, 1.25], 3000),
    value=rng.lognormal(9, 0.5, 3000),
)
BOOK["usage"] = BOOK["usage"].replace({"business": "=b*", "commute": "01"})
RISK = rng.gamma(4, 1 / 4, 25)[BOOK["region"].str[1:].astype(int)] * (1.5 + np.sin(BOOK["age"] / 8))
BOOK["n"] = rng.poisson(RISK * BOOK["bonus"] * BOOK["exposure"] * (1 + (BOOK["zone"] == "R1")))
BANDS = "cut(age, [-Inf, 25, 40, Inf])"
PLAIN = f"usage * area + {BANDS} + log(power) + offset(log(bonus))"


@functools.cache
def fitted(terms=PLAIN):
    fit = jc.hglm if "|" in terms else jc.glm
    return fit(f"n ~ {terms}", BOOK, "poisson", exposure="exposure")


@functools.cache
def tariff(terms=PLAIN):
    return jc.tariff(fitted(terms))


def edited(made, path, cells):
    """The tariff's workbook, with these values in cells such as "usage!B2"."""
    made.write(path)
    workbook = openpyxl.load_workbook(path)
    for cell, value in cells.items():
        sheet, place = cell.split("!")
        (workbook[sheet] if sheet in workbook else workbook.create_sheet(sheet))[place] = value
    workbook.save(path)
    return path


def test_every_multiplier_is_explained_and_an_offset_is_a_table():
    made, rows = tariff(), BOOK[:50].assign(bonus=lambda b: b["bonus"] * 1.1, power=333.3)
    parts = made.explain(rows)
    assert parts.columns[0] == "base rate" and set(parts) == {"base rate", "exposure", *made.tables}
    assert_allclose(parts.prod(axis=1), fitted().predict(rows), 1e-12)
    assert_allclose(parts["bonus"], rows["bonus"])
    assert_allclose(made.table("bonus")["relativity"], made.table("bonus").index)
    rebased = jc.tariff(fitted(), base={"bonus": 0.5})
    assert_allclose(rebased.explain(rows)["bonus"], 2 * rows["bonus"])
    assert_allclose(rebased.predict(rows), made.predict(rows))


def test_a_scale_is_not_taken_for_the_exposure():
    made = jc.tariff(jc.glm("n ~ area + offset(log(bonus))", BOOK, "poisson"))
    assert_allclose(made.table("bonus")["weight"], BOOK["bonus"].value_counts().sort_index())
    two = jc.tariff(jc.glm("n ~ area + offset(log(bonus * exposure))", BOOK, "poisson"))
    assert_allclose(two.explain(BOOK).iloc[:, -1], BOOK["bonus"] * BOOK["exposure"])


def test_edits_make_a_new_tariff(tmp_path):
    made = tariff()
    changes = {"area": {"urban": 1.4}, "AGE": {30: 0.9}, "usage:area": {("01", "rural"): 1.1}}
    pickle.loads(pickle.dumps(made.edit(changes))).save(tmp_path / "t")
    new = jc.load(tmp_path / "t")
    before, after = made.explain(BOOK), new.explain(BOOK)
    before.loc[BOOK["area"] == "urban", "area"] = 1.4
    before.loc[BOOK["age"].between(26, 40), "age"] = 0.9
    before.loc[(BOOK["usage"] == "01") & (BOOK["area"] == "rural"), "usage:area"] = 1.1
    pd.testing.assert_frame_equal(after, before, check_exact=True)
    assert new.table("area")["lower"].isna().to_dict() == {a: a == "urban" for a in set(BOOK.area)}
    assert "'urban' from" in new.notes[0] and not made.notes and new.collected is None


def test_an_edited_number_carries_over_to_its_neighbourhood():
    made = tariff("age + area")
    new = made.edit({"age": {30: 2 * made.table("age")["relativity"][30]}})
    rows = BOOK[:4].assign(age=[30, 30.5, 31.5, 29.75])
    assert_allclose(new.predict(rows) / made.predict(rows), 2 ** np.array([1, 0.5, 0, 0.75]))


def test_rounding_and_rebalancing():
    new = tariff().round(2).rebalance(BOOK, 1e6)
    assert new.relativities["relativity"].equals(tariff().relativities["relativity"].round(2))
    assert new.relativities["lower"].equals(tariff().relativities["lower"])
    assert new.predict(BOOK).sum() == pytest.approx(1e6) == new.collected
    rate = jc.glm("n / exposure ~ area", BOOK, "quasi_poisson", weights="exposure")
    assert jc.tariff(rate).rebalance(BOOK, 50).base_rate == pytest.approx(
        jc.tariff(rate, total=50).base_rate
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda made: made.edit({"use": {"a": 1}}), "Unknown factor 'use'"),
        (lambda made: made.edit({"usage": {"taxi": 1}}), "no level 'taxi'"),
        (lambda made: made.edit({"usage": {"01": 0}}), "positive"),
        (lambda made: made.edit({"age": {30: 1, 31: 2}}), "twice"),
        (lambda made: made.edit({"bonus": {0.5: 0.004}}).round(2), "round to 0"),
        (lambda made: made.rebalance(BOOK, -1), "positive"),
    ],
)
def test_a_bad_edit_is_refused(call, message):
    with pytest.raises(jc.JaxcredError, match=message):
        call(tariff())


def test_an_edit_to_the_copy_is_not_lost_in_silence():
    made = jc.tariff(fitted())
    table = made.relativities
    table.loc[table["level"] == "urban", "relativity"] = 1.4
    with pytest.warns(jc.JaxcredWarning, match="is a copy"):
        made.predict(BOOK)
    back = jc.read_tariff(table, base_rate=made.base_rate, exposure="exposure")
    assert_allclose(back.predict(BOOK), made.edit({"area": {"urban": 1.4}}).predict(BOOK))


def test_a_groups_intervals_are_those_of_its_premium(tmp_path):
    fit, made = fitted("(1 | region)"), jc.tariff(fitted("(1 | region)"), base={"region": "(new)"})
    made.save(tmp_path / "t")
    for alpha, tolerance in ((0.05, 1e-9), (0.2, 3e-3)):
        table = jc.load(tmp_path / "t").table("region", alpha)[["lower", "upper"]]
        expected = fit.premiums(alpha=alpha)[["lower", "upper"]]
        assert_allclose(made.base_rate * table[:-1], expected, tolerance)
    variance = fit.cov_re["region"].iat[0, 0]
    law = stats.gamma(1 / variance, scale=variance)
    assert_allclose(made.table("region").loc["(new)", ["lower", "upper"]], law.interval(0.95))


def test_two_fits_intervals_combine_to_that_of_the_product():
    # A gamma over an independent gamma is a beta prime, as frequency times severity may be.
    chances = stats.norm.cdf(SCORES)[:, None]
    laws = stats.gamma(3), stats.invgamma(8)
    ends = np.exp(of_product([np.log(law.ppf(chances)) for law in laws]))
    assert_allclose(stats.betaprime(3, 8).cdf(ends[[1, -2], 0]), [0.025, 0.975], atol=0.005)


@pytest.mark.parametrize("ending", ["xlsx", "csv", "parquet"])
def test_a_written_tariff_comes_back(ending, tmp_path):
    terms = "usage * area + cut(log(power), [0, 4.5, 9]) + cut(value, 2)"
    terms += " + I(age < 30) + age + offset(log(bonus * (1 + age / 100)))"
    made = tariff(terms)
    made.write(tmp_path / f"t.{ending}")
    back = jc.read_tariff(tmp_path / f"t.{ending}")
    edge = BOOK["value"].min() + np.ptp(BOOK["value"]) / 2
    for rows in (BOOK, BOOK[:2].assign(value=[edge - 1e-7, edge + 1e-7])):
        assert_allclose(back.predict(rows), made.predict(rows), 1e-12)
    assert back.notes == made.notes
    if ending != "xlsx":
        with pytest.raises(
            jc.JaxcredError, match=r"'age' has a level that the tariff lacks, 30\.5"
        ):
            back.predict(BOOK.assign(age=30.5))


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["xlsx", "csv"])
def test_smooths_nested_groups_and_maps_come_back(ending, tmp_path):
    book = BOOK.assign(**{c: rng.uniform(0, 9, 20)[BOOK.index % 20] for c in ("long", "lat")})
    terms = f"usage * {BANDS} + s(age) + spatial(long, lat) + (1 | zone / region)"
    terms += " + bs(value, df=4)" * (ending == "xlsx")
    made = jc.tariff(jc.glmm(f"n ~ {terms}", book, "poisson", exposure="exposure"))
    made.write(tmp_path / f"t.{ending}")
    back = jc.read_tariff(tmp_path / f"t.{ending}")
    for rows in (book, book.assign(region="new")):
        assert_allclose(back.predict(rows), made.predict(rows), 1e-12)
    with pytest.raises(jc.JaxcredError, match="the map 'long, lat' only at"):
        back.predict(book.assign(long=4.5))


def test_a_workbook_shows_the_experience(tmp_path):
    fit = fitted("(1 | region)")
    costs = jc.glm("amount / claims ~ area", BOOK[BOOK["claims"] > 0], "gamma", weights="claims")
    jc.tariff(fit, costs, data=BOOK).write(tmp_path / "t.xlsx")
    sheet = pd.read_excel(tmp_path / "t.xlsx", "region", index_col=0, engine="openpyxl")[:-1]
    totals = BOOK.groupby("region")[["n", "amount", "exposure"]].sum()
    assert_allclose(sheet[["claims", "amount", "weight"]], totals)
    assert_allclose(sheet[["observed", "z"]], fit.premiums()[["observed", "z"]])


def test_a_workbooks_edits_come_back(tmp_path):
    cells = {"area!B2": 1.4, "bonus!B3": "0,7", "Tariff!C2": 200}
    cells |= {"zone!A1": "zone", "zone!B1": "relativity"}
    cells |= {"zone!A2": "r1", "zone!B2": 2, "zone!A3": "(other)", "zone!B3": 1}
    back = jc.read_tariff(edited(tariff(), tmp_path / "t.xlsx", cells))
    expected = tariff().edit({"area": {"rural": 1.4}, "bonus": {0.64: 0.7}, "base rate": 200})
    assert_allclose(back.predict(BOOK), expected.predict(BOOK) * (1 + (BOOK["zone"] == "R1")))
    assert set(expected.notes) < set(back.notes)
    pd.testing.assert_frame_equal(back.table("area"), expected.table("area"))


def test_levels_are_added_and_bands_redrawn_in_a_workbook(tmp_path):
    cells = {"bonus!A7": 3.5, "bonus!B7": 3, "age!A2": "<= 21", "age!G2": 21}
    cells |= {"age!A5": "(21, 25]", "age!B5": 1.5}
    back = jc.read_tariff(edited(tariff(), tmp_path / "t.xlsx", cells))
    parts = back.explain(BOOK[:3].assign(age=[21, 22, 50], bonus=[3.5, 0.5, 1]))
    ages = tariff().table("age")["relativity"].tolist()
    assert_allclose(parts[["age", "bonus"]].T, [[ages[0], 1.5, ages[2]], [3, 0.5, 1]])
    assert back.table("age")["lower"].notna().tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"area!B2": -1}, "cell B2 of sheet 'area' is -1"),
        ({"area!B2": "=1+1"}, "cell B2 of sheet 'area' is empty"),
        ({"area!A3": "Rural"}, "twice, in cell A2 of sheet 'area' and in cell A3"),
        ({"Tariff!C3": 7}, "disagree.*cell C3 of sheet 'Tariff'"),
        ({"Tariff!C3": 7, "usage!B2": 8}, "disagree.*cell C3 of sheet 'Tariff'"),
        ({"About!B4": 7}, "base rate: cell B4 of sheet 'About'"),
        ({"age!G2": 21}, "cell G2 of sheet 'age'"),
        ({"age!A2": "<= 21"}, "cell A2 of sheet 'age'.*leave a gap"),
        ({"usage!A5": "taxi", "usage!B5": 2}, "cell A5 of sheet 'usage', is a new level"),
        ({"As written!A2": "x"}, "hidden sheet"),
    ],
)
def test_a_spoiled_workbook_names_the_cell(cells, message, tmp_path):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.read_tariff(edited(tariff(), tmp_path / "t.xlsx", cells))


def test_a_workbook_without_its_record_is_read_as_earlier_releases_wrote_it(tmp_path):
    def without_record(cells):
        workbook = openpyxl.load_workbook(edited(tariff(), tmp_path / "t.xlsx", cells))
        del workbook["As written"], workbook["Quote"]
        workbook.save(tmp_path / "t.xlsx")
        return jc.read_tariff(tmp_path / "t.xlsx")

    expected = tariff().edit({"area": {"rural": 1.4}})
    assert_allclose(without_record({"area!B2": 1.4}).predict(BOOK), expected.predict(BOOK))
    with pytest.raises(jc.JaxcredError, match=r"disagree.*cell C3 of sheet 'Tariff'"):
        without_record({"Tariff!C3": 7})


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_the_quote_equals_predict_when_libreoffice_recalculates_it(tmp_path):
    typed = {"age": {"<25": 2, "25-40": 1.2, ">40": 1}, "usage": {"=B*": 1.3, "(other)": 1}}
    tariffs = [
        tariff(f"{PLAIN} + (1 | zone / region)"),
        jc.read_tariff(typed, base_rate=99, exposure="exposure"),
    ]
    rows = BOOK[:4].assign(age=[25, 40, 41, 18], usage=["=b*", "01", "private", "01"])
    rows.loc[1, ["region", "power", "bonus"]] = "R99", 77, 0.9
    expected = {}
    for number, made in enumerate(tariffs):
        made.write(tmp_path / "t.xlsx")
        workbook = openpyxl.load_workbook(tmp_path / "t.xlsx")
        for label, row in [*rows.iterrows(), ("unknown", rows.loc[0].replace({25: "old"}))]:
            for name, value in workbook["Quote"].iter_rows(min_row=5, max_col=2):
                if name.value is None:
                    break
                value.value, value.data_type = (
                    row[name.value],
                    "s" if isinstance(row[name.value], str) else "n",
                )
            workbook.save(path := tmp_path / f"{number}-{label}.xlsx")
            expected[path] = made, made.predict(rows).get(label)
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        tmp_path / "out",
    ]
    subprocess.run([*command, *expected], check=True, capture_output=True, timeout=300)
    for path, (made, premium) in expected.items():
        path = tmp_path / "out" / path.name
        quote = openpyxl.load_workbook(path, data_only=True)["Quote"]["B2"].value
        assert quote == ("#N/A" if premium is None else pytest.approx(premium, rel=1e-12))
        back = jc.read_tariff(path)
        assert back.notes == made.notes and back.predict(BOOK).equals(made.predict(BOOK))


@pytest.mark.parametrize("name", ["edited.v3.fit", "edited.v3.xlsx"])
def test_a_stored_tariff_with_edits_still_opens_and_predicts(name):
    stored = json.loads(Path(__file__).with_name("edited.v3.json").read_text())
    made = jc.read_tariff(Path(__file__).with_name(name))
    assert_allclose(made.predict(stored["rows"]), stored["premiums"], rtol=1e-9)
    assert_allclose(made.table("region")["upper"], stored["upper"], rtol=1e-9)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_written_rate_counts_its_weights_once(ending, tmp_path):
    rate = jc.tariff(jc.glm("n / exposure ~ usage", BOOK, "poisson", weights="exposure"))
    rate.write(path := tmp_path / f"tariff.{ending}")
    book = BOOK.assign(years=BOOK["exposure"])
    with pytest.warns(jc.JaxcredWarning, match="same unit"):
        renamed = jc.read_tariff(path, exposure="years")
    for read in (jc.read_tariff(path), jc.read_tariff(path, exposure="exposure"), renamed):
        final = read.rebalance(book, 2 * BOOK["n"].sum())  # a Poisson fit collects its claims
        assert_allclose(final.base_rate, 2 * rate.base_rate)
