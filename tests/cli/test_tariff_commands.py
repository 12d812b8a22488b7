import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.cli import run

BOOK = jc.datasets.motor().replace({"region": {"R01": "1.1", "R02": "1.10", "R03": "<b>"}})


@pytest.fixture(scope="module")
def fits():
    formula = "claims ~ usage + (1 | region)"
    return {
        "frequency": jc.hglm(formula, BOOK, "poisson", exposure="exposure"),
        "plain": jc.glm("claims ~ usage + area", BOOK, "poisson", exposure="exposure"),
        "severity": jc.glm("amount / claims ~ area", BOOK, "gamma", weights="claims"),
    }


@pytest.fixture(autouse=True)
def files(fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)
    for name, fit in fits.items():
        fit.save(name)


def test_a_tariff_is_built_checked_and_applied(fits, tmp_path):
    options = ["--base", "usage=private", "--total", "1e6", "--validate", "book.csv"]
    outputs = ["--output", "t.xlsx", "--save", "tariff", "--report", "t.html"]
    assert run(["tariff", "frequency", "severity", *options, "--observed", "amount", *outputs]) == 0
    made = jc.tariff(fits["frequency"], fits["severity"], base={"usage": "private"}, total=1e6)
    assert pd.read_excel("t.xlsx", engine="openpyxl")["relativity"][0] == pytest.approx(
        made.base_rate
    )
    page = (tmp_path / "t.html").read_text("utf-8")
    assert f"{BOOK['amount'].sum() / 1e6:.1%}" in page and "<b>" not in page

    rows = BOOK[BOOK["region"].isin(["1.1", "1.10"])]
    rows.to_csv("new.csv", index=False)
    assert run(["predict", "tariff", "new.csv", "--output", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], made.predict(rows))


def test_validate_checks_a_file_or_cross_validates(fits):
    assert run(["validate", "plain", "book.csv", "--table", "age", "--output", "out.csv"]) == 0
    expected = jc.validate(fits["plain"], BOOK).by("age")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", index_col=0), expected)
    assert run(["validate", "plain", "--against", "frequency", "--output", "out.csv"]) == 0
    expected = jc.cross_validate({name: fits[name] for name in ("plain", "frequency")})
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", index_col=0), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tariff", "book.csv"], "not a fit"),
        (["tariff", "plain", "--base", "usage"], "usage=private"),
        (["tariff", "plain", "--save", "plain"], "overwrite an input"),
        (["validate", "plain", "--by", "usage", "--time", "usage"], "give --by or --time,"),
    ],
)
def test_a_mistake_gets_one_sentence(arguments, message, capsys):
    assert run(arguments) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
