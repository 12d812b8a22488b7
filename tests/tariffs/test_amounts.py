"""A tariff's fee and minimum premium."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

BOOK = pd.DataFrame({"use": ["taxi", "private", "farm"], "years": [1, 0.5, 2], "paid": [9, 2, 4]})
PLAIN = jc.read_tariff(
    {"use": {"taxi": 2, "private": 1, "farm": 0.5}}, base_rate=100, exposure="years"
)
CHARGED = PLAIN.edit({"fee": 10, "minimum": 90})
PREMIUMS = [210, 55, 180]


def test_the_fee_comes_before_the_minimum_and_both_before_the_exposure(tmp_path):
    CHARGED.save(tmp_path / "t")
    loaded = jc.load(tmp_path / "t")
    assert (loaded.fee, loaded.minimum, PLAIN.fee, PLAIN.minimum) == (10, 90, 0, 0)
    assert_allclose(loaded.predict(BOOK), PREMIUMS)
    assert_allclose(loaded.explain(BOOK)["fee and minimum"], [1.05, 1.1, 1.8])
    assert_allclose(loaded.explain(BOOK).prod(axis=1), PREMIUMS)
    assert_allclose(jc.compare(CHARGED, PLAIN, BOOK).change, [0.05, 0.1, 0.8])


@pytest.mark.parametrize("total", [316, 400, 445, 2000])
def test_rebalancing_moves_the_base_rate_alone(total):
    new = CHARGED.rebalance(BOOK, total)
    assert new.predict(BOOK).sum() == pytest.approx(total, rel=1e-13)
    assert (new.fee, new.minimum) == (10, 90)


def test_a_total_below_the_minimum_premiums_is_refused():
    with pytest.raises(jc.JaxcredError, match="alone collect 315"):
        CHARGED.rebalance(BOOK, 300)


def test_a_complement_is_the_product_alone():
    fit = jc.glm("paid ~ 1", BOOK, "poisson", exposure="years", complement=CHARGED)
    assert_allclose(fit.predict(), PLAIN.predict(BOOK) * 15 / 350, 1e-6)
