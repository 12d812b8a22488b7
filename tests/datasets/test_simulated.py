import numpy as np
import pandas as pd

import jaxcred as jc


def test_the_portfolio_is_seeded_and_says_that_it_is_simulated():
    book = jc.datasets.motor()
    pd.testing.assert_frame_equal(book, jc.datasets.motor())
    assert not book.equals(jc.datasets.motor(seed=1))
    assert book.attrs["source"] == "simulated"
    assert book["region"].nunique() == 60
    assert ((book["amount"] > 0) == (book["claims"] > 0)).all()


def test_its_claims_have_the_stated_mean_and_spread():
    book = jc.datasets.motor(200_000, 400)
    usage = book["usage"].map({"business": 1.35, "commute": 1.0, "private": 0.8})
    area = book["area"].map({"rural": 0.85, "suburban": 1.0, "urban": 1.3})
    trend = np.exp(-0.012 * (book["age"] - 45) + 0.004 * (book["power"] - 80))
    book["expected"] = 0.15 * book["exposure"] * usage * area * trend
    totals = book.groupby("region")[["claims", "expected"]].sum()
    ratio = totals["claims"] / totals["expected"]
    assert abs(ratio.mean() - 1) < 0.07
    assert abs(ratio.var() - (1 / totals["expected"]).mean() - 0.12) < 0.04
