"""A mixed model's fit: the search over the variances, and the estimates' covariance."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxcred.engine.cholesky.plan import Plan
from jaxcred.engine.conditional_modes import find_modes, follow_modes
from jaxcred.engine.convergence import judge
from jaxcred.engine.design import Design, on_shared_codes
from jaxcred.engine.glm_start import start_beta
from jaxcred.engine.group_sums import across
from jaxcred.engine.h_likelihood import HLikelihood, coefficients, predictors, unknowns
from jaxcred.engine.information import with_floor
from jaxcred.engine.model import (
    Grouping,
    Model,
    Modes,
    Parameters,
    Problem,
    Solution,
    WarmStart,
    extra_errors,
    split,
    term_root,
    unpack,
)
from jaxcred.engine.objectives.choice import choose_objective, general_objective
from jaxcred.engine.objectives.held import within_limits
from jaxcred.engine.objectives.objective import Objective, left_out
from jaxcred.engine.posterior.uncertainty import henderson_covariance
from jaxcred.engine.search import maximise, zeroed
from jaxcred.engine.small_fits.fit import solve_small
from jaxcred.engine.start_values import find_start, with_curvature
from jaxcred.likelihoods.family import Extra
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers import linalg
from jaxcred.solvers.closures import as_constants
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.external import check_solver
from jaxcred.solvers.implicit import already, implicit
from jaxcred.solvers.newton import NewtonState, has_converged


def solve_mixed(
    model: Model, problem: Problem, beta: Array, solver: Any = None, tol: ArrayLike | None = None
) -> Solution:
    """Fit from the coefficients `beta`. `tol` bounds the last Newton decrement."""
    check_solver(solver, model.axis_name)
    is_usual = solver is None and problem.given is None
    if is_usual and on_host(beta) and (solution := solve_small(model, problem, beta)):
        return solution
    shared = [block for grouping in problem.groupings if grouping.Z for block in grouping.Z.coded]
    if shared and on_host(beta, problem.rows.y):
        problem = problem._replace(design=on_shared_codes(problem.design, shared))
    with as_constants():
        start, curvature = with_curvature(model, find_start(model, beta, problem))
    objective = within_limits(choose_objective(model, start.problem))
    params, state = maximise(objective, start.params, start.modes, curvature, solver, tol)
    params = follow_params(objective, params, state.point.carry.modes)
    return _report(objective, params, state)


def solve_lone(
    model: Model, X: Array, rows: Rows, grouping: Grouping, held: Extra
) -> tuple[Solution, Array]:
    """The fit of one term beside dense columns of full rank, and its Λ. For NumPy arrays.

    A variance of zero gives a Λ of exactly zero.
    """
    design = Design(np.asfortranarray(X))
    start, _ = start_beta(model.family, design, rows)
    found = solve_mixed(model, Problem(design, rows, (grouping,), Plan(), held), start, None, 1e-14)
    root = term_root(model.terms[0], found.at.bases[0], found.entries[0])
    return found, root * found.entries[0].all()


def follow_params(objective: Objective, params: Array, modes: Modes) -> Array:
    """The given maximum, as a differentiable function of the data."""

    def equation(params: Array, inputs: tuple[Modes, Problem]) -> Array:
        return objective.on(inputs[1]).evaluate(params, WarmStart(inputs[0]), True).gradient

    def solve(params: Array, inputs: tuple[Modes, Problem], right: Array) -> Array:
        curvature = objective.on(inputs[1]).information(params, inputs[0]).curvature
        floored = with_floor(curvature, objective.width)
        inverse = linalg.general_inverse(floored)
        # Near a variance of zero the floor is not negligible, so one refinement takes it back out.
        return (inverse + inverse @ (floored - curvature) @ inverse) @ right

    return implicit(equation, solve, params, (modes, objective.problem)) if params.size else params


def coefficient_covariance(objective: Objective, params: Array, modes: Modes) -> Array:
    model, problem, width = objective.model, objective.problem, objective.width
    if objective.profiles_beta:
        return _joint_cov(model, params, modes, problem)
    curvature = objective.information(params, modes).curvature
    return _vector_covariance(model, curvature, problem)[:width, :width]


def newton_drift(model: Model, at: Parameters, modes: Modes, problem: Problem, cov: Array) -> Array:
    """The next step in a β that maximises h."""
    h = HLikelihood(model, at, problem)
    if h.is_quadratic:
        return 0 * modes.beta
    return cov @ h.second_order(unknowns(model, modes), hessians=0).gradient[-1][0]


def _joint_cov(model: Model, params: Array, modes: Modes, problem: Problem) -> Array:
    at = unpack(model, params, problem)
    modes = follow_modes(model, at, modes, problem)
    return henderson_covariance(model, model.is_linearised, at, modes, problem)


def _vector_covariance(model: Model, curvature: Array, problem: Problem) -> Array:
    """From the information. A correlation that has run to its limit is on a flat tail."""
    flat = np.zeros(len(curvature), bool)
    layout = split(model, flat, problem)
    for term, marks in zip(model.terms, layout.shapes, strict=True):
        marks[:] = term.correlation is not None
    return linalg.inverse(with_floor((curvature + curvature.T) / 2, len(layout.beta), flat))


def _report(objective: Objective, params: Array, state: NewtonState) -> Solution:
    model, problem, last, xp = objective.model, objective.problem, state.point, namespace(params)
    family, width, modes = model.family, problem.design.width, last.carry.modes
    assert last.curvature is not None
    entries = tuple(
        split(model, zeroed(objective, params, xp.diagonal(last.curvature)), problem).entries
    )
    inputs, at = (params, modes, problem), unpack(model, params, problem)
    followed = follow_modes(model, at, modes, problem)
    decrement, errors, joint = state.error, {}, None

    def log_likelihood(inputs: tuple[Array, Modes, Problem]) -> Array:
        return general_objective(model, inputs[2]).log_likelihood(*inputs[:2])

    if objective.profiles_beta:
        cov = already(last.carry.cov, lambda inputs: _joint_cov(model, *inputs), inputs)
        value = log_likelihood(inputs) if model.is_linearised else last.value
        value = already(value, log_likelihood, inputs)
        drift = newton_drift(model, at, followed, problem, cov)
    has_errors = set(at.extra) - {family.dispersion} or any(t.law.parameters for t in model.terms)
    if not objective.profiles_beta or model.linked or has_errors:
        exact = objective.information(params, modes)
        assert exact.curvature is not None and at.raw is not None
        joint = _vector_covariance(model, exact.curvature, problem)
        variances = objective.variances(params, exact, joint)[len(params) - len(at.raw) :]
        errors = extra_errors(family, at.raw, [*problem.held, *model.linked], variances)
    if not objective.profiles_beta:
        assert joint is not None
        step = joint @ exact.gradient
        cov, value, drift = joint[:width, :width], exact.value, step[:width]
        decrement = exact.gradient @ step
        if xp is np and has_converged(decrement):  # one more step, by the exact curvature
            at, moved = unpack(model, params + step, problem), split(model, params + step, problem)
            followed = find_modes(HLikelihood(model, at, problem), modes)
            entries = tuple(np.where(a, b, 0) for a, b in zip(entries, moved.entries, strict=True))
        if model.is_linear and model.axis_name:  # the same covariance as on one device
            cov = henderson_covariance(model, False, at, followed, problem)

    llf = value + across(left_out(model, params, problem) + 0 * value, model.axis_name)
    etas = predictors(model, at, followed, problem)
    settled, exists = judge(model, at, etas, problem, decrement, drift, (llf, cov))
    beta = coefficients(model, at, followed)
    return Solution(
        cov=cov,
        llf=llf,
        scale=at.extra.get(family.dispersion or "", xp.ones((), params.dtype)),
        extra_bse=errors,
        at=at._replace(beta=beta, raw=None),
        entries=entries,
        standard=followed.effects,
        joint=joint,
        exists=exists,
        settled=settled,
        drift=drift,
    )
