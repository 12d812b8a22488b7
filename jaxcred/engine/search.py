"""The search for a mixed model's maximum, and a second one from elsewhere where that is in doubt.

Both searches are turns of one loop, so a traced fit compiles the objective once.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxcred.engine.convergence import may_vanish, second_peak
from jaxcred.engine.model import Fitted, Modes, WarmStart, split, unpack
from jaxcred.engine.objectives.objective import Objective
from jaxcred.solvers.batches import one_at_a_time
from jaxcred.solvers.closures import as_constants
from jaxcred.solvers.drivers import (
    Array,
    branch,
    namespace,
    on_host,
    report,
    select,
    stop_gradient,
    while_loop,
)
from jaxcred.solvers.external import maximise_with
from jaxcred.solvers.newton import Evaluation, Newton, NewtonState, has_converged
from jaxcred.support.refusals import refusal

_GAIN = 1e-4  # in the log-likelihood, for a second maximum to count as another
_WIDER = 4.0  # the spreads of a second search after one that failed, over those of the first


class _Turn(NamedTuple):
    is_first: Array
    is_due: Array
    start: Array
    params: Array  # the best so far
    state: NewtonState


@as_constants()
def maximise(
    objective: Objective,
    params: Array,
    modes: Modes,
    curvature: Array,
    solver: Any = None,
    tol: ArrayLike | None = None,
    search: type[Newton] = Newton,
) -> tuple[Array, NewtonState]:
    """By BFGS from this `curvature`, in the form that the `search` takes, or by the user's solver.

    Not differentiable.
    """
    run = partial(_maximise, objective, params, modes, curvature, solver, tol, search)
    # Devices that share a fit's rows must take each step together.
    return run() if on_host(params) or objective.model.axis_name else one_at_a_time(run)


def _maximise(
    objective: Objective,
    params: Array,
    modes: Modes,
    curvature: Array,
    solver: Any,
    tol: ArrayLike | None,
    search: type[Newton],
) -> tuple[Array, NewtonState]:
    objective = objective.on(stop_gradient(objective.problem))
    model, problem, xp = objective.model, objective.problem, namespace(params)
    is_entry, places = _is_entry(objective, params), split(model, np.arange(len(params)), problem)
    limits = np.full(len(params), 1.5, params.dtype)
    limits[np.concatenate([places.beta, *places.linked])] = np.inf
    grows = np.zeros(len(params), bool)  # the steps of a parameter in the user's units
    grows[places.raw] = [p.has_no_bounds for p in model.free_own(problem.held)]
    for term, shapes in zip(model.terms, places.shapes, strict=True):
        grows[shapes] = [p.has_no_bounds for p in term.shape_parameters]

    def evaluate(params: Array, warm: WarmStart) -> Evaluation:
        report("estimating the variances")
        return objective.evaluate(params, warm)

    def max_step(params: Array) -> Array:
        return xp.where(is_entry, 0.7 * abs(params) + 0.15, limits + grows * abs(params))

    blank = xp.eye(problem.design.width, dtype=params.dtype) if objective.profiles_beta else None
    newton = search(evaluate, curvature, WarmStart(modes, blank), max_step, tol, 400)
    if solver is not None:
        if model.is_linearised:
            raise refusal("solver", "linearised", method=model.method)
        count, first = xp.sum(problem.rows.weight != 0, dtype=params.dtype), WarmStart(modes)
        params = maximise_with(solver, lambda x: evaluate(x, first), params, curvature, count)
        return replace(newton, maxiter=1).run(params)
    if model.is_linearised or model.axis_name or not is_entry.any():  # no two values to compare
        return newton.run(params)

    def advance(turn: _Turn) -> _Turn:
        factors = xp.where(is_entry, xp.maximum(abs(turn.start) / xp.maximum(abs(params), 1), 1), 1)
        found, state = replace(newton, curvature=search.widened(curvature, factors)).run(turn.start)
        gains = ~(state.point.value < turn.state.point.value + _GAIN)
        is_better = has_converged(state.error) & (gains | ~has_converged(turn.state.error))
        best = select(turn.is_first | is_better, (found, state), (turn.params, turn.state))
        is_due, start = _elsewhere(objective, params, found, state, search, turn.is_first)
        return _Turn(xp.array(False), is_due, start, *best)

    turn = _Turn(xp.array(True), xp.array(True), params, params, newton.init_state(params))
    return while_loop(lambda turn: turn.is_due, advance, turn, on_host(params))[3:]


def _elsewhere(
    objective: Objective,
    first: Array,
    found: Array,
    state: NewtonState,
    search: type[Newton],
    is_first: Array,
) -> tuple[Array, Array]:
    """Whether to search again after going from `first` to `found`, and from where."""
    model, problem, xp = objective.model, objective.problem, namespace(found)
    places, free = np.arange(len(found)), model.free_own(problem.held)
    layout, settled = split(model, places, problem), has_converged(state.error)
    terms = [k for k, entries in enumerate(layout.entries) if len(entries)]
    small = zeroed(objective, found, search.diagonal(state.point.curvature)) == 0
    is_zero = [small[layout.entries[k]].all() for k in terms]
    pairs = zip(free, layout.raw, strict=True)
    is_noise = np.isin(places, [j for p, j in pairs if p.name == model.family.dispersion])

    def at_peaks() -> tuple[Array, Array]:
        at, start, is_due = unpack(model, found, problem), found, xp.array(False)
        peaks = second_peak(Fitted(model, at, state.point.carry.modes, problem), terms)
        for k, zero, peak in zip(terms, is_zero, peaks, strict=True):
            is_spread = np.isin(places, layout.entries[k][np.equal(*model.terms[k].entries)])
            moved = xp.where(is_noise, found + xp.log(peak.noise), start)
            moved = xp.where(np.isin(places, layout.shapes[k]), first, moved)
            start = xp.where(zero & peak.possible, xp.where(is_spread, peak.spread, moved), start)
            is_due |= zero & peak.possible
        return is_due, start

    def after_failure() -> tuple[Array, Array]:
        # Where a parameter can run to a limit, that is the usual cause, and `boundaries` the cure.
        may_run = bool(model.linked) or any(term.shape_parameters for term in model.terms)
        may_run |= any(
            p.name != model.family.dispersion or may_vanish(model, problem, p) for p in free
        )
        wider = xp.where(_is_entry(objective, first), _WIDER * first, first)
        return is_first & ~settled & (not may_run), wider

    return branch(is_first & settled & xp.array(is_zero).any(), at_peaks, after_failure)


def _is_entry(objective: Objective, params: Array) -> np.ndarray:
    marks = np.zeros(len(params), bool)
    for entries in split(objective.model, marks, objective.problem).entries:
        entries[:] = True
    return marks


def zeroed(objective: Objective, params: Array, curvatures: Array) -> Array:
    """With exact zeros for the entries of T that are zero but for the tolerance."""
    small = has_converged(params**2 * curvatures) & (abs(params) < 0.01)
    return namespace(params).where(_is_entry(objective, params) & small, 0, params)
