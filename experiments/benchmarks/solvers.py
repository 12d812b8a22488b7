"""Our generic iterations against jaxopt's own, each put in its place in a real fit."""

import contextlib
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcred as jc
from jaxcred import bayes, models, persistency
from jaxcred.models.linear import hierarchy, multiplicative
from jaxcred.solvers import roots

jaxopt = sys.modules["jaxopt"]  # the library has imported it, without its warning


def report(name, call, theirs):
    """The first call compiles. `theirs` patches jaxopt's algorithm in."""
    times, answers = [], []
    for patch in (contextlib.nullcontext(), theirs):
        jax.clear_caches()
        with patch:
            for _ in range(2):
                start = time.perf_counter()
                answer = np.asarray(call())
                times.append(time.perf_counter() - start)
        answers.append(answer)
    gap = abs(np.subtract(*answers)).max()
    print(
        f"{name}: jaxopt takes {times[2] / times[0]:.2f} times as long first, and "
        f"{times[3] / times[1]:.2f} times warm; they differ by {gap:.0e}"
    )


class Bisection:
    """It needs a bracket, so it is given a wide one."""

    def __init__(self, function, step):
        self.function, self.step = function, step

    def run(self, start):
        ends = start - 100 * self.step, start + 100 * self.step
        solver = jaxopt.Bisection(self.function, *ends, maxiter=60, tol=1e-14, check_bracket=False)
        return solver.run().params, roots.Bracket(0, True, None, jnp.zeros(2), 0, 0)


def anderson(update, start, inputs, *_, **__):
    solver = jaxopt.AndersonAcceleration(update, maxiter=1000, tol=1e-12, ridge=1e-14)
    return solver.run(start, inputs).params, jnp.array(True)


class Mixing:
    """jaxopt's Anderson, stepped from Python. Each turn hands it the update just found."""

    def __init__(self, _):
        self.solver = jaxopt.AndersonAcceleration(lambda _, new: new, ridge=1e-14, jit=True)
        self.state = None

    def advance(self, beta, step):
        self.state = self.state or self.solver.init_state(jnp.asarray(beta), beta + step)
        beta, self.state = self.solver.update(jnp.asarray(beta), self.state, beta + step)
        return np.asarray(beta)


def main():
    rng, book = np.random.default_rng(0), jc.datasets.motor()
    risk, keep = bayes.PoissonGamma(2.0, 4.0), persistency.Logistic(0.85, 2.0, 0.3)
    observed = rng.gamma(2, 0.25, 2000)
    prices = jax.jit(lambda: persistency.premium(risk, keep, observed, 3.0))
    report("A bracketed root", prices, mock.patch.object(roots, "Illinois", Bisection))

    group = np.arange(5000) % 500
    ratios, weights = rng.normal(rng.normal(0, 0.4, 500)[group]), rng.gamma(1, 1, 5000)

    def between():
        fit = models.fit_buhlmann_straub(ratios, group, 500, weights=weights, method="iterative")
        return fit.between

    report("A fixed point", between, mock.patch.object(hierarchy, "fixed_point", anderson))

    def moments():
        formula = "claims ~ usage + area + age + (1 | region)"
        return jc.hglm(formula, book, "poisson", exposure="exposure", method="moments").params

    moments()
    report("Anderson's mixing", moments, mock.patch.object(multiplicative, "_Anderson", Mixing))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
