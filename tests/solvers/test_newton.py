import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcred.solvers.dense import DenseFactor
from jaxcred.solvers.newton import Evaluation, Newton, has_converged

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_climbs_rosenbrocks_valley_in_any_units(exact, unit):
    def value(x):
        return -100 * (x[1] / unit - x[0] ** 2) ** 2 - (1 - x[0]) ** 2

    def evaluate(x, _):
        return Evaluation(value(x), jax.grad(value)(x), -jax.hessian(value)(x) if exact else None)

    first = jnp.diag(jnp.array([1, unit**-2]))
    found, state = Newton(evaluate, first).run(jnp.array([-1.2, 2 * unit]))
    assert has_converged(state.error)
    np.testing.assert_allclose(found, [1, unit], rtol=1e-8)


def test_an_objective_without_a_value_has_not_converged():
    _, state = Newton(lambda x, _: Evaluation(jnp.log(x[0]), 1 / x)).run(-jnp.ones(1))
    assert not has_converged(state.error)


def test_dense_factor_has_the_derivatives_of_plain_algebra():
    rng = np.random.default_rng(0)
    base, change = (a @ a.T for a in rng.normal(size=(2, 310, 400)))
    right = rng.normal(size=310)

    def ours(t):
        factor = DenseFactor.of(jnp.tril(base + t * change))
        return factor.logdet() + right @ factor.solve(right, False)

    def plain(t):
        matrix = base + t * change
        return jnp.linalg.slogdet(matrix)[1] + right @ jnp.linalg.solve(matrix, right)

    both = [jax.jit(jax.value_and_grad(jax.grad(f)))(0.3) for f in (ours, plain)]
    np.testing.assert_allclose(*both, rtol=1e-9)


def test_importing_is_silent_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxcred\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'matplotlib', 'optax', 'typer', 'openpyxl'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-W", "default", "-c", script], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
