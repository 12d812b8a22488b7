"""A user's code is never mistaken for its older self, and is not compiled again while it stays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred import models
from jaxcred.likelihoods import own_code

AMOUNTS = {"y": np.random.default_rng(0).gamma(2, 50, 40), "band": np.zeros(40)}
MEAN = AMOUNTS["y"].mean()
FACTORS = 1.0, 1.02, 1.0


@pytest.fixture(scope="module", autouse=True)
def _forget_these_owners():
    yield
    own_code._known.clear()


def test_a_jitted_helper_that_is_defined_anew():
    def density(y, mean, weight, band):
        return -weight * (y / (mean * loading(band)) + jnp.log(mean))

    for factor in FACTORS:
        table = np.full(2, factor)
        loading = jax.jit(lambda band, table=table: jnp.asarray(table)[band.astype(int)])
        fit = jc.glm("y ~ 1", AMOUNTS, jc.Family(density, columns=("band",)))
        assert_allclose(np.exp(fit.params), MEAN / factor, 1e-6)


def test_a_jitted_helper_whose_table_changes():
    table = np.ones(2)
    loading = jax.jit(lambda: float(table[0]))
    for table[0] in FACTORS[:2]:
        family = jc.Family(lambda y, mean, weight: -y / (mean * loading()) - jnp.log(mean))
        assert_allclose(np.exp(jc.glm("y ~ 1", AMOUNTS, family).params), MEAN / table[0], 1e-6)


def test_callable_named_tuples_that_are_equal_but_differ():
    def family(factor):
        class Density(NamedTuple):
            shape: float

            def __call__(self, y, mean, weight):
                return -weight * (factor * y / mean + jnp.log(mean))

        return jc.Family(Density(1.0))

    for factor in FACTORS:
        assert_allclose(
            np.exp(jc.glm("y ~ 1", AMOUNTS, family(factor)).params), factor * MEAN, 1e-6
        )


@pytest.mark.slow
def test_a_variance_function_that_changes_between_validations():
    family, y = jc.Family.from_variance(lambda mean: mean**power), AMOUNTS["y"]
    for power in (1.2, 1.8):
        one, two = 1 - power, 2 - power
        deviance = 2 * np.mean(y**two / (one * two) - y * MEAN**one / one + MEAN**two / two)
        assert_allclose(
            jc.validate(jc.glm("y ~ 1", AMOUNTS, family), AMOUNTS).deviance, deviance, 1e-4
        )


def exponential(y, mean, weight):
    return -weight * (y / mean + jnp.log(mean))


def test_a_sampler_that_changes_after_the_fit():
    family = jc.Family(exponential, sample=lambda key, mean, weight: factor * mean)
    factor = 1.0
    fit = jc.glm("y ~ 1", AMOUNTS, family)
    for factor in FACTORS:
        assert_allclose(fit.simulate(), factor * MEAN, 1e-6)


@pytest.mark.slow
def test_on_arrays():
    family = jc.Family(lambda y, mean, weight: exponential(factor * y, mean, weight))
    for factor in FACTORS[:2]:
        beta = models.fit_glm(family, np.ones((40, 1)), AMOUNTS["y"]).beta
        assert_allclose(np.exp(beta), factor * MEAN, 1e-3)


@pytest.mark.slow
def test_an_h_likelihood_with_a_jitted_helper():
    def h(params, effect, y):
        return stats.norm.logpdf(y, shifted(effect[0])) + stats.norm.logpdf(effect[0])

    for shift in (0.0, 1.0):
        table = np.full(20, shift, "float32")
        shifted = jax.jit(lambda v, table=table: v + jnp.mean(table))
        value = models.marginal_likelihood(h, {}, np.zeros((1, 1)), np.array([0.5]))
        assert_allclose(value, stats.norm.logpdf(0.5, shift, 2**0.5), 1e-4)


def owners(setting):
    """Each reads `setting[0]` in another place."""

    @jax.custom_jvp
    def bent(x):
        return x

    bent.defjvp(lambda x, dx: (x[0], setting[0] * dx[0]))

    def in_a_loop(y, mean, weight):
        table = np.array([setting[0], 1.0])
        return jax.lax.scan(lambda x, i: (x * jnp.asarray(table)[i], None), y, np.arange(2))[0]

    def swapped(y, mean, weight):
        return y - mean if setting[0] == 1 else mean - y

    def draw(key, variance, shape):
        return setting[0] * jax.random.t(key, 4.0, shape)

    def planar(a, b):
        east, north = a - b
        return jnp.exp(-setting[0] * jnp.hypot(east, north))

    def step(x, _):
        return setting[0] * x, None

    return {
        "jitted": jc.Family(jax.jit(lambda y, mean, weight: setting[0] * jnp.log1p(y * mean))),
        "loop's body": jc.Family(lambda y, mean, weight: jax.lax.scan(step, y, length=2)[0]),
        "derivative": jc.Family(lambda y, mean, weight: y * bent(mean)),
        "loop": jc.Family(in_a_loop),
        "order": jc.Family(swapped),
        "link": jc.family("poisson", jc.Link(jnp.log, lambda eta: jnp.exp(eta) + setting[0])),
        "expectation": jc.Family(exponential, expectation=lambda mean: setting[0] * mean),
        "zeros": jc.hurdle(
            jc.Family(lambda y, m, w: exponential(y, setting[0] * m, w), support=(0, np.inf, False))
        ),
        "law": jc.Law(lambda v, variance: stats.t.logpdf(v, 3 + setting[0], scale=variance)),
        "law's sampler": jc.Law(lambda v, variance: stats.norm.logpdf(v), sample=draw),
        "correlation": jc.Correlation(planar),
    }


@pytest.mark.parametrize("name", owners([1.0]))
def test_an_identity_moves_with_the_code_and_only_then(name, monkeypatch):
    forgotten, setting = [], [1.0]
    monkeypatch.setattr(own_code, "_forget", lambda: forgotten.append(1))
    owner = owners(setting)[name]
    first = own_code.identity(owner)
    assert own_code.identity(owner) == first and not forgotten
    setting[0] = 2.0
    assert own_code.identity(owner) != first and forgotten


def test_code_that_no_trace_shows_is_always_new():
    family = jc.Family(lambda y, mean, weight: jax.pure_callback(np.log, y, y) * mean)
    assert own_code.identity(family) != own_code.identity(family)
