"""The commands with smooths, maps, years and `--part`."""

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.cli import run

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"g": rng.choice(["1.1", "1.10", "2", "3"], 400), "year": np.arange(400) % 5})
BOOK[["long", "lat"]] = rng.uniform(0, 9, (16, 2)).round(3)[rng.integers(16, size=400)]
BOOK["y"] = rng.gamma(4, np.exp(np.sin(BOOK.year) + np.sin(BOOK.long / 2)))
MODEL = ["book.csv", "--family", "gamma", "--formula"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)


def test_smooths_a_map_and_a_part_are_rated_reported_and_applied(tmp_path):
    formula, part = "y ~ s(year) + spatial(long, lat)", "dispersion ~ year"
    outputs = ["--save", "fit", "--report", "page.html", "--no-validate"]
    assert run(["rate", *MODEL, formula, "--part", part, *outputs]) == 0
    fit = jc.hglm(formula, BOOK, "gamma", formulas={"dispersion": part})
    assert jc.load("fit").llf == pytest.approx(fit.llf)
    assert run(["predict", "fit", "book.csv", "--output", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], fit.predict(), 1e-6)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.split('<h2 id="smooths-and-maps">')[1].split("<h2")[0].count("<img") == 2


@pytest.mark.parametrize(
    ("command", "more", "message"),
    [
        ("rate", ["y ~ s(year)", "--model", "glm"], "s(year): use --model"),
        ("rate", ["y ~ 1", "--part", "~ year"], "'zero ~ age'"),
        ("rate", ["y ~ 1", *["--part", "dispersion ~ year"] * 2], "each parameter once"),
        ("rate", ["y ~ correlated(g, using='kin')"], "only Python"),
        ("price", ["y ~ s(year)", "--sensitivity", "1"], "'s(year)'"),
        (
            "price",
            ["y ~ (1 | g)", "--sensitivity", "1", "--part", "dispersion ~ 1"],
            "'dispersion'",
        ),
    ],
)
def test_a_mistake_gets_one_sentence(command, more, message, capsys):
    assert run([command, *MODEL, *more]) == 1
    assert message in capsys.readouterr().err
