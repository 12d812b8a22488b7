"""The h-likelihood (Nelder and Verrall, 3.4) and its derivatives around a point.

    h(u) = Σᵢ ℓᵢ(ηᵢ) + log p(u),    η = Xβ + ZΛu + offset
    ∂h/∂u = Λ′Z′ℓ′ + ∇log p,        H = −∂²h/∂u² = −Λ′Z′ diag(ℓ″) ZΛ + the prior's precision

In lists and pairs of terms, β counts as one more term with one level, wherever it is included.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.cholesky.blocks import Blocks, product
from jaxcred.engine.cholesky.factor import Cholesky, factorise
from jaxcred.engine.design import Design, cross_sums, dot_parts, form_parts, sums
from jaxcred.engine.fields import FieldPrior
from jaxcred.engine.fixed_part import coordinate_designs
from jaxcred.engine.group_sums import Part, Tally, gathered
from jaxcred.engine.model import Grouping, Model, Modes, Parameters, Problem
from jaxcred.engine.priors import (
    SECOND_ORDER,
    LawPrior,
    Prior,
    PriorDerivatives,
    StandardNormal,
    with_precision,
)
from jaxcred.engine.row_derivatives import Etas, fixed_etas, orders, row_extra, row_partials
from jaxcred.engine.tiles import added, each_tile, tiles
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers import lapack, linalg
from jaxcred.solvers.drivers import Array, namespace


class Side(NamedTuple):
    """How a term enters the rows."""

    Z: Design | None
    group: Array | None
    levels: int
    predictor: int
    pairs: dict[int, Array]  # see `Grouping`


def sides(model: Model, groupings: Sequence[Grouping], design: Design | None = None) -> list[Side]:
    pairs = zip(model.terms, groupings, strict=True)
    terms = [Side(g.Z, g.group, term.levels, term.predictor, g.pairs or {}) for term, g in pairs]
    return terms if design is None else [*terms, Side(design, None, 1, 0, {})]


def scaled(at: Parameters, standard: Sequence[Array]) -> list[Array]:
    """v = Λu."""
    effects = [u * r if r.size == 1 else u @ r.T for u, r in zip(standard, at.roots, strict=False)]
    return effects + list(standard[len(effects) :])


def unscaled(at: Parameters, scores: Sequence[Array]) -> list[Array]:
    """Λ′ times slopes in v, which gives slopes in u."""
    slopes = [s * r if r.size == 1 else s @ r for s, r in zip(scores, at.roots, strict=False)]
    return slopes + list(scores[len(slopes) :])


def transformed(roots: Sequence[Array], blocks: Blocks) -> Blocks:
    """root·block·root′."""
    turned = {}
    for (a, b), block in blocks.items():
        if a == b < len(roots) and len(block) == 1 and linalg.is_large(roots[a], block[0]):
            turned[a, a] = lapack.sandwich(roots[a], block[0])[None]
            continue
        block = product(block, roots[b].T[None]) if b < len(roots) else block
        turned[a, b] = product(roots[a][None], block) if a < len(roots) else block
    return turned


def shifted(etas: Sequence[Any], terms: Sequence[Side], effects: Sequence[Array]) -> Etas:
    """η + Σ Zv (4.1)."""
    parts = [[Part(eta)] for eta in etas]
    for side, values in zip(terms, effects, strict=False):
        parts[side.predictor] += dot_parts(side.Z, values, side.group)
    return tuple(map(gathered, parts))


def _tallies(weights: Any) -> Callable[[Any], Tally]:
    tallies = {key: Tally(weight) for key, weight in weights.items()}
    return tallies.__getitem__


def score_sums(terms: Sequence[Side], scores: Any) -> list[Array]:
    """Z′ times the column of each term's predictor."""
    tally = _tallies(scores)
    return [sums(side.Z, tally(side.predictor), side.group, side.levels) for side in terms]


def _pair(one: Side, other: Side) -> tuple[int, int]:
    return min(one.predictor, other.predictor), max(one.predictor, other.predictor)


def block_sums(terms: Sequence[Side], weights: Partials, plan: Any) -> Blocks:
    """Z′WZ."""
    blocks, tally = {}, _tallies(weights)
    for a, b in combinations_with_replacement(range(len(terms)), 2):
        one, other = terms[a], terms[b]
        count = len(plan.pairs(a, b).first) if b in one.pairs else one.levels
        codes = one.pairs.get(b, one.group)
        blocks[a, b] = cross_sums(one.Z, other.Z, tally(_pair(one, other)), codes, count)
    return blocks


