"""Which fits take a fast path, and Newton's method on it."""

import numpy as np

from jaxcred.engine.convergence import judge, peak_of_sums, second_peak
from jaxcred.engine.fixed_part import constant_derivatives
from jaxcred.engine.model import (
    Fitted,
    Model,
    Modes,
    Parameters,
    Problem,
    Solution,
    extra_errors,
    unpack_extra,
)
from jaxcred.engine.small_fits.objective import MOST_PASSES, Pass, SmallFit
from jaxcred.engine.small_fits.one_intercept import OneIntercept
from jaxcred.engine.small_fits.two_intercepts import TwoIntercepts
from jaxcred.engine.tiles import TILE
from jaxcred.likelihoods.families import BINOMIAL, GAMMA, POISSON, is_kind
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import on_host
from jaxcred.solvers.newton import Newton, has_converged

_START, _UNIT = 0.5, np.ones((1, 1))  # σ, and each term's basis
_TOLERANCE, _SETTLED = 1e-10, 1e-5  # of the last Newton decrement, and of the modes' last step
_NUMBERS = 500_000  # parameters × the rows or the pairs of levels, for two intercepts


def small_objective(model: Model, problem: Problem) -> SmallFit | None:
    """The fast path for this model, if it has one."""
    terms, rows, width = model.terms, problem.rows, problem.design.width
    plain = model.method == "laplace" and not (model.joint or model.linked or model.axis_name)
    plain &= not problem.held and problem.prior is None and model.is_unitless
    if not (plain and width and on_host(rows.y) and len(rows.y) <= TILE):
        return None
    for term, grouping in zip(terms, problem.groupings, strict=True):
        if not term.is_normal or term.held or term.sparse or term.levels == 1 or grouping.Z:
            return None
    groupings = tuple([grouping._replace(basis=_UNIT) for grouping in problem.groupings])
    problem = problem._replace(groupings=groupings)
    if len(terms) == 1 and is_kind(model.family, POISSON, BINOMIAL, GAMMA):
        return None if model.family.fixed else OneIntercept(model, problem)
    if len(terms) == 2 and is_kind(model.family, POISSON, BINOMIAL):
        size = max(len(rows.y), terms[0].levels * terms[1].levels)
        return TwoIntercepts(model, problem) if (width + 2) * size <= _NUMBERS else None
    return None


def solve_small(model: Model, problem: Problem, beta: np.ndarray) -> Solution | None:
    """As `solve_mixed`, or None if the model has no fast path or does not plainly converge."""
    if (likelihood := small_objective(model, problem)) is None:
        return None
    family, p, count = model.family, len(beta), len(model.terms)
    params, spreads = likelihood.start(np.append(beta, [_START] * count)), slice(p, p + count)
    limits = np.where(np.arange(len(params)) < p, np.inf, 1.5)

    def max_step(params: np.ndarray) -> np.ndarray:
        limits[spreads] = 0.7 * abs(params[spreads]) + 0.05
        return limits

    start = likelihood.first_pass(params)
    search = Newton(likelihood.one_pass, None, start, max_step, _TOLERANCE, MOST_PASSES)
    params, state = search.run(params)
    last, modes, step = state.point, state.point.carry, state.direction
    joint, params = linalg.inverse(last.curvature), params + step
    if modes.eta is None or not modes.last_step < _SETTLED:
        return None
    raw, sds = params[spreads.stop :], abs(params[spreads])
    at = Parameters(params[:p], tuple(sds[:, None, None]), unpack_extra(family, raw, {}), raw=raw)
    if not all(judge(model, at, (modes.eta,), problem, state.error, step[:p], (joint,))):
        return None

    # As from `find_start`: T is 1, unless σ is far below that which gives a level z = ½.
    halves = [np.count_nonzero(each) / each.sum() for each in modes.information]
    bases = np.maximum(sds, 0.2 * np.sqrt(np.minimum(halves, 0.25)))
    is_zero = has_converged(sds**2 * last.curvature.diagonal()[spreads]) & (sds < 0.01 * bases)
    standard = tuple(u[:, None] for u in likelihood.standard(modes, params))
    if is_zero.any():
        fitted = Fitted(model, at._replace(bases=(_UNIT,) * count), Modes(beta, standard), problem)
        if _may_peak_again(fitted, modes, np.flatnonzero(is_zero).tolist()):
            return None
    units = np.ones(len(params))
    units[spreads] = np.copysign(1 / bases, params[spreads])
    constants = 0 if len(raw) else constant_derivatives(model, at, problem, 0).value
    return Solution(
        cov=joint[:p, :p],
        llf=last.value + constants,
        scale=at.extra.get(family.dispersion or "", np.ones(())),
        extra_bse=extra_errors(family, raw, (), joint.diagonal()[spreads.stop :]),
        at=at._replace(shapes=(beta[:0],) * count, raw=None, bases=tuple(bases[:, None, None])),
        entries=tuple(np.where(is_zero, 0, sds / bases)[:, None]),
        standard=standard,
        joint=joint * np.outer(units, units),
        exists=np.True_,
        settled=np.True_,
        drift=step[:p],
    )


def _may_peak_again(fitted: Fitted, last: Pass, terms: list[int]) -> bool:
    """Whether these terms' variances of zero are in doubt, which is for the general search."""
    if fitted.at.extra:
        return any(peak.possible for peak in second_peak(fitted, terms))
    assert last.scores is not None
    scores = np.split(last.scores, [fitted.model.terms[0].levels])
    return any(peak_of_sums(scores[k], last.information[k]).possible for k in terms)
