"""Any objective, with some of its parameters held where they are."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxcred.engine.model import Modes, Problem, WarmStart
from jaxcred.engine.objectives.objective import Objective
from jaxcred.solvers.drivers import Array, namespace
from jaxcred.solvers.newton import Evaluation


@dataclass(frozen=True)
class Held(Objective):
    """They get no gradient, and a curvature of their own, so that no search moves them."""

    free: Any = None  # the objective that moves them all
    places: tuple[int, ...] = ()

    def value(self, params: Array, modes: Modes) -> Array:
        return self.free.value(params, modes)

    def on(self, problem: Problem) -> Self:
        return replace(self, problem=problem, free=self.free.on(problem))

    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        return self._masked(self.free.evaluate_on_device(params, warm, solved))

    def information(self, params: Array, modes: Modes) -> Evaluation:
        return self._masked(self.free.information(params, modes))

    def _masked(self, evaluation: Evaluation) -> Evaluation:
        gradient, curvature = evaluation.gradient, evaluation.curvature
        xp, held = namespace(gradient), np.isin(np.arange(len(gradient)), self.places)
        if curvature is not None:
            curvature = xp.where(held[:, None] | held, np.diag(held), curvature)
        return evaluation._replace(gradient=xp.where(held, 0, gradient), curvature=curvature)


def holding(objective: Objective, places: tuple[int, ...]) -> Objective:
    return Held(objective.model, objective.problem, objective, places) if places else objective
