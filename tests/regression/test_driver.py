"""`solver=` and `device=` on tables, and jaxopt's part in a default fit."""

import functools
import os
import subprocess
import sys

import optax
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.solvers import base

jaxopt = sys.modules["jaxopt"]  # the library has imported it, without its warning
BOOK = jc.datasets.motor(400, 10)
OPTIONS = {"data": BOOK, "family": "poisson", "exposure": "exposure"}
FITS = {
    "glm": functools.partial(jc.glm, "claims ~ usage + age", **OPTIONS),
    "glmm": functools.partial(jc.glmm, "claims ~ age + (1 | region)", **OPTIONS),
    "hglm": functools.partial(jc.hglm, "claims ~ age + (1 | region)", **OPTIONS, method="h"),
}
SLOW = {"marks": pytest.mark.slow}


@pytest.mark.parametrize(
    ("name", "solver", "device"),
    [
        ("glmm", jaxopt.ScipyMinimize, None),
        ("glm", optax.sgd(0.5), None),
        pytest.param("glmm", jaxopt.LBFGS, None, **SLOW),
        pytest.param("hglm", jaxopt.BFGS, None, **SLOW),
        pytest.param("glm", jaxopt.GradientDescent, None, **SLOW),
        pytest.param("glm", functools.partial(jaxopt.NonlinearCG, maxls=20), None, **SLOW),
        pytest.param("glmm", optax.lbfgs(), None, **SLOW),
        pytest.param("glmm", jaxopt.LBFGS, "cpu", **SLOW),
    ],
)
def test_another_solver_finds_the_same_fit(name, solver, device):
    usual, fit = FITS[name](), FITS[name](solver=solver, device=device)
    assert fit.converged
    assert_allclose(fit.predict(), usual.predict(), rtol=1e-4)


def test_a_solver_that_does_not_arrive_is_not_taken_for_a_fit(monkeypatch):
    monkeypatch.setattr("jaxcred.solvers.external.MAX_STEPS", 3)
    with pytest.warns(jc.JaxcredWarning, match="did not converge"):
        assert not FITS["glm"](solver=optax.sgd(1e-6)).converged


def test_jaxopts_loop_runs_a_default_fit(monkeypatch):
    calls, loop = [], base.loop.while_loop
    monkeypatch.setattr(
        base.loop, "while_loop", lambda *a, **k: (calls.append(k), loop(*a, **k))[1]
    )
    FITS["glmm"]()
    assert calls and all(call["unroll"] for call in calls)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "tpu:7"}, "cpu:0"),
        ({"solver": "lbfgs"}, "jaxopt solver class"),
        ({"solver": jaxopt.LBFGS(abs)}, "pass LBFGS"),
        ({"solver": jaxopt.LBFGS, "method": "eql"}, "no objective"),
        ({"device": "cpu", "method": "moments"}, "leave out device"),
    ],
)
def test_what_cannot_run_is_named(options, message):
    with pytest.raises(jc.JaxcredError, match=message):
        FITS["hglm"](**options)


ON_TWO_DEVICES = """
import jax, jax.numpy as jnp, numpy as np
import jaxcred as jc
from jaxcred.runtime import compiled

first, second = jax.devices()
loadings = jax.device_put(np.float32([2, 4]), second)
loading = jax.jit(lambda band: loadings[band.astype(int)])
book = {"y": np.arange(1.0, 9), "band": np.arange(8) % 2}

def plain(y, mean, weight, band):
    return -weight * (y / (mean * loadings[band.astype(int)]) + jnp.log(mean))

def nested(y, mean, weight, band):
    return -weight * (y / (mean * loading(band)) + jnp.log(mean))

for density in (plain, nested):
    for device in (None, first, second):
        fit = jc.glm("y ~ 1", book, jc.Family(density, columns=["band"]), device=device)
        np.testing.assert_allclose(np.exp(fit.params), (16 / 2 + 20 / 4) / 8)
    with jax.enable_x64(True):
        refit = jax.device_put(fit.as_jax(), first).fit()
    np.testing.assert_allclose(refit.beta, fit.params)

places = []
compile = compiled._compile
def spy(*given):
    made = compile(*given)
    places.extend(d for s in jax.tree.leaves(made.output_shardings) for d in s.device_set)
    return made
compiled._compile = spy
jc.glm("y ~ band", book, "poisson", device="cpu:1")
assert second in places and first not in places, places
"""


@pytest.mark.slow
def test_a_density_closes_over_an_array_on_another_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
