"""Laplace's approximation of the marginal likelihood, with REML and PQL as its variants.

Model: rows that are independent given the effects v = Λu, with η = Xβ + Zv + offset.

    L(θ) = h(û, θ) − ½ log det H(û, θ),    where û maximises h and H = −∂²h/∂u²
    dL/dθ = ∂h/∂θ − ½ tr(H⁻¹ ∂H/∂θ) + a′ ∂²h/∂u∂θ,    a = H⁻¹ ∂(−½ log det H)/∂u

The adjoint a carries the modes' own movement, so one solve serves every parameter. REML counts β
among the effects. PQL and the extended quasi-likelihood put Fisher's weights in H and set a = 0.
`docs/engine.md` derives each term.

Cost: a few passes over the rows, and one factorisation of H with its selected inverse, whatever the
number of parameters.
Reference: Nelder and Verrall (1997), section 3; Garrido and Zhou (2009), section 3, for PQL.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxcred.engine.cholesky.blocks import Blocks, joined, product
from jaxcred.engine.cholesky.factor import Factor
from jaxcred.engine.conditional_modes import ROUGH, decrement, find_modes, follow_modes, is_joined
from jaxcred.engine.design import sums
from jaxcred.engine.fixed_part import constant_derivatives, coordinate_designs
from jaxcred.engine.group_sums import across
from jaxcred.engine.h_likelihood import (
    Expansion,
    HLikelihood,
    as_modes,
    scaled,
    score_sums,
    shifted,
    unknowns,
)
from jaxcred.engine.log_determinant import logdet_gradient
from jaxcred.engine.model import Layout, Model, Modes, Problem, WarmStart, split, triangle, unpack
from jaxcred.engine.objectives.objective import Objective
from jaxcred.engine.objectives.steering import sd_curvature
from jaxcred.engine.tiles import added, each_tile
from jaxcred.likelihoods.correlations import correlation_slopes
from jaxcred.likelihoods.special import LOG_2PI, Partials
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.newton import Evaluation

Solve = Callable[[Sequence[Array]], list[Array]]


class Integral(NamedTuple):
    """log ∫exp(h), and its partial derivatives while the modes and H stay as they are."""

    value: Array
    inverse: Blocks  # in H, the slope is −½ of this: for Laplace, the selected inverse
    rows: list[Partials]  # in each row's coordinates
    priors: list[Partials | None]  # in each law's
    roots: list[Array]  # in each Λ
    modes: list[Array]  # in the modes, if those are not zero


class Laplace(Objective):
    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        assert warm is not None
        return self._evaluate(params, warm, solved, self.model.method)[0]

    def log_likelihood(self, params: Array, modes: Modes) -> Array:
        """The value at the conditional modes. A linearised method has none, and gets Laplace's."""
        method = "laplace" if self.model.is_linearised else self.model.method
        return self._evaluate(params, WarmStart(modes), True, method)[0].value

    def offset_slopes(
        self, params: Array, modes: Modes, solved: bool = True
    ) -> tuple[Evaluation, Array]:
        """`evaluate_on_device`, and the objective's slope in each row's offset."""
        evaluation, rows = self._evaluate(params, WarmStart(modes), solved, self.model.method)
        return evaluation, namespace(*rows).concatenate(rows)

    def integrate(
        self, h: HLikelihood, point: Sequence[Array], expansion: Expansion, factor: Factor, cov: Any
    ) -> Integral:
        """With β's `cov`, β is integrated out too: REML, or the adjusted profile h."""
        value, count = expansion.value - factor.logdet / 2, len(h.model.terms)
        if cov is not None:  # the devices' objectives are added up, so each takes an equal share
            shared = (len(cov) * LOG_2PI - linalg.logdet(factor.schur)) / 2
            value += shared / across(1, h.model.axis_name)
        inverse = factor.selected_inverse(cov)
        if cov is None:
            inverse = {pair: block for pair, block in inverse.items() if pair[1] < count}
        roots = [score.T @ u for score, u in zip(expansion.scores, point[:count], strict=False)]
        priors = [prior.partials for prior in expansion.priors[:count]]
        return Integral(value, inverse, expansion.rows, priors, roots, [])

    def _evaluate(
        self, params: Array, warm: WarmStart, solved: bool, method: str
    ) -> tuple[Evaluation, list[Array]]:
        model, problem, modes = self.model, self.problem, warm.modes
        h = HLikelihood(model, unpack(model, params, problem), problem)
        linearised = method in ("pseudo", "eql")
        # Modes that are slightly off will do, since what their next step would change is added.
        host = on_host(params)
        rough = (host or self.rough) and method in ("laplace", "exact")
        rough = rough and not (solved or model.is_linear)
        near, hessians, others = None, len(model.terms), params[self.width :]
        if rough and warm.factored and (warm.factored[0] == others).all():  # only β has moved
            h.fields, near = warm.factored[1:]
        elif rough and warm.factored and problem.plan.is_costly:
            near = warm.factored[2]
        elif rough and warm.curvature:
            near = h.factor(warm.curvature, h.priors(unknowns(model, modes)))
        hessians += model.joint or model.restricted
        if model.is_linear:  # H is free of the modes, so one factorisation serves for all
            point = unknowns(model, modes)
            first = h.second_order(point, hessians=hessians)
            factor = h.factor(first.hessian_blocks, first.priors)
            point = [x + d for x, d in zip(point, factor.solve(first.gradient), strict=True)]
            expansion = h.third_order(point, 0, method)
            expansion = expansion._replace(hessian_blocks=first.hessian_blocks)
        else:
            found = modes if solved else find_modes(h, modes, rough, near)
            point = unknowns(model, follow_modes(model, h.at, found, problem))
            expansion = h.third_order(point, hessians, method)
            factor = h.factor(expansion.hessian_blocks, expansion.priors)
        steps = [0 * slope for slope in expansion.gradient] if warm.only_beta else []
        steps = steps or (factor.solve(expansion.gradient) if rough else [])
        if near and not decrement(expansion.gradient, steps) < ROUGH**2 * 10:  # `near` misled
            return self._evaluate(params, WarmStart(modes), solved, method)

        cov = None if factor.schur is None else linalg.inverse(factor.schur)
        beta_cov = cov if model.restricted else None
        integral = self.integrate(h, point, expansion, factor, beta_cov)
        integral = integral._replace(modes=expansion.gradient) if rough else integral
        moves = not (linearised or model.is_linear)
        slopes = through_rows(h, expansion, integral, factor.solve if moves else None)
        in_fields = {k: 0 * h.at.shapes[k] for k in h.fields}
        if not warm.only_beta:
            in_fields |= _field_slopes(h, point, factor, beta_cov, integral.inverse, slopes.adjoint)
        gradient = _gradient(h, params, point, expansion, integral, slopes, in_fields)
        value = integral.value
        if not linearised:
            value, gradient = with_constants(h, value, gradient)
        if rough:
            parts = zip(expansion.gradient, slopes.adjoint, steps, strict=True)
            value += sum((g * (a - d / 2)).sum() for g, a, d in parts)
            point = [x + d for x, d in zip(point, steps, strict=True)]
        kept = expansion.hessian_blocks if rough and host and is_joined(model) else None
        warm = WarmStart(as_modes(model, point, modes), cov if model.joint else None, kept)
        if kept:
            warm = warm._replace(factored=(others.copy(), h.fields, factor))
        guide = None
        if rough and host:
            guide = sd_curvature(model, params, point, factor, integral.inverse)
        value = 0 * value if linearised else value
        return Evaluation(value, gradient, None, warm, guide), slopes.offsets


