"""A GLM's fit by Newton's method, with its covariance and its implicit derivatives."""

from typing import Any

import numpy as np

from jaxcred.engine.convergence import judge
from jaxcred.engine.glm_start import least_squares, start_extra
from jaxcred.engine.group_sums import across
from jaxcred.engine.information import with_floor
from jaxcred.engine.model import (
    Model,
    Modes,
    Parameters,
    Problem,
    Solution,
    extra_errors,
    free_parameters,
    has_lone_dispersion,
    pack_extra,
    raw_own,
    unpack,
)
from jaxcred.engine.objectives.glm import GLMLikelihood, log_likelihood_at, pearson_scale
from jaxcred.engine.objectives.held import within_limits
from jaxcred.engine.objectives.objective import Objective
from jaxcred.engine.priors import with_precision
from jaxcred.engine.row_derivatives import fixed_etas
from jaxcred.engine.tiles import tiles, total
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import NORMAL, is_kind
from jaxcred.likelihoods.family import Extra
from jaxcred.likelihoods.links import CLOGLOG, IDENTITY, LOGIT, PROBIT
from jaxcred.solvers import linalg
from jaxcred.solvers.closures import as_constants
from jaxcred.solvers.drivers import Array, namespace, stop_gradient
from jaxcred.solvers.external import check_solver, maximise_with
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.newton import Newton, NewtonState

_NO_MODES = Modes(np.zeros(0), ())


def _of(model: Model, problem: Problem) -> Objective:
    return within_limits(GLMLikelihood(model, problem))


@as_constants()
def maximise_glm(
    model: Model, problem: Problem, start: Array, solver: Any = None, rough: bool = False
) -> tuple[Array, NewtonState, Problem]:
    """Maximise from `start`, or with `rough` only come close. Not differentiable.

    A dispersion alone does not move β, so the problem comes back with that one held.
    """
    family, axis_name, xp = model.family, model.axis_name, namespace(start)
    check_solver(solver, axis_name)
    problem = stop_gradient(problem)
    design, rows = problem.design, problem.rows
    extra = {name: xp.asarray(value, start.dtype) for name, value in family.extra.items()}
    if family.dispersion is not None:
        extra = start_extra(family, design.dot(start) + rows.offset, rows, problem.held, axis_name)
    if problem.given is not None:
        extra |= problem.given.extra
    if has_lone_dispersion(model, problem.held):
        name = family.dispersion or ""
        problem = problem._replace(held=problem.held | {name: extra[name]})
    linked, known = [], {p.name: p.linked for p in family.parameters}
    for name, (part, offset) in zip(model.linked, problem.linked, strict=True):
        live = (rows.weight != 0).astype(start.dtype)
        target = rows._replace(y=live * (known[name].unconstrain(extra[name]) - offset))
        linked.append(least_squares(family, part, target, live, axis_name)[0])
    raw = pack_extra(family, extra, [*problem.held, *model.linked], start)
    first = xp.concatenate([start, *linked, raw])

    at: Any = (GLMLikelihood(model, problem, rough=True) if rough else _of(model, problem)).evaluate

    if solver is not None:
        count = xp.sum(rows.weight != 0, dtype=first.dtype)
        first = maximise_with(solver, at, first, at(first).curvature, count)
    limit = np.where(np.arange(len(first)) < len(first) - len(raw), np.inf, 1.5).astype(first.dtype)
    grows = np.zeros(len(first), bool)  # the steps of a parameter in the user's units
    grows[len(first) - len(raw) :] = [p.has_no_bounds for p in model.free_own(problem.held)]
    exact = float(np.finfo(first.dtype).eps) ** 0.57  # one more step follows
    newton = Newton(
        at,
        max_step=lambda params: limit + grows * abs(params),
        tol=0.1 + len(rows.y) / 5000 if rough else exact,
        maxiter=200 if solver is None else 1,
    )
    params, state = newton.run(first)
    return params, state, problem


