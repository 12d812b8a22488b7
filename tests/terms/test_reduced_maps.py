"""What the centres of `spatial(k=)` leave out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

rng = np.random.default_rng(3)
PLACES = pd.DataFrame(rng.uniform(0, 10, (300, 2)), columns=["east", "north"])
GAPS = np.linalg.norm(PLACES.to_numpy()[:, None] - PLACES.to_numpy(), axis=2)
TRUTH = np.exp(np.linalg.cholesky(0.3 * np.exp(-GAPS / 1.5)) @ rng.normal(size=300))
BOOK = PLACES.iloc[np.arange(1000) % 250].rename_axis("place").reset_index()
BOOK = BOOK.assign(y=rng.poisson(5 * TRUTH[BOOK.place]), years=5.0)
FAR = pd.DataFrame({"east": [300.0], "north": 0.0, "years": 1.0})
pytestmark = pytest.mark.filterwarnings("ignore:.*outside:jaxcred.JaxcredWarning")


@pytest.fixture(scope="module")
def fit():
    return jc.glmm("y ~ spatial(east, north, k=40)", BOOK, "poisson", exposure="years")


def held(table, truth):
    return np.mean((table.lower.to_numpy() < truth) & (truth < table.upper.to_numpy()))


def test_intervals_hold_the_detail_between_the_centres(fit):
    assert 0.9 < held(fit.get_prediction(PLACES.assign(years=1.0)), TRUTH) < 0.985
    order = np.argsort(PLACES.east[:250])
    assert 0.9 < held(fit.premiums(alpha=0.05), TRUTH[order]) < 0.985


def test_an_intercept_for_each_place_is_not_counted_twice():
    fit = jc.glmm("y ~ spatial(east, north, k=40) + (1 | place)", BOOK, "poisson", exposure="years")
    assert 0.9 < held(fit.premiums("place", alpha=0.05), TRUTH[:250]) < 0.985


def test_a_far_place_gets_the_collectives_rate_and_the_book_stays_in_balance(fit, tmp_path):
    assert_allclose(fit.predict(FAR), fit.premiums().prior.mean(), rtol=0.005)
    assert_allclose(fit.predict().sum(), BOOK.y.sum(), rtol=0.003)
    assert_allclose(fit.predict(BOOK), fit.predict())
    jc.tariff(fit).save(tmp_path / "tariff")
    assert_allclose(jc.load(tmp_path / "tariff").predict(FAR), fit.predict(FAR), rtol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_draws_the_detail_too(fit):
    order = np.argsort(PLACES.east[:250])
    assert held(fit.bootstrap(60).premiums(), TRUTH[order]) > 0.88
