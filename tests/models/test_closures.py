"""Derivatives by values that a user's code closes over, and second derivatives inside a scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred import models
from jaxcred.solvers import linalg
from jaxcred.solvers.dense import DenseFactor
from jaxcred.solvers.roots import falling_root

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
GROUP, X = np.arange(60) % 10, np.column_stack([np.ones(60), rng.uniform(size=60)])
Y = rng.poisson(np.exp(1 + X[:, 1] + rng.normal(0, 0.6, 10)[GROUP])) + 1.0


def power_family(p):
    return jc.Family(
        lambda y, mean, weight: weight * (y * mean ** (1 - p) / (1 - p) - mean ** (2 - p) / (2 - p))
    )


def power_link(p):
    return jc.Link(lambda mean: mean ** (1 / p), lambda eta: eta**p)


def student(p):
    return jc.Law(lambda effect, variance: stats.t.logpdf(effect, 3 * p, scale=variance**0.5))


def glm(family):
    fit = models.fit_glm(family, X, Y)
    return fit.beta[1] + fit.cov[1, 1]


def premium(family="poisson", **options):
    fit = models.fit_mixed(family, X, Y, GROUP, 10, **options)
    return fit.variance + models.posterior_means(family, fit, X, Y, GROUP, **options)[0]


def cglm(family):
    return models.fit_cglm(family, X.reshape(4, 15, 2), Y.reshape(4, 15)).individual[0, 1]


def multivariate(p):
    def cumulant(theta):
        return jnp.exp(p * theta).sum()

    fit = models.fit_multivariate_cglm(cumulant, X.reshape(4, 15, 2), Y.reshape(4, 15, 1))
    return fit.individual[0, 1]


CASES = {
    "density": lambda p: glm(power_family(p)),
    "held": lambda p: glm(jc.family("negative_binomial", shape=p)),
    "link": lambda p: glm(jc.family("poisson", link=power_link(p))),
    "variance": lambda p: glm(jc.Family.from_variance(lambda mean: mean**p)),
    "cumulant": lambda p: glm(jc.Family.from_cumulant(lambda t: jnp.exp(t) + p * jnp.exp(t / 2))),
    "law": lambda p: premium(random=student(p)),
    "mixed": lambda p: premium(power_family(p)),
    "cglm": lambda p: cglm(power_family(p)),
    "multivariate": multivariate,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow if i else ()) for i, n in enumerate(CASES)]
)
def test_a_value_that_is_closed_over_is_an_input(name):
    """It is jitted first, so its derivative is traced after the closure's value is gone."""
    function = jax.jit(CASES[name])
    values, slopes = jax.vmap(jax.value_and_grad(function))(1.5 + 1e-3 * jnp.array([0, 1, -1]))
    assert abs(slopes[0]) > 1e-4
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-3, rtol=1e-4)


def marginal(y):
    """Normal with the variance 2."""

    def h(mean, effect, y):
        return stats.norm.logpdf(y, mean + effect[0]) + stats.norm.logpdf(effect[0])

    return models.marginal_likelihood(h, 0.0, jnp.zeros((1, 1)), y[None])


@pytest.mark.parametrize(
    ("function", "second"),
    [
        (lambda x: models.fit_glm("poisson", jnp.ones((1, 1)), x[None]).beta[0], -1 / 4),
        (lambda x: linalg.logdet(x * jnp.eye(3)), -3 / 4),
        (lambda x: linalg.general_inverse(x * jnp.eye(2))[0, 0], 1 / 4),
        (lambda x: DenseFactor.of(x * jnp.eye(2)).solve(jnp.ones(2), False)[0], 1 / 4),
        (lambda x: falling_root(lambda root: x - jnp.exp(root), jnp.zeros(()), 1.0), -1 / 4),
        (marginal, -1 / 2),
    ],
)
def test_a_second_derivative_inside_a_scan(function, second):
    def total(xs):
        return jax.lax.map(function, xs).sum()

    assert_allclose(jax.jit(jax.hessian(total))(jnp.array([2.0])), [[second]])


def test_the_h_likelihood_takes_a_laws_own_parameter():
    def density(effect, variance, df):
        return stats.t.logpdf(effect, df, scale=variance**0.5)

    v, y, law = jnp.array([0.5, -1]), jnp.array([1.0, 2]), jc.Law(density, extra={"df": 5.0})
    given = ("poisson", jnp.zeros(1), v, 0.3, X[:2, :1], y, jnp.arange(2))
    expected = stats.poisson.logpmf(y, jnp.exp(v)) + density(v, 0.3, 3.0)
    assert_allclose(models.h_likelihood(*given, random=law, extra={"df": 3.0}), expected.sum())
    with pytest.raises(ValueError, match="has no 'dof'"):
        models.h_likelihood(*given, random=law, extra={"dof": 3.0})