def solve_glm(
    model: Model, problem: Problem, start: Array, solver: Any = None, llf: bool = True
) -> Solution:
    """The fit on a design of full rank, from the coefficients `start`."""
    family, width, xp = model.family, problem.design.width, namespace(start)
    params, state, frozen = maximise_glm(model, problem, start, solver)
    at, drift = unpack(model, params, frozen), state.direction[:width]
    etas = fixed_etas(frozen, at.beta, at.linked)
    settled, exists = judge(model, at, etas, frozen, state.error, drift)
    exists &= xp.isfinite(params).all()
    if family.link in (LOGIT, PROBIT, CLOGLOG):  # these saturate, and then a row shows nothing
        assert state.point.curvature is not None
        information = state.point.curvature[:width, :width]
        pivots = xp.diagonal(linalg.cholesky(information)) ** 2 / xp.diagonal(information)
        exists &= ~settled | xp.all(pivots > 16 * np.finfo(pivots.dtype).eps)

    problem = problem._replace(held=frozen.held | problem.held)  # those given keep their slopes
    params = implicit(
        lambda params, problem: _of(model, problem).information(params, _NO_MODES).gradient,
        lambda params, problem, b: linalg.solve(
            with_floor(_of(model, problem).information(params, _NO_MODES).curvature, width), b
        ),
        params + xp.where(settled & exists, state.direction, 0),
        problem,
    )
    at, cov, scale, errors, joint = _inference(model, params, problem)
    value = log_likelihood_at(model, at, problem._replace(held=at.extra)) if llf else np.nan
    return Solution(
        cov=cov,
        llf=value,
        scale=scale,
        extra_bse=errors,
        at=at,
        joint=joint,
        exists=exists,
        settled=settled,
        drift=drift,
    )


def _inference(
    model: Model, params: Array, problem: Problem
) -> tuple[Parameters, Array, Array, Extra, Array | None]:
    family, axis_name, xp = model.family, model.axis_name, namespace(params)
    design, rows, held = problem.design, problem.rows, problem.held
    at, width, errors, joint = unpack(model, params, problem), design.width, {}, None
    extra, raw = at.extra, raw_own(model, at, held)
    rounding = 8 * float(np.finfo(params.dtype).eps)
    scale, plugged = extra.get(family.dispersion or "", xp.ones((), params.dtype)), extra
    if len(params) > width or model.linked:
        objective = _of(model, problem)
        exact = objective.information(params, _NO_MODES)
        joint = linalg.inverse(with_floor(exact.curvature, width, relative=rounding))
        variances = objective.variances(params, exact, joint)[len(params) - len(raw) :]
        errors = extra_errors(family, raw, [*held, *model.linked], variances)
        if model.linked:
            return at._replace(raw=None), joint[:width, :width], scale, errors, joint

    eta = design.dot(at.beta) + rows.offset
    if family.dispersion in [p.name for p in free_parameters(family)]:
        assert family.dispersion is not None
        spent = width if problem.idle is None else width - problem.idle.sum()
        scale = pearson_scale(family, eta, rows, extra, spent, axis_name)
        plugged = extra | {family.dispersion: scale}
        if held and is_kind(family, NORMAL) and family.link == IDENTITY:
            extra = {family.dispersion: pearson_scale(family, eta, rows, extra, 0, axis_name)}
        elif held:
            extra = plugged

    weight = by_row.fisher_weight(family, eta, rows, by_row.unit_dispersion(family, plugged))
    parts = tiles(model, Problem(design, rows._replace(weight=weight)))
    information = total(lambda tile: tile.design.gram(tile.rows.weight), parts)
    information = across(information, axis_name)
    if problem.prior is not None:
        precision = problem.prior.derivatives(at.beta[None]).precision
        information = with_precision(information[None], scale * precision)[0]
    cov = scale * linalg.inverse(with_floor(information, width, relative=rounding))
    if joint is not None:
        # Only in an exponential family is β orthogonal to the family's own parameters.
        strays = across(1 - by_row.is_exponential(family, eta, rows, extra).astype(int), axis_name)
        cov = xp.where(strays == 0, cov, joint[:width, :width])
    return at._replace(extra=extra, raw=None), cov, scale, errors, joint
