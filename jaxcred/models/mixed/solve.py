"""The outer optimisation over variances, and the estimates' derivatives and covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.likelihoods.family import Extra
from jaxcred.models.extras import extra_errors
from jaxcred.models.glm import across, runs_off, with_ridge
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, poisson
from jaxcred.models.mixed.model import Model, Modes, Problem, split, triangle, unpack
from jaxcred.models.mixed.start import Start, find_start, rough_curvature
from jaxcred.models.mixed.uncertainty import henderson_covariance
from jaxcred.solvers import linalg
from jaxcred.solvers.external import maximise_with
from jaxcred.solvers.implicit import implicit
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


def _is_fast(model: Model, problem: Problem) -> bool:
    return poisson.applies(model, problem) and not model.joint


def find_modes(model: Model, params: Array, warm: Modes, problem: Problem) -> Modes:
    if _is_fast(model, problem):
        beta, params = jnp.split(params, [problem.design.width])
        problem = poisson.collapse(model, beta, problem)[0]
    return h.find_modes(model, unpack(model, params, problem), warm, problem)


def derivatives(model: Model, params: Array, modes: Modes, problem: Problem) -> Any:
    """The objective with its gradient and curvature, summed over devices."""
    each = poisson.derivatives if _is_fast(model, problem) else marginal.derivatives
    return across(each(model, params, modes, problem), model.axis_name)


def _slopes(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    if _is_fast(model, problem):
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
    fast = _is_fast(model, problem)
    rough = None if fast and solver is None else rough_curvature(model, start)

    def evaluate(params: Array, warm: Modes) -> Evaluation:
        modes = find_modes(model, params, warm, problem)
        return _slopes(model, params, modes, problem)._replace(carry=modes)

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
    maxiter = 400 if solver is None else 1
    return Newton(evaluate, rough, start.modes, max_step, None if fast else tol, maxiter).run(
        params
    )


def _snap(params: Array, state: NewtonState, is_entry: np.ndarray) -> Array:
    """Take the last step, and set to zero each entry of T that is zero but for rounding."""
    assert state.point.curvature is not None
    params += jnp.where(has_converged(state.error), state.direction, 0)
    negligible = has_converged(params**2 * jnp.diagonal(state.point.curvature))
    return jnp.where(is_entry & negligible & (jnp.abs(params) < 0.01), 0, params)


def solve_mixed(
    model: Model, problem: Problem, beta: Array, solver: Any = None, tol: ArrayLike | None = None
) -> Solution:
    """Fit from the GLM's start `beta`. `tol` bounds the last quasi-Newton decrement."""
    start = find_start(model, beta, problem)
    problem, params, warm = start.problem, start.params, start.modes
    is_entry, first = _is_entry(model, params, problem)
    settled, evaluations = jnp.array(True), jnp.array(0)
    if params.size:
        params, state = _climb(model, start, solver, tol)
        params, warm = _snap(params, state, is_entry), state.point.carry
        settled, evaluations = has_converged(state.error), state.iter_num
    modes = find_modes(model, params, warm, jax.lax.stop_gradient(problem))

    def solve_linear(params: Array, given: tuple, right: Array) -> Array:
        curvature = derivatives(model, params, *given).curvature
        return jnp.linalg.solve(with_ridge(curvature, first), right)

    if params.size:
        params = implicit(
            lambda params, given: _slopes(model, params, *given).gradient,
            solve_linear,
            params,
            (modes, problem),
        )
    return _report(model, params, modes, problem, settled, evaluations)


def _report(
    model: Model, params: Array, modes: Modes, problem: Problem, settled: Array, evaluations: Array
) -> Solution:
    family, width = model.family, problem.design.width
    at = unpack(model, params, problem)
    _, entries, raw = split(model, params, problem)
    followed = h.follow_modes(model, at, modes, problem)
    errors: Extra = {}
    if model.joint:
        cov = henderson_covariance(model, model.is_linearised, at, followed, problem)
        value = marginal.objective(model, params, modes, problem)
        gradient = jax.grad(h.value, 2)(model, at, followed, problem).beta
        drift = cov @ gradient
    if not model.joint or set(at.extra) - {family.dispersion}:
        found = derivatives(model, params, modes, problem)
        information = (found.curvature + found.curvature.T) / 2
        joint = linalg.inverse(with_ridge(information, len(at.beta)))
        errors = extra_errors(
            family, raw, problem.held, jnp.diagonal(joint)[len(params) - len(raw) :]
        )
    if not model.joint:
        step = joint @ found.gradient
        cov, value, drift = joint[:width, :width], found.value, step[:width]
        settled = has_converged(found.gradient @ step)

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
        triangles=tuple(map(triangle, model.terms, entries)),
        standard=followed.effects,
        exists=~(settled & (across(escaping.sum(), model.axis_name) > 0)),
        settled=settled,
        evaluations=evaluations,
    )
