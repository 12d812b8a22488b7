import numpy as np
import optax
import pytest
from scipy import special

from jaxcred import bayes
from jaxcred import persistency as p

pytestmark = pytest.mark.usefixtures("x64")

RISK = bayes.PoissonGamma(3, 2)
EXPONENTIAL, LOGISTIC = p.Exponential(1.2, 0.5, 0.4), p.Logistic(0.85, 1.0, 0.4)
RATES = {"trend": 0.05, "interest": 0.03}


def test_a_projection_matches_simulated_customers():
    rng = np.random.default_rng(2)
    means = rng.gamma(3, 1 / 2, 500_000)
    claims, stays = rng.poisson(2 * means), np.ones(len(means), bool)
    plan = p.project(RISK, LOGISTIC, {"intercept": 1.0, "slope": 0.6}, 2, 3, **RATES)
    for year in range(3):
        observed, growth = claims / (2 + year), 1.05**year
        price = 1 + 0.6 * observed
        gap = growth * (price - 0.6 * means - 0.4 * observed)
        stays &= rng.random(len(means)) < special.expit(special.logit(0.85) - gap)
        assert plan.business[year] == pytest.approx(stays.mean(), abs=3e-3)
        assert plan.gain[year] == pytest.approx(np.mean(stays * growth * (price - means)), abs=3e-3)
        claims += rng.poisson(means)
    assert plan.present_value == pytest.approx(plan.gain @ 1.03 ** -np.arange(3.0))


def test_a_plan_for_one_year_is_the_best_rule_with_any_optimiser():
    def rule(params, year, observed):
        return params[0] + params[1] * observed

    options = {"rule": rule, "start": np.array([2, 0.3]), "optimiser": optax.adam(0.05)}
    plan = p.best_plan(RISK, EXPONENTIAL, 2, 1, **options)
    assert plan.params == pytest.approx(np.array([2.810811, 0.540541]), abs=3e-3)


def test_the_best_plan_beats_its_neighbours_and_invests_in_retention():
    plan = p.best_plan(RISK, LOGISTIC, 2, 3, **RATES)
    for name in plan.params:
        for step in 0.05 * np.vstack([np.eye(3), -np.eye(3)]):
            other = p.project(
                RISK, LOGISTIC, plan.params | {name: plan.params[name] + step}, 2, 3, **RATES
            )
            assert other.present_value < plan.present_value
    assert plan.business[0] > 0.55  # the best rule for one year keeps 0.457


def test_a_stable_volume():
    plan = p.best_plan(RISK, EXPONENTIAL, 2, 3, stable=0.9)
    assert plan.business == pytest.approx(0.9 ** np.arange(1, 4), abs=1e-3)
    with pytest.raises(ValueError, match="not attainable"):
        p.best_plan(RISK, LOGISTIC, 2, 3, stable=1.0)
    with pytest.raises(ValueError, match="unbounded"):
        p.project(RISK, p.Exponential(1, 2.5), {"intercept": 1.0, "slope": 0.6}, 2, 3)
