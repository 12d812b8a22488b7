import datetime
import decimal
import io
import json
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.results.codec import decode, encode
from jaxcred.results.loading import KINDS

FOLDER = Path(__file__).parent / "saved"
EXAMPLES, NEW, book, numbers = map(
    runpy.run_path(str(FOLDER / "examples.py")).get, ["EXAMPLES", "NEW", "book", "numbers"]
)
SHIPPED = sorted(FOLDER.glob("*.fit"))
GLM = FOLDER / "glm.v1.fit"


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_every_shipped_fit_still_opens_and_predicts(path, tmp_path):
    name, fit = path.name.split(".")[0], jc.load(path)
    expected = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(numbers(name, fit), expected, rtol=1e-9)
    fit.save(tmp_path / "again")
    assert numbers(name, jc.load(tmp_path / "again")) == numbers(name, fit)


def test_every_kind_has_a_shipped_fit():
    elsewhere = (FOLDER.parents[1] / "tariffs").rglob("*.fit")
    assert {jc.load(path).kind for path in [*SHIPPED, *elsewhere]} == set(KINDS)


# The others cost seconds to compile: their shipped numbers come from the fit before it was saved.
@pytest.mark.parametrize("name", ["glm", "combine", "buhlmann_straub", "jewell", "hachemeister"])
def test_a_fit_comes_back_identical(name, tmp_path):
    fit = EXAMPLES[name][0]()
    fit.save(tmp_path / "fit")
    back = jc.load(tmp_path / "fit")
    assert type(back) is type(fit)
    assert numbers(name, back) == numbers(name, fit)
    assert back.summary() == fit.summary()
    if hasattr(fit, "premiums"):
        pd.testing.assert_frame_equal(back.premiums(), fit.premiums(), check_exact=True)


DAYS = pd.to_datetime(["2020-03-29", None, "2021-01-01"])
COLUMNS = {
    "text": ["01000", None, "=é\n"],
    "mixed": [1, "a", 2.5],
    "float32": np.array([1, np.nan, -np.inf], "float32"),
    "nullable": pd.array([2**62 + 1, None, 3], "Int64"),
    "truth": pd.array([True, None, False], "boolean"),
    "bands": pd.cut([1, 5, 9], [0, 3, 6]),
    "moments": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "durations": DAYS - DAYS[0],
    "months": DAYS.to_period("M"),
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
    "decimals": [decimal.Decimal(text) for text in ("1.10", "2", "-3")],
}


@pytest.mark.parametrize("name", COLUMNS)
def test_labels_of_any_type_survive(name):
    values = pd.Series(COLUMNS[name], name=name)
    nested = pd.MultiIndex.from_arrays([values, [1, 1, 2]], names=[name, None])
    arrays = []
    text = json.dumps(encode([values.to_frame().set_axis(nested), pd.Index(values)], arrays))
    frame, index = decode(json.loads(text), arrays.__getitem__)
    pd.testing.assert_frame_equal(frame, values.to_frame().set_axis(nested), check_exact=True)
    pd.testing.assert_index_equal(index, pd.Index(values))


def test_arrow_columns_and_arrays_as_exposure_survive(tmp_path):
    table = book().convert_dtypes(dtype_backend="pyarrow").set_index("region")
    fit = jc.glm("claims ~ usage + age", table, "poisson", exposure=table["exposure"].to_numpy())
    fit.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").predict().to_dict() == fit.predict().to_dict()


def test_an_own_family_is_asked_for_again(tmp_path):
    family = jc.Family.from_variance(lambda mean: mean, link="log")
    fit = jc.glm("claims ~ age", book(), family)
    fit.save(path := tmp_path / "fit")
    with pytest.raises(jc.JaxcredError, match="family="):
        jc.load(path)
    assert jc.load(path, family=family).predict(NEW).equals(fit.predict(NEW))


def tampered(tmp_path, change):
    with zipfile.ZipFile(GLM) as old, zipfile.ZipFile(path := tmp_path / "fit", "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


@pytest.mark.parametrize(
    "term",
    [
        "I(open('MARK', 'w').write('x') + age)",
        "I(__import__('pathlib').Path('MARK').touch())",
        "{age.to_csv('MARK')}",
        "np.save('MARK', age)",
        "offset(np.savetxt('MARK', age))",
        "C(age, open('MARK', 'w'))",
        "bs(age, df=age.to_csv('MARK'))",
        "(age.to_csv('MARK') | area)",
        "Q(open('MARK', 'w').name)",
    ],
)
def test_a_formula_in_a_file_runs_no_code(tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    path = tampered(tmp_path, lambda _, old: old.replace(b"~ usage", f"~ {term} + usage".encode()))
    with pytest.raises(jc.JaxcredError, match="formula"):
        jc.load(path).predict(NEW)
    assert list(tmp_path.iterdir()) == [path]


class Touch:
    def __reduce__(self):
        return open, ("MARK", "w")


def test_a_pickle_in_a_file_is_not_opened(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save(content := io.BytesIO(), np.array([Touch()]), allow_pickle=True)
    path = tampered(tmp_path, lambda name, old: content.getvalue() if "npy" in name else old)
    with pytest.raises(jc.JaxcredError, match="damaged"):
        jc.load(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 1', b'"version": 99', "version 99.*newer.*upgrade"),
        (b'"kind": "glm"', b'"kind": "os.system"', "'os.system'.*upgrade"),
        (b'"estimates"', b'"guesses"', "damaged"),
        (b"df=4", b"df=5", "damaged"),
        (b"(240,), }" + b" " * 12, b"(240000000000000,), }", "damaged"),
    ],
)
def test_a_changed_or_newer_file_is_refused(tmp_path, old, new, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.load(tampered(tmp_path, lambda _, content: content.replace(old, new)))


def test_damage_never_changes_a_prediction(tmp_path):
    content, path, expected = GLM.read_bytes(), tmp_path / "fit", jc.load(GLM).predict(NEW)
    for at in range(0, len(content), 61):
        path.write_bytes(content[:at])
        with pytest.raises(jc.JaxcredError, match="damaged"):
            jc.load(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :])
        try:
            assert jc.load(path).predict(NEW).equals(expected)
        except jc.JaxcredError as error:
            assert "damaged" in str(error) or "limit" in str(error)