def with_constants(h: HLikelihood, value: Array, gradient: Array) -> tuple[Array, Array]:
    """Add the terms that are free of the mean, if any parameter moves them."""
    at, xp = h.at, namespace(gradient)
    assert at.raw is not None
    moving = len(at.raw) + sum(map(len, at.linked))
    if not moving or h.part != "varying":
        return value, gradient
    rest = constant_derivatives(h.model, at, h.problem, 1)
    slopes = xp.concatenate([xp.zeros_like(gradient[:-moving]), rest.gradient])
    return value + rest.value, gradient + slopes


def left_out(model: Model, params: Array, problem: Problem) -> Any:
    """The constants that an objective lacks."""
    if model.free_own(problem.held) or model.linked:
        return 0.0
    return constant_derivatives(model, unpack(model, params, problem), problem, 0).value


class RowGradient(NamedTuple):
    """The objective's slopes that pass through the rows."""

    beta: Array
    others: list[Array]  # in the other predictors' coefficients, and the family's parameters
    offsets: list[Array]  # in each row's offset, by tile
    scores: list[Array]  # Z′ times what those have beyond ℓ′
    adjoint: list[Array]  # a: H⁻¹ times the slopes in the modes


def through_rows(
    h: HLikelihood, expansion: Expansion, integral: Integral, solve: Solve | None
) -> RowGradient:
    """A row's slope in its coordinate j is ∂ℓ/∂j + tⱼ + (z′Λa)·∂²ℓ/∂η∂j, with t from log det H.

    `solve` multiplies by H⁻¹. Without it, H is taken not to move with the modes.
    """
    model, at = h.model, h.at
    count, width = len(model.terms), len(coordinate_designs(model, h.problem))
    coordinates = range(0 if solve else 1, width)
    logdet_rows: list[dict] = [{}] * len(h.tiles)
    adjoint: list[Array] = []
    if coordinates:
        moving = len(expansion.gradient) if solve else 0
        logdet_rows, adjoint = logdet_gradient(h, expansion, integral.inverse, coordinates, moving)
    if solve:
        more = integral.modes
        adjoint = solve([a + b for a, b in zip(adjoint, more, strict=True)] if more else adjoint)
    mode_shift = scaled(at, adjoint) if solve else []

    def of_tile(tile: Problem, direct: Partials, rows: Partials, logdet: dict[int, Array]) -> tuple:
        designs, terms = coordinate_designs(model, tile), h.sides(tile, True)
        shifts, indirect = shifted([0] * len(designs), terms, mode_shift), dict(logdet)
        for j in coordinates if mode_shift else ():
            mixed = (shifts[r] * rows[min(r, j), max(r, j)] for r in model.random)
            indirect[j] = sum(mixed, logdet[j])
        slopes = [direct[j,] + indirect[j] if j in indirect else direct[j,] for j in range(width)]
        pairs = list(zip(designs, slopes, strict=True))[model.joint :]
        fixed = [sums(design, slope, None, 1)[0] for design, slope in pairs]
        return (fixed, score_sums(terms[:count], indirect) if mode_shift else []), slopes[0]

    by_tile = each_tile(of_tile, h.tiles, integral.rows, expansion.rows, logdet_rows)
    summed, offsets = zip(*by_tile, strict=True)
    fixed, scores = added(summed)
    beta, *others = [at.beta, *fixed] if model.joint else fixed
    return RowGradient(beta, others, list(offsets), scores, adjoint)


