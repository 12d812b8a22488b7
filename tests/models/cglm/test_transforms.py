import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcred.models.cglm import fit_cglm
from jaxcred.models.cglm.clipping import positive_part
from jaxcred.models.cglm.tiles import Tiles
from jaxcred.models.cglm.within import mean_inverse

pytestmark = pytest.mark.usefixtures("x64")


def awkward():
    """With padding, a cluster without claims, one with a single row, and a clipped T."""
    rng = np.random.default_rng(5)
    X = np.stack([np.ones((7, 12)), rng.normal(size=(7, 12))], axis=-1)
    y = rng.negative_binomial(5, 5 / (5 + rng.lognormal(2, 0.8, (7, 1))), (7, 12)).astype(float)
    weights = np.ones((7, 12))
    weights[1, 1:] = weights[2, 9:] = y[0] = 0
    X[2, 9:], y[2, 9:] = np.nan, np.nan
    inputs = (X, y, weights, np.zeros((7, 12)))
    directions = [rng.normal(size=part.shape) for part in inputs]
    directions[1] *= y > 0
    directions[2] *= weights > 0
    return inputs, directions


def outcome(family, X, y, weights, offset):
    fit = fit_cglm(family, X, y, weights=weights, offset=offset)
    return jnp.sin(fit.beta).sum() + fit.mse.sum()


def differences(function, step=1e-5):
    return np.array([(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(4)])


def test_first_and_second_derivatives_agree_with_finite_differences():
    inputs, directions = awkward()

    def moved(by):
        return outcome("poisson", *(x + by[i] * directions[i] for i, x in enumerate(inputs)))

    @jax.jit
    def slopes(by):
        first, value = jax.grad(lambda at: (moved(at),) * 2, has_aux=True)(by)
        return first, (first, value)

    every = jax.jit(jax.jacfwd(slopes, has_aux=True))
    second, (first, _) = every(np.zeros(4))
    np.testing.assert_allclose(first, differences(lambda by: every(by)[1][1]), rtol=1e-6)
    np.testing.assert_allclose(second, differences(lambda by: every(by)[1][0]), rtol=1e-5)


def test_gradients_pass_through_the_shape_and_are_finite_in_padding():
    inputs, directions = awkward()
    both = jax.jit(jax.value_and_grad(lambda parts: outcome("negative_binomial", *parts)))
    gradients = both(inputs)[1]
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    expected = differences(
        lambda by: both(tuple(x + by[i] * directions[i] for i, x in enumerate(inputs)))[0]
    )
    along = [np.sum(g * direction) for g, direction in zip(gradients, directions, strict=True)]
    np.testing.assert_allclose(along, expected, rtol=1e-5)


def test_clipping_has_derivatives_at_repeated_eigenvalues():
    rng = np.random.default_rng(6)
    changes = rng.normal(size=(4, 4, 4))
    changes += changes.mT

    def clipped(by, values):
        return jnp.sin(positive_part(jnp.diag(values) + jnp.tensordot(by, changes, 1))).sum()

    def by_numpy(by):
        roots, vectors = np.linalg.eigh(np.diag(values) + np.tensordot(by, changes, 1))
        return np.sin(vectors * np.maximum(roots, 0) @ vectors.T).sum()

    first, second = jax.jit(jax.grad(clipped)), jax.jit(jax.hessian(clipped))
    values, origin = np.array([2.0, 2.0, -1.0, -1.0]), np.zeros(4)
    np.testing.assert_allclose(first(origin, values), differences(by_numpy), rtol=1e-6)
    expected = differences(lambda by: first(by, values))
    np.testing.assert_allclose(second(origin, values), expected, rtol=1e-6)
    for kink in (origin, np.array([1.0, 0, 0, -1])):
        assert np.isfinite(second(origin, kink)).all()


def test_it_lowers_for_cuda():
    inputs = [part.astype("float32") for part in awkward()[0]]
    function = jax.jit(lambda *parts: outcome("poisson", *parts))
    exported = jax.export.export(function, platforms=["cuda"])(*inputs)
    assert "lapack" not in exported.mlir_module()
    assert exported.out_avals[0].dtype == jnp.float32


SHARDED = """
import jax, numpy as np
from jax import P
from jaxcred.models.cglm import fit_cglm

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X = np.stack([np.ones((8, 20)), rng.normal(size=(8, 20))], axis=-1)
y = rng.negative_binomial(5, 5 / (5 + np.exp((X * rng.normal(1, 0.5, (8, 1, 2))).sum(-1)))) * 1.0
y[:2] = 0  # one device has no usable cluster

def fit(X, y, axis_name=None):
    found = fit_cglm("quasi_poisson", X, y, axis_name=axis_name)
    return (found.beta, found.mse), (found.between, found.scale)

mesh = jax.sharding.Mesh(jax.devices(), "clusters")
split = jax.shard_map(
    lambda X, y: fit(X, y, "clusters"),
    mesh=mesh, in_specs=P("clusters"), out_specs=(P("clusters"), P()),
)
pairs = zip(*map(jax.tree.leaves, (jax.jit(split)(X, y), fit(X, y))))
print(mesh.size, np.max([np.abs(a - b).max() for a, b in pairs]))
"""


@pytest.mark.slow
def test_four_devices_give_the_answer_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr
    devices, gap = run.stdout.split()
    assert devices == "4"
    assert float(gap) < 1e-10


def test_the_mean_of_wide_inverses_has_second_derivatives():
    count, width = 3, 5
    tiles = Tiles(np.zeros((count, 1, width)), None, count)

    def squared(t):
        def information(beta):
            return jnp.broadcast_to(jnp.diag(beta[0]), (count, width, width))

        estimates = jnp.full((count, width), t)
        return mean_inverse(information, tiles, estimates, np.ones(count, bool))[0, 0, 0] ** 2

    assert jax.jit(jax.hessian(squared))(2.0) == pytest.approx(6 / 2**4)  # of 1 / t²
