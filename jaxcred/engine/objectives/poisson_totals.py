"""Poisson counts under the log link, with one random intercept.

A level's rows bear on its effect only through their total claims Y and expected claims M. So the
general engine can run on one row for each level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design, sums
from jaxcred.models.mixed import marginal
from jaxcred.models.mixed.blocks import spread
from jaxcred.models.passes import added, each_tile, tiles, total
from jaxcred.models.specification import Model, Modes, Problem
from jaxcred.solvers.drivers import Array, namespace
from jaxcred.solvers.jacobians import STEP, along
from jaxcred.solvers.newton import Evaluation


def applies(model: Model, problem: Problem) -> bool:
    return model.is_poisson and model.is_scalar and problem.groupings[0].Z is None


def is_fast(model: Model, problem: Problem) -> bool:
    return applies(model, problem) and not model.joint


class Collapsed(NamedTuple):
    problem: Problem  # with y = Y, offset = log M, and an intercept that moves every log M
    tiles: list[Problem]
    expected: list[Array]  # each tile's rows' claims
    value: Array  # what the rows' log-likelihood has beyond the levels'


def collapse(model: Model, beta: Array, problem: Problem) -> Collapsed:
    (grouping,), levels = problem.groupings, model.terms[0].levels
    xp, parts = namespace(beta, problem.rows.y), tiles(model, problem)

    def of_tile(tile: Problem) -> tuple:
        rows, group = tile.rows, tile.groupings[0].group
        eta, claims = tile.design.dot(beta) + rows.offset, rows.weight * rows.y
        expected = rows.weight * xp.exp(eta)
        return (
            claims @ eta,
            *(sums(None, c, group, levels)[:, 0] for c in (claims, expected)),
        ), expected

    totals, expected = zip(*each_tile(of_tile, parts), strict=True)
    value, claims, summed = added(totals)
    present = summed > 0 if grouping.present is None else grouping.present
    rows = Rows(claims, present.astype(summed.dtype), xp.log(xp.where(present, summed, 1)))
    own = grouping._replace(group=None if grouping.group is None else np.arange(levels))
    small = Problem(Design(xp.ones((levels, 1), summed.dtype)), rows, (own,), problem.plan)
    return Collapsed(small, parts, list(expected), value - claims @ rows.offset)


def _shrunk(params: Array, width: int) -> Array:
    return namespace(params).concatenate([namespace(params).zeros(1, params.dtype), params[width:]])


def _on_rows(
    found: Evaluation,
    slopes: Array,
    beta: Array,
    collapsed: Collapsed,
    problem: Problem,
    order: int,
) -> tuple[Evaluation, Array | None]:
    """The chain rule from each log M back to β. At order 2, also the slopes of each log M."""
    claims, _, log_total, *_ = collapsed.problem.rows
    xp = namespace(slopes)
    inverse = xp.exp(-log_total)
    ratio = (claims - slopes) * inverse

    def of_tile(tile: Problem, expected: Array) -> tuple:
        design, group = tile.design, tile.groupings[0].group
        fitted = expected * spread(ratio, group)
        gradient = design.transposed_dot(tile.rows.weight * tile.rows.y - fitted)
        if order < 2:
            return gradient, None, None
        return gradient, design.gram(fitted), sums(design, expected, group, len(claims))

    gradient, gram, moves = total(of_tile, collapsed.tiles, collapsed.expected)
    value, anchor = found.value + collapsed.value, problem.anchor
    if anchor is not None:
        pull = anchor.precision * (beta - anchor.centre)
        value, gradient = value - pull @ (beta - anchor.centre) / 2, gradient - pull
        gram = None if gram is None else gram + xp.diag(anchor.precision)
    found = Evaluation(value, xp.concatenate([gradient, found.gradient[1:]]), gram, found.carry)
    return found, None if moves is None else moves * inverse[:, None]


def evaluate(
    model: Model, params: Array, warm: Modes, problem: Problem, solved: bool = False
) -> Evaluation:
    """The same as `marginal.evaluate`."""
    return by_level(
        lambda point, small: marginal.offset_slopes(model, point, warm, small, solved),
        model,
        params,
        problem,
    )


def by_level(offset_slopes: Callable, model: Model, params: Array, problem: Problem) -> Evaluation:
    """The evaluation that `offset_slopes(params, problem)` gives, from one row for each level."""
    beta = params[: problem.design.width]
    collapsed = collapse(model, beta, problem)
    found, slopes = offset_slopes(_shrunk(params, len(beta)), collapsed.problem)
    return _on_rows(found, slopes, beta, collapsed, problem, 1)[0]


def derivatives(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    """With the curvature. Levels do not interact, so moving every log M gives its diagonal."""
    beta, xp = params[: problem.design.width], namespace(params)
    collapsed, point = collapse(model, beta, problem), _shrunk(params, len(beta))

    def slopes(point: Array) -> tuple:
        found, each = marginal.offset_slopes(model, point, modes, collapsed.problem, xp is not np)
        return (each, found.gradient), found

    step = STEP if xp is np else 1.0
    (each, _), found, changes = along(
        slopes, point, step * xp.eye(len(point), dtype=point.dtype), True
    )
    found, moves = _on_rows(found, each, beta, collapsed, problem, 2)
    assert moves is not None and found.curvature is not None
    bends, own = (change / step for change in changes)
    corner = found.curvature - Design(moves).gram(bends[0] + collapsed.problem.rows.y - each)
    side = -bends[1:] @ moves
    return found._replace(curvature=xp.block([[corner, side.T], [side, -own[1:, 1:]]]))
