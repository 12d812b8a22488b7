"""The outer optimisation over variances, and the estimates' derivatives and covariance."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxcred.likelihoods.family import Extra
from jaxcred.models.design import on_shared_codes
from jaxcred.models.extras import extra_errors
from jaxcred.models.glm import check_solver, runs_off, with_ridge
from jaxcred.models.groups import across
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, routes
from jaxcred.models.mixed.information import derivatives
from jaxcred.models.mixed.start import Start, find_start, with_curvature
from jaxcred.models.mixed.uncertainty import henderson_covariance
from jaxcred.models.specification import Model, Modes, Parameters, Problem, split, unpack
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host, report, still
from jaxcred.solvers.external import maximise_with
from jaxcred.solvers.implicit import already, implicit
from jaxcred.solvers.newton import Evaluation, Newton, NewtonState, has_converged

_FLAT = 1e-3  # the curvature of a logarithm whose standard error is over 30


class Solution(NamedTuple):
    """The engine's result, with one entry for each term in `entries` and `standard`."""

    beta: Float[Array, " p"]
    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    scale: Float[Array, ""]
    extra: Extra
    extra_bse: Extra
    at: Parameters
    entries: tuple[Array, ...]  # of T, where those that are zero but for the tolerance are zero
    standard: tuple[Array, ...]  # the modes of u
    joint: Array | None  # the covariance of the solver's vector, where it was needed
    exists: Bool[Array, ""]
    settled: Bool[Array, ""]
    evaluations: Array


def _slopes(
    model: Model, params: Array, modes: Modes, problem: Problem, *, solved: bool, near: Any = None
) -> Evaluation:
    found = routes.evaluate(model, params, modes, problem, solved, near)
    value, gradient = across(found[:2], model.axis_name)
    return found._replace(value=value, gradient=gradient)


def _is_entry(model: Model, params: Array, problem: Problem) -> np.ndarray:
    places = np.arange(len(params))
    return np.isin(places, np.concatenate(split(model, places, problem).entries))


def _climb(
    model: Model, start: Start, solver: Any, tol: ArrayLike | None
) -> tuple[Array, NewtonState]:
    start, rough = with_curvature(model, start)
    params, xp = start.params, namespace(start.params)
    problem = still(start.problem, xp is np)
    is_entry, places = (
        _is_entry(model, params, problem),
        split(model, np.arange(len(params)), problem),
    )
    limits = np.full(len(params), 1.5, params.dtype)
    limits[np.concatenate([places.beta, *places.linked])] = np.inf

    def evaluate(params: Array, last: marginal.Peak) -> Evaluation:
        report("estimating the variances")
        return _slopes(model, params, last.modes, problem, solved=False, near=last.near)

    def max_step(params: Array) -> Array:
        return xp.where(is_entry, 0.7 * abs(params) + 0.15, limits)

    if solver is not None:
        if model.is_linearised:
            raise ValueError(f'method="{model.method}" has no objective to hand to a solver.')
        count = xp.sum(problem.rows.weight != 0, dtype=params.dtype)
        first = marginal.Peak(start.modes, None)
        params = maximise_with(solver, lambda x: evaluate(x, first).value, params, rough, count)
    blank = xp.eye(problem.design.width, dtype=params.dtype) if model.joint else None
    carry, maxiter = marginal.Peak(start.modes, blank), 400 if solver is None else 1
    return Newton(evaluate, rough, carry, max_step, tol, maxiter).run(params)


def follow_params(model: Model, params: Array, modes: Modes, problem: Problem) -> Array:
    """The given solution, as a differentiable function of the data."""
    first = 0 if model.joint else problem.design.width

    def equation(params: Array, given: tuple) -> Array:
        return _slopes(model, params, *given, solved=True).gradient

    def solve(params: Array, given: tuple, right: Array) -> Array:
        curvature = derivatives(model, params, *given).curvature
        return linalg.general_inverse(with_ridge(curvature, first)) @ right

    return implicit(equation, solve, params, (modes, problem)) if params.size else params


