"""The outer optimisation over variances, and the estimates' derivatives and covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.likelihoods.family import Extra
from jaxcred.models.extras import extra_errors
from jaxcred.models.glm import across, check_solver, runs_off, with_ridge
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, poisson
from jaxcred.models.mixed.model import Model, Modes, Problem, split, triangle, unpack
from jaxcred.models.mixed.start import Start, find_start, rough_curvature
from jaxcred.models.mixed.uncertainty import henderson_covariance
from jaxcred.solvers import linalg
from jaxcred.solvers.external import maximise_with
from jaxcred.solvers.implicit import already, implicit
from jaxcred.solvers.newton import Evaluation, Newton, NewtonState, has_converged


class Solution(NamedTuple):
    """The engine's result, with one entry for each term in `bases`, `triangles` and `standard`."""

    beta: Float[Array, " p"]
    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    scale: Float[Array, ""]
    extra: Extra
    extra_bse: Extra
    bases: tuple[Array, ...]
    triangles: tuple[Array, ...]
    standard: tuple[Array, ...]  # the modes of u
    exists: Bool[Array, ""]
    settled: Bool[Array, ""]
    evaluations: Array


class _Point(NamedTuple):
    """What the search hands from one evaluation to the next, and to the report."""

    modes: Modes
    cov: Array | None  # β's, if the model is joint


def find_modes(model: Model, params: Array, warm: Modes, problem: Problem) -> Modes:
    if poisson.is_fast(model, problem):
        return poisson.find_modes(model, params, warm, problem)
    return h.find_modes(model, unpack(model, params, problem), warm, problem)


def _joint_cov(model: Model, params: Array, modes: Modes, problem: Problem) -> Array:
    at = unpack(model, params, problem)
    modes = h.follow_modes(model, at, modes, problem)
    return henderson_covariance(model, model.is_linearised, at, modes, problem)


def derivatives(model: Model, params: Array, modes: Modes, problem: Problem) -> Any:
    """The objective with its gradient and curvature, summed over devices."""
    each = poisson.derivatives if poisson.is_fast(model, problem) else marginal.derivatives
    return across(each(model, params, modes, problem), model.axis_name)


