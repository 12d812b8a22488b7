"""Prices within bounds, known costs, and derivatives through both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcred import bayes, persistency

pytestmark = pytest.mark.usefixtures("x64")
RISK = bayes.PoissonGamma(3, 2)


def two_peaks(gap):
    """Many fickle customers, and a few who stay up to a gap of 9."""
    return 0.8 * jax.nn.sigmoid(4 - 4 * gap) + 0.2 * jax.nn.sigmoid(18 - 2 * gap)


@pytest.mark.parametrize(
    "keep",
    [
        persistency.Exponential(0.9, 0.8),
        persistency.Linear(0.9, 0.1),
        persistency.Logistic(0.8, 1.5, ceiling=1.2),
        pytest.param(persistency.Logistic(0.8, 1.5, relative=True), marks=pytest.mark.slow),
        persistency.Custom(two_peaks),
    ],
)
def test_a_known_costs_price_is_the_best_of_a_fine_grid(keep):
    low, high = np.array([[0, 0.5, 0, 3.0, 2, 0, 1.5], [0.4, 1.5, 4.0, 6.0, 2, 10, 2.5]])
    prices = persistency.price_book(np.ones(7), keep, bounds=(low, high)).price
    grid = np.linspace(low, high, 20_001)
    best = np.asarray(keep(grid - 1) * (grid - 1)).argmax(axis=0)
    np.testing.assert_allclose(prices, grid[best, np.arange(7)], atol=5e-4)


@pytest.mark.slow
def test_an_uncertain_risks_bounded_price_is_the_best_of_a_fine_grid():
    keep, means = (
        persistency.Custom(two_peaks),
        stats.gamma.ppf((np.arange(999) + 0.5) / 999, 50) / 50,
    )
    high = np.array([1.2, 4.0, 20.0])
    prices = persistency.premium(bayes.PoissonGamma(50, 50), keep, 0, 0, bounds=(0.5, high))
    for price, top in zip(prices, high, strict=True):
        grid = np.linspace(0.5, top, 2001)[:, None]
        value = np.mean(keep(grid - means) * (grid - means), axis=1)
        assert price == pytest.approx(grid[value.argmax(), 0], abs=0.01)


@pytest.mark.parametrize("own", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_derivatives_pass_through_bounds_and_the_target(own):
    cost, current = np.linspace(60, 140, 30), np.linspace(150, 90, 30)

    def prices(x):
        sensitivity, rise, business = x
        keep = persistency.Logistic(0.85, sensitivity, market=110.0)
        if own:
            keep = persistency.Custom(
                lambda gap, s: jax.nn.sigmoid(np.log(0.85 / 0.15) - s * gap),
                params=(sensitivity,),
                market=110.0,
            )
        bounds = 0.9 * current, (1 + rise) * current
        return persistency.price_book(cost, keep, bounds=bounds, min_business=business).price

    x, prices = jnp.array([0.05, 0.15, 0.74]), jax.jit(prices)
    at_bounds = [np.isclose(prices(x), share * current).sum() for share in (0.9, 1.15)]
    assert min(at_bounds) > 0 and sum(at_bounds) < 30
    differences = [(prices(x + step) - prices(x - step)) / 2e-7 for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(jax.jacrev(prices)(x).T, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_the_second_derivative_of_more_risks_than_one_batch():
    observed = np.linspace(0, 3, 300)

    def total(sensitivity):
        keep = persistency.Logistic(0.85, sensitivity, 0.4)
        return jnp.sum(persistency.premium(RISK, keep, observed, 2.0) ** 2)

    difference = (total(1.001) - 2 * total(1.0) + total(0.999)) / 1e-6
    assert jax.grad(jax.grad(total))(1.0) == pytest.approx(float(difference), rel=1e-4)


def test_bounds_out_of_order_are_refused():
    with pytest.raises(ValueError, match="low at most high"):
        persistency.premium(RISK, persistency.Exponential(1, 0.5), 1, 2, bounds=(3, 2))
