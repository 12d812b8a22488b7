"""Triangles as they come: in decimals, with labels of any kind, and with origins yet to pay."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxcred as jc
from jaxcred.datasets.papers import taylor_ashe

LONG = {"origin": "origin", "development": "development", "paid": "paid"}
PREMIUM = np.linspace(1e7, 1.9e7, 10)
MONTHS = pd.date_range("2023-08-31", periods=10, freq="ME")
QUARTERS = pd.period_range("2022Q3", periods=10, freq="Q")


@pytest.fixture
def wide():
    return taylor_ashe().pivot(index="origin", columns="development", values="paid").astype(float)


def cape_cod(wide, premium):
    rates = wide.sum().to_numpy() / (premium @ wide.notna().to_numpy())
    return premium * (wide.isna().to_numpy() @ rates)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("cents", [1, 7, 33])
def test_sums_that_are_zero_in_decimals_are_zero(wide, kind, cents):
    wide.loc[[1, 2, 3], 8] = [10_000 + cents, -9_000, -1_000 - cents]
    wide.loc[8, [1, 2, 3]] = [50_000 + cents, -20_010, -29_990 - cents]
    with pytest.warns(jc.JaxcredWarning, match="Origin 8 has paid nothing"):
        exact = jc.reserve(wide, years="fixed")
    with pytest.warns(jc.JaxcredWarning, match="Origin 8 has paid nothing"):
        fit = jc.reserve((wide / 100).cumsum(axis=1).astype(kind), cumulative=True, years="fixed")
    assert fit.pattern[8] == 0
    assert_allclose(100 * fit.total, exact.total, rtol=1e-10 if kind is np.float64 else 1e-4)


def test_a_period_that_nearly_cancels_gets_a_warning(wide):
    wide.loc[[1, 2], 9] = [100_000, -99_999]
    with pytest.warns(jc.JaxcredWarning, match="development period 9 nearly cancel"):
        jc.reserve(wide, years="fixed")


LABELS = {
    "counted": [f"AY{i}" for i in range(1, 11)],
    "digits": [str(i) for i in range(5, 15)],
    "century": [f"AY{i % 100:02}" for i in range(98, 108)],
    "quarters": QUARTERS.strftime("Q%q %Y"),
    "short quarters": QUARTERS.strftime("%qQ%y"),
    "months": MONTHS.strftime("%b-%y"),
    "day first": MONTHS.strftime("%d/%m/%Y"),
    "month first": MONTHS.strftime("%m/%d/%Y"),
    "dates": MONTHS.date,
    "periods": QUARTERS,
}


@pytest.mark.parametrize("periods", [10, 6])  # with 6, the shape alone does not tell the order
@pytest.mark.parametrize("kind", LABELS)
def test_origins_are_put_in_the_order_of_time(wide, kind, periods):
    labels = list(LABELS[kind])
    cells = taylor_ashe().query("development <= @periods").sample(frac=1, random_state=0)
    cells["origin"] = [labels[i - 1] for i in cells.origin]
    for table in cells, cells.astype({"origin": "category"}):
        fit = jc.reserve(table, exposure=PREMIUM, variance=0, **LONG)
        assert fit.reserves.index.tolist() == labels
        assert_allclose(fit.reserves.reserve, cape_cod(wide.iloc[:, :periods], PREMIUM))


def test_an_unknown_order_is_refused_only_where_it_matters(wide):
    words = ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]
    cells = taylor_ashe().query("development <= 6")
    cells = cells.assign(origin=[words[i - 1] for i in cells.origin])
    with pytest.raises(jc.JaxcredError, match="give it by origin"):
        jc.reserve(cells, exposure=PREMIUM, **LONG)
    declared = cells.assign(origin=pd.Categorical(cells.origin, words))
    for table, premium in (cells, dict(zip(words, PREMIUM, strict=True))), (declared, PREMIUM):
        fit = jc.reserve(table, exposure=premium, variance=0, **LONG)
        assert_allclose(fit.reserves.reserve[words], cape_cod(wide.iloc[:, :6], PREMIUM))


def test_a_pivot_of_text_labels(wide):
    expected = cape_cod(wide, PREMIUM)
    wide = wide.rename(index="AY{}".format, columns=lambda j: f"{12 * j} months")
    pivot = wide.sort_index().sort_index(axis=1)
    fit = jc.reserve(pivot, exposure=pd.Series(PREMIUM, wide.index), variance=0)
    assert_allclose(fit.reserves.reserve, expected)
    with pytest.raises(jc.JaxcredError, match="give it by origin"):
        jc.reserve(pivot, exposure=PREMIUM)
    newest_first = jc.reserve(wide[::-1], exposure=PREMIUM[::-1], variance=0)
    assert_allclose(newest_first.reserves.reserve, expected[::-1])


@pytest.mark.parametrize("kind", ["counted", "quarters", "dates"])
def test_an_origin_with_exposure_and_no_payment_has_paid_zero(wide, kind):
    wide.index = pd.Index(list(LABELS[kind]), name="origin")
    premium, empty = pd.Series(PREMIUM, wide.index), wide.copy()
    wide.iloc[9, 0], empty.iloc[9, 0] = 0, np.nan
    cells = empty.reset_index().melt("origin", value_name="paid")
    cells["premium"] = cells.origin.map(premium)
    for fit in (
        jc.reserve(empty, exposure=PREMIUM, variance=0),
        jc.reserve(empty[:9], exposure=premium[::-1], variance=0),
        jc.reserve(cells, exposure="premium", variance=0, **LONG),
        jc.reserve(cells.dropna(), exposure=premium.to_dict(), variance=0, **LONG),
    ):
        assert fit.reserves.index.tolist() == wide.index.tolist()
        assert_allclose(fit.reserves.reserve, cape_cod(wide, PREMIUM))


def test_exposure_inside_and_outside_the_triangles_span(wide):
    premium = dict.fromkeys(range(12), 1e7)
    with pytest.warns(jc.JaxcredWarning) as caught:
        fit = jc.reserve(wide.drop(7), exposure=premium, variance=0)
    assert "Origin 0, 11 has exposure but no place" in str(caught[0].message)
    assert "Origin 7 has exposure but no amount" in str(caught[1].message)
    wide.loc[7] *= 0
    assert_allclose(fit.reserves.reserve, cape_cod(wide, np.ones(10)))


@pytest.mark.parametrize(
    "origins",
    [
        QUARTERS.strftime("%Y%q").astype(int),
        MONTHS.strftime("%Y%m").astype(int),
        MONTHS.strftime("%Y%m%d").astype(int),
        (MONTHS - pd.Timestamp("1899-12-30")).days,
        2020 + np.arange(10) / 4,
        np.delete(np.arange(2010, 2021), 4)[::-1],
        np.arange(95, 105) % 100,
        MONTHS,
        LABELS["counted"],
    ],
)
def test_a_column_of_origins_is_known_by_its_values(wide, origins):
    wide.insert(0, 0, list(origins))
    with pytest.raises(jc.JaxcredError, match="Column 0 looks like the origins"):
        jc.reserve(wide)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(AY=PREMIUM), "'AY' looks like the origins"),
        (lambda t: t.assign(premium=PREMIUM), "'premium' is not named like"),
        (lambda t: pd.concat([t, t.sum().to_frame("Total").T]), "'Total' looks like a sum"),
    ],
)
def test_other_rows_and_columns_are_not_payments(wide, change, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.reserve(change(wide))


def test_payments_that_grow_evenly_are_no_origins(wide):
    wide[1] = 2000 + 10 * np.arange(10)
    assert jc.reserve(wide, years="fixed").reserves.latest[10] == 2090


def test_a_first_period_without_payments(wide):
    wide[1] = 0.0
    fit = jc.reserve(wide, exposure=PREMIUM, variance=0)
    assert_allclose(fit.reserves.reserve, cape_cod(wide, PREMIUM))
    # The newest origin then tells nothing, and has the level and the variance of the prior.
    fit, rest = jc.reserve(wide), jc.reserve(wide.iloc[:9, 1:])
    assert_frame_equal(fit.reserves[:9], rest.reserves, rtol=1e-6)
    newest = fit.reserves.loc[10]
    assert newest.z == 0
    assert 1 < newest.estimation_error / (newest.reserve * fit.variance**0.5) < 1.5


def test_an_infinite_factor_stops_only_the_chain_ladder(wide):
    wide.loc[:9, 1] = 0.0
    with pytest.raises(jc.JaxcredError, match="factor does not exist"):
        jc.reserve(wide, years="fixed")
    fit = jc.reserve(wide, exposure=PREMIUM, variance=0)
    assert_allclose(fit.reserves.reserve, cape_cod(wide, PREMIUM))
    assert np.isinf(fit.reserves.chain_ladder[10])
    rest = taylor_ashe().query("development > 1")
    peer = sm.GLM.from_formula(
        "paid ~ C(origin) + C(development)", rest, family=sm.families.Poisson()
    )
    assert_allclose(fit.scale, peer.fit(scale="X2", tol=1e-12).scale)
