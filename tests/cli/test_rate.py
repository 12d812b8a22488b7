import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.cli import run
from jaxcred.cli.app import keep_compiled_programs

BOOK = jc.datasets.motor()
FIXED = "claims ~ usage + area + age + power"
POISSON = ["--family", "poisson", "--exposure", "exposure"]
MIXED = ["--formula", f"{FIXED} + (1 | region)", *POISSON]


@pytest.fixture(autouse=True)
def book_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)


def test_the_program_rates_a_simulated_portfolio_without_a_warning(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAXCRED_CACHE"):
        environment.pop(name, None)
    command = [sys.executable, "-m", "jaxcred", "rate"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "simulated" in done.stdout and "R01" in done.stdout
    assert any((tmp_path / "cache" / "jaxcred").iterdir())


def test_the_belgian_portfolio_gets_583_premiums_that_balance(data_path, real):
    terms = "coverage + sex + fuel + use + fleet + ageph + bm + power + agec + (1|postcode)"
    options = ["--family", "poisson", "--exposure", "expo", "--output", "premiums.csv"]
    file = str(data_path("belgian_motor.csv.gz"))
    assert run(["rate", file, "--formula", f"nclaims ~ {terms}", *options]) == 0
    table = pd.read_csv("premiums.csv")
    assert (len(table), table.columns[0]) == (583, "postcode")
    claims = real("belgian_motor.csv.gz")["nclaims"].sum()
    assert table["weight"] @ table["premium"] == pytest.approx(claims, rel=1e-8)


def test_rate_saves_what_predict_uses(tmp_path):
    outputs = ["--output", "premiums.xlsx", "--save", "fit", "--report", "report.html"]
    assert run(["rate", "book.csv", *MIXED, *outputs, "--no-validate"]) == 0
    fit = jc.hglm(MIXED[1], BOOK, "poisson", exposure="exposure")
    table = pd.read_excel("premiums.xlsx", index_col=0, engine="openpyxl")
    pd.testing.assert_frame_equal(table, fit.premiums())
    assert "not been checked on unseen rows" in (tmp_path / "report.html").read_text("utf-8")

    BOOK[:50].drop(columns="claims").to_csv("new.csv", sep=";", decimal=",", index=False)
    assert run(["predict", "fit", "new.csv", "--output", "out.csv"]) == 0
    written = pd.read_csv("out.csv")
    assert written["policy"].equals(BOOK["policy"][:50])
    np.testing.assert_allclose(written["prediction"], fit.predict(BOOK[:50]), rtol=1e-12)


def test_groups_keep_their_spelling_and_stay_text(capsys):
    odd = {"R01": "1.1", "R02": "1.10", "R03": "01000", "R04": "NA", "R05": "=1+1"}
    odd |= {"R06": "[red]x", "R07": "\x1b[2J"}
    BOOK.replace({"region": odd}).to_csv("book.csv", index=False)
    assert run(["rate", "book.csv", *MIXED, "--output", "out.csv"]) == 0
    groups = pd.read_csv("out.csv", dtype=str, keep_default_na=False)["region"]
    assert len(groups) == 60 and {"1.1", "1.10", "01000", "NA", "'=1+1"} <= set(groups)
    printed = capsys.readouterr().out
    assert "\x1b" not in printed and r"\x1b[2J" in printed


@pytest.mark.parametrize(("response", "role"), [("claims", "--exposure"), ("rate", "--weights")])
def test_buhlmann_straub_takes_totals_or_ratios(response, role):
    table = BOOK.assign(rate=BOOK["claims"] / BOOK["exposure"])
    table.to_parquet("book.parquet")
    model = ["--model", "buhlmann-straub", "--formula", f"{response} ~ (1 | region)"]
    assert run(["rate", "book.parquet", *model, role, "exposure", "--output", "out.csv"]) == 0
    fit = jc.buhlmann_straub(table, ratio="rate", group="region", weights="exposure")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", index_col=0), fit.premiums())


def test_predict_keeps_apart_groups_that_are_equal_as_numbers(tmp_path):
    BOOK.replace({"region": {"R01": "1.1", "R02": "1.10"}}).to_csv("book.csv", index=False)
    model = ["--model", "buhlmann-straub", "--formula", "claims ~ (1 | region)", *POISSON]
    assert run(["rate", "book.csv", *model, "--save", "fit"]) == 0
    (tmp_path / "new.csv").write_text("region\n1.10\n1.1\n")
    assert run(["predict", "fit", "new.csv", "--output", "out.csv"]) == 0
    expected = jc.load("fit").premiums()["premium"][["1.10", "1.1"]]
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], expected)


def test_a_formula_without_a_random_term_is_a_glm_and_warnings_are_sentences(capsys):
    BOOK.assign(age=BOOK["age"].mask(BOOK.index == 3)).to_csv("book.csv", index=False)
    options = ["--formula", FIXED, *POISSON, "--missing", "drop", "--group", "usage"]
    assert run(["rate", "book.csv", *options, "--output", "out.csv"]) == 0
    table = pd.read_csv("out.csv", index_col="usage")
    np.testing.assert_allclose(table["premium"], table["observed"])
    expected = "Warning: Dropped 1 of 5,000 rows with a missing or infinite value in 'age'.\n"
    assert capsys.readouterr().err == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rate", "nothing.csv", *MIXED], "no file 'nothing.csv'"),
        (["rate", "book.csv"], "--formula"),
        (["rate", "book.csv", "--formula", FIXED], "--family"),
        (["rate", "book.csv", *MIXED, "--family", "poison"], "poison"),
        (["rate", "book.csv", *MIXED, "--model", "glm"], "--model hglm"),
        (["rate", "book.csv", *MIXED, "--model", "tree"], "Unknown model 'tree'"),
        (["rate", "book.csv", *MIXED, "--model", "buhlmann-straub"], "no rating factors"),
        (["rate", "book.csv", *MIXED, "--exposure", "expo"], "did you mean 'exposure'"),
        (["rate", "book.csv", *MIXED, "--output", "./book.csv"], "overwrite an input"),
        (["rate", "book.csv", *MIXED, "--save", "a", "--report", "a"], "another output"),
        (["rate", "book.csv", *MIXED, "--output", "no/out.csv"], "no folder"),
        (["rate", "book.csv", *MIXED, "--output", "out.doc"], "which format"),
        (["rate", "bad.csv", *MIXED], "in row 5: correct or remove them, or pass --missing drop"),
        (["rate", "--famly", "poisson"], "--family"),
        (["predict", "book.csv", "book.csv"], "not a fit"),
        (["rote"], "rote"),
    ],
)
def test_a_mistake_gets_one_sentence(arguments, message, capsys, tmp_path):
    BOOK[:9].assign(age=BOOK["age"].mask(BOOK.index == 3)).to_csv("bad.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(arguments) != 0
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_version_and_help(capsys):
    assert run(["--version"]) == 0
    assert capsys.readouterr().out.startswith("jaxcred 0.")
    assert run([]) == 0
    assert run(["price", "--help"]) == 0
    printed = capsys.readouterr().out
    assert "predict" in printed and "relative" in printed and "bool" not in printed.lower()


@pytest.mark.parametrize(("folder", "used"), [("own", "own"), ("book.csv/cache", None), ("", None)])
def test_the_cache_folder_is_the_users_choice_and_may_be_unwritable(monkeypatch, folder, used):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
    monkeypatch.setattr(jax.config, "update", (settings := {}).__setitem__)
    keep_compiled_programs()
    assert settings["jax_compilation_cache_dir"] == used
