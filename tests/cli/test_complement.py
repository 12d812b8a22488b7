"""--complement and --constraint."""

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.cli import run

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"usage": rng.choice(["01", "1.1", "1.10"], 400), "age": np.arange(400) % 40})
BOOK["y"] = rng.poisson(np.where(BOOK.age < 10, 3, 1))
MODEL = ["rate", "book.csv", "--family", "poisson", "--formula"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)
    typed = {"usage": {"01": 1, "1.1": 1.2, "1.10": 0.9}, "age": {"0-19": 1.2, "20+": 1}}
    jc.read_tariff(typed, base_rate=1.0).write("current.xlsx")


def test_a_tariffs_file_is_the_complement_and_constraints_bind_its_tables():
    rules = ["--constraint", "age=decreasing", "--constraint", "age[39]=0.5:", "--base", "age=0"]
    assert (
        run([*MODEL, "y ~ fused(age)", "--complement", "current.xlsx", *rules, "--save", "fit"])
        == 0
    )
    given = {"constraints": {"age": ["decreasing", {39: (0.5, None)}]}, "base": {"age": 0}}
    fit = jc.glm(
        "y ~ fused(age)", BOOK, "poisson", complement=jc.read_tariff("current.xlsx"), **given
    )
    assert fit.predict(BOOK[:40].assign(usage="01")).iloc[[0, 39]].pct_change()[
        39
    ] == pytest.approx(-0.5)
    assert run(["predict", "fit", "book.csv", "--output", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], fit.predict(), 1e-6)
    assert run(["tariff", "fit", "--output", "new.csv"]) == 0
    assert {"current", "moved"} <= set(pd.read_csv("new.csv"))
    assert run([*MODEL, "y ~ 1", "--complement", "current.xlsx", "--output", "current.xlsx"]) != 0


def test_bands_as_a_group_are_rated_and_applied():
    formula = "y ~ 1 + (1 | usage:cut(age, [-Inf, 9, 20, Inf]))"
    assert run([*MODEL, formula, "--save", "fit"]) == 0
    assert run(["tariff", "fit", "--output", "new.xlsx"]) == 0
    for model in ("fit", "new.xlsx"):
        assert run(["predict", model, "book.csv", "--output", "out.csv"]) == 0
        expected = jc.hglm(formula, BOOK, "poisson").predict()
        np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], expected, 1e-6)


def test_a_constraint_that_cannot_be_read_is_shown_its_form(capsys):
    assert run([*MODEL, "y ~ age", "--constraint", "age down"]) != 0
    assert "age=decreasing" in capsys.readouterr().err


def test_the_tariff_takes_constraints_of_its_own():
    assert run([*MODEL, "y ~ usage", "--base", "usage=1.1", "--save", "fit"]) == 0
    assert run(["tariff", "fit", "--constraint", "usage[01]=1.5", "--save", "tariff"]) == 0
    made = jc.load("tariff")
    np.testing.assert_allclose(made.table("usage").relativity[["01", "1.1"]], [1.5, 1])
    assert made.predict(BOOK).sum() == pytest.approx(BOOK.y.sum())
