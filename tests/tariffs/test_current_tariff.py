"""A typed tariff as it is edited, rounded and taken for a complement."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"usage": rng.choice(["car", "taxi"], 300), "age": rng.integers(20, 30, 300)})
BOOK["claims"] = rng.poisson(np.where(BOOK.usage == "taxi", 2, 1))
TYPED = {"usage": {"taxi": 1.5, "(other)": 1}, "age": {"18-24": 1.2, "25+": 1}}


def refitted(formula, current):
    fit = jc.glm(formula, BOOK, "poisson", complement=current)
    made = jc.tariff(fit)
    assert_allclose(made.predict(BOOK), fit.predict(BOOK))
    return made


def test_halves_round_up_as_in_a_spreadsheet():
    typed = dict(zip("abcde", [1.125, 1.005, 0.285, 1.1249999, 1.1], strict=True))
    made = jc.read_tariff({"zone": typed}, base_rate=1)
    assert made.round(2).table("zone").relativity.tolist() == [1.13, 1.01, 0.29, 1.12, 1.1]
    assert made.round(15).table("zone").relativity.tolist() == list(typed.values())


def test_other_is_edited_as_it_was_typed():
    made = jc.read_tariff(TYPED, base_rate=1).edit({"usage": {"(Other)": 2}})
    assert made.predict({"usage": ["car", "taxi"], "age": [30, 30]}).tolist() == [2, 1.5]


def test_an_added_code_is_noted_as_it_was_typed(tmp_path):
    jc.read_tariff({"zone": {1: 1, 2: 1.1}}, base_rate=1).write(path := tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(path)
    book["zone"].append([3, 1.2])
    book.save(path)
    assert jc.read_tariff(path).notes == ["Edited 'zone': added '3'."]


def test_interval_follows_an_edit_of_the_complement():
    current = jc.read_tariff({"usage": {"car": 1, "taxi": 1.5}}, base_rate=1)
    made = refitted("claims ~ usage", current.edit({"usage": {"taxi": 4}}))
    claims = BOOK.groupby("usage").claims
    ratio, error = claims.mean()["taxi"] / claims.mean()["car"], np.sqrt((1 / claims.sum()).sum())
    shown = made.table("usage").loc["taxi", ["lower", "relativity", "upper"]]
    assert_allclose(shown, ratio * np.exp(1.959964 * error * np.array([-1, 0, 1])), rtol=1e-6)


def test_an_edited_point_of_the_complements_curve_has_no_interval():
    current = jc.tariff(jc.glm("claims ~ age", BOOK, "poisson"), base={"age": 20})
    table = refitted("claims ~ age", current.edit({"age": {22: 3}})).table("age")
    assert table.index[table.lower.isna()].tolist() == [22]


@pytest.mark.parametrize("formula", ["claims ~ age", "claims ~ usage * I(age > 26)"])
def test_separate_departures_are_noted_and_read_back(formula, tmp_path):
    made = refitted(formula, jc.read_tariff(TYPED, base_rate=1))
    assert "separate_departures" in [note.code for note in made.notes]
    made.write(path := tmp_path / "t.csv")
    assert_allclose(jc.read_tariff(path).predict(BOOK), made.predict(BOOK))


def test_a_column_may_be_named_like_a_departure():
    made = jc.read_tariff({"port (departure)": {"a": 2}}, base_rate=1)
    assert made.predict({"port (departure)": ["a"]}).tolist() == [2]
