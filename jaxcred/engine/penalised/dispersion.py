"""The lone dispersion φ of a penalised GLM, which weighs the likelihood against the penalty.

It is a fixed point: the mean of Pearson's squares, at the optimum under φ. For the normal family
that is the joint maximum. A larger φ shrinks more and so leaves larger squares, and there may be
several fixed points. From the dispersion about the overall mean the iteration falls to the largest,
and from a fit with hardly any penalty it rises to the least. Where the terms can pass through every
row the least is 0, which is no estimate. For either driver.
"""

import numpy as np

from jaxcred.engine.design import Design
from jaxcred.engine.glm_start import start_beta, start_extra
from jaxcred.engine.model import Model, Problem
from jaxcred.engine.objectives.glm import pearson_scale
from jaxcred.solvers.drivers import Array, namespace

LIGHT = 1e-6  # the share of the penalties with which a search from below starts
ROUNDS = 200


def overall_dispersion(model: Model, problem: Problem) -> Array:
    """About the overall mean, with the offset."""
    rows, xp = problem.rows, namespace(problem.rows.y)
    level = start_beta(model.family, Design(xp.ones_like(rows.y)[:, None]), rows)[0]
    return start_extra(model.family, level + rows.offset, rows, {})[str(model.family.dispersion)]


def collapsed_dispersion(overall: Array) -> Array:
    """A dispersion so small beside the `overall_dispersion` that only rounding is left."""
    return overall * float(np.finfo(overall.dtype).eps) ** 1.3


def pearson_dispersion(model: Model, problem: Problem, beta: Array) -> Array:
    """The mean of Pearson's squares at these coefficients."""
    family, eta = model.family, problem.design.dot(beta) + problem.rows.offset
    extra = {name: namespace(eta).asarray(v, eta.dtype) for name, v in family.extra.items()}
    return pearson_scale(family, eta, problem.rows, extra, 0)


def extrapolated(change: Array, before: Array) -> tuple[Array, Array]:
    """The step in log φ by Aitken's rule, from two plain changes; and what to pass as `before`."""
    xp = namespace(change, before)
    ratio = change / xp.where(before == 0, xp.inf, before)
    jumps = (ratio > 0.1) & (ratio < 0.99) & (abs(change) < 0.05 * (1 - ratio))
    return change / xp.where(jumps, 1 - ratio, 1), xp.where(jumps, 0, change)
