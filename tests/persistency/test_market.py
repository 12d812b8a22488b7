"""The market's price as a function of the experience, and the book's long-term structure."""

import numpy as np
import pytest

from jaxcred import bayes, persistency

pytestmark = pytest.mark.usefixtures("x64")
RISK = bayes.PoissonGamma(3, 2)


def credible(observed, weight):
    return 1.1 * (3 + weight * observed) / (2 + weight)


def test_a_risks_premium_faces_the_markets_quote():
    observed = np.array([0.0, 1.0, 4.0])
    rule, quotes = (
        persistency.premium(RISK, persistency.Linear(0.9, 0.3, market=market), observed, 2.0)
        for market in (credible, credible(observed, 2.0))
    )
    np.testing.assert_allclose(rule, quotes, rtol=1e-12)


@pytest.mark.slow
def test_the_best_rule_against_a_linear_market_has_its_closed_form():
    # To face the price m + c·x̄ is to have an own weight of 1 in units of c, with a higher base.
    risk, keep = bayes.NormalNormal(1000, 250, 250), persistency.Exponential
    rule = persistency.best_rule(risk, keep(1.5, 0.01, market=lambda x: 320 + 0.7 * x), 1)
    assert (rule.intercept, rule.slope) == pytest.approx((600, 0.5), rel=1e-6)
    # Given x̄, the margin is 100 and the gap 280 − 0.2·x̄, which is N(80, 20).
    assert rule.gain == pytest.approx(150 * np.exp(-0.8 + 0.001), rel=1e-6)


@pytest.mark.slow
def test_a_plan_against_a_credibility_market_follows_its_growing_z():
    keep = persistency.Exponential(0.9, 1.0, market=credible)
    plan = persistency.best_plan(RISK, keep, 2, 2)
    # Who stays depends on x̄ alone, so the last price is the posterior mean plus 1 / λ.
    last = plan.params["intercept"][1], plan.params["slope"][1]
    assert last == pytest.approx((3 / 5 + 1, 3 / 5), abs=0.01)
    rng = np.random.default_rng(0)
    means = rng.gamma(3, 1 / 2, 400_000)
    first = rng.poisson(2 * means)
    kept = 1.0
    for year, observed in enumerate([first / 2, (first + rng.poisson(means)) / 3]):
        price = plan.params["intercept"][year] + plan.params["slope"][year] * observed
        kept *= keep(price - credible(observed, 2 + year))
        assert plan.business[year] == pytest.approx(float(kept.mean()), rel=5e-3)


@pytest.mark.slow
def test_a_plan_trades_gain_for_the_books_structure():
    keep = persistency.Logistic(0.85, 1.0, 0.4)
    plans = [
        persistency.best_plan(RISK, keep, 2, 2, structure=structure, paths=2**12)
        for structure in (None, lambda book: -2 * book.mean)
    ]
    plain, better = (
        persistency.project_book(RISK, keep, p.params, 2, 2, paths=2**12) for p in plans
    )
    lost = plans[0].present_value - plans[1].present_value
    assert 0 < lost < 2 * (plain.mean[-1] - better.mean[-1])
    rule = (plans[0].params[name][0] for name in ("intercept", "slope"))
    exact = persistency.next_book(RISK, keep, *rule, 2)
    np.testing.assert_allclose([moment[0] for moment in plain], exact, rtol=0.02)
