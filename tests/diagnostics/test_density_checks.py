import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import stats

import jaxcred as jc
from jaxcred.engine.densities import OUTCOMES, draw_effects, draw_responses


def poisson(y, mean, weight):
    return y * jnp.log(mean) - mean - jax.lax.lgamma(y + 1)


def exponential(y, mean, weight):
    return -y / mean - jnp.log(mean)


def hurdle(y, mean, weight):
    return jnp.log(0.5) + jnp.where(y > 0, exponential(y, 2 * mean, weight), 0)


@pytest.mark.parametrize(
    ("family", "weight", "outcomes", "variance"),
    [
        (jc.family("binomial"), 7, "proportions", lambda mean: mean * (1 - mean) / 7),
        (jc.Family(exponential), 1, "positive numbers", lambda mean: mean**2),
        (jc.Family(hurdle), 1, "positive numbers and 0", lambda mean: 3 * mean**2),
    ],
)
def test_a_right_density_passes(family, weight, outcomes, variance):
    named = {"outcomes": outcomes} if family.name == "hurdle" else {}
    report = jc.check_family(family, weight=weight, **named)
    assert report, report
    assert report.outcomes == outcomes
    np.testing.assert_allclose(report.table.variance, variance(report.table.index), rtol=1e-6)


def hidden_nan(y, mean, weight):
    return poisson(y, mean, weight) + jnp.where(y > 0, 0 * jnp.sqrt(y * mean), 0)


@pytest.mark.parametrize(
    ("family", "problem"),
    [
        (jc.Family(lambda y, mean, w: poisson(y, mean, w) + 0.01), "does not total one"),
        (jc.Family(lambda y, mean, w: poisson(y, 0.9 * mean, w)), "mean is not the stated one"),
        (jc.Family(hidden_nan), "derivative is NaN"),
        (jc.Family(poisson, variance=lambda mean, w: mean**2), "`variance` is not"),
        (jc.Family(poisson, sample=lambda key, mean, w: mean), "`sample` does not"),
        (jc.Family(poisson, jc.Link(jnp.log, jnp.exp2)), "inverse does not undo"),
    ],
)
def test_each_fault_is_found_alone(family, problem):
    report = jc.check_family(family, outcomes="counts")
    assert not report
    assert [problem in text for text in report.problems] == [True]


def test_a_density_of_the_wrong_shape_is_an_error():
    with pytest.raises(jc.JaxcredError, match="pair family returned shape"):
        jc.check_family(jc.Family(lambda y, mean, w: jnp.array([y, mean]), name="pair"))


def test_laws():
    gamma = jc.check_law("gamma")
    assert gamma, gamma
    np.testing.assert_allclose(gamma.table["E[exp(v)]"], 1, rtol=1e-6)
    heavy = jc.check_law(lambda v, variance: densities.t.logpdf(v, 5, 0, variance**0.5) + 0.1)
    assert heavy.problems == ["The density does not total one, at variance 0.001, 0.1, 0.5."]
    assert "does not exist" in heavy.notes[0]
    np.testing.assert_allclose(heavy.table.variance, heavy.table.index * 5 / 3, rtol=1e-6)


def test_draws_from_a_bare_density_follow_it(x64):
    key, ones = jax.random.key(0), jnp.ones(3000)
    draw = jax.jit(draw_responses, static_argnums=(0, 1))
    counts = draw(jc.Family(poisson), OUTCOMES[0], key, 70 * ones, ones, {})
    np.testing.assert_array_equal(counts, stats.poisson.ppf(jax.random.uniform(key, 3000), 70))
    amounts = draw(jc.Family(exponential), OUTCOMES[3], key, 500 * ones, ones, {})
    np.testing.assert_allclose([amounts.mean(), amounts.std()], 500, rtol=0.06)
    law = jc.Law(lambda v, variance: densities.logistic.logpdf(v, 0, variance**0.5))
    effects = jax.jit(draw_effects, static_argnums=3)(law, key, 0.25 * ones[0], (20_000,))
    assert effects.std() == pytest.approx(stats.logistic.std(0, 0.5), rel=0.02)