def _field_slopes(
    h: HLikelihood, point: Sequence, factor: Any, beta_cov: Any, inverse: Blocks, adjoint: list
) -> dict[int, Array]:
    """In the parameters of each field's correlation, which move Q and not Λ."""
    slopes = {}
    for k, prior in h.fields.items():
        if h.model.terms[k].shape_parameters:
            parts = [inverse[k, k].ravel(), factor.linked_inverse(k, beta_cov)]
            entries = namespace(*parts).concatenate(parts)
            slopes[k] = prior.parameter_slope(point[k], entries, adjoint[k] if adjoint else None)
    return slopes


def _gradient(
    h: HLikelihood,
    params: Array,
    point: Sequence[Array],
    expansion: Expansion,
    integral: Integral,
    slopes: RowGradient,
    in_fields: dict[int, Array],
) -> Array:
    """∂L/∂Λ = Z′(ℓ′ + t + ℓ″·ZΛa)·u′ + Z′ℓ′·a′ + Z′ℓ″Z·Λ·H⁻¹, and a law's own slopes."""
    model, at, inverse, count = h.model, h.at, integral.inverse, len(h.model.terms)
    in_roots, shapes, adjoint = list(integral.roots), [], slopes.adjoint
    for (a, b), block in inverse.items():
        hessian = expansion.hessian_blocks[a, b]
        if a < count:
            half = product(block, at.roots[b].T[None]) if b < count else block
            in_roots[a] = in_roots[a] + joined(hessian.mT, half.mT)[0]
        if a < b < count:
            in_roots[b] = in_roots[b] + joined(hessian, product(at.roots[a][None], block))[0]
    for k, direct in enumerate(integral.priors):
        if adjoint:
            in_roots[k] = (
                in_roots[k] + slopes.scores[k].T @ point[k] + expansion.scores[k].T @ adjoint[k]
            )
        in_law, law = [], expansion.priors[k].partials
        if law and direct:  # the law's slopes in its spread, and in its own parameters
            for j in range(1, 2 + len(model.terms[k].law.parameters)):
                in_law.append(direct[j,].sum() + inverse[k, k][:, 0, 0] @ law[0, 0, j] / 2)
                in_law[-1] += adjoint[k][:, 0] @ law[0, j] if adjoint else 0
            in_roots[k] = in_roots[k] + in_law.pop(0)
        shapes.append(namespace(params).stack(in_law) if in_law else in_fields.get(k, params[:0]))

    entries = _entry_slopes(h, split(model, params, h.problem), in_roots, shapes)
    in_beta = slopes.beta
    if model.terms[0].law.replaces_intercept:
        in_beta, shapes[0] = in_beta + shapes[0] * h.problem.groupings[0].intercept, params[:0]
    return Layout(in_beta, entries, shapes, slopes.others, params[:0]).joined()


def _entry_slopes(h: HLikelihood, layout: Layout, in_roots: list[Array], shapes: list) -> list:
    """From the slopes in each Λ = basis·T to those in T. A correlation's go into `shapes`."""
    in_entries, xp = [], namespace(*in_roots)
    parts = zip(h.model.terms, h.problem.groupings, h.at.roots, in_roots, strict=True)
    for k, (term, grouping, root, slope) in enumerate(parts):
        entries, basis = layout.entries[k], h.at.bases[k]
        if len(entries) > 1:
            in_entries.append((basis.T @ slope)[term.entries])
        elif term.is_normal or not len(entries):
            in_entries.append((basis * slope).sum()[None][: len(entries)])
        else:
            in_entries.append((basis**2 * slope / root)[0] * entries)
        if term.correlation is not None and term.shape_parameters and not term.sparse:
            # For C = LL′, ∂/∂C = L⁻ᵀ·Φ(L′·∂/∂L)·L⁻¹, where Φ keeps the lower triangle and halves
            # the diagonal. The basis is a multiple of L.
            inner = xp.tril(linalg.product(basis.T, slope))
            inner = inner * triangle(term, entries) * grouping.basis**2
            inner, whiten = inner - xp.diag(xp.diagonal(inner)) / 2, linalg.lower_inverse(basis)
            inner = linalg.product(whiten.T, linalg.product(inner, whiten))
            shapes[k] = correlation_slopes(
                term.correlation, layout.shapes[k], grouping.points, inner
            )
    return in_entries
