"""The short cuts that intervals take where a factorisation is costly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxcred as jc
from jaxcred.engine.cholesky import plan
from jaxcred.inference.credible_intervals.averaging import Visit, average
from jaxcred.inference.credible_intervals.mixtures import Moments


@pytest.mark.parametrize(("groups", "is_few"), [(40, True), (400, True), (6, False)])
def test_a_later_spread_gets_three_nodes_only_if_it_is_well_known(groups, is_few):
    def log_likelihood(sd):  # of that many observed effects, with a mean square of 1
        return -groups * (np.log(abs(sd)) + (sd**-2 - 1) / 2)

    moved = []

    def visit(point, _):
        moved.append(point[1] != 1)
        value = log_likelihood(point[1]) - 200 * (point[0] - 1) ** 2
        return Visit(value, Moments(point[1:], point[1:] ** 2, np.zeros(1)))

    at, cov = np.ones(2), np.diag([1 / 400, 1 / (2 * groups)])
    found = average(visit, visit(at, None), at, cov, [0, 1], is_costly=True)
    assert (sum(moved) == 2) == is_few
    if is_few:
        total, mean, square = (
            quad(lambda sd, k=k: sd**k * np.exp(log_likelihood(sd)), 0.3, 4, points=[1])[0]
            for k in range(3)
        )
        assert_allclose(found.mean, mean / total, rtol=5 / groups**2)
        assert_allclose(
            found.variance, 2 * square / total - (mean / total) ** 2, rtol=20 / groups**2
        )


def test_widely_crossed_factors_get_the_fit_and_intervals_of_the_plain_way(monkeypatch):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(2000, size=8000), rng.integers(300, size=8000), rng.normal(size=8000)
    eta = 0.3 * x + rng.normal(0, 0.4, 2000)[a] + rng.normal(0, 0.3, 300)[b]
    book = pd.DataFrame({"a": a, "b": b, "x": x, "y": rng.poisson(np.exp(eta))})

    def results(is_costly):
        fit = jc.glmm("y ~ x + (1 | a) + (1 | b)", book, "poisson")
        assert fit.description.fitted.problem.plan.is_costly == is_costly
        return [fit.llf, *fit.params, *fit.bse], fit.premiums("a", alpha=0.05)[["lower", "upper"]]

    estimates, bounds = results(False)
    monkeypatch.setattr(plan, "_WIDE", 100)
    quick = results(True)
    assert_allclose(quick[0], estimates, rtol=1e-6)
    assert_allclose(quick[1], bounds, rtol=1e-3)