def _slopes(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    if poisson.is_fast(model, problem):
        return derivatives(model, params, modes, problem)
    return across(marginal.slopes(model, params, modes, problem), model.axis_name)


def _is_entry(model: Model, params: Array, problem: Problem) -> tuple[np.ndarray, int]:
    """Which parameters are entries of a T, and how many come before those."""
    first = 0 if model.joint else problem.design.width
    place = np.arange(len(params)) - first
    return (place >= 0) & (place < sum(term.free for term in model.terms)), first


def _climb(
    model: Model, start: Start, solver: Any, tol: ArrayLike | None
) -> tuple[Array, NewtonState]:
    problem, params = jax.lax.stop_gradient(start.problem), start.params
    is_entry, first = _is_entry(model, params, problem)
    fast = poisson.is_fast(model, problem)
    rough = None if fast and solver is None else rough_curvature(model, start)

    def evaluate(params: Array, last: _Point) -> Evaluation:
        if model.is_linear and model.joint and not model.is_linearised:
            found, solved, covariance = marginal.linear_slopes(model, params, last.modes, problem)
            return found._replace(carry=_Point(solved, covariance))
        modes = find_modes(model, params, last.modes, problem)
        cov = _joint_cov(model, params, modes, problem) if model.joint else None
        return _slopes(model, params, modes, problem)._replace(carry=_Point(modes, cov))

    def max_step(params: Array) -> Array:
        others = jnp.where(np.arange(len(params)) < first, jnp.inf, 1.5)
        return jnp.where(is_entry, 0.7 * jnp.abs(params) + 0.15, others).astype(params.dtype)

    def objective(params: Array) -> Array:
        modes = find_modes(model, params, start.modes, problem)
        return marginal.objective(model, params, modes, problem)

    if solver is not None:
        if model.is_linearised:
            raise ValueError(f'method="{model.method}" has no objective to hand to a solver.')
        assert rough is not None
        count = jnp.sum(problem.rows.weight != 0, dtype=params.dtype)
        params = maximise_with(solver, objective, params, rough, count)
    blank = jnp.eye(problem.design.width, dtype=params.dtype) if model.joint else None
    carry, maxiter = _Point(start.modes, blank), 400 if solver is None else 1
    return Newton(evaluate, rough, carry, max_step, tol, maxiter).run(params)


def solve_mixed(
    model: Model, problem: Problem, beta: Array, solver: Any = None, tol: ArrayLike | None = None
) -> Solution:
    """Fit from the coefficients `beta`. `tol` bounds the last Newton decrement."""
    check_solver(solver, model.axis_name)
    start = find_start(model, beta, problem)
    problem = start.problem
    params, state = _climb(model, start, solver, tol)
    is_entry, first = _is_entry(model, params, problem)
    last, (modes, _) = state.point, state.point.carry

    def solve_linear(params: Array, given: tuple, right: Array) -> Array:
        curvature = derivatives(model, params, *given).curvature
        return linalg.general_inverse(with_ridge(curvature, first)) @ right

    if params.size:
        params = implicit(
            lambda params, given: _slopes(model, params, *given).gradient,
            solve_linear,
            params,
            (modes, problem),
        )
    found = _report(model, params, problem, state)

    # An entry of T that is zero but for the search's tolerance is reported as zero.
    assert last.curvature is not None
    negligible = has_converged(params**2 * jnp.diagonal(last.curvature)) & (jnp.abs(params) < 0.01)
    entries = split(model, jnp.where(is_entry & negligible, 0, params), problem)[1]
    return found._replace(triangles=tuple(map(triangle, model.terms, entries)))


def _report(model: Model, params: Array, problem: Problem, state: NewtonState) -> Solution:
    family, width, last = model.family, problem.design.width, state.point
    modes, cov = last.carry
    given = (params, modes, problem)
    at, raw = unpack(model, params, problem), split(model, params, problem)[2]
    followed = h.follow_modes(model, at, modes, problem)
    settled, errors = has_converged(state.error), {}

    if model.joint:
        cov = already(cov, lambda given: _joint_cov(model, *given), given)
        value = last.value if not model.is_linearised else marginal.objective(model, *given)
        value = already(value, lambda given: marginal.objective(model, *given), given)
        drift = cov @ jax.grad(h.value, 2)(model, at, followed, problem).beta
    if not model.joint or set(at.extra) - {family.dispersion}:
        if poisson.is_fast(model, problem):
            found = already(last._replace(carry=None), lambda x: derivatives(model, *x), given)
        else:
            found = derivatives(model, *given)
        assert found.curvature is not None
        joint = linalg.inverse(with_ridge((found.curvature + found.curvature.T) / 2, len(at.beta)))
        own = jnp.diagonal(joint)[len(params) - len(raw) :]
        errors = extra_errors(family, raw, problem.held, own)
    if not model.joint:
        step = joint @ found.gradient
        cov, value, drift = joint[:width, :width], found.value, step[:width]
        settled = has_converged(found.gradient @ step)
        if model.is_linear:  # across devices: the same covariance as on one
            cov = henderson_covariance(model, False, at, followed, problem)

    llf = value + across(marginal.left_out(model, params, problem) + 0 * value, model.axis_name)
    settled &= jnp.isfinite(llf) & jnp.isfinite(cov).all()
    eta = h.predictor(model, at, followed, problem)
    escaping = runs_off(family, eta, problem.design.dot(drift), problem.rows, at.extra)
    return Solution(
        beta=h.coefficients(model, at, followed),
        cov=cov,
        llf=llf,
        scale=at.extra.get(family.dispersion or "", jnp.ones((), params.dtype)),
        extra=at.extra,
        extra_bse=errors,
        bases=tuple(grouping.basis for grouping in problem.groupings),
        triangles=(),
        standard=followed.effects,
        exists=~(settled & (across(escaping.sum(), model.axis_name) > 0)),
        settled=settled,
        evaluations=state.iter_num,
    )
