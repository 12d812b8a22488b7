"""Tariffs as people type them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

POLICIES = pd.DataFrame(
    {"driver_age": [18, 25, 26, 64, 65, 99], "usage": ["taxi", "private"] * 3, "years": 0.5}
)
PREMIUMS = 0.5 * 1250.5 * np.array([2 * 1.25, 2, 1.25, 1, 1.5 * 1.25, 1.5])


def table(ages, relativities=(2, 1, 1.5)):
    return pd.DataFrame({"factor": "driver_age", "level": ages, "relativity": relativities})


@pytest.mark.parametrize(
    "ages",
    [
        ["18-25", "26-64", "65+"],
        ["18 to 25", "26 – 64", "65 and over"],
        ["18-25 years", "26-64 years", "65 years and over"],
        ["<26", "[26, 65)", ">= 65"],
        ["(17,25]", "]25; 64]", "(64, Inf]"],
        ["Up to 25", "26..64", "over 64"],
        ["≤25,5", "25,6-64,5", ">64,5"],
    ],
)
def test_bands(ages):
    made = jc.read_tariff(table(ages), base_rate=1)
    assert made.predict(POLICIES).tolist() == [2, 2, 1, 1, 1.5, 1.5]
    assert made.predict({"driver_age": ages}).tolist() == [2, 1, 1.5]


@pytest.mark.parametrize(
    "text",
    [
        "factor,level,relativity\nbase rate,,1250.5\ndriver_age,18-25,2\ndriver_age,26-64,1\n"
        "driver_age,65+,1.5\nusage,taxi,1.25\nusage,private,1\n",
        "Motor tariff\n\nFACTOR;Level;Relativity;Remark\nUsage;TAXI;1,250;\n;Private;1,000;\n\n"
        "Driver Age;65+;1,500;old\n;18-25;2,000;\n;26-64;1,000;\nBase Rate;all;1.250,50 €;\n",
        "relativity\tlevel\tfactor\n125%\ttaxi\tusage\n100%\t(other)\tusage\n200%\t<26\tdriver_age\n"
        "100%\t26-64\tDRIVER_AGE\n150%\t65+\tdriver_age\n1,250.50\t\tbase_rate\n",
    ],
)
def test_a_file_however_it_is_typed(text, tmp_path):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    jc.read_tariff(tmp_path / "t.csv", exposure="years").save(tmp_path / "saved")
    jc.load(tmp_path / "saved").write(tmp_path / "t.xlsx")
    for name in ("saved", "t.xlsx"):
        made = jc.read_tariff(tmp_path / name)
        assert_allclose(made.predict(POLICIES), PREMIUMS)
    assert "nan" not in made.summary()
    check = jc.validate(made, POLICIES.assign(paid=2 * PREMIUMS), observed="paid")
    assert check.balance == pytest.approx(2)


def test_a_sheet_for_each_factor(tmp_path):
    workbook = openpyxl.Workbook()
    sheets = {
        "usage": [["Level", "Exposure", "Relativity"], ["Taxi", 9, 1.25], ["Private", 80, 1]],
        "Cover": [["Motor, 2024"], [], ["Base rate:", None, 1250.5]],
        "Ages": [["Driver age", "Relativity"], ["18-25", 2], ["26-64", 1], ["65+", "1,5"]],
    }
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(path := tmp_path / "t.xlsx")
    with pytest.warns(jc.JaxcredWarning, match="no part of the tariff.*cell B2 of sheet 'usage'"):
        assert_allclose(jc.read_tariff(path, exposure="years").predict(POLICIES), PREMIUMS)
    workbook["usage"].delete_cols(2)
    sheet["A3"] = datetime.date(2026, 1, 5)  # what Excel makes of 1-5
    workbook.save(path)
    with pytest.raises(jc.JaxcredError, match=r"cell A3 of sheet 'Ages'.*is no band"):
        jc.read_tariff(path, base_rate=1)


def test_codes_numbers_and_an_interaction():
    levels = {
        "base rate": 10,
        "class": {"1.1": 2, "1.10": 3},
        "zip": {1000: 5, "2A": 7, "(new)": 1},
        "model": {"9-3": 1, "306": 11},
        "bonus": {"0,50": 0.5, "0,57": 0.57},
        "class:model": {"1.10:306": 13},
    }
    rows = {"class": ["1.1", "1.10"], "zip": ["01000", "9"], "model": ["9-3", "306"]}
    premiums = jc.read_tariff(levels).predict(rows | {"bonus": [0.5, 0.6 * 0.95 + 1e-16]})
    assert_allclose(premiums, [10 * 2 * 5 * 0.5, 10 * 3 * 11 * 0.57 * 13])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (table(["18-25", "25-64", "65+"]), "'18-25', in row 0.*'25-64', in row 1.*overlap"),
        (table(["18-25", "26-65", "65+"]), "row 2.*overlap"),
        (table(["18-25", "27-64", "65+"]), "row 1.*leave a gap"),
        (table(["<25", "26-64", "65+"]), "leave a gap"),
        (table(["<25", "(25, 64]", "65+"]), "leave a gap"),
        (table(["25-18", "26-64", "65+"]), "row 0.*is no band"),
        (table(["<1.000", "1.000-1.999", "2.000+"]), "row 0.*decimals or thousands"),
        (table(["a", "b", "A "]), "twice, in row 0.*and in row 2"),
        (table(["a", "b", None]), "level in row 2.*is empty"),
        (table(["a", "b", "c"], [1, 0, 1]), "row 1, column 'relativity' is 0"),
        (table(["a", "b", "c"], [1, "+10%", 1]), "row 1, column 'relativity'"),
        (table(["a", "b", "c"], [1, None, 1]), "row 1, column 'relativity' is empty"),
        (table(["a", "b", "c"]), "no base rate"),
        ({"a:b": {"x:u": 1, "x:v": 2, "y:u": 3}}, "no row for 'y:v'"),
        (POLICIES, "needs the columns factor, level and relativity"),
    ],
)
def test_a_mistake_names_its_cell(rows, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.read_tariff(rows)


@pytest.mark.parametrize("age", [17, 25.5])
def test_a_value_outside_the_bands_is_refused(age):
    made = jc.read_tariff(table(["18-25", "26-64", "65+"]), base_rate=1)
    with pytest.raises(jc.JaxcredError, match=f"outside its bands.*{age}"):
        made.predict({"driver_age": [30, age]})


def test_named_levels_that_are_no_whole_scale_are_labels():
    levels = {"EV ratio <5": 0.6, "EV ratio 6-8": 0.8, "EV ratio 9-12": 1.0}
    made = jc.read_tariff({"power": levels}, base_rate=100)
    assert made.predict({"power": list(levels)}).tolist() == pytest.approx([60, 80, 100])
    with pytest.raises(jc.JaxcredError, match="power"):
        made.predict({"power": [7]})
