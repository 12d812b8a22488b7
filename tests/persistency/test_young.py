"""The results of Young (1996), with its misprints corrected."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcred import bayes
from jaxcred import persistency as p

pytestmark = pytest.mark.usefixtures("x64")

NORMAL, NORMAL_KEEP = bayes.NormalNormal(1000, 250, 250), p.Exponential(1.5, 0.01, 0.75)
POISSON, POISSON_KEEP = bayes.PoissonGamma(3, 2), p.Exponential(1.2, 0.5, 0.4)
ROOM = 2 + 2 - 0.5 * 0.6  # β + n − λ(1 − c)
# A risk, its persistency, n, 1/λ, the slope, the intercept at UG = 0, and that at B = 1.
CASES = [
    (NORMAL, NORMAL_KEEP, 1, 100, 0.5, 500.3125, 500 + 100 * np.log(1.5) - 0.3125 + 0.703125),
    (
        *(POISSON, POISSON_KEEP, 2, 2, 2 / ROOM, 3 / ROOM),
        2 * np.log(1.2) + 6 * np.log(2 / (ROOM - 2 * np.exp(-0.25 * (2 / ROOM - 0.4)))),
    ),
]
each_case = pytest.mark.parametrize(("risk", "keep", "n", "load", "slope", "even", "level"), CASES)


def close(expected):
    return pytest.approx(expected, rel=1e-10, abs=1e-10)


@each_case
def test_propositions_6_1_and_7_1(risk, keep, n, load, slope, even, level):
    observed = np.array([0.0, 3.0, 1100.0])
    assert p.premium(risk, keep, observed, n, 0.3) == close(load - 0.3 + even + slope * observed)
    assert p.best_rule(risk, keep, n, 0.3)[:2] == close((load - 0.3 + even, slope))


@each_case
@pytest.mark.parametrize("share", [0.0, 0.5, 0.9, 1.5])
def test_propositions_6_2_6_3_7_2_and_7_3(risk, keep, n, load, slope, even, level, share):
    h, free = share * load, even + (1 - share) * load
    assert p.best_rule(risk, keep, n, h, min_gain=0)[:2] == close((max(free, even), slope))
    assert p.best_rule(risk, keep, n, h, min_business=1)[:2] == close((min(free, level), slope))


def test_the_example():
    assert p.best_rule(NORMAL, NORMAL_KEEP, 1).gain == pytest.approx(55.225, abs=5e-4)
    ends = p.volume_value_range(NORMAL, NORMAL_KEEP, 1, min_gain=25, min_business=1.1)
    assert ends == pytest.approx((68.9064, 79.5719), rel=1e-6)
    ends = p.volume_value_range(NORMAL, NORMAL_KEEP, 1, min_gain=0, min_business=1)
    assert ends == pytest.approx((59.3754, 100), rel=1e-6)
    both = p.best_rule(NORMAL, NORMAL_KEEP, 1, 200, min_gain=25, min_business=1.1)
    assert both.gain == close(25)
    assert both.business > 1.1
    rule = p.best_rule(POISSON, POISSON_KEEP, 2)
    assert rule[:4] == pytest.approx((2.810811, 0.540541, 0.850591, 0.425296), abs=1e-6)


@pytest.mark.parametrize(("own_weight", "z"), [(0, 0.5), (1, 0.75)])
def test_taylors_premiums(own_weight, z):
    keep = p.Linear(1, 0.005, own_weight)
    assert p.best_rule(NORMAL, keep, 1)[:2] == close(((1 - z) * 1000 + 100, z))
    assert p.premium(NORMAL, keep, 1020, 1) == close(1000 + 20 * z + 100)


def test_lemmas_6_4_and_7_4_and_their_propositions():
    slopes, at = np.linspace(0, 1, 5), np.array([0.5, 1.0, 4.0])
    book = p.next_book(NORMAL, NORMAL_KEEP, 300, slopes, 1)
    assert book.mean == close(1000 + 2.5 * (1 - slopes))
    assert book.total_variance == close(np.full(5, 500))
    density = p.next_density(NORMAL, NORMAL_KEEP, 300, 0.2, 1, 1000 + at)
    assert density == close(stats.norm.pdf(at, 2, 250**0.5))

    rate = 2 + 1 - 0.3 - np.exp(-0.5 * (slopes - 0.4))
    book = p.next_book(POISSON, POISSON_KEEP, 1, slopes, 1)
    assert book.mean == close(3 / rate)
    assert book.total_variance == close(3 / rate + 3 / rate**2)
    assert book.mean.argmin() == book.total_variance.argmin() == 4
    density = p.next_density(POISSON, POISSON_KEEP, 1, 0.0, 1, at)
    assert density == close(stats.gamma.pdf(at, 3, scale=1 / rate[0]))


def test_the_derivatives_in_lambda():
    def price(sensitivity, risk, own_weight, n):
        return p.premium(risk, p.Exponential(1, sensitivity, own_weight), 2.5, n)

    assert jax.grad(price)(0.01, NORMAL, 0.75, 1) == close(-1e4 + 125 * 0.25)
    assert jax.grad(price)(0.5, POISSON, 0.4, 2) == close(-4 + 0.6 * 8 / ROOM**2)


def test_a_constrained_rule_is_differentiable():
    def gain(business):
        return p.best_rule(NORMAL, NORMAL_KEEP, 1, min_business=business).gain

    # h is the price of business, and B grows as exp(λh).
    assert jax.grad(gain)(1.1) == pytest.approx(-68.9064, rel=1e-6)
    assert jax.hessian(gain)(1.1) == close(-100 / 1.1)


def test_targets_out_of_reach_name_the_attainable_range():
    for solve in (p.best_rule, p.volume_value_range):
        with pytest.raises(ValueError, match=r"cannot both .* at most 0\.80933.* at most 34\.203"):
            solve(NORMAL, NORMAL_KEEP, 1, min_gain=50, min_business=1.1)
    with pytest.raises(ValueError, match=r"at most 55\.225"):
        p.best_rule(NORMAL, NORMAL_KEEP, 1, min_gain=60)
    traced = jax.jit(lambda m: p.best_rule(NORMAL, NORMAL_KEEP, 1, min_gain=m, min_business=1.1))
    assert np.isnan(traced(50.0)).all()


def test_the_frontier_trades_gain_for_business():
    rules = p.frontier(NORMAL, NORMAL_KEEP, 1)
    assert rules.gain == close(np.array(rules.business * (100 - rules.volume_value)))
    assert (np.diff(rules.business) > 0).all()
    assert rules.gain[-1] < 0
