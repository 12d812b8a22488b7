import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.cli import run
from tests.test_docs import BLOCK, is_shown

DOCS = Path(__file__).parents[2] / "docs"
BOOK = jc.datasets.motor(1500).assign(days=lambda b: 365 * b["exposure"], paid=120.0)
BOOK["rate"] = BOOK["usage"].map({"private": 100, "commute": 110, "business": 150})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)
    rows = "usage;Private;1\nusage;commute;1,1\nusage;business;1,5\n"
    Path("typed.csv").write_text(f"factor;level;relativity\n{rows}")


def command(line):
    return run(shlex.split(line))


def test_explore_gives_the_one_way_of_the_rows_that_where_keeps(capsys):
    totals = "--claims claims --amount amount --exposure 'days / 365'"
    where = "--where \"age >= 30 & usage != 'private'\""
    assert (
        command(f"explore book.csv --by area:age --bands 40,60 {totals} {where} --output o.csv")
        == 0
    )
    rows = BOOK[(BOOK["age"] >= 30) & (BOOK["usage"] != "private")]
    sizes = {name: name for name in ("claims", "amount", "exposure")}
    expected = jc.one_way(rows, ["area", "age"], bands=[40, 60], **sizes)
    assert_allclose(pd.read_csv("o.csv", index_col=[0, 1]), expected)
    assert f"keeps {len(rows):,} of 1,500 rows" in capsys.readouterr().out
    assert command("explore book.csv --claims claims --output o.csv") == 0
    assert (pd.read_csv("o.csv").groupby("factor")["claims"].sum() == BOOK["claims"].sum()).all()


def test_a_fit_keeps_its_arithmetic_for_new_rows():
    model = "--formula 'claims ~ usage' --family poisson --exposure 'days / 365'"
    assert command(f"rate book.csv {model} --where 'age < 60' --save fit") == 0
    assert command("predict fit book.csv --output o.csv") == 0
    fit = jc.glm("claims ~ usage", BOOK[BOOK["age"] < 60], "poisson", exposure="exposure")
    assert_allclose(pd.read_csv("o.csv")["prediction"], fit.predict(BOOK))


def test_a_typed_tariff_is_edited_explained_validated_and_compared(capsys):
    typed = "--base-rate 100 --exposure exposure"
    changes = "--edit usage=business=1.234 --round 1 --total 2e5 --data book.csv"
    assert command(f"tariff typed.csv {typed} {changes} --output new.xlsx") == 0
    assert command("predict new.xlsx book.csv --explain --output o.csv") == 0
    new = BOOK["rate"].replace(150, 120) * BOOK["exposure"]
    new *= 2e5 / new.sum()
    out = pd.read_csv("o.csv")
    assert_allclose([out["prediction"], out.filter(like="×").prod(axis=1)], [new, new])
    assert command("validate new.xlsx book.csv --observed amount") == 0
    assert f"{BOOK['amount'].sum() / 2e5:.3f}" in capsys.readouterr().out

    assert command(f"compare new.xlsx typed.csv book.csv {typed} --by area --output o.csv") == 0
    assert_allclose(pd.read_csv("o.csv")["change"], new / BOOK["rate"] / BOOK["exposure"] - 1)
    BOOK.assign(earned=136 * BOOK["exposure"]).to_csv("earned.csv", index=False)
    assert command("compare new.xlsx earned earned.csv --cap -0.2 0.3 --output o.csv") == 0
    premium = pd.read_csv("o.csv")["premium"]
    assert_allclose([(premium / BOOK["exposure"]).max(), premium.sum()], [136 * 1.3, 2e5])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("explore book.csv --where age", "needs a condition"),
        ("explore book.csv --where 'age > 200'", "No row"),
        ("explore book.csv --by age --bands few", "--bands takes"),
        ("predict typed.csv book.csv", "or pass --base-rate."),
        ("compare paid absent.xlsx book.csv", "no file 'absent.xlsx'"),
        ("compare paid rate book.csv --exposure days", "are for a typed tariff"),
        ("compare rate paid book.csv --cap 0.5 0.6", "attainable range"),
        ("tariff typed.csv --base-rate 1 --edit usage=2", "usage=taxi=1.4"),
        ("tariff typed.csv --base-rate 1 --total 5", "--data"),
        ("tariff typed.csv --base-rate 1 --output typed.csv", "overwrite an input"),
    ],
)
def test_a_mistake_gets_one_line(line, message, capsys):
    assert command(line) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_the_tutorial_shows_the_workbook_that_it_ships():
    page = (DOCS / "rate-review.md").read_text("utf-8")
    rows = re.search(r"\| A \| B .*?\n\n", page, re.S)[0].strip().splitlines()[2:]
    shown = [[cell.strip(" *") for cell in row.split("|")[1:-1]] for row in rows]

    def text(cell):
        if cell.value is None:
            return ""
        return f"{cell.value:.0%}" if "%" in cell.number_format else str(cell.value)

    sheet = openpyxl.load_workbook(DOCS / "current.xlsx").active
    assert [[text(cell) for cell in row] for row in sheet.iter_rows()] == shown


@pytest.mark.slow
def test_the_tutorials_commands_give_what_its_python_gives(data_path, monkeypatch, capsys):
    folder = str(data_path("").resolve())
    monkeypatch.setenv("JAXCRED_DATA", folder)
    shutil.copy(DOCS / "current.xlsx", ".")
    page, names = (DOCS / "rate-review.md").read_text("utf-8"), {}
    for python, shown in BLOCK.findall(page):
        exec(python, names)
        printed = capsys.readouterr().out
        assert is_shown(printed, shown), printed
    shell = re.search("```sh\n(.*?)```", page, re.S)[1]
    setting, *lines = shell.replace("\\\n", "").split("\njaxcred ")
    book = shlex.split(setting)[0].removeprefix("BOOK=").replace("$JAXCRED_DATA", folder)
    for line in lines:
        assert run([word.replace("$BOOK", book) for word in shlex.split(line)]) == 0
    out, review = pd.read_csv("premiums.csv"), names["review"]
    assert_allclose(out[["current", "premium"]], np.c_[review.current, review.premiums], 1e-9)
