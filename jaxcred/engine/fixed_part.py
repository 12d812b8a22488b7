"""The log-likelihood's derivatives in the coefficients and the family's own parameters.

Its vector is each predictor's coefficients, and then the free parameters.
"""

from typing import Any

import numpy as np

from jaxcred.engine.design import Design, cross_sums, sums
from jaxcred.engine.model import Model, Parameters, Problem
from jaxcred.engine.row_derivatives import fixed_etas, orders, row_partials
from jaxcred.engine.tiles import tiles, total
from jaxcred.likelihoods import families
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers.drivers import namespace
from jaxcred.solvers.newton import Evaluation

_FEW = 1024  # rows, which one call of a program takes anyway
# A series costs each row of a call what it costs the largest, so rows go in order, few at a time.
_ALIKE = 3 * _FEW


def coordinate_designs(model: Model, problem: Problem) -> list[Design | None]:
    """A free parameter is a predictor with an intercept alone."""
    return [fixed.design for fixed in problem.fixed] + [None] * len(model.free_own(problem.held))


def _summed(found: Partials, designs: list[Design | None], first: int, order: int) -> Evaluation:
    xp, wanted = namespace(found[()]), range(first, len(designs))
    gradient = [sums(designs[j], found[j,], None, 1)[0] for j in wanted if order]
    blocks = {
        (i, j): -cross_sums(designs[i], designs[j], found[i, j], None, 1)[0]
        for i, j in (orders(wanted, 2) if order > 1 else ())
    }
    curvature = None
    if blocks:
        grid = [[blocks[i, j] if i <= j else blocks[j, i].T for j in wanted] for i in wanted]
        curvature = xp.concatenate([xp.concatenate(row, 1) for row in grid])
    return Evaluation(found[()].sum(), xp.concatenate([*gradient, found[()][:0]]), curvature)


def varying_derivatives(model: Model, at: Parameters, parts: list[Problem]) -> Evaluation:
    def of_tile(tile: Problem) -> Evaluation:
        designs, etas = coordinate_designs(model, tile), fixed_etas(tile, at.beta, at.linked)
        found = row_partials(model, at, etas, tile, orders(range(len(designs)), 2))
        return _summed(found, designs, 0, 2)

    return total(of_tile, parts)


def constant_derivatives(model: Model, at: Parameters, problem: Problem, order: int) -> Evaluation:
    """Of the terms that are free of the mean, and so without β."""
    counted = problem.distinct is not None
    problem = (problem.distinct or problem)._replace(groupings=(), plan=None, held=problem.held)

    def of_tile(tile: Problem) -> Evaluation:
        designs, etas = coordinate_designs(model, tile), fixed_etas(tile, at.beta[:0], at.linked)
        wanted = orders(range(1, len(designs)), order)
        found = row_partials(model, at, etas, tile, wanted, "constant")
        if counted:
            found = {key: tile.rows.offset * values for key, values in found.items()}
        return _summed(found, designs, 1, order)

    if counted and _is_long_series(model, problem):
        starts = range(0, len(problem.rows.y), _ALIKE)
        return total(of_tile, [problem.part(slice(i, i + _ALIKE)) for i in starts])
    return total(of_tile, tiles(Model(model.family), problem))


def _is_long_series(model: Model, distinct: Problem) -> bool:
    kernel = model.family.kernel
    return bool(kernel and kernel.series and len(distinct.rows.y) > _ALIKE)


def steering_constants(model: Model, at: Parameters, problem: Problem) -> Evaluation:
    """The same to the second order, with a long series' curvature from a sample of its rows."""
    distinct = problem.distinct
    if distinct is None or model.linked or not _is_long_series(model, distinct):
        return constant_derivatives(model, at, problem, 2)
    times, stride = distinct.rows.offset, len(distinct.rows.y) // _FEW + 1
    sample = distinct.part(np.arange(stride // 2, len(times), stride))
    few = constant_derivatives(model, at, problem._replace(distinct=sample), 2).curvature
    whole = constant_derivatives(model, at, problem, 1)
    return whole._replace(curvature=few * times.sum() / sample.rows.offset.sum())


def with_distinct_rows(model: Model, problem: Problem) -> Problem:
    """Finds the few rows that the constants need. For NumPy arrays."""
    rows, kernel = problem.rows, model.family.kernel
    if len(rows.y) <= _FEW:
        return problem
    if model.family.layer is not None and not model.family.layer.inner.columns:
        return problem._replace(distinct=_distinct_in_layer(model, problem))
    needed: Any = slice(None)
    if kernel and kernel.sparse:
        needed = np.flatnonzero(rows.y)
        needed = needed[np.argsort(rows.y[needed] * rows.weight[needed])]
    small = problem._replace(design=Design(np.empty((len(rows.y), 0))), groupings=(), plan=None)
    small = small.part(needed)
    times: Any = np.ones(len(small.rows.y))
    if not model.linked and not rows.columns and len(times):
        y, weight = small.rows[:2]
        key = y if weight.min() == weight.max() else y + 1j * weight
        if families.is_kind(model.family, families.GAMMA) and (y > 0).all():
            # Its constants are linear in log y, so rows of one weight act as their geometric mean.
            _, alike, counts = np.unique(weight, return_inverse=True, return_counts=True)
            key = np.exp(np.bincount(alike, np.log(y)) / counts)[alike] + 1j * weight
        if len(np.unique(key[:: len(key) // 256 + 1])) < 128:  # or sorting would not pay
            key, times = np.unique(key, return_counts=True)
            weight = key.imag if np.iscomplexobj(key) else np.full(len(key), weight[0])
            small = small.part(slice(len(key)))
            small = small._replace(rows=small.rows._replace(y=key.real + 0, weight=weight + 0))
    small = small._replace(rows=small.rows._replace(offset=times.astype(float)))
    return problem._replace(distinct=small)


def _distinct_in_layer(model: Model, problem: Problem) -> Problem | None:
    """A censored row has no constant, and any other has that of the ground-up family."""
    layer, rows = model.family.layer, problem.rows
    seen = np.flatnonzero(~np.logical_or(*layer.at_bounds(rows.y, rows.columns or {})))
    bare = problem._replace(design=Design(np.empty((len(rows.y), 0))), groupings=(), plan=None)
    bare = bare._replace(rows=rows._replace(columns=None)).part(seen)
    distinct = with_distinct_rows(model._replace(family=layer.inner), bare).distinct
    if distinct is None or not len(distinct.rows.y):
        return None
    ends = zip(layer.bounds, (-np.inf, np.inf, -np.inf, np.inf), strict=True)
    columns = {
        name: np.full(len(distinct.rows.y), end) for name, end in ends if name in layer.columns
    }
    return distinct._replace(rows=distinct.rows._replace(columns=columns or None))
