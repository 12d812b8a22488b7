import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

rng = np.random.default_rng(0)
BOOK = jc.datasets.motor(2000).assign(
    today=rng.lognormal(5, 0.3, 2000), proposed=rng.lognormal(5.03, 0.3, 2000)
)
TYPED = {"usage": {"private": 1, "commute": 1.1, "business": 1.5}}


def test_one_way_is_a_group_by():
    sizes = {"exposure": "exposure", "claims": "claims", "amount": "amount", "premium": "today"}
    book = BOOK.assign(area=BOOK["area"].mask(BOOK.index < 5))
    table = jc.one_way(book, ["area", "age"], bands=[25, 50], **sizes)
    bands = pd.cut(
        book["age"], [-np.inf, 25, 50, np.inf], labels=["(-inf, 25]", "(25, 50]", "(50, inf]"]
    )
    totals = book.groupby([book["area"].fillna("(missing)"), bands], observed=True)
    totals = totals[list(sizes.values())].sum().loc[table.index.tolist()]
    assert table["policies"].sum() == len(book)
    assert_allclose(table[list(sizes)], totals)
    ratios = "claims / exposure", "amount / claims", "amount / exposure", "amount / today"
    for name, ratio in zip(table.columns[-4:], ratios, strict=True):
        assert_allclose(table[name], totals.eval(ratio))
    plain = jc.one_way(BOOK, "age", claims="pmin(claims, 1)", bands=4)
    assert list(plain) == ["policies", "exposure", "claims", "frequency"]
    assert_allclose(plain["exposure"], 500, 0.1)


def test_dislocation_and_by_add_up_the_rows():
    review = jc.compare("proposed", BOOK["today"], BOOK, observed="amount")
    change = BOOK["proposed"] / BOOK["today"] - 1
    assert_allclose(review.change, change)
    bands = pd.cut(change, [-1, -0.25, -0.1, -0.05, 0.05, 0.1, 0.25, np.inf])
    for table, groups in ((review.dislocation, bands), (review.by("area"), BOOK["area"])):
        totals = BOOK.groupby(groups, observed=False)[["amount", "today", "proposed"]].sum()
        assert_allclose(table[["observed", "current", "new"]], totals)
        assert_allclose(table["change"], totals["proposed"] / totals["today"] - 1)
    assert f"{(change > 0.25).mean():.1%} of the policies" in review.summary()


def test_the_double_lift_is_that_of_sorted_rows_and_shares_out_ties():
    review = jc.compare("proposed", "today", BOOK, observed="amount")
    ordered = BOOK.iloc[np.argsort(review.change)][["amount", "today", "proposed"]]
    expected = ordered.groupby(np.arange(2000) // 200).sum()
    assert_allclose(review.double_lift[["observed", "current", "new"]], expected)
    current = jc.read_tariff(TYPED, base_rate=100, exposure="exposure")
    new = current.edit({"usage": {"private": 1.2}})
    one, other = (jc.compare(new, current, rows).double_lift for rows in (BOOK, BOOK[::-1]))
    pd.testing.assert_frame_equal(one, other)
    assert_allclose(one["weight"], BOOK["exposure"].sum() / 10)
    assert_allclose(one["change"].iloc[[0, -1]], [0, 0.2], atol=1e-12)


@pytest.mark.parametrize("cap", [(-0.1, 0.15), (0.02, 0.05), (None, 0.1), (0, None)])
def test_a_cap_still_collects_the_total(cap):
    book = BOOK.copy()
    book.loc[0, ["today", "proposed"]] = 0
    review = jc.compare("proposed", "today", book, cap=cap)
    assert review.premiums.sum() == pytest.approx(book["proposed"].sum(), rel=1e-12)
    low, high = (None if end is None else (1 + end) * book["today"] for end in cap)
    assert_allclose(review.premiums, (review.scale * book["proposed"]).clip(low, high))
    assert np.isnan(review.change[0]) and review.dislocation["capped policies"].sum() == 1999


def test_a_cap_that_cannot_collect_the_total_gives_the_range():
    rows = {"new": [150.0, 150], "old": [100.0, 100]}
    with pytest.raises(jc.JaxcredError, match=r"300, a change of \+50.0%.*range is 180 to 230"):
        jc.compare("new", "old", rows, cap=(-0.1, 0.15))
    assert_allclose(jc.compare("new", "old", rows, cap=(0, 0.5)).premiums, 150)


def test_a_rate_and_an_amount_are_put_on_one_scale():
    counts = jc.glm("claims ~ usage", BOOK, "poisson", exposure="exposure")
    rates = jc.glm("claims / exposure ~ usage", BOOK, "quasi_poisson", weights="exposure")
    assert_allclose(jc.compare(rates, jc.tariff(counts), BOOK).change, 0, atol=1e-8)
    assert jc.compare(rates, rates, BOOK).totals["new"] == pytest.approx(BOOK["claims"].sum())
    with pytest.warns(jc.JaxcredWarning, match="but the current one is not"):
        jc.compare(counts, jc.read_tariff(TYPED, base_rate=0.1), BOOK)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.compare("proposed", "claims", BOOK), "current premium is 0"),
        (lambda: jc.compare("proposed - 150", "today", BOOK), "new premium.*negative"),
        (lambda: jc.compare("proposed", "today", BOOK, cap=(-10, 15)), "fractions"),
        (lambda: jc.compare("proposed", "today", BOOK, cap=0.1), "fractions"),
        (lambda: jc.one_way(BOOK, "usage", bands=3), "for 'usage'"),
        (lambda: jc.one_way(BOOK, "age", exposure="exposure - 1"), "negative"),
        (lambda: jc.one_way(BOOK, ["age", "area", "usage"]), "one column or two"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jc.JaxcredError, match=message):
        call()


@pytest.mark.parametrize("cap", [(None, 1.15), (0, 15)])
def test_a_cap_in_factors_or_percentages_gets_a_warning(cap):
    with pytest.warns(jc.JaxcredWarning, match="not factors or percentages"):
        jc.compare("proposed", "today", BOOK, cap=cap)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cap", [(-0.5, 1.5), (0, 1), (0, None), (None, np.inf), (0.01, 0.2)])
def test_a_wide_cap_gets_none(cap):
    review = jc.compare("proposed", "today", BOOK, cap=cap)
    assert_allclose(review.premiums.sum(), BOOK["proposed"].sum())
