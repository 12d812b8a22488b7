import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcred.solvers import linalg

pytestmark = pytest.mark.usefixtures("x64")


def definite(*shape):
    roots = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1]))
    return roots @ roots.mT


def test_large_stacks_run_together_without_deadlock():
    """With jnp.linalg.inv in its place, this hangs on two cores."""
    stack, shifts = definite(20, 51, 10), np.arange(6)[:, None, None] * np.eye(10)
    many = jax.jit(lambda a: [jax.vmap(jax.vmap(linalg.inverse))(a + shift) for shift in shifts])
    for _ in range(20):
        found = jax.block_until_ready(many(stack))
    np.testing.assert_allclose(found[5], np.linalg.inv(stack + shifts[5]), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("ours", "plain"),
    [(linalg.cholesky, jnp.linalg.cholesky), (linalg.general_inverse, jnp.linalg.inv)],
)
def test_derivatives_are_jaxs_own(ours, plain):
    base, change = definite(2, 4)

    def bend(function):
        return jax.jit(jax.grad(jax.grad(lambda t: jnp.sin(function(base + t * change)).sum())))

    np.testing.assert_allclose(bend(ours)(0.3), bend(plain)(0.3), rtol=1e-10)


def test_a_product_that_skips_zeros_is_the_plain_one():
    full = np.random.default_rng(0).normal(size=(160, 160))
    kinds = [full, np.tril(full), np.triu(full), np.diag(full[0]), full[:, :155] @ full[:155]]
    for left, right in itertools.product([*kinds, *(m.T for m in kinds)], repeat=2):
        np.testing.assert_allclose(linalg.product(left, right), left @ right, atol=1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
def test_only_negative_eigenvalues_are_reflected(xp):
    sizes = np.outer([1e-3, 1e4], [1e-3, 1e4])
    saddle, bowl = (xp.array(sizes * m) for m in ([[1, 3], [3, 1]], [[3, 1], [1, 3]]))
    np.testing.assert_allclose(linalg.semidefinite(saddle), bowl)
    np.testing.assert_array_equal(linalg.semidefinite(bowl), bowl)


def test_a_recolouring_takes_one_covariance_to_the_other():
    before, after = definite(2, 4)
    carry = linalg.recolouring(before, after)
    np.testing.assert_allclose(carry @ before @ carry.T, after)
