"""Every estimator lowers for a GPU, converges in float32, and takes `vmap` and other solvers."""

import re

import jax
import numpy as np
import optax
import pytest

from jaxcred import models

rng = np.random.default_rng(0)
GROUPS, PERIODS = 30, 10
GROUP = np.repeat(np.arange(GROUPS), PERIODS)
X = np.column_stack([np.ones(len(GROUP)), rng.normal(size=len(GROUP))])
MEANS = np.exp((X * rng.normal([1, 0.3], [0.5, 0.3], (GROUPS, 2))[GROUP]).sum(axis=1))
Y = rng.poisson(MEANS).astype(float)


def mixed(family, **options):
    return lambda X, y: models.fit_mixed(family, X, y, GROUP, GROUPS, **options)


ESTIMATORS = {
    "glm": lambda X, y: models.fit_glm("negative_binomial", X, y),
    "laplace": mixed("poisson"),
    "quadrature": mixed("poisson", method="quadrature"),
    "pseudo": mixed("quasi_poisson", method="pseudo"),
    "h": mixed("poisson", random="gamma", method="h"),
    "exact": mixed("poisson", random="gamma", method="marginal"),
    "slopes": lambda X, y: mixed("normal", Z=X)(X, y),
    "cglm": lambda X, y: models.fit_cglm(
        "poisson", X.reshape(GROUPS, PERIODS, 2), y.reshape(GROUPS, PERIODS)
    ),
    "buhlmann_straub": lambda X, y: models.fit_buhlmann_straub(
        y, GROUP, GROUPS, method="iterative"
    ),
    "jewell": lambda X, y: models.fit_jewell(y, GROUP, (5, GROUPS), [np.arange(GROUPS) // 6]),
    "hachemeister": lambda X, y: models.fit_hachemeister(X, y, GROUP, GROUPS),
}
SINGLE = X.astype("float32"), Y.astype("float32")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_lowers_for_cuda_without_the_host(name):
    text = jax.export.export(jax.jit(ESTIMATORS[name]), platforms=["cuda"])(*SINGLE).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.add" in text
    assert not [target for target in targets if "callback" in target or "lapack" in target]


@pytest.mark.parametrize("name", ["laplace", "exact"])
def test_float32_converges_to_the_float64_answer(name):
    single = ESTIMATORS[name](*SINGLE)
    with jax.enable_x64(True):
        double = ESTIMATORS[name](X, Y)
    assert single.converged
    assert {single.beta.dtype, single.variance.dtype} == {np.dtype("float32")}
    np.testing.assert_allclose(single.beta, double.beta, rtol=1e-3)
    np.testing.assert_allclose(single.variance, double.variance, rtol=2e-3)


def test_vmap_equals_a_loop_and_one_bad_member_spoils_no_other(x64):
    fit = ESTIMATORS["laplace"]
    responses = np.array([Y, rng.poisson(3.0, len(Y)), np.where(GROUP == 0, np.nan, Y)])
    together = jax.vmap(fit, (None, 0))(X, responses)
    assert together.converged.tolist() == [True, True, False]
    for k in range(2):
        alone = fit(X, responses[k])
        np.testing.assert_allclose(together.beta[k], alone.beta, atol=1e-8)
        np.testing.assert_allclose(together.variance[k], alone.variance, atol=1e-8)


def test_an_optax_optimiser_reaches_newtons_mixed_fit(x64):
    ours, newton = mixed("poisson", solver=optax.sgd(0.3))(X, Y), ESTIMATORS["laplace"](X, Y)
    assert ours.converged
    np.testing.assert_allclose(ours.beta, newton.beta, atol=1e-7)
    np.testing.assert_allclose(ours.variance, newton.variance, atol=1e-7)