def row_covariances(terms: Sequence[Side], blocks: Blocks) -> Partials:
    """The covariances of each row's predictors, from those of the effects v."""
    parts: dict[tuple[int, ...], list[Part]] = defaultdict(list)
    for (a, b), block in blocks.items():
        one, other = terms[a], terms[b]
        block = 2 * block if a < b and one.predictor == other.predictor else block
        parts[_pair(one, other)] += form_parts(one.Z, other.Z, block, one.pairs.get(b, one.group))
    return {pair: gathered(each) for pair, each in parts.items()}


def unknowns(model: Model, modes: Modes) -> list[Array]:
    """What h is maximised over: each term's u, and β in a joint model."""
    return [*modes.effects, *([modes.beta[None]] if model.joint else [])]


def as_modes(model: Model, values: Sequence[Array], like: Modes) -> Modes:
    count = len(model.terms)
    return Modes(values[count][0] if model.joint else like.beta, tuple(values[:count]))


def coefficients(model: Model, at: Parameters, modes: Modes) -> Array:
    return modes.beta if model.joint else at.beta


def predictors(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Etas:
    """Each row's linear predictors, at the modes."""
    etas = fixed_etas(problem, coefficients(model, at, modes), at.linked)
    return shifted(etas, sides(model, problem.groupings), scaled(at, modes.effects))


class Expansion(NamedTuple):
    """h's Taylor expansion around one point."""

    value: Array  # of each level, if asked; without the terms that hold neither β nor the effects
    gradient: list[Array]  # in u
    scores: list[Array]  # Z′ℓ′
    hessian_blocks: Blocks  # Z′ℓ″Z
    rows: list[Partials]  # the rows' derivatives, for each tile
    priors: list[PriorDerivatives]  # of each term, and then of β if that has a prior
    point: Sequence[Array] = ()


def field_priors(model: Model, at: Parameters, problem: Problem) -> dict[int, FieldPrior]:
    return {
        k: FieldPrior(problem.groupings[k].field, term.correlation, at.shapes[k])
        for k, term in enumerate(model.terms)
        if term.sparse
    }


def _positive(prior: PriorDerivatives) -> Array:
    """A diagonal precision that stands in where a prior's own may be negative."""
    xp, precision = namespace(prior.precision), prior.precision
    if precision.ndim == 3:
        return abs(xp.diagonal(precision, axis1=1, axis2=2))
    return xp.maximum(precision, 0.1)


class HLikelihood:
    """h as a function of the effects, at given parameters. The rows are cut into tiles."""

    def __init__(self, model: Model, at: Parameters, problem: Problem, beta: Any = None) -> None:
        self.model, self.at, self.problem = model, at, problem
        # With effects in the family's parameters, no part of the likelihood is constant.
        self.part = "varying" if model.random == (0,) else "both"
        self.tiles = tiles(model, problem)
        beta = (at.beta[:0] if model.joint else at.beta) if beta is None else beta
        self.fixed = each_tile(lambda tile: fixed_etas(tile, beta, at.linked), self.tiles)

    @cached_property
    def fields(self) -> dict[int, FieldPrior]:
        return field_priors(self.model, self.at, self.problem)

    def sides(self, tile: Problem, with_beta: bool) -> list[Side]:
        return sides(self.model, tile.groupings, tile.design if with_beta else None)

    @property
    def is_quadratic(self) -> bool:
        """Whether one Newton step finds the modes, and H does not move with them."""
        return self.model.is_linear and self._has_plain_beta

    @property
    def is_concave(self) -> bool:
        return self.model.is_concave and self._has_plain_beta

    @property
    def _has_plain_beta(self) -> bool:
        return self.problem.prior is None or self.problem.prior.is_quadratic or not self.model.joint

    def prior(self, k: int) -> Prior:
        """The prior of a term's standardised effects, or after the last term that of β."""
        if k == len(self.model.terms):
            assert self.problem.prior is not None
            return self.problem.prior
        term, at = self.model.terms[k], self.at
        if term.sparse:
            return self.fields[k]
        if term.is_normal:
            return StandardNormal()
        raw, present = at.shapes[k] if at.shapes else (), self.problem.groupings[k].present
        return LawPrior(term.law, at.roots[k][0, 0], raw, present)

    def term_priors(self) -> list[Prior]:
        return [self.prior(k) for k in range(len(self.model.terms))]

    def priors(
        self, point: Sequence[Array], wanted: tuple = SECOND_ORDER, of_terms: Sequence[Prior] = ()
    ) -> list[PriorDerivatives]:
        """The derivatives of each term's prior, or of `of_terms`, and then of β's if it has one."""
        pairs = zip(of_terms or self.term_priors(), point, strict=False)
        priors, count = [prior.derivatives(u, wanted) for prior, u in pairs], len(self.model.terms)
        if self.problem.prior is not None:
            beta = point[count] if len(point) > count else self.at.beta[None]
            priors.append(self.problem.prior.derivatives(beta))
        return priors

    def expand(
        self,
        point: Sequence[Array],
        wanted: tuple,
        priors: list[PriorDerivatives],
        *,
        hessians: int | None = None,
        by_level: bool = False,
        weights: str = "observed",
        part: str | None = None,
    ) -> Expansion:
        """One pass over the rows. `hessians` is the number of terms whose Z′ℓ″Z is summed.

        The `weights` may also be "expected", or "safe": those always give a definite curvature.
        β's prior counts in the value only where β is part of the point.
        """
        model, at, effects = self.model, self.at, scaled(self.at, point)
        hessians = len(point) if hessians is None else hessians

        def of_tile(tile: Problem, fixed: Etas) -> tuple:
            terms = self.sides(tile, True)
            etas = shifted(fixed, terms, effects)
            rows = second = row_partials(model, at, etas, tile, wanted, part or self.part)
            if weights == "safe":
                second = {(r, s): -abs(rows[r, s]) * (r == s) for r, s in orders(model.random, 2)}
            elif weights == "expected" and model.random == (0,):
                extra = row_extra(model, at.extra, etas)
                second = {(0, 0): -by_row.fisher_weight(model.family, etas[0], tile.rows, extra)}
            group = terms[0].group if by_level else None
            value = sums(None, rows[()], group, terms[0].levels)[:, 0]
            scores = score_sums(terms[: len(point)], {r: rows[r,] for r in model.random})
            return (value, scores, block_sums(terms[:hessians], second, tile.plan)), rows

        summed, rows = zip(*each_tile(of_tile, self.tiles, self.fixed), strict=True)
        value, scores, blocks = added(summed)
        value, gradient = value if by_level else value[0], unscaled(at, scores)
        for k, prior in enumerate(priors[: len(point)]):
            value = value + (prior.log_density if by_level else prior.log_density.sum())
            gradient[k] = gradient[k] + prior.score
        return Expansion(value, gradient, scores, blocks, list(rows), priors, point)

    def second_order(self, point: Sequence[Array], **options: Any) -> Expansion:
        """Without the rows' derivatives. The `options` are `expand`'s."""
        priors = self.priors(point)
        if options.get("weights") == "safe":
            priors = [
                each if self.prior(k).is_quadratic else each._replace(precision=_positive(each))
                for k, each in enumerate(priors)
            ]
        return self.expand(point, orders(self.model.random, 2), priors, **options)._replace(rows=[])

    @property
    def third_derivatives(self) -> tuple:
        """Those of each row that the gradient of log det H needs."""
        coordinates = range(len(coordinate_designs(self.model, self.problem)))
        return tuple((*pair, j) for pair in orders(self.model.random, 2) for j in coordinates)

    def third_order(
        self,
        point: Sequence[Array],
        hessians: int,
        of_terms: Sequence[Prior] = (),
        part: str | None = None,
    ) -> Expansion:
        """With all that the gradient of log det H needs. `part` is as in `row_partials`."""
        count = 2 + max(len(term.law.parameters) for term in self.model.terms)
        priors = self.priors(point, tuple((0, 0, j) for j in range(count)), of_terms)
        return self.expand(point, self.third_derivatives, priors, hessians=hessians, part=part)

    def curvature(
        self, hessian_blocks: Blocks, priors: Sequence[PriorDerivatives], spent: bool = False
    ) -> Blocks:
        """H, from Z′ℓ″Z and the priors. NumPy's blocks may be overwritten if they are `spent`."""
        blocks, beta = {}, len(self.model.terms)
        for k in self.fields if spent else ():  # a copy of a long panel's border would cost much
            if (border := hessian_blocks.get((k, beta))) is not None:
                blocks[k, beta] = np.multiply(border, -self.at.roots[k], out=border)
        others = {pair: block for pair, block in hessian_blocks.items() if pair not in blocks}
        turned = transformed([root.T for root in self.at.roots], others)
        blocks |= {pair: -block for pair, block in turned.items()}
        for k, prior in enumerate(priors):
            if (k, k) in blocks:
                blocks[k, k] = with_precision(blocks[k, k], prior.precision)
        return blocks

    def factor(
        self, hessian_blocks: Blocks, priors: Sequence[PriorDerivatives], spent: bool = False
    ) -> Cholesky:
        blocks, model = self.curvature(hessian_blocks, priors, spent), self.model
        return factorise(blocks, self.problem.plan, len(model.terms), model.axis_name, self.fields)

    def factor_at(self, modes: Modes, with_beta: bool, weights: str = "observed") -> Cholesky:
        point, count = unknowns(self.model, modes), len(self.model.terms) + with_beta
        expansion = self.second_order(point, hessians=count, weights=weights)
        return self.factor(expansion.hessian_blocks, expansion.priors)
