"""The tiled factor and its derivative rules, against autodiff through dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.engine.cholesky.elimination import analyse
from jaxcred.engine.cholesky.tiled import TiledFactor
from jaxcred.engine.cholesky.tiling import with_tiling
from jaxcred.engine.fields import conditionals
from jaxcred.terms.neighbours import nearest_earlier

SIZE = 600
RIGHT = np.random.default_rng(2).normal(size=(2, SIZE))


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def matrix(neighbours):
    """Without `neighbours` it is a chain, beside some unknowns that touch nothing."""
    points = np.random.default_rng(0).uniform(size=(SIZE, 2))
    links = np.arange(SIZE - 20) + np.array([[0], [1]])
    if neighbours:
        links = conditionals(nearest_earlier(points, neighbours), points).links
    entries = np.hstack([np.tile(np.arange(SIZE), (2, 1)), links])
    between = np.random.default_rng(1).uniform(-1, 1, links.shape[1])
    values = np.append(np.bincount(links.ravel(), minlength=SIZE) + 0.1, between)
    return with_tiling(analyse(SIZE, entries)), values


def tiled(plan, values):
    factor = TiledFactor(plan, values)
    return factor.logdet, factor.solve(RIGHT), factor.selected_inverse


def dense(plan, values):
    one, other = plan.entries
    whole = jnp.zeros((SIZE, SIZE)).at[one, other].set(values).at[other, one].set(values)
    inverse = jnp.linalg.inv(whole)
    return jnp.linalg.slogdet(whole)[1], RIGHT @ inverse, inverse[one, other]


@pytest.mark.parametrize(
    "neighbours", [3, *(pytest.param(count, marks=pytest.mark.slow) for count in (0, 8))]
)
def test_it_equals_dense_algebra(neighbours):
    (plan, values), results = matrix(neighbours), jax.jit(tiled)
    for found, expected in zip(results(plan, values), jax.jit(dense)(plan, values), strict=True):
        assert_allclose(found, expected, atol=1e-12)
    for pivot in (plan.slot.argmin(), plan.slot.argmax()):
        assert np.isnan(results(plan, np.where(np.arange(len(values)) == pivot, -1, values))[0])


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_through_a_scan(outer):
    plan, values = matrix(8)
    moves = np.random.default_rng(3).normal(0, 0.1, (2, len(values)))

    def curvature(algebra):
        def step(total, scale):
            results = algebra(plan, values + jnp.sin(scale * total[1]) @ moves)
            return (total[0] + sum(jnp.sin(each).sum() for each in results), total[1]), None

        def loss(point):
            return jax.lax.scan(step, (0.0, point), jnp.array([1.0, 2.0]))[0][0]

        return jax.jit(outer(jax.grad(loss)))(jnp.array([0.3, -0.2]))

    assert_allclose(curvature(tiled), curvature(dense), rtol=1e-9)


@pytest.mark.slow
def test_a_refit_through_the_tiles_is_the_tables_fit():
    period, level = np.divmod(np.arange(1200), 4)
    claims = np.random.default_rng(0).poisson(np.exp(1 + np.sin(period / 9 + level)))
    fit = jc.glmm("y ~ ar1(t | g)", {"t": period, "g": level, "y": claims}, "poisson")
    model = fit.as_jax()
    assert model._arrays.traced.problem.plan.sparse.tiling is not None

    def results(model):
        refit = model.fit()
        return refit.beta, refit.cov, model.predict(refit.params)

    expected = fit.params, fit.cov_params(), fit.predict()
    for found, table in zip(jax.jit(results)(model), expected, strict=True):
        assert_allclose(found, table, rtol=1e-4)
    lowered = jax.export.export(jax.jit(lambda: results(model)), platforms=["cuda"])()
    assert "lapack" not in lowered.mlir_module()
