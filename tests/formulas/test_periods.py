"""Periods written as numbers are counted, or get a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcred as jc
from jaxcred.formulas.periods import CALENDARS, find_calendar, other_writing
from jaxcred.model_frame.model_data import ModelData


def dates(step):
    return pd.date_range("2019-07-01", periods=400 if step in ("D", "7D") else 14, freq=step)


WRITTEN = {
    "yyyyh": dates("6MS").year * 10 + dates("6MS").month // 7 + 1,
    "yyyyq": dates("QS").year * 10 + dates("QS").quarter,
    "yyyyqq": dates("QS").year * 100 + dates("QS").quarter,
    "yyyy.q": dates("QS").year + dates("QS").quarter / 10,
    "yyyymm": dates("MS").strftime("%Y%m"),
    "yyyy.mm": dates("MS").strftime("%Y.%m"),
    "yyyyww": dates("7D").strftime("%G%V"),
    "yyyymmdd": dates("D").strftime("%Y%m%d"),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_neighbouring_periods_are_one_apart(name):
    written = np.asarray(WRITTEN[name], float)
    assert find_calendar(written) == name
    assert_array_equal(np.diff(CALENDARS[name].counted(written)), 1)


@pytest.mark.parametrize(
    "values",
    [
        range(2010, 2020),
        np.arange(2010, 2014, 0.25),
        range(19_990, 20_030),
        range(200_001, 200_200),
    ],
)
def test_plain_numbers_stay_so(values):
    assert not find_calendar(np.asarray(values, float))


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(8 * 16), 16)
    y = rng.poisson(20 * np.exp(0.15 * rng.normal(size=(8, 16)).cumsum(axis=1).ravel()))
    return pd.DataFrame({"g": g, "t": t, "y": y, "month": 202201 + t // 12 * 100 + t % 12})


@pytest.mark.parametrize("months", [12, 16])
def test_ar1_counts_the_months(book, months, tmp_path):
    rows = book[book.t < months]
    counted = jc.glmm("y ~ ar1(t | g)", rows, "poisson")
    jc.glmm("y ~ ar1(month | g)", rows, "poisson").save(tmp_path / "fit")
    fit, later = jc.load(tmp_path / "fit"), {"g": [0, 1], "t": [12, 17], "month": [202301, 202306]}
    assert_allclose(fit.predict(later), counted.predict(later), 1e-6)
    assert [note.code for note in fit.notes] == ["periods_read"]
    with pytest.raises(jc.JaxcredError, match="'202313' is none"):
        fit.predict({"g": [0], "month": [202313]})


def test_an_update_counts_the_months(book):
    early, late = book[book.t < 12], book[book.t >= 12]
    fits = [jc.glmm(f"y ~ ar1({time} | g)", early, "poisson") for time in ("month", "t")]
    assert_allclose(*(fit.update(late).predict(late) for fit in fits), 1e-6)


@pytest.mark.slow
def test_graduation_counts_the_months(book):
    coded, counted = (
        jc.graduate(book, response="y", over=over, smoothing=5).table for over in ("month", "t")
    )
    assert_allclose(coded["graduated"], counted["graduated"])
    assert coded.index.tolist() == sorted(set(book.month))


@pytest.mark.parametrize("term", ["month", "I(month - 202201)", "ns(month, 2)"])
def test_other_terms_warn_and_their_remedy_works(book, term):
    with pytest.warns(jc.JaxcredWarning, match="looks like months") as caught:
        jc.glm(f"y ~ {term}", book, "poisson")
    remedy = str(caught[0].message).rpartition("as in ")[2][:-1]
    fits = [jc.glm(f"y ~ {each}", book, "poisson") for each in (remedy, "t")]
    assert_allclose(fits[0].predict(), fits[1].predict(), 1e-6)


@pytest.mark.parametrize("term", ["factor(month)", "I(month >= 202301)", "I(month %% 100)"])
def test_a_term_that_takes_no_distance_is_silent(book, term):
    assert not jc.glm(f"y ~ {term}", book, "poisson").notes


@pytest.mark.parametrize("terms", ["t", "ar1(t | g)"])
@pytest.mark.parametrize("style", ["%y%m", "%m%Y", "%d%m%Y", "%Y%j"])
def test_periods_that_are_not_counted_get_a_warning(style, terms):
    rows = pd.DataFrame({"t": dates("MS").strftime(style).astype(int), "y": 1.0, "g": "a"})
    with pytest.warns(jc.JaxcredWarning, match="jump at each year's end"):
        ModelData(f"y ~ {terms}", rows, jc.family("normal"))


@pytest.mark.parametrize(
    "values",
    [
        range(1, 13),
        range(2001, 2013),
        range(1990, 2013),
        [101, 102, 201, 202],
        range(2000, 10**5, 10**4),
    ],
)
def test_plain_numbers_are_no_other_writing(values):
    assert not other_writing(np.array(values, float))
