"""Any objective, with some of its parameters held where they are."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxcred.engine.convergence import may_vanish
from jaxcred.engine.model import Modes, Problem, WarmStart, split
from jaxcred.engine.objectives.objective import Objective
from jaxcred.likelihoods.family import Parameter
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.newton import Evaluation

# How far from its start a parameter is held, on its link's scale. A dispersion needs its digits.
DEPTH, DISPERSION_DEPTH = 18.0, 15.0


def negligible(problem: Problem, tolerance: float = 0.01) -> float:
    """The log-likelihood that holding a parameter at its limit may cost."""
    return tolerance + 1e-6 * len(problem.rows.y)


@dataclass(frozen=True)
class Held(Objective):
    """Held parameters get no gradient, and a curvature of their own, so that no search moves them.

    Attributes:
        free: the objective that moves them all.
        places: those of the parameters that are always held.
        at_limits: whether a family's or a law's parameter is also held once it is close to an end
            of its range, and little is left to gain. There the gain is about its slope.
    """

    free: Any = None
    places: tuple[int, ...] = ()
    at_limits: bool = False

    def value(self, params: Array, modes: Modes) -> Array:
        return self.free.value(params, modes)

    def on(self, problem: Problem) -> Self:
        return replace(self, problem=problem, free=self.free.on(problem))

    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        return self.free.evaluate_on_device(params, warm, solved)

    def completed(self, params: Array, local: Evaluation) -> Evaluation:
        return self._masked(params, self.free.completed(params, local))

    def information(self, params: Array, modes: Modes) -> Evaluation:
        return self._masked(params, self.free.information(params, modes))

    def variances(self, params: Array, exact: Evaluation, cov: Array) -> Array:
        xp = namespace(params, cov)
        return xp.where(self._held(params, exact.gradient), np.nan, xp.diagonal(cov))

    def _held(self, params: Array, gradient: Array) -> Array:
        xp, places = namespace(params, gradient), np.arange(len(params))
        held = np.isin(places, self.places)
        for place, low, high in self._ranges(len(params)) if self.at_limits else ():
            is_far = (params[place] < low) | (params[place] > high)
            is_flat = xp.abs(gradient[place]) < negligible(self.problem)
            held = held | ((places == place) & is_far & is_flat)
        return held

    def _ranges(self, count: int) -> list[tuple]:
        """Each parameter's place, and the unconstrained values beyond which it is at a limit."""
        model, problem = self.model, self.problem
        layout, ranges = split(model, np.arange(count), problem), []
        named = list(zip(model.free_own(problem.held), layout.raw, strict=True))
        for term, places in zip(model.terms, layout.shapes, strict=True):
            named += zip(term.shape_parameters, places, strict=True)
        for parameter, place in named:
            if parameter.name != model.family.dispersion:
                ranges.append((place, *_reach(parameter)))
            elif problem.plain_dispersion is not None and may_vanish(model, problem, parameter):
                origin = parameter.unconstrain(problem.plain_dispersion)
                ranges.append((place, origin - DISPERSION_DEPTH, np.inf))
        return ranges

    def _masked(self, params: Array, evaluation: Evaluation) -> Evaluation:
        gradient, curvature = evaluation.gradient, evaluation.curvature
        xp, held = namespace(gradient), self._held(params, gradient)
        if curvature is not None:
            curvature = held_curvature(curvature, held)
        return evaluation._replace(gradient=xp.where(held, 0, gradient), curvature=curvature)


def held_curvature(curvature: Array, held: Array) -> Array:
    """A curvature with the identity's rows and columns for the parameters that are `held`."""
    xp = namespace(curvature, held)
    return xp.where(held[:, None] | held, xp.diag(held), curvature)


def _reach(parameter: Parameter) -> list[float]:
    if parameter.may_be_infinite or parameter.low == -parameter.high:  # no end is a limit
        return [-np.inf, np.inf]
    origin, bounds = float(parameter.unconstrain(np.float64(parameter.start))), []
    for side, end in zip((-1, 1), parameter.ends, strict=True):
        bound = origin + side * (np.inf if end.is_unbounded else DEPTH)
        given = end.reached_at
        bounds.append(bound if given is None else float(parameter.unconstrain(np.float64(given))))
    return bounds


def holding(objective: Objective, places: Collection[int]) -> Objective:
    """The objective with the parameters at these places of its vector held."""
    if not places:
        return objective
    return Held(objective.model, objective.problem, objective, tuple(places))


def within_limits(objective: Objective) -> Objective:
    """For a traced fit, the objective that holds what runs off. `boundaries` serves the others."""
    model, problem = objective.model, objective.problem
    free = model.free_own(problem.held)
    may_run = any(p.name != model.family.dispersion or may_vanish(model, problem, p) for p in free)
    may_run |= any(term.shape_parameters for term in model.terms)
    if on_host(problem.rows.y) or not may_run or any(term.correlation for term in model.terms):
        return objective
    return Held(model, problem, objective, at_limits=True)
