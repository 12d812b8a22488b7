"""Edits that split a band or add a factor, and the names of whole numbers' bands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

BOOK = jc.datasets.motor(1500, 8)
TYPED = jc.read_tariff({"age": {"18-25": 2, "26-64": 1, "65+": 1.5}}, base_rate=1)


@pytest.mark.parametrize(
    ("levels", "names"),
    [
        ({"18-21": 3}, ["18-21", "22–25", "26-64", "65+"]),
        ({"18-21": 3, "22-25": 2}, ["18-21", "22-25", "26-64", "65+"]),
        ({"<22": 3}, ["18–21", "22–25", "26-64", "65+"]),
    ],
)
def test_a_typed_band_is_split(levels, names, tmp_path):
    new = TYPED.edit({"age": levels})
    assert new.table("age").index.tolist() == names
    new.write(tmp_path / "t.csv")
    for made in (new, jc.read_tariff(tmp_path / "t.csv")):
        assert made.predict({"age": [18, 21, 22, 25, 26]}).tolist() == [3, 3, 2, 2, 1]


def test_a_fitted_band_is_split_with_its_interactions(tmp_path):
    formula = "claims ~ cut(age, [0, 30.5, 50.5, 120]) * (usage + log(power))"
    made = jc.tariff(jc.glm(formula, BOOK, "poisson"))
    middle = made.table("age")["relativity"].iloc[1]
    new, rows = made.edit({"age": {"41-50": 2 * middle}}), BOOK.assign(power=BOOK.power + 0.3)
    assert_allclose(new.predict(rows) / made.predict(rows), 1 + BOOK.age.between(41, 50))
    for tariff, names in ((made, ["31–50"]), (new, ["31–40", "41-50"])):
        tariff.write(tmp_path / "t.xlsx")
        assert pd.read_excel(tmp_path / "t.xlsx", "age").age.tolist() == ["1–30", *names, "51–120"]
        assert_allclose(jc.read_tariff(tmp_path / "t.xlsx").predict(rows), tariff.predict(rows))


def test_a_factor_and_an_interaction_are_added():
    new = TYPED.edit({"usage": {"business": 1.4, "(other)": 1}, "usage:age": {"business:65+": 2}})
    is_business = BOOK.usage == "business"
    ratio = np.where(is_business, 1.4, 1) * np.where(is_business & (BOOK.age >= 65), 2, 1)
    assert_allclose(new.predict(BOOK) / TYPED.predict(BOOK), ratio)


@pytest.mark.parametrize(
    ("edits", "message"),
    [({"age": {"16-21": 3}}, "reaches outside"), ({"ages": {"18-25": 3, "65+": 2}}, "Unknown")],
)
def test_a_slip_is_refused(edits, message):
    with pytest.raises(jc.JaxcredError, match=message):
        TYPED.edit(edits)
