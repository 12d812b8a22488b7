"""A row may lack a value that its term does not need. The expected values are R's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.formulas.expression import Expression

NAN = np.nan
ROWS = pd.DataFrame({"t": [1, 0, 1, 0], "x": [2, NAN, NAN, 4], "g": ["a", None, "b", "a"]})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ifelse(t == 1, x, 0)", [2, 0, NAN, 0]),
        ("np.where(t == 0, 7, log2(x))", [1, 7, NAN, 7]),
        ("ifelse(x > 3, 1, 0)", [0, NAN, NAN, 1]),
        ("ifelse(is.na(x), 0, x)", [2, 0, 0, 4]),
        ("ifelse(t == 1, scale(x), 0)", [-(0.5**0.5), 0, NAN, 0]),
        ("ifelse(t == 1, digitize(x, [3]), 5)", [0, 5, NAN, 5]),
        ("ifelse(t == 1, x, 0) + x", [4, NAN, NAN, 4]),
        ("t == 1 & x > 1", [1, 0, NAN, 0]),
        ("x > 3 | t == 1", [1, NAN, 1, 1]),
        ("!(g == 'a' & t == 1)", [0, 1, 1, 1]),
        ("g %in% c('a')", [1, 0, 0, 1]),
        ("!(x %in% c(2, 3))", [0, 1, 1, 1]),
        ("g %in% c('b', NA)", [0, 1, 1, 0]),
        ("g %in% 'a'", [1, 0, 0, 1]),
        ("x %in% 4", [0, 0, 0, 1]),
        ("pmax(x, 3, na.rm = TRUE)", [3, 3, 3, 4]),
        ("pmin(x, 3, na.rm = F)", [2, NAN, NAN, 3]),
        ("cut(x * 617, c(0, 1234, 9999), dig.lab = 4) %in% '(0,1234]'", [1, 0, 0, 0]),
        ("g == 'a'", [1, NAN, 0, 1]),
        ("g != 'a'", [0, NAN, 1, 0]),
    ],
)
def test_a_missing_value_means_what_it_does_in_r(text, expected):
    assert_allclose(Expression(text).evaluate(ROWS).to_numpy(float, na_value=NAN), expected)


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    towed = np.arange(80) % 2
    load = np.where(towed, rng.integers(1, 30, 80), NAN)
    return pd.DataFrame({"y": rng.poisson(3, 80), "towed": towed, "load": load, "zero": 0})


@pytest.mark.parametrize(
    "term", ["{}", "center({})", "poly({}, 2)", "bs({}, df=3)", "cr({}, df=3)"]
)
def test_the_fit_is_that_of_the_filled_column(book, term, tmp_path):
    formula, choice = f"y ~ 0 + {term}", "ifelse(towed == 1, load, 0)"
    filled = jc.glm(formula.format("load"), book.fillna(0), "poisson").predict()
    jc.glm(formula.format(choice), book, "poisson").save(tmp_path / "fit")
    fit = jc.load(tmp_path / "fit")
    assert_allclose(fit.predict(book), filled)
    assert_allclose(fit.predict({"towed": [0], "load": [None]}), filled[:1])

    spoilt = book.assign(load=book.load.mask(book.index == 1))
    with pytest.raises(jc.JaxcredError, match="'load' is missing or infinite in row 1:"):
        jc.glm(formula.format(choice), spoilt, "poisson")
    with pytest.raises(jc.JaxcredError, match="'load' is missing or infinite in row 1:"):
        fit.predict(spoilt)
    with pytest.warns(jc.JaxcredWarning, match="Dropped 1 of 80"):
        jc.glm(formula.format(choice), spoilt, "poisson", missing="drop")


def test_such_rows_are_a_cell_of_their_own_and_make_no_tariff(book):
    fit = jc.glm("y ~ ifelse(towed == 1, load, 0)", book, "poisson")
    for group in (None, "load"):
        table = fit.premiums(group, alpha=0.1)
        (cell,) = table[table.index.get_level_values("load").isna()].itertuples()
        assert_allclose([cell.weight, cell.observed], [40, book.y[book.towed == 0].mean()])
    with pytest.raises(jc.JaxcredError, match="'load' is missing in some fitted rows"):
        jc.tariff(fit)
