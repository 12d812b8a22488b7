"""The h-likelihood (Nelder and Verrall, 3.4) around a point, and its maximum.

In lists and pairs of terms, β counts as one more term with one level, wherever it is included.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.special import Partials
from jaxcred.models.design import Design, cross_sums, dot_parts, form_parts, sums
from jaxcred.models.mixed.blocks import Blocks, times
from jaxcred.models.mixed.elimination import Factored
from jaxcred.models.mixed.priors import law_partials
from jaxcred.models.passes import (
    Etas,
    added,
    each_tile,
    fixed_etas,
    orders,
    row_extra,
    row_partials,
    tiles,
)
from jaxcred.models.specification import Grouping, Model, Modes, Parameters, Problem
from jaxcred.models.tallies import Part, Tally, gathered
from jaxcred.solvers import lapack, linalg
from jaxcred.solvers.drivers import Array, namespace, on_host, still
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.separable import SeparableNewton

# After a Newton step from this decrement, the modes are off by about as much in standard errors.
_LAST_STEP, ROUGH = 1e-8, 1e-3
_FAR = 1000  # a decrement beyond which an earlier curvature is no guide


class Side(NamedTuple):
    """How a term enters the rows."""

    Z: Design | None
    group: Array | None
    levels: int
    predictor: int
    links: dict[int, Array]


def sides(model: Model, groupings: Sequence[Grouping], design: Design | None = None) -> list[Side]:
    pairs = zip(model.terms, groupings, strict=True)
    found = [Side(g.Z, g.group, term.levels, term.predictor, g.links or {}) for term, g in pairs]
    return found if design is None else [*found, Side(design, None, 1, 0, {})]


def scaled(at: Parameters, standard: Sequence[Array]) -> list[Array]:
    """v = Λu."""
    own = [u * r if r.size == 1 else u @ r.T for u, r in zip(standard, at.roots, strict=False)]
    return own + list(standard[len(own) :])


def unscaled(at: Parameters, scores: Sequence[Array]) -> list[Array]:
    """Slopes in v as slopes in u."""
    own = [s * r if r.size == 1 else s @ r for s, r in zip(scores, at.roots, strict=False)]
    return own + list(scores[len(own) :])


def transformed(roots: Sequence[Array], blocks: Blocks) -> Blocks:
    """root·block·root′."""
    found = {}
    for (a, b), block in blocks.items():
        if a == b < len(roots) and len(block) == 1 and linalg.is_large(roots[a], block[0]):
            found[a, a] = lapack.sandwich(roots[a], block[0])[None]
            continue
        block = times(block, roots[b].T[None]) if b < len(roots) else block
        found[a, b] = times(roots[a][None], block) if a < len(roots) else block
    return found


def shifted(etas: Sequence[Any], own: Sequence[Side], effects: Sequence[Array]) -> Etas:
    """η + Σ Zv (4.1)."""
    parts = [[Part(eta)] for eta in etas]
    for side, values in zip(own, effects, strict=False):
        parts[side.predictor] += dot_parts(side.Z, values, side.group)
    return tuple(map(gathered, parts))


def _tallies(weights: Any) -> Callable[[Any], Tally]:
    return cache(lambda key: Tally(weights[key]))


def score_sums(own: Sequence[Side], scores: Any) -> list[Array]:
    """Z′ times the column of each term's predictor."""
    tally = _tallies(scores)
    return [sums(side.Z, tally(side.predictor), side.group, side.levels) for side in own]


def _pair(one: Side, other: Side) -> tuple[int, int]:
    return min(one.predictor, other.predictor), max(one.predictor, other.predictor)


def block_sums(own: Sequence[Side], weights: Partials, plan: Any) -> Blocks:
    """Z′WZ."""
    found, tally = {}, _tallies(weights)
    for a, b in combinations_with_replacement(range(len(own)), 2):
        one, other = own[a], own[b]
        count = len(plan.link(a, b).first) if b in one.links else one.levels
        codes = one.links.get(b, one.group)
        found[a, b] = cross_sums(one.Z, other.Z, tally(_pair(one, other)), codes, count)
    return found


def row_covariances(own: Sequence[Side], blocks: Blocks) -> Partials:
    """The covariances of each row's predictors, from those of the effects v."""
    parts: dict[tuple[int, ...], list[Part]] = defaultdict(list)
    for (a, b), block in blocks.items():
        one, other = own[a], own[b]
        block = 2 * block if a < b and one.predictor == other.predictor else block
        parts[_pair(one, other)] += form_parts(one.Z, other.Z, block, one.links.get(b, one.group))
    return {pair: gathered(each) for pair, each in parts.items()}


