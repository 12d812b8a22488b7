"""The observed information: minus the Jacobian of an objective's gradient.

Traced, autodiff gives it. Stepped from Python, it comes from differences of the exact gradient,
except that for a large table with one factor β's block comes from sums by group.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from jaxcred.engine import differences
from jaxcred.engine.cholesky.blocks import joined, product
from jaxcred.engine.convergence import may_vanish
from jaxcred.engine.design import Indicator, cross_sums, dots, sums
from jaxcred.engine.h_likelihood import (
    HLikelihood,
    block_sums,
    predictors,
    row_covariances,
    transformed,
)
from jaxcred.engine.log_determinant import row_logdet_gradient
from jaxcred.engine.model import Model, Modes, Problem, WarmStart, split, unpack
from jaxcred.engine.row_derivatives import orders, row_partials
from jaxcred.engine.tiles import TILE, total
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace
from jaxcred.solvers.jacobians import STEP, along
from jaxcred.solvers.newton import Evaluation

# Up to this many rows × parameters, all columns of the Hessian are taken at once.
_AT_ONCE = 2_000_000
# Below this many rows × coefficients, differences cost less than compiling a fourth derivative.
_BY_GROUP = 100_000
_FLAT = 1e-3  # the curvature of a logarithm whose standard error is over 30


def with_floor(curvature: Array, skip: int, flat: Any = False, relative: float = 0) -> Array:
    """Curvature with a trace added after the first `skip` coordinates.

    A variance or shape on its boundary has none of its own, and must not spoil the others'. The
    coordinates marked `flat` may lie on a tail that curves either way. A `relative` share of the
    diagonal keeps the matrix definite where a coefficient runs off.
    """
    xp, diagonal = namespace(curvature), namespace(curvature).diagonal(curvature)
    trace = np.finfo(curvature.dtype).eps ** 0.5 * (np.arange(len(curvature)) >= skip)
    floor = trace.astype(curvature.dtype)
    if np.any(flat):
        floor = floor + xp.where(flat & (abs(diagonal) < _FLAT), _FLAT - diagonal, 0)
    return curvature + xp.diag(floor + relative * diagonal if relative else floor)


def information_by_autodiff(
    evaluate: Callable[..., Evaluation], params: Array, modes: Modes, problem: Problem
) -> Evaluation:
    """The value, gradient and curvature of the objective whose `evaluate` this is, traced."""

    def gradient(point: Array) -> tuple[Array, Array]:
        evaluation = evaluate(point, WarmStart(modes), True)
        return evaluation.gradient, evaluation.value

    at_once = np.size(problem.rows.y) * len(params) <= _AT_ONCE
    directions = jnp.eye(len(params), dtype=params.dtype)
    slope, value, changes = along(gradient, params, directions, at_once)
    return Evaluation(value, slope, -changes.T)


def information_by_differences(
    evaluate: Callable[..., Evaluation], model: Model, params: Array, modes: Modes, problem: Problem
) -> Evaluation:
    """The value, gradient and curvature of Laplace's objective or its kin, for NumPy arrays."""
    # Differences magnify the modes' error, so every search starts from settled modes.
    centre = evaluate(params, WarmStart(modes)).carry
    # A step in β skips the slopes in a field's parameters, which the symmetry supplies.
    skipped = len(split(model, params, problem).beta) if problem.plan.sparse else 0

    def gradient(point: Array) -> tuple[Array, Array]:
        only_beta = bool(skipped) and (point != params).any() and (point == params)[skipped:].all()
        evaluation = evaluate(point, centre._replace(only_beta=only_beta or None), False)
        return evaluation.gradient, evaluation.value

    h = HLikelihood(model, unpack(model, params, problem), problem)
    by_formula = problem.design.width if _has_block(h) else 0  # coefficients that need no step
    steps = _steps(h, params, modes, by_formula).T
    # A long panel's rows form one tile, so the threads share its steps instead.
    shared = _is_long_panel(problem)
    slope, value, changes = along(
        gradient, params, np.hstack([np.zeros((len(steps), by_formula)), steps]), shared
    )
    columns = -(linalg.lower_inverse(np.ascontiguousarray(steps)) @ changes).T
    if by_formula:
        columns = np.hstack([np.vstack([beta_block(h, modes), columns[:by_formula].T]), columns])
    columns[skipped:, :skipped] = columns[:skipped, skipped:].T
    return Evaluation(value, slope, columns)


def _is_long_panel(problem: Problem) -> bool:
    return bool(problem.plan.sparse and not problem.plan.is_costly and len(problem.rows.y) > TILE)


def _has_noisy_gradient(model: Model, problem: Problem) -> bool:
    """Whether the usual short step would measure rounding errors.

    The gradient may have differences in it, or divide by a dispersion that has run to 0.
    """
    vanishing = (may_vanish(model, problem, parameter) for parameter in model.family.parameters)
    return differences.is_long(model.family) or any(vanishing)


def _steps(h: HLikelihood, params: Array, modes: Modes, by_formula: int) -> np.ndarray:
    """One step in each column. Coefficients move along directions that the data tell apart."""
    problem, layout = h.problem, split(h.model, params, h.problem)
    step = differences.STEP if _has_noisy_gradient(h.model, problem) else STEP
    steps = np.diag(step * np.maximum(abs(params), 0.1))
    places = split(h.model, np.arange(len(params)), problem)
    grams = [
        design.gram(problem.rows.weight / problem.rows.weight.sum()) for design, _ in problem.linked
    ]
    pairs = list(zip(places.linked, grams, strict=True))
    if len(layout.beta) and _is_long_panel(problem):  # β's Schur complement costs ten steps
        etas, second = predictors(h.model, h.at, modes, problem), orders(h.model.random, 2)
        weight = abs(row_partials(h.model, h.at, etas, problem, second, h.part)[0, 0])
        pairs.append((places.beta, problem.design.gram(weight) / 100))
    elif len(layout.beta) > by_formula:
        pairs.append((places.beta, h.factor_at(modes, True, "safe").schur / 9))
    for place, gram in pairs:
        steps[np.ix_(place, place)] = step * linalg.damped_whitening(gram).T
    return steps[by_formula:, by_formula:]