def solve_mixed(
    model: Model, problem: Problem, beta: Array, solver: Any = None, tol: ArrayLike | None = None
) -> Solution:
    """Fit from the coefficients `beta`. `tol` bounds the last Newton decrement."""
    check_solver(solver, model.axis_name)
    shared = [block for grouping in problem.groupings if grouping.Z for block in grouping.Z.coded]
    if shared and on_host(beta, problem.rows.y):
        problem = problem._replace(design=on_shared_codes(problem.design, shared))
    start = find_start(model, beta, problem)
    problem, xp = start.problem, namespace(start.params)
    params, state = _climb(model, start, solver, tol)
    params = follow_params(model, params, state.point.carry.modes, problem)

    assert state.point.curvature is not None
    small = has_converged(params**2 * xp.diagonal(state.point.curvature)) & (abs(params) < 0.01)
    entries = split(model, xp.where(_is_entry(model, params, problem) & small, 0, params), problem)[
        1
    ]
    return _report(model, params, problem, state, tuple(entries))


def _joint_cov(model: Model, params: Array, modes: Modes, problem: Problem) -> Array:
    at = unpack(model, params, problem)
    modes = h.follow_modes(model, at, modes, problem)
    return henderson_covariance(model, model.is_linearised, at, modes, problem)


def _definite(model: Model, curvature: Array, problem: Problem) -> Array:
    """A correlation that has run to its limit is on a flat tail, which may bend either way."""
    xp, places = namespace(curvature), np.arange(len(curvature))
    layout, own = split(model, places, problem), xp.diagonal(curvature)
    shapes = [s for term, s in zip(model.terms, layout.shapes, strict=True) if term.correlation]
    flat = np.isin(places, np.concatenate([places[:0], *shapes])) & (abs(own) < _FLAT)
    floor = xp.diag(xp.where(flat, _FLAT - own, 0))
    return with_ridge((curvature + curvature.T) / 2 + floor, len(layout.beta))


def _report(
    model: Model, params: Array, problem: Problem, state: NewtonState, zeroed: tuple[Array, ...]
) -> Solution:
    family, width, last, xp = model.family, problem.design.width, state.point, namespace(params)
    modes, cov, _ = last.carry
    given, at = (params, modes, problem), unpack(model, params, problem)
    followed = h.follow_modes(model, at, modes, problem)
    settled, errors, joint, entries = has_converged(state.error), {}, None, zeroed

    if model.joint:
        cov = already(cov, lambda given: _joint_cov(model, *given), given)
        value = last.value if not model.is_linearised else marginal.objective(model, *given)
        value = already(value, lambda given: marginal.objective(model, *given), given)
        drift = 0 * modes.beta
        if not model.is_linear:
            local = h.second_order(
                h.Given(model, at, problem), h.unknowns(model, followed), bends=0
            )
            drift = cov @ local.slopes[-1][0]
    own_errors = set(at.extra) - {family.dispersion} or any(t.law.parameters for t in model.terms)
    if not model.joint or model.linked or own_errors:
        found = derivatives(model, *given)
        assert found.curvature is not None and at.raw is not None
        joint = linalg.inverse(_definite(model, found.curvature, problem))
        own = xp.diagonal(joint)[len(params) - len(at.raw) :]
        errors = extra_errors(family, at.raw, [*problem.held, *model.linked], own)
    if not model.joint:
        assert joint is not None
        step = joint @ found.gradient
        cov, value, drift = joint[:width, :width], found.value, step[:width]
        settled = has_converged(found.gradient @ step)
        if xp is np and settled:  # one more step, by the exact curvature
            at, moved = unpack(model, params + step, problem), split(model, params + step, problem)
            followed = h.find_modes(h.Given(model, at, problem), modes)
            entries = tuple(np.where(a, b, 0) for a, b in zip(zeroed, moved.entries, strict=True))
        if model.is_linear and model.axis_name:  # the same covariance as on one device
            cov = henderson_covariance(model, False, at, followed, problem)

    llf = value + across(marginal.left_out(model, params, problem) + 0 * value, model.axis_name)
    settled &= xp.isfinite(llf) & xp.isfinite(cov).all()
    escaping = runs_off(model, at, h.predictors(model, at, followed, problem), drift, problem)
    beta = h.coefficients(model, at, followed)
    return Solution(
        beta=beta,
        cov=cov,
        llf=llf,
        scale=at.extra.get(family.dispersion or "", xp.ones((), params.dtype)),
        extra=at.extra,
        extra_bse=errors,
        at=at._replace(beta=beta, raw=None),
        entries=entries,
        standard=followed.effects,
        joint=joint,
        exists=~(settled & escaping),
        settled=settled,
        evaluations=state.iter_num,
    )