def unknowns(model: Model, modes: Modes) -> list[Array]:
    return [*modes.effects, *([modes.beta[None]] if model.joint else [])]


def as_modes(model: Model, values: Sequence[Array], like: Modes) -> Modes:
    count = len(model.terms)
    return Modes(values[count][0] if model.joint else like.beta, tuple(values[:count]))


def coefficients(model: Model, at: Parameters, modes: Modes) -> Array:
    return modes.beta if model.joint else at.beta


def predictors(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Etas:
    etas = fixed_etas(problem, coefficients(model, at, modes), at.linked)
    return shifted(etas, sides(model, problem.groupings), scaled(at, modes.effects))


class Given:
    """A problem at given parameters, cut into tiles, with the part of η that the modes leave."""

    def __init__(self, model: Model, at: Parameters, problem: Problem, beta: Any = None) -> None:
        self.model, self.at, self.problem = model, at, problem
        # With effects in the family's parameters, no part of the likelihood is constant.
        self.part = "varying" if model.random == (0,) else "both"
        self.tiles = tiles(model, problem)
        beta = (at.beta[:0] if model.joint else at.beta) if beta is None else beta
        self.fixed = each_tile(lambda tile: fixed_etas(tile, beta, at.linked), self.tiles)

    def sides(self, tile: Problem, with_beta: bool) -> list[Side]:
        return sides(self.model, tile.groupings, tile.design if with_beta else None)

    def priors(
        self, point: Sequence[Array], wanted: tuple, **options: Any
    ) -> list[Partials | None]:
        """The derivatives of each term's law, or None for the normal."""
        parts = enumerate(zip(self.model.terms, self.problem.groupings, strict=True))
        return [
            None if t.is_normal else law_partials(t, g, self.at, k, point[k], wanted, **options)
            for k, (t, g) in parts
        ]

    def factor(self, bends: Blocks, priors: Sequence[Partials | None]) -> Factored:
        """From Z′ℓ″Z and the priors."""
        blocks = {k: -b for k, b in transformed([r.T for r in self.at.roots], bends).items()}
        for k, prior in enumerate(priors):
            unit = np.eye(blocks[k, k].shape[1], dtype=blocks[k, k].dtype)
            blocks[k, k] += unit if prior is None else -prior[0, 0][:, None, None]
        last, anchor = len(priors), self.problem.anchor
        if anchor is not None and (last, last) in blocks:
            blocks[last, last] += namespace(anchor.precision).diag(anchor.precision)
        return Factored(blocks, self.problem.plan, last, self.model.axis_name)


class Local(NamedTuple):
    """h around one point."""

    value: Array  # of each level, if asked; without the terms that hold neither β nor the effects
    slopes: list[Array]  # in u
    scores: list[Array]  # Z′ℓ′
    bends: Blocks  # Z′ℓ″Z
    rows: list[Partials]  # for each tile
    priors: list[Partials | None]


def expand(
    given: Given,
    point: Sequence[Array],
    wanted: tuple,
    priors: list[Partials | None],
    *,
    bends: int | None = None,
    by_level: bool = False,
    weights: str = "observed",
    part: str | None = None,
) -> Local:
    """One pass over the rows. `bends` is the number of terms whose curvature is summed.

    The `weights` may also be "expected", or "safe": those always give a definite curvature.
    """
    model, at, effects = given.model, given.at, scaled(given.at, point)
    bends = len(point) if bends is None else bends

    def of_tile(tile: Problem, fixed: Etas) -> tuple:
        own = given.sides(tile, True)
        etas = shifted(fixed, own, effects)
        found = second = row_partials(model, at, etas, tile, wanted, part or given.part)
        if weights == "safe":
            second = {(r, s): -abs(found[r, s]) * (r == s) for r, s in orders(model.random, 2)}
        elif weights == "expected" and model.random == (0,):
            extra = row_extra(model, at.extra, etas)
            second = {(0, 0): -by_row.fisher_weight(model.family, etas[0], tile.rows, extra)}
        value = sums(None, found[()], own[0].group if by_level else None, own[0].levels)[:, 0]
        scores = score_sums(own[: len(point)], {r: found[r,] for r in model.random})
        return (value, scores, block_sums(own[:bends], second, tile.plan)), found

    summed, rows = zip(*each_tile(of_tile, given.tiles, given.fixed), strict=True)
    value, scores, blocks = added(summed)
    value, slopes = value if by_level else value[0], unscaled(at, scores)
    for k, (prior, u) in enumerate(zip(priors, point, strict=False)):
        density = -(u * u).sum(axis=1) / 2 if prior is None else prior[()]
        value = value + (density if by_level else density.sum())
        slopes[k] = slopes[k] + (-u if prior is None else prior[0,][:, None])
    anchor = given.problem.anchor
    if anchor is not None and not by_level:
        gap = (point[-1][0] if model.joint else at.beta) - anchor.centre
        value = value - anchor.precision @ gap**2 / 2
        if model.joint:
            slopes[-1] = slopes[-1] - anchor.precision * gap
    return Local(value, slopes, scores, blocks, list(rows), priors)


def second_order(given: Given, point: Sequence[Array], **options: Any) -> Local:
    priors = given.priors(point, ((0, 0),))
    if options.get("weights") == "safe":
        floor = namespace(*point).minimum
        priors = [prior and prior | {(0, 0): floor(prior[0, 0], -0.1)} for prior in priors]
    local = expand(given, point, orders(given.model.random, 2), priors, **options)
    return local._replace(rows=[])


def curvature(given: Given, modes: Modes, with_beta: bool, weights: str = "observed") -> Factored:
    count = len(given.model.terms) + with_beta
    local = second_order(given, unknowns(given.model, modes), bends=count, weights=weights)
    return given.factor(local.bends, local.priors)


def is_joined(model: Model) -> bool:
    """Whether h is more than a sum of separate problems, one for each level."""
    return len(model.terms) > 1 or model.joint or model.terms[0].levels == 1


def decrement(slopes: Sequence[Array], steps: Sequence[Array]) -> Any:
    return sum(np.vdot(slope, step) for slope, step in zip(slopes, steps, strict=True))


def find_modes(
    given: Given, start: Modes, rough: bool = False, near: Blocks | None = None
) -> Modes:
    """Maximise h, with NaN where that fails. Not differentiable: see `follow_modes`.

    `near` is Z′ℓ″Z at some point close by. It spares those sums while the steps shrink fast.
    """
    model, host = given.model, on_host(given.problem.rows.y, *start.effects)
    if not host:
        given, start = Given(model, *still((given.at, given.problem), host)), still(start, host)
    separate, bound = not is_joined(model), _FAR
    kept = near and given.factor(near, given.priors(unknowns(model, start), ((0, 0),)))

    def evaluate(point: list[Array]) -> tuple[Array, list[Array], list[Array]]:
        nonlocal kept, bound
        if kept:
            local = second_order(given, point, bends=0)
            step = kept.solve(local.slopes)
            size = decrement(local.slopes, step)
            if size < bound:
                bound = size / 30
                return local.value, local.slopes, step
        local = second_order(given, point, by_level=separate)
        factored = given.factor(local.bends, local.priors)
        step = factored.solve(local.slopes)
        if near:
            size = decrement(local.slopes, step)
            kept, bound = factored if size < _FAR else None, size / 30
        if not (model.is_concave or (host and all(np.isfinite(s).all() for s in step))):
            safe, xp = second_order(given, point, weights="safe"), namespace(*step)
            other = given.factor(safe.bends, safe.priors).solve(local.slopes)
            step = [xp.where(xp.isfinite(a), a, b) for a, b in zip(step, other, strict=True)]
        return local.value, local.slopes, step

    point = unknowns(model, start)
    if model.is_linear:
        return as_modes(
            model, [x + d for x, d in zip(point, evaluate(point)[2], strict=True)], start
        )
    shape = (model.terms[0].levels,) if separate else ()
    solver = SeparableNewton(
        evaluate, shape, tol=(ROUGH if rough else _LAST_STEP) if host else None
    )
    return as_modes(model, solver.solve(point), start)


def follow_modes(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Modes:
    """The given maximiser of h, as a differentiable function of the parameters and the data."""
    if on_host(problem.rows.y, *modes.effects):
        return modes

    def equation(point: list[Array], inputs: tuple) -> list[Array]:
        return second_order(Given(model, *inputs), point, bends=0).slopes

    def solve(point: list[Array], inputs: tuple, right: list[Array]) -> list[Array]:
        factored = curvature(
            Given(model, *inputs), as_modes(model, point, Modes(point[0][0, :0], ())), model.joint
        )
        return factored.solve(right, linear=True)

    return as_modes(model, implicit(equation, solve, unknowns(model, modes), (at, problem)), modes)
