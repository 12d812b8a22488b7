"""Laplace's method for one correlated term whose rows each lie at one of its points, as on a map.

The term is then a random intercept for each place, with the covariance K, and Z′WZ is a diagonal D.
All follows from the one matrix C = I + D½KD½ (Rasmussen and Williams, 2006, sections 3.4 and 5.5),
with no product of two large matrices. The search moves α = K⁻¹v.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas

from jaxcred.likelihoods.correlations import correlation_matrix, correlation_slopes
from jaxcred.models.design import Indicator
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, poisson
from jaxcred.models.mixed.adaptive import Direct
from jaxcred.models.mixed.plan import Plan
from jaxcred.models.specification import (
    Grouping,
    Layout,
    Model,
    Modes,
    Problem,
    Term,
    split,
    unpack,
)
from jaxcred.solvers import lapack
from jaxcred.solvers.drivers import on_host
from jaxcred.solvers.newton import Evaluation
from jaxcred.solvers.separable import SeparableNewton

_NEAR = 1.0  # a Newton decrement within which D changes too little to be worth factoring again
_LAST_STEP = 1e-11
_EMPTY = 1e-100  # stands for D at a place without weight


def applies(model: Model, problem: Problem) -> bool:
    term, Z = model.terms[0], problem.groupings[0].Z
    if len(model.terms) > 1 or term.levels > 1 or term.correlation is None or term.held:
        return False
    plain = model.method == "laplace" and model.random == (0,) and model.axis_name is None
    at_points = Z is not None and [type(block) for block in Z.coded] == [Indicator]
    return plain and at_points and not (model.joint or model.is_linear) and on_host(problem.rows.y)


def evaluate(
    model: Model, params: np.ndarray, warm: Modes, problem: Problem, near: Any = None
) -> Evaluation:
    """The same as `marginal.evaluate`, to which it leaves a D that is negative somewhere."""
    (grouping,), count = problem.groupings, model.terms[0].width
    assert grouping.Z is not None
    by_place = model._replace(terms=(Term(count, held=True),))
    intercepts = Grouping(grouping.Z.coded[0].codes, None, np.ones((1, 1)))
    flat = problem._replace(groupings=(intercepts,), plan=Plan())

    def offset_slopes(params: np.ndarray, flat: Problem) -> tuple[Evaluation, np.ndarray]:
        layout = split(model, params, flat)
        at = unpack(by_place, layout._replace(entries=[], shapes=[]).joined(), flat)
        return _evaluate(model.terms[0], grouping, layout, warm, h.Given(by_place, at, flat), near)

    try:
        if model.is_poisson:
            return poisson.by_level(offset_slopes, by_place, params, flat)
        return offset_slopes(params, flat)[0]
    except _Convex:
        found = marginal.evaluate(model, params, warm, problem)
        return found._replace(carry=found.carry._replace(near=None))


class _Convex(Exception):
    """Some place's log-likelihood bends upwards."""


class _Factor:
    """C's Cholesky factor, where K is `variance` times `matrix`."""

    def __init__(self, matrix: np.ndarray, variance: float, local: h.Local) -> None:
        bends = local.bends[0, 0][:, 0, 0]
        if (bends > 0).any():
            raise _Convex
        self.half = np.sqrt(np.maximum(-bends, _EMPTY))
        whole = matrix * self.half
        whole *= variance * self.half[:, None]
        whole.flat[:: len(whole) + 1] += 1
        self.root = lapack.cholesky(whole, overwrite=True)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """(I + DK)⁻¹ times it: from a slope in v to the step in α."""
        return self.half * lapack.solve_factored(self.root, right / self.half)


def _maximise(
    given: h.Given, matrix: np.ndarray, variance: float, start: np.ndarray, factor: _Factor | None
) -> np.ndarray:
    """An earlier `factor` serves for as long as the steps shrink fast."""
    bound = _NEAR

    def evaluate(alpha: np.ndarray) -> tuple:
        nonlocal factor, bound
        local = _expand(given, variance * (matrix @ alpha), alpha, ((0, 0),))
        slope = local.slopes[0][:, 0]
        gradient = variance * (matrix @ slope)
        step = None if factor is None else factor.solve(slope)
        if step is None or not 0 <= gradient @ step < bound:
            factor = _Factor(matrix, variance, local)
            step = factor.solve(slope)
        bound = min(gradient @ step / 30, _NEAR)
        return local.value, gradient, step

    return SeparableNewton(evaluate, tol=_LAST_STEP).solve(start)


def _expand(given: h.Given, effects: np.ndarray, alpha: np.ndarray, wanted: tuple) -> h.Local:
    prior: Any = {(): -alpha * effects / 2, (0,): -alpha}
    return h.expand(given, [effects[:, None]], wanted, [prior])._replace(priors=[None])


def _evaluate(
    term: Term, grouping: Grouping, layout: Layout, warm: Modes, given: h.Given, near: Any
) -> tuple[Evaluation, np.ndarray]:
    assert term.correlation is not None
    (entry,), (shape,), unit = layout.entries[0], layout.shapes, grouping.basis.item()
    matrix, sd = correlation_matrix(term.correlation, shape, grouping.points), entry * unit
    root, variance = lapack.cholesky(matrix), sd**2
    start = blas.dtrsv(root.T, warm.effects[0][0]) / (sd or np.inf)
    alpha = _maximise(given, matrix, variance, start, near)

    local = _expand(given, variance * (matrix @ alpha), alpha, marginal.needed(given))
    factor = _Factor(matrix, variance, local)
    value = local.value - lapack.logdet(factor.root) / 2
    lower = lapack.lower_of_inverse(factor.root)
    variances = (1 - np.diagonal(lower)) / factor.half**2
    direct = Direct(value, {(0, 0): variances[:, None, None]}, local.rows, [None], [], [])

    def solve(right: Any) -> list[np.ndarray]:
        return [variance * (matrix @ factor.solve(right[0][:, 0]))[:, None]]

    carried = marginal.through_rows(given, local, direct, solve)
    # The slopes in K, where an entry below the diagonal also stands for its mirror image.
    lower *= factor.half
    lower *= -factor.half[:, None]
    lower.flat[:: len(lower) + 1] /= 2
    pull = blas.dger(1, alpha, alpha / 2 + carried.scores[0][:, 0], a=lower.T, overwrite_a=True).T
    entries = 2 * sd * unit * np.vdot(pull, matrix)[None]
    if len(shape):
        shape = variance * correlation_slopes(term.correlation, shape, grouping.points, pull)
    gradient = Layout(carried.beta, [entries], [shape], carried.others, entries[:0]).joined()
    peak = marginal.Peak(Modes(warm.beta, (sd * (alpha @ root)[None],)), None, factor)
    found = Evaluation(*marginal.with_constants(given, value, gradient), None, peak)
    return found, np.concatenate(carried.rows)
