"""A table function gives its usual result under any of a user's JAX settings."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.runtime.host import Runner
from jaxcred.solvers.settings import table_settings

BOOK = jc.datasets.motor(300, 5)
SETTINGS = {
    "disable_jit": True,
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
    "debug_nans": True,
    "transfer_guard": "disallow",
}


def draws():
    return jc.glm("claims ~ age", BOOK, "poisson", exposure="exposure").simulate(2, seed=3)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_changes_neither_a_fit_nor_its_draws(name):
    with getattr(jax, name)(SETTINGS[name]):
        found = draws()
    pd.testing.assert_frame_equal(found, draws())


def test_worker_threads_have_the_tables_settings():
    both_running = threading.Barrier(2, timeout=60)

    def settings(_):
        both_running.wait()
        return jax.config.jax_enable_x64, jax.config.jax_numpy_rank_promotion

    before = jax.config.jax_numpy_rank_promotion
    jax.config.update("jax_numpy_rank_promotion", "raise")  # for every thread
    try:
        with table_settings():
            assert Runner(2).map(settings, range(2)) == [(True, "allow")] * 2
    finally:
        jax.config.update("jax_numpy_rank_promotion", before)


@pytest.mark.slow
def test_a_jax_model_draws_counts_from_a_key_of_another_generator():
    fit = jc.glm("claims ~ age", BOOK, "poisson")
    with jax.enable_x64(True):
        model = fit.as_jax()
        keys = (jax.random.key(seed, impl="rbg") for seed in (0, 1))
        one, other = (np.asarray(model.simulate(key, model.params)) for key in keys)
    assert (one != other).any()
    assert abs(np.sum(one) - BOOK.claims.sum()) < 4 * BOOK.claims.sum() ** 0.5


# The second device stands for a GPU that is JAX's default.
ON_TWO_DEVICES = """
import jax, numpy as np, jaxcred as jc
from jax._src import compiler
from jaxcred.models import distributed

used, compile = set(), compiler.compile_or_get_cached
def spy(backend, computation, devices, *more, **named):
    used.update(device.id for device in devices.flat)
    return compile(backend, computation, devices, *more, **named)
compiler.compile_or_get_cached = spy

book = jc.datasets.motor(300, 5)
jax.config.update("jax_default_device", jax.devices()[1])
fit = jc.glm("claims ~ age", book, "poisson")
fit.simulate(2)
fit.delta_method(lambda point: point.params["age"] ** 2)
jc.buhlmann_straub(book, ratio="claims", group="region").premiums()
assert used == {0}, used

jax.config.update("jax_default_device", None)
jax.set_mesh(mesh := jax.make_mesh((2,), ("x",)))
assert jc.glmm("claims ~ age + (1 | region)", book, "poisson").simulate(2).notna().all(axis=None)
beta = distributed.fit_glm("poisson", np.ones((8, 1)), np.arange(8.0), mesh=mesh).beta
np.testing.assert_allclose(np.exp(beta), 3.5, rtol=1e-4)
assert jax.sharding.get_mesh() == mesh
"""


@pytest.mark.slow
def test_tables_keep_off_the_default_device_and_out_of_a_mesh():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXCRED_CACHE": ""}
    command = [sys.executable, "-c", ON_TWO_DEVICES]
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
