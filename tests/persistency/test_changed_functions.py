"""A user's function is read again in each call, since what it looks up may have changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcred import bayes, persistency
from jaxcred.bayes.user_function import UserFunction

pytestmark = pytest.mark.slow  # a change makes JAX forget its programs
RISK, KEEP = bayes.PoissonGamma(3.0, 2.0), persistency.Exponential(1.1, 0.5, 0.4)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_an_unchanged_function_keeps_its_program():
    table = {"load": 1.0}

    def loaded(x):
        return table["load"] * x

    first = UserFunction(loaded, [0.5])
    assert first == first.current() == UserFunction(loaded, [0.5])
    table["load"] = 2.0
    assert first != first.current()


def test_a_yearly_rule():
    table = {}

    def rule(params, year, observed):
        return params[year] + table["slope"] * observed

    for table["slope"] in (0.2, 0.6):
        found = persistency.project(RISK, KEEP, np.ones(2), 2, 2, rule=rule, paths=512)
    linear = persistency.project(RISK, KEEP, {"intercept": 1.0, "slope": 0.6}, 2, 2, paths=512)
    np.testing.assert_allclose(found.gain, linear.gain)


def test_a_prior_a_persistency_and_a_market_that_are_made_once():
    table = {"rate": 1.0}
    model = bayes.Model("poisson", lambda mean: 2 * jnp.log(mean) - table["rate"] * mean)
    custom = persistency.Custom(lambda gap: jnp.exp(-table["rate"] * gap))
    market = persistency.Exponential(1.0, 1.0, market=lambda observed: table["rate"] + 0 * observed)
    for table["rate"] in (1.0, 2.0):
        mean = model.posterior(1.0, 4.0).mean
        price = persistency.premium(3.0, custom, 3.0, 1.0)
        kept = persistency.evaluate(RISK, market, 2.0, 0.0, 1.0).business
    np.testing.assert_allclose([mean, price, kept], [7 / 6, 3.5, 1.0], rtol=1e-6)
