"""A fit saved in format 1 keeps the reading of its formula and labels that it had then."""

import json
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc

FOLDER = Path(__file__).parent / "saved" / "readings"
CASES, book, numbers = map(
    runpy.run_path(str(FOLDER / "cases.py")).get, ["CASES", "book", "numbers"]
)


def stored(name):
    return jc.load(FOLDER / f"{name}.v1.fit")


@pytest.mark.parametrize("name", CASES)
def test_it_predicts_what_it_did_also_when_saved_again(name, tmp_path):
    with zipfile.ZipFile(FOLDER / f"{name}.v1.fit") as archive:
        assert json.loads(archive.read("fit.json"))["version"] == 1
    expected, fit = json.loads((FOLDER / f"{name}.v1.json").read_text()), stored(name)
    np.testing.assert_allclose(numbers(fit), expected, rtol=1e-9, atol=1e-10)
    fit.save(tmp_path / "again")
    assert numbers(jc.load(tmp_path / "again")) == numbers(fit)


def test_it_names_the_success_that_it_had():
    assert stored("yes").description.data.facts["Success"] == "no"


def test_it_warns_of_a_cell_that_it_cannot_estimate():
    with pytest.warns(jc.JaxcredWarning, match="cannot estimate row 0"):
        stored("aliased").predict({"use": ["own"], "size": ["large"]})


def test_new_rows_in_another_order_get_a_warning_and_plain_text_the_fitted_order():
    fit, rows = stored("order"), book()
    assert fit.predict(rows.astype({"size": str})).equals(fit.predict(rows))
    with pytest.warns(jc.JaxcredWarning, match="order their levels differently"):
        fit.predict(rows.assign(size=pd.Categorical(rows["size"].astype(str), ordered=True)))


def test_a_new_fit_keeps_the_new_reading_when_saved(tmp_path):
    rows = book().assign(code=lambda t: (t.prior * 10).astype(str))
    terms = "I(age > 30 & urban) + years:urban + C(fleet) + as.numeric(code) + I(size > 'small')"
    fit = jc.glm(f"lapsed ~ {terms} + cut(age, 2)", rows, "binomial")
    fit.save(tmp_path / "fit")
    back = jc.load(tmp_path / "fit")
    assert back.predict(rows).equals(fit.predict(rows))
    assert back.resid_response.equals(fit.resid_response)
