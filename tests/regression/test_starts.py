import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxcred as jc


def cauchy(y, mean, weight):
    return weight * jstats.cauchy.logpdf(y, mean, 0.3)


def two_classes(effect, variance):
    good, bad = (jstats.norm.logpdf(effect / variance**0.5, at, 0.3) for at in (-0.5, 1.5))
    return jnp.logaddexp(jnp.log(0.75) + good, jnp.log(0.25) + bad) - jnp.log(variance) / 2


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    fleet, x = np.repeat(np.arange(200), 6), rng.normal(3, 1, 1200)
    effects = 0.6 * rng.normal(np.where(rng.random(200) < 0.75, -0.5, 1.5), 0.3)
    claims = rng.poisson(np.exp(0.2 * x + effects[fleet]))
    return pd.DataFrame({"fleet": fleet, "x": x, "claims": claims})


def test_the_start_decides_which_maximum_is_reached():
    table, family = {"y": [-5.1, -5, -4.9, 4.9, 5, 5.1]}, jc.Family(cauchy, "identity")
    for side in (-5, 5):
        fit = jc.glm("y ~ 1", table, family, start={"Intercept": 0.9 * side})
        assert abs(fit.params["Intercept"] - side) < 0.05


def test_a_mixed_fit_reaches_one_maximum_from_names_or_an_earlier_fit(book):
    given = "claims ~ x + (1 | fleet)", book, "negative_binomial"
    usual = jc.glmm(*given)
    for start in ({"x": 0.5, "fleet": 2.0, "shape": 3.0}, usual, jc.glm("claims ~ 1", *given[1:])):
        fit = jc.glmm(*given, start=start)
        assert_allclose([*fit.params, fit.llf], [*usual.params, usual.llf], rtol=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"flet": 1.0}, "'flet', which this fit does not estimate"),
        ({"shape": -1.0}, "strictly between"),
        ({"x": np.nan}, "strictly between"),
        ({"fleet": 0.0}, "must be positive"),
        ([0.5, 0.1], "dict by name"),
    ],
)
def test_a_start_that_cannot_be_used_is_named(book, start, message):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.glmm("claims ~ x + (1 | fleet)", book, "negative_binomial", start=start)


@pytest.mark.slow
def test_a_law_with_two_peaks_reaches_the_maximum_of_a_plain_grid_and_warns(book, x64):
    with pytest.warns(jc.JaxcredWarning, match="several peaks"):
        fit = jc.hglm(
            "claims ~ x + (1 | fleet)", book, "poisson", random=two_classes, method="marginal"
        )
    grid = np.linspace(-3, 4, 281)
    log_law = np.asarray(two_classes(grid, 1.0))

    def loss(at):
        means = np.exp(at[0] + at[1] * book.x.values[:, None] + at[2] * grid)
        rows = stats.poisson.logpmf(book.claims.values[:, None], means).reshape(200, 6, -1)
        return -special.logsumexp(rows.sum(axis=1) + log_law, axis=1, b=0.025).sum()

    best = optimize.minimize(loss, [0, 0.2, 0.6])
    assert_allclose(fit.llf, -best.fun, atol=0.01)
    assert_allclose([*fit.params, fit.cov_re["fleet"].iat[0, 0] ** 0.5], best.x, atol=2e-3)
