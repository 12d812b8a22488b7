"""The quickest of the ways to evaluate a model's objective. They all give the same."""

from typing import Any

from jaxcred.models.mixed import marginal, places, poisson
from jaxcred.models.specification import Model, Modes, Problem
from jaxcred.solvers.drivers import Array
from jaxcred.solvers.newton import Evaluation


def evaluate(
    model: Model,
    params: Array,
    warm: Modes,
    problem: Problem,
    solved: bool = False,
    near: Any = None,
) -> Evaluation:
    """See `marginal.evaluate`."""
    if poisson.is_fast(model, problem):
        return poisson.evaluate(model, params, warm, problem, solved)
    if places.applies(model, problem):
        return places.evaluate(model, params, warm, problem, near)
    return marginal.evaluate(model, params, warm, problem, solved, near)
