"""The chain rule of Laplace's gradient, from the rows and the priors to the solver's vector.

A fast path: it equals autodiff of the objective's value, but needs no program of a whole model.
`docs/engine.md` derives it in four steps.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jaxcred.engine.cholesky.blocks import Blocks, joined, product
from jaxcred.engine.design import sums
from jaxcred.engine.fixed_part import coordinate_designs
from jaxcred.engine.h_likelihood import Expansion, HLikelihood, scaled, score_sums, shifted
from jaxcred.engine.log_determinant import logdet_gradient
from jaxcred.engine.model import Layout, Problem, split, triangle
from jaxcred.engine.priors import AtModes, PriorDerivatives
from jaxcred.engine.tiles import added, each_tile
from jaxcred.likelihoods.correlations import correlation_slopes
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace

Solve = Callable[[Sequence[Array]], list[Array]]


class Integral(NamedTuple):
    """log ∫exp(h), and its partial derivatives while the modes and H stay as they are."""

    value: Array
    inverse: Blocks  # in H, the slope is −½ of this: for Laplace, the selected inverse
    rows: list[Partials]  # in each row's coordinates
    priors: list[PriorDerivatives]  # whose first partials are those in each law's parameters
    roots: list[Array]  # in each Λ
    modes: list[Array]  # in the modes, if those are not zero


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


def parameter_gradient(
    h: HLikelihood,
    params: Array,
    expansion: Expansion,
    integral: Integral,
    slopes: RowGradient,
    links: tuple[Any, Array | None] | None,
) -> Array:
    """∂L/∂Λ = Z′(ℓ′ + t + ℓ″·ZΛa)·u′ + Z′ℓ′·a′ + Z′ℓ″Z·Λ·H⁻¹, and each prior's own slopes.

    `links` are H's factor and β's covariance. Without them, a field's parameters get no slope.
    """
    model, at, inverse, count = h.model, h.at, integral.inverse, len(h.model.terms)
    in_roots, shapes, adjoint = list(integral.roots), [], slopes.adjoint

    def between_levels(k: int) -> Array:
        assert links is not None
        return links[0].linked_inverse(k, links[1])

    for (a, b), block in inverse.items():
        hessian = expansion.hessian_blocks[a, b]
        if a < count:
            half = product(block, at.roots[b].T[None]) if b < count else block
            in_roots[a] = in_roots[a] + joined(hessian.mT, half.mT)[0]
        if a < b < count:
            in_roots[b] = in_roots[b] + joined(hessian, product(at.roots[a][None], block))[0]
    for k, (derivatives, u) in enumerate(zip(integral.priors, expansion.point, strict=False)):
        if adjoint:
            in_roots[k] = in_roots[k] + slopes.scores[k].T @ u + expansion.scores[k].T @ adjoint[k]
        linked = partial(between_levels, k) if links else None
        known = AtModes(u, derivatives, inverse[k, k], adjoint[k] if adjoint else None, linked)
        in_prior = h.prior(k).parameter_slopes(known)
        if "spread" in in_prior:
            in_roots[k] = in_roots[k] + in_prior["spread"]
        shapes.append(in_prior["raw"] if "raw" in in_prior else 0 * at.shapes[k])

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
