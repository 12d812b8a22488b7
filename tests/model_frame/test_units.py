"""However the exposure is given, each function that joins two models gives one result."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

rng = np.random.default_rng(35)
BOOK = pd.DataFrame({"use": rng.choice(list("abc"), 600), "days": rng.integers(30, 120, 600) * 3})
BOOK = BOOK.assign(exposure=BOOK.days / 365, g=np.arange(600) % 12, bonus=rng.uniform(0.5, 2, 600))
BOOK["claims"] = rng.poisson(3 * BOOK.exposure * rng.gamma(4, 0.25, 12)[BOOK.g])
BOOK = BOOK.assign(rate=BOOK.claims / BOOK.exposure, earned=BOOK.exposure, ln=np.log(BOOK.exposure))
TOTALS = BOOK.groupby("use")[["claims", "exposure"]].transform("sum")
EXPECTED = BOOK.exposure * TOTALS.claims / TOTALS.exposure  # of claims ~ use, in closed form

STYLES = {
    "column": ("claims", "", {"exposure": "exposure"}),
    "arithmetic": ("claims", "", {"exposure": "days / 365"}),
    "in days": ("claims", "", {"exposure": "days"}),
    "offset term": ("claims", "+ offset(log(exposure))", {}),
    "offset of arithmetic": ("claims", "+ offset(log(days / 365))", {}),
    "offset in days": ("claims", "+ offset(log(days))", {}),
    "offset argument": ("claims", "", {"offset": "log(exposure)"}),
    "unnamed offset": ("claims", "", {"offset": "ln"}),
    "unnamed term": ("claims", "+ offset(log(earned))", {}),
    "rate": ("rate", "", {"weights": "exposure"}),
}
ARRAYS = {
    "array": ("claims", "", {"exposure": BOOK.exposure.to_numpy()}),
    "offset array": ("claims", "", {"offset": BOOK.ln.to_numpy()}),
    "weights array": ("rate", "", {"weights": BOOK.exposure.to_numpy()}),
}

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")


def fit_in(style, terms="use", estimator=jc.glm, **options):
    response, offset, sizes = (STYLES | ARRAYS)[style]
    return estimator(f"{response} ~ {terms} {offset}", BOOK, "poisson", **sizes, **options)


@functools.cache
def model(style, is_tariff=False):
    return jc.tariff(model(style)) if is_tariff else fit_in(style)


def amounts(fit, predictions):
    return predictions * (BOOK.exposure if fit.formula.startswith("rate") else 1)


OLD = list(itertools.product(STYLES, (False, True)))


def some(pairs, count):
    """Every pair, of which a seeded few run by default."""
    pairs = list(pairs)
    quick = np.random.default_rng(0).choice(len(pairs), count, replace=False)
    slow = [pytest.mark.slow]
    return [pytest.param(*p, marks=[] if i in quick else slow) for i, p in enumerate(pairs)]


@pytest.mark.parametrize(("old", "new"), some(itertools.product(OLD, STYLES | ARRAYS), 30), ids=str)
def test_a_complement_without_departures_keeps_its_amounts(old, new):
    fit = fit_in(new, "0", complement=model(*old))
    assert_allclose(amounts(fit, fit.predict()), EXPECTED, 1e-7)
    if new in STYLES:
        assert_allclose(jc.tariff(fit).predict(BOOK), fit.predict(), 1e-7)


@pytest.mark.parametrize(("old", "new"), some(itertools.product(OLD, STYLES), 30), ids=str)
def test_a_review_of_equal_models_finds_no_change(old, new):
    review = jc.compare(model(new), model(*old), BOOK, observed=STYLES[new][0])
    assert_allclose(review.change, 0, atol=1e-7)
    assert_allclose(list(review.totals.values()), BOOK.claims.sum(), 1e-7)


@pytest.mark.parametrize("style", STYLES)
def test_each_style_is_validated_read_and_rebalanced_alike(style, tmp_path):
    table = jc.validate(
        [model("column"), model(style), model(style, True)], BOOK, observed="claims"
    )
    assert_allclose(table, table.iloc[[0, 0, 0]], 1e-6)
    assert model(style, True).rebalance(BOOK, 2 * BOOK.claims.sum()).rebalancing == pytest.approx(2)
    if "days" in style or "unnamed" in style:  # "exposure" is not known to be their unit
        return
    assert jc.validate(model(style), BOOK, exposure="exposure").balance == pytest.approx(1)
    assert jc.validate(model(style), BOOK, exposure="earned / 2", observed="claims").balance == (
        pytest.approx(2)
    )
    model(style, True).write(tmp_path / "t.csv")
    read = jc.read_tariff(tmp_path / "t.csv", exposure="exposure")
    assert_allclose(read.predict(BOOK), EXPECTED, 1e-7)
    assert_allclose(read.rebalance(BOOK, EXPECTED.sum()).base_rate, read.base_rate, 1e-7)


@pytest.mark.slow
def test_each_style_gets_the_same_prices():
    keep = jc.persistency.Logistic(0.8, 0.01, 0.3)
    styles = [style for style in STYLES if "days" not in style and "unnamed" not in style]
    first, *others = (
        jc.price(fit_in(style, "(1 | g)", jc.hglm, variance=0.2), keep, severity=100)
        for style in styles
    )
    for other in others:
        assert_allclose(other, first, 1e-5)


@pytest.mark.parametrize("is_tariff", [False, True])
def test_a_conversion_is_saved_and_needs_none_of_the_old_columns(is_tariff, tmp_path):
    old = jc.glm("claims ~ use + offset(log(days * bonus))", BOOK, "poisson")
    fit = fit_in("column", "0", complement=jc.tariff(old) if is_tariff else old)
    fit.save(tmp_path / "fit")
    rows = BOOK[["use", "exposure", "bonus"]]
    assert_allclose(jc.load(tmp_path / "fit").predict(rows), old.predict(), 1e-7)
    assert_allclose(jc.cross_validate(fit, 2).predictions, old.predict(), 1e-7)


def test_a_column_is_read_by_how_it_grows_and_a_doubt_gives_both_totals():
    book = BOOK.assign(premium=EXPECTED / 1.12, yearly=EXPECTED / BOOK.exposure / 1.12)
    for style, column in itertools.product(("rate", "column"), ("premium", "yearly")):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            assert_allclose(jc.compare(model(style), column, book).change, 0.12, 1e-6)
        assert len(said) == ((style == "rate") == (column == "premium"))
        assert all(f"totals {book.premium.sum():,.6g}" in str(w.message) for w in said)
    with pytest.warns(jc.JaxcredWarning, match=f"would total {book.premium.sum():,.6g}"):
        jc.glm("claims ~ 1", book, "poisson", exposure="exposure", complement="premium")
    with pytest.warns(jc.JaxcredWarning, match=f"would total {BOOK.claims.sum():,.6g}"):
        jc.glm("claims ~ 1", book, "poisson", complement=model("column"))
    with pytest.warns(jc.JaxcredWarning, match=f"would then total {BOOK.claims.sum():,.6g}"):
        jc.validate(model("rate"), book, observed="claims")


def test_rebalancing_leaves_the_loading_for_large_losses():
    loaded = jc.tariff(model("column"), total=1.25 * BOOK.claims.sum())
    moved = loaded.rebalance(BOOK, 1.5 * BOOK.claims.sum())
    assert (moved.loading, moved.rebalancing) == pytest.approx((1.25, 1.2))


@pytest.mark.parametrize("period", [None, "year"])
def test_experience_rating_against_manual_rates_is_updated_and_explained(period, tmp_path):
    book = BOOK.assign(year=np.arange(600) // 200, manual=2 * BOOK.bonus)
    options = {"ratio": "rate", "group": "g", "weights": "exposure", "complement": "manual"}
    first = jc.buhlmann_straub(book[(book.year < 2) & (book.g > 0)], period=period, **options)
    first.save(tmp_path / "fit")
    seen = book[(book.year == 2) | (book.g > 0)]
    sums = seen.assign(expected=seen.manual * seen.exposure).groupby("g").sum(numeric_only=True)
    z = sums.exposure / (sums.exposure + first.within / first.between)
    right = (z * sums.claims + (1 - z) * sums.expected) / sums.exposure
    for fit in (first, jc.load(tmp_path / "fit")):
        later = fit.update(book[book.year == 2])
        assert_allclose(later.premiums().premium, right, 1e-9)
        assert later.explain(3).premium.iloc[-1] == pytest.approx(right[3])
    if period:
        assert later.explain(3).premium[1] == pytest.approx(first.premiums().premium[3])
