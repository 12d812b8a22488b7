"""A fast path for Poisson counts under the log link, with one random intercept.

Model: yᵢ ~ Poisson(exp(ηᵢ + v)), with any law for each level's v. A level's rows bear on its effect
only through their sufficient statistics, the claims Y = Σ wy and expected claims M = Σ w·exp η:

    L(β, θ) = Σᵢ wᵢyᵢηᵢ − Σ Y log M + L₁(log M, θ)

where L₁ is the general objective, on one row for each level with the offset log M.

Cost: two passes over the rows, whatever the search for the modes takes.
Reference: Nelder and Verrall (1997), section 3, for the Poisson-gamma case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcred.engine.cholesky.blocks import spread
from jaxcred.engine.design import Design, sums
from jaxcred.engine.group_sums import own_codes
from jaxcred.engine.model import Model, Modes, Problem, WarmStart
from jaxcred.engine.objectives.objective import Objective
from jaxcred.engine.tiles import TILE, added, each_tile, tiles, total
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers.drivers import Array, namespace, on_host, report
from jaxcred.solvers.jacobians import STEP, along
from jaxcred.solvers.newton import Evaluation


def applies(model: Model, problem: Problem) -> bool:
    return model.is_poisson and model.is_scalar and problem.groupings[0].Z is None


@dataclass(frozen=True)
class PoissonTotals(Objective):
    """The `general` objective, from each level's sufficient statistics in place of its rows."""

    general: type[Objective]

    def value(self, params: Array, modes: Modes) -> Array:
        return self.general(self.model, self.problem).value(params, modes)

    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        assert warm is not None

        def offset_slopes(point: Array, totals: Problem) -> tuple[Evaluation, Array]:
            return self._of_levels(point, totals, warm.modes, solved)

        return by_level(offset_slopes, self.model, params, self.problem)

    def information(self, params: Array, modes: Modes) -> Evaluation:
        """Levels do not interact, so moving every log M at once gives the curvature in each."""
        report("finding the standard errors")
        beta, xp = params[: self.width], namespace(params)
        collapsed, point = collapse(self.model, beta, self.problem), _shrunk(params, len(beta))

        def slopes(point: Array) -> tuple:
            evaluation, in_levels = self._of_levels(point, collapsed.problem, modes, xp is not np)
            return (in_levels, evaluation.gradient), evaluation

        step = STEP if xp is np else 1.0
        directions = step * xp.eye(len(point), dtype=point.dtype)
        (in_levels, _), of_totals, changes = along(slopes, point, directions, xp is not np)
        of_rows, moves = _on_rows(of_totals, in_levels, collapsed, 2)
        assert moves is not None and of_rows.curvature is not None
        of_levels, of_others = (change / step for change in changes)
        weight = of_levels[0] + collapsed.problem.rows.y - in_levels
        runs = _runs(collapsed.problem)
        corner = of_rows.curvature - total(lambda run: Design(moves[run]).gram(weight[run]), runs)
        side = -of_levels[1:] @ moves
        curvature = xp.block([[corner, side.T], [side, -of_others[1:, 1:]]])
        return self.completed(params, of_rows._replace(curvature=curvature, carry=None))

    def _of_levels(
        self, point: Array, totals: Problem, modes: Modes, solved: bool
    ) -> tuple[Evaluation, Array]:
        """L₁'s `offset_slopes`. It is a sum over the levels, so a thread can search for some."""
        if len(runs := _runs(totals)) == 1:
            return self.general(self.model, totals).offset_slopes(point, modes, solved)

        def of_run(run: slice) -> tuple[Evaluation, Array]:
            part, (term,) = totals.part(run), self.model.terms
            (grouping,), count = part.groupings, len(part.rows.y)
            present = None if grouping.present is None else grouping.present[run]
            grouping = grouping._replace(group=own_codes(count), present=present)
            model = self.model._replace(terms=(term._replace(levels=count),))
            start = modes._replace(effects=(modes.effects[0][run],))
            objective = self.general(model, part._replace(groupings=(grouping,)))
            return objective.offset_slopes(point, start, solved)

        found, slopes = zip(*each_tile(of_run, runs), strict=True)
        value, gradient = added([each[:2] for each in found])
        effects = np.concatenate([each.carry.modes.effects[0] for each in found])
        reached = WarmStart(modes._replace(effects=(effects,)))
        return Evaluation(value, gradient, None, reached), np.concatenate(slopes)


def _runs(totals: Problem) -> list[slice]:
    """The levels in an even number of runs, none longer than a tile, or else in one."""
    count = len(totals.rows.y)
    if count <= TILE or not on_host(totals.rows.y, totals.rows.offset):
        return [slice(None)]
    size = -(-count // (2 * -(-count // (2 * TILE))))
    return [slice(start, start + size) for start in range(0, count, size)]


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
    if xp is np:
        present = summed > 0 if grouping.present is None else grouping.present
        rows = Rows(claims, present.astype(summed.dtype), np.log(np.where(present, summed, 1)))
    else:  # an empty level keeps a trace of exposure, through which its weights have slopes
        trace = xp.where(summed == 0, float(np.finfo(summed.dtype).eps) ** 0.75, 0)
        rows = Rows(claims, xp.ones_like(summed), xp.log(summed + trace))
    by_level = grouping._replace(group=None if grouping.group is None else own_codes(levels))
    small = Problem(Design(xp.ones((levels, 1), summed.dtype)), rows, (by_level,), problem.plan)
    return Collapsed(small, parts, list(expected), value - claims @ rows.offset)


def _shrunk(params: Array, width: int) -> Array:
    return namespace(params).concatenate([namespace(params).zeros(1, params.dtype), params[width:]])


def _on_rows(
    of_totals: Evaluation, slopes: Array, collapsed: Collapsed, order: int
) -> tuple[Evaluation, Array | None]:
    """The chain rule from each log M back to β. At order 2, also the slopes of each log M."""
    claims, log_total = collapsed.problem.rows.y, collapsed.problem.rows.offset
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
    gradient = xp.concatenate([gradient, of_totals.gradient[1:]])
    of_rows = Evaluation(of_totals.value + collapsed.value, gradient, gram, of_totals.carry)
    return of_rows, None if moves is None else moves * inverse[:, None]


def by_level(offset_slopes: Callable, model: Model, params: Array, problem: Problem) -> Evaluation:
    """The evaluation that `offset_slopes(params, problem)` gives, from one row for each level."""
    beta = params[: problem.design.width]
    collapsed = collapse(model, beta, problem)
    of_totals, slopes = offset_slopes(_shrunk(params, len(beta)), collapsed.problem)
    return _on_rows(of_totals, slopes, collapsed, 1)[0]