def _has_block(h: HLikelihood) -> bool:
    model, problem = h.model, h.problem
    if model.joint or model.method == "quadrature" or len(model.terms) > 1 or model.random != (0,):
        return False
    if model.terms[0].sparse or model.terms[0].law.replaces_intercept:  # the latter moves with β
        return False
    Z, width = problem.groupings[0].Z, problem.design.width
    if Z is not None and Z.coded:  # its rows are few, as a map's places are
        fits = not Z.dense.size and len(Z.coded) == 1 and len(Z.coded[0].table) <= 4 * Z.width
    else:
        fits = Z is None or Z.width < width
    return fits and len(problem.rows.y) * width > _BY_GROUP


def beta_block(h: HLikelihood, modes: Modes) -> Array:
    """For Laplace's method with one factor.

    As β moves along x, the modes fall by K = H⁻¹Λ′Z′WX and η moves by x̃ = x − z′ΛK. The result is
    h's Schur complement, plus the second derivative of ½ log det H. That has three parts: through
    W″, through the modes' own second derivative, and −½ tr(H⁻¹dH)². See `docs/engine.md`.
    """
    (root,), (effects,), levels = h.at.roots, modes.effects, h.model.terms[0].levels
    fourth_order = ((0,) * 4,)
    expansion = h.expand([effects], fourth_order, h.priors([effects], fourth_order), hessians=2)
    factor, prior = (
        h.factor(expansion.hessian_blocks, expansion.priors),
        expansion.priors[0].partials,
    )
    half = product(factor.inverse_root(), root.T[None])
    cov = product(half.mT, half)  # of v
    moves, halved = -product(cov, expansion.hessian_blocks[0, 1]), {(0, 0): cov / 2}
    logdet_slope = row_logdet_gradient(h, expansion, halved, [0], 1)[1][0]
    if prior is not None:
        logdet_slope = logdet_slope + cov[:, 0] * prior[0, 0, 0][:, None] / (2 * root**3)
    mode_shift = product(cov, logdet_slope[:, :, None])[:, :, 0]

    def of_tile(tile: Problem, row_derivatives: Partials) -> tuple:
        sides, third = h.sides(tile, True), row_derivatives[0, 0, 0]
        Z, group = sides[0].Z, sides[0].group
        weight = (
            row_covariances(sides, halved)[0, 0] * row_derivatives[0, 0, 0, 0]
            + dots(Z, mode_shift, group) * third
        )
        if Z is not None and Z.coded:
            ((codes, table),) = Z.coded
            cells = codes if group is None else group * len(table) + codes
            changes = [
                sums(other, third, cells, levels * len(table)) for other in (None, tile.design)
            ]
        else:
            weights = [third] if Z is None else [third * column for column in Z.dense.T]
            changes = [
                np.stack([cross_sums(Z, other, w, group, levels) for w in weights], axis=1)
                for other in (Z, tile.design)
            ]
        return block_sums(sides, {(0, 0): weight}, tile.plan), changes

    hessians, (in_effects, change) = total(of_tile, h.tiles, expansion.rows)
    if prior is not None:  # the law is one more row of each level, with x = 0
        third, fourth = (prior[(0,) * order].reshape(-1, 1, 1) / root**order for order in (3, 4))
        hessians[0, 0] = hessians[0, 0] + cov * fourth / 2 + mode_shift[:, :, None] * third
        in_effects = in_effects + third[:, None]
    crossed = joined(moves, hessians[0, 1] - product(hessians[0, 0], moves) / 2)[0]
    Z, shape = h.problem.groupings[0].Z, (levels, -1, moves.shape[2])
    if Z is not None and Z.coded:  # H changes by one number for each row of the table
        if not isinstance(Z.coded[0], Indicator):
            table = Z.coded[0].table
            moves, cov = product(table[None], moves), transformed([table], {(0, 0): cov})[0, 0]
        change = change.reshape(shape) - in_effects.reshape(levels, -1, 1) * moves
        squares = joined(change, product(cov**2, change))[0]
    else:
        q = len(root)
        change = change.reshape(shape) - product(in_effects.reshape(levels, q * q, q), moves)
        both = half[:, :, None, :, None] * half[:, None, :, None, :]
        change = product(both.reshape(levels, q * q, -1), change)
        squares = joined(change, change)[0]
    return factor.schur - hessians[1, 1][0] + crossed + crossed.T - squares / 2


def least_curvature(model: Model, params: np.ndarray, problem: Problem) -> np.ndarray:
    """For all but β: keeps a standard error finite where the likelihood is flat."""
    layout, weight = split(model, params, problem), problem.rows.weight
    parts = []
    for entries, shapes in zip(layout.entries, layout.shapes, strict=True):
        parts += [np.eye(len(entries)) / max(1, entries @ entries), np.eye(len(shapes)) / 2]
    parts += [design.gram(weight / weight.sum()) / 9 for design, _ in problem.linked]
    named = zip(model.free_own(problem.held), layout.raw, strict=True)
    # An unbounded parameter has the user's units, and one that may be infinite is no logarithm.
    sizes = [max(1, abs(raw)) if p.may_be_infinite or p.low == -p.high else 1 for p, raw in named]
    return block_diag(*parts, np.diag(0.5 / np.square(sizes)))
