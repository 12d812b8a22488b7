"""The formula of a family's parameter: its `.`, and one without terms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.model_frame.formula import parse_part

MAIN = "y ~ x + log(u) + offset(log(e)) + (1 | g) + s(age)"
rng = np.random.default_rng(0)
BOOK = {"x": rng.normal(size=200), "other": rng.normal(size=200), "w": rng.uniform(1, 3, 200)}
BOOK["y"] = BOOK["x"] + rng.normal(size=200) * BOOK["w"] ** 0.5


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("~ .", "x + log(u) + (1 | g) + s(age)"),
        ("z + . - x", "log(u) + (1 | g) + s(age) + z"),
        ("~ . - (1|g) - s(age)", "x + log(u)"),
        ("~ . + (1 | g) - 1", "0 + x + log(u) + (1 | g) + s(age)"),
        ("~ .^2", "x * log(u)"),
        ("~ I(.5 * x.a)", "I(.5 * x.a)"),
    ],
)
def test_a_dot_is_the_means_terms_without_offsets(text, meant):
    ours, theirs = (parse_part("zero", each, MAIN) for each in (text, meant))
    assert repr(ours[2:]) == repr(theirs[2:])


def test_a_dot_is_saved_written_out(tmp_path):
    jc.glm("y ~ . - other - w", BOOK, "normal", formulas={"dispersion": "~ ."}).save(tmp_path / "f")
    plain = jc.glm("y ~ x", BOOK, "normal", formulas={"dispersion": "~ x"})
    parts = [fit.parts["dispersion"].params for fit in (jc.load(tmp_path / "f"), plain)]
    assert_allclose(*parts)


@pytest.mark.parametrize("text", ["~ 0", "~ -1", "0 + x - x", "~ . - x - 1"])
def test_a_formula_without_terms_is_refused(text):
    with pytest.raises(jc.JaxcredError, match="'dispersion' has no term"):
        jc.glm("y ~ x", BOOK, "normal", formulas={"dispersion": text})


def test_an_offset_alone_gives_known_variances():
    fit = jc.glm("y ~ 0 + x", BOOK, "normal", formulas={"dispersion": "~ 0 + offset(log(w))"})
    x, y, w = (BOOK[name] for name in "xyw")
    information = np.sum(x**2 / w)
    assert_allclose([*fit.params, *fit.bse], [np.sum(x * y / w) / information, information**-0.5])
