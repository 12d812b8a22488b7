"""What must hold on every portfolio."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcred as jc

# A variance of zero comes with a note, and is as valid here as any other.
pytestmark = pytest.mark.filterwarnings("ignore:.*variance:jaxcred.JaxcredWarning")
seeded = settings(max_examples=6, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
each_model = pytest.mark.parametrize("model", ["glm", "glmm", "hglm", "buhlmann_straub"])


def portfolio(seed):
    """All of one size, so that they share compiled programs."""
    rng = np.random.default_rng(seed)
    book = jc.datasets.motor(900, 12, seed)
    codes = pd.factorize(book["region"])[0]
    risk = np.exp(rng.normal(rng.uniform(-1.5, 3), rng.choice([0, 0.1, 0.5, 1.2]), 12))
    return book.assign(claims=rng.poisson(book["exposure"] * risk[codes] * (book["age"] / 45)))


def fit(model, book):
    if model == "buhlmann_straub":
        ratio = "claims / exposure"
        return jc.buhlmann_straub(book, ratio=ratio, group="region", weights="exposure")
    formula = "claims ~ usage + age" + ("" if model == "glm" else " + (1 | region)")
    return getattr(jc, model)(formula, book, "poisson", exposure="exposure")


def rates(model, book, at=None):
    at = book if at is None else at
    return fit(model, book).predict(at.assign(exposure=1.0)).to_numpy()


@each_model
@seeded
@given(seeds)
def test_row_order_changes_nothing(model, seed):
    book = portfolio(seed)
    shuffled = book.sample(frac=1, random_state=seed)
    np.testing.assert_allclose(rates(model, shuffled, book), rates(model, book), rtol=1e-6)


@each_model
@seeded
@given(seeds, st.permutations(range(12)), st.permutations("abc"))
def test_relabelling_changes_nothing(model, seed, regions, usages):
    book = portfolio(seed)
    renamed = book.assign(
        region=np.array(regions)[pd.factorize(book["region"])[0]],
        usage=np.array(usages)[pd.factorize(book["usage"])[0]],
    )
    np.testing.assert_allclose(rates(model, renamed), rates(model, book), rtol=1e-6)


@each_model
@seeded
@given(seeds, st.integers(-8, 8), st.integers(-8, 8))
def test_units_change_nothing(model, seed, age_digits, exposure_digits):
    book, unit = portfolio(seed), 10.0**exposure_digits
    other = book.assign(age=book["age"] * 10.0**age_digits, exposure=book["exposure"] * unit)
    np.testing.assert_allclose(rates(model, other) * unit, rates(model, book), rtol=1e-6)


@pytest.mark.parametrize("model", ["glm", "glmm", "hglm"])
@seeded
@given(seeds, st.floats(0.01, 0.99))
def test_splitting_a_poisson_row_changes_no_premium(model, seed, share):
    book = portfolio(seed)
    whole = book[:25]
    claims = np.random.default_rng(seed).binomial(whole["claims"], share)
    first = whole.assign(claims=claims, exposure=whole["exposure"] * share)
    second = whole.assign(claims=whole["claims"] - claims, exposure=whole["exposure"] * (1 - share))
    split = pd.concat([first, book[25:], second])
    pd.testing.assert_frame_equal(
        fit(model, split).premiums(), fit(model, book).premiums(), rtol=1e-6, atol=1e-7
    )


@each_model
@seeded
@given(seeds)
def test_credibility_lies_between_zero_and_one(model, seed):
    assert fit(model, portfolio(seed)).premiums()["z"].between(0, 1).all()


@pytest.mark.parametrize("model", ["hglm", "buhlmann_straub"])
@seeded
@given(seeds)
def test_conjugate_premiums_balance_and_are_weighted_averages(model, seed):
    book = portfolio(seed)
    table = fit(model, book).premiums()
    assert table["weight"] @ table["premium"] == pytest.approx(book["claims"].sum(), rel=1e-7)
    blend = table["z"] * table["observed"] + (1 - table["z"]) * table["prior"]
    np.testing.assert_allclose(table["premium"], blend, rtol=1e-9)
