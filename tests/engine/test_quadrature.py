"""Premiums by the engine's fixed rules, over twelve orders of magnitude."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxcred.engine.cholesky.plan import Plan
from jaxcred.engine.design import Design
from jaxcred.engine.model import Grouping, Model, Modes, Parameters, Problem, Term
from jaxcred.engine.posterior.averages import Cases, normal_average
from jaxcred.engine.posterior.posterior import Posterior
from jaxcred.engine.posterior.uncertainty import NewRows
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods.rows import Rows
from jaxcred.runtime.precision import in_float64

SIZES = 10.0 ** np.arange(-2, 11, 2)


def premiums(family, law, spread, level, y, weight, raw=(), extra=None):
    """Of one level for each row, and then of a new level."""
    count = len(y)
    codes, seen = np.arange(count + 1) % count, np.arange(count + 1) < count
    rows = Rows(np.array(y, float), weight, np.full(count, level))
    grouping = Grouping(codes[:-1], None, present=seen[:-1])
    problem = Problem(Design(np.ones((count, 1))), rows, (grouping,), Plan(), extra or {})
    at = Parameters(np.zeros(1), (np.array([[spread]]),), extra or {}, shapes=(np.array(raw),))
    start = Modes(at.beta, (np.zeros((count, 1)),))
    posterior = Posterior(Model(family, (Term(count, law),)), at, start, problem)
    cases = Cases((np.full(count + 1, level),), extra or {})
    return posterior.means(cases, NewRows((Grouping(codes, None),), seen=[seen]))


@pytest.mark.parametrize(("a", "b"), [(0.003, 3), (0.03, 3), (0.5, 0.5), (2, 2e6), (1e6, 1e6)])
@in_float64
def test_a_beta_gives_the_conjugate_mean(a, b):
    trials = np.tile(SIZES, 2)
    y = np.repeat([0, 2 * a / (a + b) * (1 - a / (a + b))], len(SIZES))
    level, spread = np.log(a / b), 2 / (a + b) ** 0.5
    found = premiums(families.BINOMIAL, laws.FREE_BETA, spread, level, y, trials, [level])
    assert_allclose(found, [*((a + trials * y) / (a + b + trials)), a / (a + b)], rtol=1e-5)


@pytest.mark.parametrize("variance", [1e-8, 1e-2, 1.0])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@in_float64
def test_an_inverse_gamma_gives_the_conjugate_mean(variance, unit):
    law, extra = laws.INVERSE_GAMMA, {"dispersion": np.array(1.0)}
    y = np.full(len(SIZES), 3 * unit)
    found = premiums(families.GAMMA, law, variance**0.5, np.log(unit), y, SIZES, extra=extra)
    z = SIZES / (SIZES + 1 / variance)
    assert_allclose(found, unit * np.append(1 + 2 * z, 1), rtol=1e-5)


@pytest.mark.parametrize("sd", [1e-3, 1.0, 3.0, 10.0])
@in_float64
def test_a_normal_effect_on_the_logit_equals_a_fine_grid(sd):
    v = sd * np.linspace(-12, 12, 20_001)
    chances, prior = special.expit(v - 8), -((v / sd) ** 2) / 2
    weights = np.append(SIZES[:4], 0)
    masses = special.softmax(prior + weights[:, None] * special.log_expit(8 - v), axis=1)
    found = premiums(families.BINOMIAL, laws.NORMAL, sd, -8.0, np.zeros(4), SIZES[:4])
    assert_allclose(found, masses @ chances, rtol=1e-5)
    cases, variances = Cases((np.array([-8.0]),), {}), {(0, 0): np.array([sd**2])}
    assert_allclose(normal_average(Model(families.BINOMIAL), cases, variances), found[-1], 1e-5)
