"""The sparse factor against dense algebra, on matrices large enough to have rounds and fronts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxcred.engine.cholesky.elimination import Fronts, Round, TooDense, analyse
from jaxcred.engine.cholesky.multifrontal import Multifrontal
from jaxcred.engine.fields import conditionals
from jaxcred.terms.neighbours import coarse_to_fine, nearest_earlier

SIZE = 700
POINTS = np.random.default_rng(0).uniform(size=(SIZE, 2))


def matrix(neighbours):
    links = conditionals(nearest_earlier(POINTS, neighbours), POINTS).links
    entries = np.hstack([np.tile(np.arange(SIZE), (2, 1)), links])
    between = np.random.default_rng(1).uniform(-1, 1, links.shape[1])
    values, dense = np.append(np.bincount(links.ravel()) + 0.1, between), np.zeros((SIZE, SIZE))
    dense[*entries] = dense[*entries[::-1]] = values
    return entries, values, dense


@pytest.mark.parametrize(("neighbours", "kind"), [(2, Round), (3, Fronts), (8, Fronts)])
def test_it_equals_dense_algebra(neighbours, kind):
    entries, values, dense = matrix(neighbours)
    plan, inverse = analyse(SIZE, entries), np.linalg.inv(dense)
    assert sum(isinstance(step, kind) for step in plan.steps) > 1
    factor = Multifrontal(plan, values)
    Multifrontal(plan, 2 * values)  # it shares the workspace, and must spoil nothing
    assert_allclose(factor.logdet, np.linalg.slogdet(dense)[1])
    assert_allclose(factor.selected_inverse, inverse[*entries], atol=1e-13)
    assert_allclose(factor.solve(np.eye(SIZE)), inverse, atol=1e-13)
    draws = factor.sample(np.eye(SIZE))
    assert_allclose(draws.T @ draws, inverse, atol=1e-13)
    loads = sparse.vstack(
        [sparse.random(30, SIZE, share, random_state=0) for share in (0.003, 0.2)]
    )
    assert_allclose(factor.sum_variances(loads), np.diag(loads @ inverse @ loads.T), atol=1e-12)


@pytest.mark.slow
def test_traced_the_determinants_gradient_is_the_inverse():
    entries, values, dense = matrix(3)
    plan, expected = analyse(SIZE, entries), np.linalg.inv(dense)[*entries]

    def logdet(values):
        factor = Multifrontal(plan, values)
        return factor.logdet, factor.selected_inverse

    with jax.enable_x64(True):
        slopes, inverse = jax.jit(jax.grad(logdet, has_aux=True))(jnp.asarray(values))
    assert_allclose(inverse, expected, atol=1e-13)
    assert_allclose(slopes, expected * (1 + (entries[0] != entries[1])), atol=1e-13)


def test_a_factor_over_the_limit_is_refused():
    with pytest.raises(TooDense):
        analyse(SIZE, matrix(8)[0], 10_000)


def test_the_neighbours_are_the_nearest_earlier_places():
    order, neighbours = coarse_to_fine(POINTS), nearest_earlier(POINTS, 5)
    assert sorted(order) == list(range(SIZE))
    for turn, place in enumerate(order):
        gaps = np.linalg.norm(POINTS[order[:turn]] - POINTS[place], axis=1)
        assert set(neighbours[place]) - {-1} == set(order[np.argsort(gaps)[:5]])
