"""An objective or a prior that gives only its value, and each override beside autodiff."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import t as student
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcred as jc
from jaxcred.engine.fit import solve_mixed
from jaxcred.engine.model import WarmStart
from jaxcred.engine.objectives.choice import OBJECTIVES
from jaxcred.engine.objectives.laplace import MarginalLikelihood
from jaxcred.engine.priors import (
    AtModes,
    LawPrior,
    Prior,
    Quadratic,
    Ridge,
    StandardNormal,
    with_precision,
)
from jaxcred.likelihoods import laws
from jaxcred.runtime.precision import in_float64

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"g": np.arange(60) % 10, "x": rng.normal(size=60)})
BOOK["y"] = 0.5 * BOOK.x + rng.normal(0, 0.8, 10)[BOOK.g] + rng.normal(size=60)
BOOK["n"] = rng.poisson(np.exp(BOOK.y / 2))
HEAVY = jc.Law(lambda v, variance, df: student.logpdf(v, df, scale=variance**0.5), extra={"df": 4})


@dataclass(frozen=True)
class Cauchy(Prior):
    width: float

    def log_density(self, u):
        return -jnp.log1p((u / self.width) ** 2).sum(axis=1)


@pytest.mark.parametrize(
    ("prior", "shape"),
    [
        (StandardNormal(), (4, 2)),
        (Ridge(np.array([1.0, 2.0]), np.array([3.0, 4.0])), (1, 2)),
        (Quadratic(np.ones(2), np.array([1.0, -2.0]), np.array([[2.0, 1], [1, 3]])), (1, 2)),
        (LawPrior(HEAVY, np.array(0.7), np.array([1.2]), np.arange(4) > 0), (4, 1)),
        pytest.param(
            LawPrior(laws.GAMMA, np.array(0.7), np.zeros(0), np.arange(4) > 0, np.arange(4.0)),
            (4, 1),
            marks=pytest.mark.slow,
        ),
    ],
)
@in_float64
def test_a_priors_overrides_are_autodiffs(prior, shape):
    u, adjoint = np.random.default_rng(1).normal(size=(2, *shape))
    covariance = 0.3 + np.einsum("li,lj->lij", adjoint, adjoint)
    wanted = tuple((0, 0, j) for j in range(2 + len(getattr(prior, "raw", ()))))
    by_hand, found = prior.derivatives(u, wanted), Prior.derivatives(prior, u)
    assert_allclose(by_hand.score, found.score, atol=1e-12)
    assert_allclose(with_precision(0 * covariance, by_hand.precision), found.precision, atol=1e-12)
    at = AtModes(u, by_hand, covariance, adjoint)
    if not prior.is_quadratic:
        assert_allclose(prior.skew(at), Prior.skew(prior, at), atol=1e-12)
    slopes = Prior.parameter_slopes(prior, at)
    assert slopes.keys() == prior.parameter_slopes(at).keys() == set(prior.estimated)
    for name, slope in prior.parameter_slopes(at).items():
        assert_allclose(slope, slopes[name], atol=1e-10)


@pytest.mark.parametrize(("response", "family"), [("y", "normal"), ("n", "poisson")])
@in_float64
def test_a_prior_of_its_value_alone_is_right_under_reml(response, family):
    fit = jc.glmm(f"{response} ~ x + (1 | g)", BOOK, family, reml=True).description
    objective, (params, modes) = fit.objective, fit.solver_point()
    objective = objective.on(objective.problem._replace(prior=Cauchy(0.2)))

    def at(params):
        return objective.evaluate(params, objective.evaluate(params, WarmStart(modes)).carry)

    params, steps = params + 0.2, 1e-4 * np.eye(len(params))
    slopes = [(at(params + step).value - at(params - step).value) / 2e-4 for step in steps]
    assert at(params).value < fit.objective.evaluate(params, WarmStart(modes)).value - 0.5
    assert_allclose(at(params).gradient, slopes, atol=1e-5)


class AwayFromZero(MarginalLikelihood):
    def value(self, params, modes):
        return super().value(params, modes) + jnp.log(abs(self.h(params).at.roots[0][0, 0]))


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
@in_float64
def test_an_objective_of_its_value_alone_is_maximised(traced, monkeypatch):
    monkeypatch.setitem(OBJECTIVES, ("away", False), AwayFromZero)
    model, at, _, problem = jc.glmm("y ~ (1 | g)", BOOK, "normal", reml=False).description.fitted
    solve = jax.jit(solve_mixed, static_argnums=0) if traced else solve_mixed
    fit = solve(model._replace(method="away"), problem, at.beta)
    same = BOOK.g.to_numpy()[:, None] == BOOK.g.to_numpy()

    def loss(x):
        cov = np.exp(2 * x[0]) * same + np.exp(x[1]) * np.eye(60)
        return -stats.multivariate_normal(cov=cov).logpdf(BOOK.y - BOOK.y.mean()) - x[0]

    best = optimize.minimize(loss, [0, 0], tol=1e-9)
    assert fit.settled
    assert_allclose(fit.llf, -best.fun, rtol=1e-9)
    assert_allclose([abs(fit.at.roots[0].item()), fit.scale], np.exp(best.x), rtol=1e-4)
