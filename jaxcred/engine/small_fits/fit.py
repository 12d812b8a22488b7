"""Which fits take a fast path, and Newton's method on it."""

import numpy as np

from jaxcred.engine.fixed_part import constant_derivatives
from jaxcred.engine.glm_fit import runs_off
from jaxcred.engine.model import Model, Parameters, Problem, extra_errors, unpack_extra
from jaxcred.engine.small_fits.expansion import MOST_PASSES, Modes
from jaxcred.engine.small_fits.one_intercept import OneIntercept
from jaxcred.engine.small_fits.two_intercepts import TwoIntercepts
from jaxcred.engine.solution import Solution
from jaxcred.engine.tiles import TILE
from jaxcred.likelihoods.families import BINOMIAL, GAMMA, POISSON, is_kind
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import on_host
from jaxcred.solvers.newton import Newton, has_converged

_START = 0.5  # σ
_TOLERANCE, _SETTLED = 1e-10, 1e-5  # of the last Newton decrement, and of the modes' last step
_NUMBERS = 500_000  # parameters × the rows or the pairs of levels, for two intercepts


def _likelihood(model: Model, problem: Problem) -> OneIntercept | TwoIntercepts | None:
    terms, rows, width = model.terms, problem.rows, problem.design.width
    plain = model.method == "laplace" and not (model.joint or model.linked or model.axis_name)
    plain &= not problem.held and problem.prior is None and model.is_unitless
    if not (plain and width and on_host(rows.y) and len(rows.y) <= TILE):
        return None
    for term, grouping in zip(terms, problem.groupings, strict=True):
        if not term.is_normal or term.held or term.sparse or term.levels == 1 or grouping.Z:
            return None
    if len(terms) == 1 and is_kind(model.family, POISSON, BINOMIAL, GAMMA):
        return None if model.family.fixed else OneIntercept(model, problem)
    if len(terms) == 2 and is_kind(model.family, POISSON, BINOMIAL):
        size = max(len(rows.y), terms[0].levels * terms[1].levels)
        return TwoIntercepts(model, problem) if (width + 2) * size <= _NUMBERS else None
    return None


def solve_small(model: Model, problem: Problem, beta: np.ndarray) -> Solution | None:
    """As `solve_mixed`, or None if the model has no fast path or does not plainly converge."""
    if (likelihood := _likelihood(model, problem)) is None:
        return None
    family, p, count = model.family, len(beta), len(model.terms)
    params, own = np.append(beta, [_START] * count), slice(p, p + count)
    if isinstance(likelihood, OneIntercept):
        params = likelihood.start(params)
    limits = np.where(np.arange(len(params)) < p, np.inf, 1.5)

    def max_step(params: np.ndarray) -> np.ndarray:
        limits[own] = 0.7 * abs(params[own]) + 0.05
        return limits

    slopes = np.zeros((len(params), sum(term.levels for term in model.terms)))
    start = Modes(params, slopes[0], slopes)
    params, state = Newton(likelihood.evaluate, None, start, max_step, _TOLERANCE, MOST_PASSES).run(
        params
    )
    last, modes, step = state.point, state.point.carry, state.direction
    joint, params = linalg.inverse(last.curvature), params + step
    if not (has_converged(state.error) and modes.last_step < _SETTLED and np.isfinite(joint).all()):
        return None
    raw, sds = params[own.stop :], abs(params[own])
    at = Parameters(params[:p], tuple(sds[:, None, None]), unpack_extra(family, raw, {}), raw=raw)
    if runs_off(model, at, (modes.eta,), step[:p], problem):
        return None

    # As from `find_start`: T is 1, unless σ is far below that which gives a level z = ½.
    halves = [np.count_nonzero(each) / each.sum() for each in modes.information]
    bases = np.maximum(sds, 0.2 * np.sqrt(np.minimum(halves, 0.25)))
    is_zero = has_converged(sds**2 * last.curvature.diagonal()[own]) & (sds < 0.01 * bases)
    units = np.ones(len(params))
    units[own] = np.copysign(1 / bases, params[own])
    constants = 0 if len(raw) else constant_derivatives(model, at, problem, 0).value
    return Solution(
        beta=at.beta,
        cov=joint[:p, :p],
        llf=last.value + constants,
        scale=at.extra.get(family.dispersion or "", np.ones(())),
        extra=at.extra,
        extra_bse=extra_errors(family, raw, (), joint.diagonal()[own.stop :]),
        at=at._replace(shapes=(beta[:0],) * count, raw=None, bases=tuple(bases[:, None, None])),
        entries=tuple(np.where(is_zero, 0, sds / bases)[:, None]),
        standard=tuple(u[:, None] for u in likelihood.standard(modes, params)),
        joint=joint * np.outer(units, units),
        exists=np.True_,
        settled=np.True_,
        drift=step[:p],
    )
