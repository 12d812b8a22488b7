"""What β maximises on the whole design, with every other parameter held. For either driver."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxcred.engine.conditional_modes import find_modes
from jaxcred.engine.fixed_part import varying_derivatives
from jaxcred.engine.h_likelihood import HLikelihood
from jaxcred.engine.model import Model, Modes, Parameters, Problem, WarmStart
from jaxcred.engine.objectives.choice import choose_objective
from jaxcred.engine.tiles import tiles
from jaxcred.likelihoods.correlations import correlation_root
from jaxcred.solvers.drivers import Array
from jaxcred.solvers.newton import Evaluation

Evaluate = Callable[[Array], Evaluation]


def at_estimates(
    model: Model,
    problem: Problem,
    at: Parameters,
    entries: Sequence = (),
    effects: tuple = (),
    curvature: Any = None,
) -> Evaluate:
    """The objective as a function of β, with the other parameters at these values.

    A `curvature` that is given may stand in for its own.
    """
    at, width = at._replace(raw=None), problem.design.width
    if not model.terms:
        held = tiles(model, problem._replace(held=at.extra))

        def of_glm(beta: Array) -> Evaluation:
            value, gradient, curvature, *_ = varying_derivatives(
                model, at._replace(beta=beta), held
            )
            return Evaluation(value, gradient[:width], curvature[:width, :width])

        return of_glm

    groupings = []
    for k, (term, grouping) in enumerate(zip(model.terms, problem.groupings, strict=True)):
        basis = at.bases[k]
        if term.correlation is not None and not term.sparse:
            unit = correlation_root(term.correlation, at.shapes[k], grouping.points)[0, 0]
            basis = basis[:1, :1] / unit
        groupings.append(grouping._replace(basis=basis))
    problem, modes = problem._replace(groupings=tuple(groupings)), Modes(at.beta[:0], effects)
    given_beta = model._replace(method="known", restricted=False)
    objective = choose_objective(model, problem)

    def of_mixed(beta: Array) -> Evaluation:
        h = HLikelihood(given_beta, at._replace(beta=beta), problem)
        if model.joint:  # β maximises h
            point = [*find_modes(h, modes).effects, 0 * beta[None]]
            expansion = h.second_order(point)
            schur = h.factor(expansion.hessian_blocks, expansion.priors).schur
            return Evaluation(expansion.value, expansion.gradient[-1][0], schur)
        params, _ = objective.point(h.at, entries, modes)
        value, gradient, _, warm, _ = objective.evaluate(params, WarmStart(modes))
        schur = h.factor_at(warm.modes, True, "safe").schur if curvature is None else curvature
        return Evaluation(value, gradient[:width], schur)

    return of_mixed
