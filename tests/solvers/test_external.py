"""Whatever is given as `solver=` finds the usual fit, or is refused by name."""

import functools

import numpy as np
import optax
import pytest

import jaxcred as jc
from jaxcred.solvers import base  # noqa: F401  (imports jaxopt without its warning)

jaxopt = pytest.importorskip("jaxopt")
BOOK = jc.datasets.motor(400, 5)
MINIMISERS = ["BFGS", "LBFGS", "LBFGSB", "NonlinearCG", "GradientDescent"]
MINIMISERS += ["ArmijoSGD", "PolyakSGD", "ScipyMinimize", "ScipyBoundedMinimize"]
OTHERS = {name for name, each in vars(jaxopt).items() if isinstance(each, type)} - {*MINIMISERS}


def fit(**options):
    return jc.glm("claims ~ age", BOOK, "poisson", exposure="exposure", **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", MINIMISERS)
def test_each_minimiser_fits(name):
    np.testing.assert_allclose(fit(solver=getattr(jaxopt, name)).params, fit().params, rtol=1e-4)


@pytest.mark.parametrize("name", sorted(OTHERS))
def test_each_other_class_is_refused(name):
    with pytest.raises(jc.JaxcredError, match=name):
        fit(solver=getattr(jaxopt, name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": optax.sgd}, "call optax.sgd"),
        ({"solver": functools.partial(optax.adam, 0.1)}, "call optax.adam"),
        ({"solver": optax.lookahead(optax.sgd(0.5), 2, 0.5)}, "cannot minimise"),
        ({"solver": functools.partial(jaxopt.BFGS, rate=1)}, "BFGS.*rate"),
        ({"solver": jaxopt.ScipyMinimize, "device": "cpu"}, "ScipyMinimize runs in SciPy"),
    ],
)
def test_a_misused_solver_is_named(options, message):
    with pytest.raises(jc.JaxcredError, match=message):
        fit(**options)


def test_the_users_options_are_kept():
    seen = []

    def solver(fun, tol, maxiter=77, **more):
        seen.append((tol, maxiter))
        return jaxopt.ScipyMinimize(fun=fun, tol=tol, maxiter=maxiter)

    assert fit(solver=functools.partial(solver, tol=1e-11)).converged
    assert set(seen) == {(1e-11, 77)}
