"""A fast path for Laplace's method with a lone Gaussian process, such as a map. For NumPy arrays.

Model: one correlated term, whose rows each lie at one of its points. The term is then a random
intercept for each place, with the covariance K, and −Z′ℓ″Z is a diagonal D. With α = K⁻¹v:

    L = Σ ℓ − ½ α′Kα − ½ log det C,    C = I + D½KD½

Cost: a few Cholesky factorisations of C and one inverse, O(places³), with no product of two large
matrices.
Reference: Rasmussen and Williams (2006), sections 3.4 and 5.5.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas

from jaxcred.engine.cholesky.plan import Plan
from jaxcred.engine.design import Indicator
from jaxcred.engine.h_likelihood import Expansion, HLikelihood
from jaxcred.engine.model import (
    Grouping,
    Layout,
    Model,
    Modes,
    Problem,
    Term,
    WarmStart,
    split,
    unpack,
)
from jaxcred.engine.objectives import poisson_totals
from jaxcred.engine.objectives.adjoint import Integral, through_rows
from jaxcred.engine.objectives.laplace import Laplace
from jaxcred.engine.priors import PriorDerivatives
from jaxcred.likelihoods.correlations import correlation_matrix, correlation_slopes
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


class GaussianProcess(Laplace):
    """Laplace's value and gradient, from the places' covariance K and their information D.

    Where some place's log-likelihood is convex, D has no root, and the general way is taken.
    """

    def evaluate_on_device(self, params: Any, warm: WarmStart | None, solved: bool) -> Evaluation:
        model, (grouping,), (term,) = self.model, self.problem.groupings, self.model.terms
        assert grouping.Z is not None and warm is not None
        by_place = model._replace(terms=(Term(term.width, held=True),))
        intercepts = Grouping(grouping.Z.coded[0].codes, None, np.ones((1, 1)))
        flat = self.problem._replace(groupings=(intercepts,), plan=Plan(), prior=None)

        def offset_slopes(params: np.ndarray, flat: Problem) -> tuple[Evaluation, np.ndarray]:
            layout = split(model, params, flat)
            at = unpack(by_place, layout._replace(entries=[], shapes=[]).joined(), flat)
            h = HLikelihood(by_place, at, flat)
            found, offsets = _evaluate(term, grouping, layout, warm, h)
            value, gradient = self.finished(h, found.value, found.gradient)
            return found._replace(value=value, gradient=gradient), offsets

        try:
            if model.is_poisson:
                return poisson_totals.by_level(offset_slopes, by_place, params, flat)
            return offset_slopes(params, flat)[0]
        except _Convex:
            evaluation = super().evaluate_on_device(params, WarmStart(warm.modes), False)
            return evaluation._replace(carry=evaluation.carry._replace(curvature=None))


class _Convex(Exception):
    """Some place's log-likelihood is convex."""


class _Cholesky:
    """C's Cholesky factor, where K is `variance` times `matrix`."""

    def __init__(self, matrix: np.ndarray, variance: float, expansion: Expansion) -> None:
        second = expansion.hessian_blocks[0, 0][:, 0, 0]
        if (second > 0).any():
            raise _Convex
        self.half = np.sqrt(np.maximum(-second, _EMPTY))
        whole = matrix * self.half
        whole *= variance * self.half[:, None]
        whole.flat[:: len(whole) + 1] += 1
        self.root = lapack.cholesky(whole, overwrite=True)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """(I + DK)⁻¹ times a vector: from a slope in v to the step in α."""
        return self.half * lapack.solve_factored(self.root, right / self.half)


def _maximise(
    h: HLikelihood, matrix: np.ndarray, variance: float, start: np.ndarray, factor: _Cholesky | None
) -> np.ndarray:
    """An earlier `factor` serves for as long as the steps shrink fast."""
    bound = _NEAR

    def evaluate(alpha: np.ndarray) -> tuple:
        nonlocal factor, bound
        expansion = _expand(h, variance * (matrix @ alpha), alpha, ((0, 0),))
        slope = expansion.gradient[0][:, 0]
        gradient = variance * (matrix @ slope)
        step = None if factor is None else factor.solve(slope)
        if step is None or not 0 <= gradient @ step < bound:
            factor = _Cholesky(matrix, variance, expansion)
            step = factor.solve(slope)
        bound = min(gradient @ step / 30, _NEAR)
        return expansion.value, gradient, step

    return SeparableNewton(evaluate, tol=_LAST_STEP).solve(start)


def _expand(h: HLikelihood, effects: np.ndarray, alpha: np.ndarray, wanted: tuple) -> Expansion:
    prior = PriorDerivatives(-alpha * effects / 2, -alpha[:, None], None)
    return h.expand([effects[:, None]], wanted, [prior])


def _evaluate(
    term: Term, grouping: Grouping, layout: Layout, warm: WarmStart, h: HLikelihood
) -> tuple[Evaluation, np.ndarray]:
    assert term.correlation is not None
    (entry,), (shape,), unit = layout.entries[0], layout.shapes, grouping.basis.item()
    matrix, sd = correlation_matrix(term.correlation, shape, grouping.points), entry * unit
    root, variance = lapack.cholesky(matrix), sd**2
    start = blas.dtrsv(root.T, warm.modes.effects[0][0]) / (sd or np.inf)
    alpha = _maximise(h, matrix, variance, start, warm.curvature)

    expansion = _expand(h, variance * (matrix @ alpha), alpha, h.third_derivatives)
    factor = _Cholesky(matrix, variance, expansion)
    value = expansion.value - lapack.logdet(factor.root) / 2
    lower = lapack.lower_of_inverse(factor.root)
    variances = (1 - np.diagonal(lower)) / factor.half**2
    integral = Integral(value, {(0, 0): variances[:, None, None]}, expansion.rows, [], [], [])

    def solve(right: Any) -> list[np.ndarray]:
        return [variance * (matrix @ factor.solve(right[0][:, 0]))[:, None]]

    slopes = through_rows(h, expansion, integral, solve)
    # The slopes in K, where an entry below the diagonal also stands for its mirror image.
    lower *= factor.half
    lower *= -factor.half[:, None]
    lower.flat[:: len(lower) + 1] /= 2
    in_matrix = blas.dger(
        1, alpha, alpha / 2 + slopes.scores[0][:, 0], a=lower.T, overwrite_a=True
    ).T
    entries = 2 * sd * unit * np.vdot(in_matrix, matrix)[None]
    if len(shape):
        shape = variance * correlation_slopes(term.correlation, shape, grouping.points, in_matrix)
    gradient = Layout(slopes.beta, [entries], [shape], slopes.others, entries[:0]).joined()
    reached = WarmStart(Modes(warm.modes.beta, (sd * (alpha @ root)[None],)), None, factor)
    return Evaluation(value, gradient, None, reached), np.concatenate(slopes.offsets)
