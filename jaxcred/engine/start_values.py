"""Start values: a GLM, then a few cheap rounds of Schall's fixed point, one term at a time."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.cholesky.blocks import inverse_root, product
from jaxcred.engine.design import sums
from jaxcred.engine.fields import Graph
from jaxcred.engine.glm_fit import maximise_glm
from jaxcred.engine.group_sums import across
from jaxcred.engine.h_likelihood import (
    HLikelihood,
    Side,
    block_sums,
    scaled,
    score_sums,
    shifted,
    transformed,
)
from jaxcred.engine.model import (
    GivenStart,
    Grouping,
    Layout,
    Model,
    Modes,
    Problem,
    Term,
    has_lone_dispersion,
    raw_own,
    unpack,
)
from jaxcred.engine.objectives import poisson_totals
from jaxcred.engine.row_derivatives import Etas, orders, row_partials
from jaxcred.engine.tiles import total
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.correlations import correlation_root
from jaxcred.likelihoods.family import boundary_floor
from jaxcred.solvers.drivers import Array, namespace, on_host, report, scan, select, stop_gradient
from jaxcred.solvers.linalg import cholesky, damped_cholesky, damped_whitening

_ROUNDS = 3


class Start(NamedTuple):
    params: Array
    modes: Modes
    problem: Problem  # with each grouping's basis, in which T starts as the identity
    credibility: list[Array]  # a rough z for each effect
    own_curvature: Array  # the GLM's, in all but β


class _Rough(NamedTuple):
    effects: list[Array]  # (levels, q), on the whitened columns of Z
    variances: list[Array]  # (q,)
    credibility: list[Array]
    extra: dict


def with_presence(model: Model, problem: Problem) -> Problem:
    weight, groupings = abs(problem.rows.weight), []
    for term, grouping in zip(model.terms, problem.groupings, strict=True):
        if grouping.present is None:
            grouping = grouping._replace(
                present=sums(None, weight, grouping.group, term.levels)[:, 0] > 0
            )
        groupings.append(grouping)
    return problem._replace(groupings=tuple(groupings))


def find_start(model: Model, beta: Array, problem: Problem) -> Start:
    """A held term's grouping arrives with its covariance as the `basis`."""
    report("finding start values")
    problem, xp, width = with_presence(model, problem), namespace(beta), len(beta)
    frozen = stop_gradient(problem)
    plain = Model(model.family, axis_name=model.axis_name, linked=model.linked)
    params, state, glm = maximise_glm(
        plain, frozen._replace(groupings=(), plan=None), beta, rough=True
    )
    at = unpack(plain, params, glm)._replace(raw=None)
    shapes = [
        xp.asarray([p.unconstrain(np.asarray(p.start)) for p in term.shape_parameters], beta.dtype)
        for term in model.terms
    ]
    given = frozen.given or GivenStart(None, {}, (None,) * len(shapes), tuple(shapes))
    shapes = list(given.shapes)
    extra = {name: value for name, value in given.extra.items() if name not in frozen.held}
    at = at._replace(beta=at.beta if given.beta is None else given.beta, extra=at.extra | extra)
    parts = zip(model.terms, frozen.groupings, shapes, strict=True)
    whitening = [_whitening(model, term, g, shape, frozen) for term, g, shape in parts]
    small, known = frozen, at.beta
    if poisson_totals.applies(model, problem):
        small, known = poisson_totals.collapse(model, at.beta, frozen).problem, beta[:0]
    rough = _schall(HLikelihood(model, at, small, known), whitening)

    groupings, effects, entries = list(problem.groupings), [], []
    for k, (term, whiten) in enumerate(zip(model.terms, whitening, strict=True)):
        sd = xp.sqrt(rough.variances[k])
        basis, standard = whiten * sd, rough.effects[k] / sd
        if term.held:
            basis, standard = held_root(term, groupings[k].basis, sd[0]), 0 * standard
        elif (covariance := given.covariances[k]) is not None:
            basis, standard = held_root(term, covariance, sd[0]), 0 * standard
        elif term.sparse:  # independent effects would be far too rough for the field
            field, standard = groupings[k].field, 0 * standard
            basis = basis / (field.variances.mean() ** 0.5 if isinstance(field, Graph) else 1)
        elif term.correlation is not None:
            basis = sd[None, :1]
        groupings[k] = groupings[k]._replace(basis=basis)
        effects.append(standard)
        entries.append(xp.asarray(np.equal(*term.entries), beta.dtype))
    raw = raw_own(model, at._replace(extra=rough.extra | extra), problem.held)
    outer, inner = (beta[:0], at.beta) if model.joint else (at.beta, beta[:0])
    return Start(
        Layout(outer, entries, shapes, list(at.linked), raw).joined(),
        Modes(inner, tuple(effects)),
        problem._replace(
            groupings=tuple(groupings), plain_dispersion=at.extra.get(model.family.dispersion or "")
        ),
        rough.credibility,
        state.point.curvature[width:, width:],
    )


def held_root(term: Term, covariance: Array, unit: Array) -> Array:
    xp = namespace(covariance, unit)
    if not term.is_normal:
        square = covariance / term.law.variance_at(xp.ones_like(unit))
        return xp.sqrt(xp.maximum(square, boundary_floor(unit.dtype) * unit**2))
    # A trace on the diagonal lets a singular covariance through, with finite derivatives.
    limits = np.finfo(unit.dtype)
    trace = 4 * limits.eps * xp.diagonal(covariance) + limits.tiny**0.25 * unit**2
    return cholesky(covariance + xp.diag(trace))


def _whitening(
    model: Model, term: Term, grouping: Grouping, shape: Array, problem: Problem
) -> Array:
    """A matrix that gives Z columns of size 1, uncorrelated within each block."""
    xp, dtype = namespace(problem.rows.y), problem.rows.y.dtype
    if grouping.Z is None:
        return xp.ones((1, 1), dtype)
    if term.correlation is not None:
        return correlation_root(term.correlation, shape, grouping.points)
    live = (problem.rows.weight != 0).astype(dtype)
    gram, count = across((grouping.Z.gram(live), live.sum()), model.axis_name)
    if term.shared:
        return xp.eye(term.width, dtype=dtype) / xp.sqrt(xp.trace(gram) / count)
    block = np.repeat(np.arange(len(term.blocks)), term.blocks)
    return damped_whitening(xp.where(block[:, None] == block, gram / count, 0)).T


def _schall(h: HLikelihood, whitening: Sequence[Array]) -> _Rough:
    model, at, problem = h.model, h.at._replace(roots=tuple(whitening)), h.problem
    family, xp, wanted = model.family, namespace(at.beta), orders(model.random, 2)

    # On heavy tails the deviance is far nearer than Pearson's residuals to the likelihood's scale.
    amounts = family.kernel is not None and not family.support.closed and not model.is_linearised
    misfit = by_row.deviances if amounts else by_row.pearson_squares

    def summed(values: Array) -> Array:
        return across(values.sum(axis=0), model.axis_name)

    def over_rows(function: Any, effects: list[Array]) -> Any:
        moved = scaled(at, effects)

        def of_tile(tile: Problem, fixed: Etas) -> Any:
            own = h.sides(tile, False)
            return function(tile, own, shifted(fixed, own, moved))

        return total(of_tile, h.tiles, h.fixed)

    def update(k: int, effects: list[Array], old: _Rough) -> tuple[Array, Array, Array]:
        term, whiten, r = model.terms[k], whitening[k], model.terms[k].predictor

        def of_tile(tile: Problem, own: list[Side], etas: Etas) -> tuple:
            row_derivatives = row_partials(
                model, at._replace(extra=old.extra), etas, tile, wanted, h.part
            )
            side = [own[k]._replace(pairs={})]
            return score_sums(side, {r: row_derivatives[r,]})[0], block_sums(
                side, {(r, r): abs(row_derivatives[r, r])}, None
            )

        score, hessian_blocks = over_rows(of_tile, effects)
        information = transformed([whiten.T], hessian_blocks)[0, 0]
        # The variance that gives a typical effect z = ½.
        half = summed(problem.groupings[k].present) / summed(
            xp.diagonal(information, axis1=1, axis2=2)
        )
        half = xp.where(xp.isfinite(half), half, 1).astype(score.dtype)
        half = xp.full_like(half, 1 / (1 / half).mean()) if term.shared else half
        unitless = model.is_unitless or r > 0
        cap = xp.minimum(half, 0.25) if unitless else half
        variance = xp.where(old.variances[k] > 0, old.variances[k], 4 * cap)
        root, _ = inverse_root(information + xp.diag(1 / variance))
        slope = score @ whiten - effects[k] / variance
        step = product(root.mT, product(root, slope[:, :, None]))[:, :, 0]
        if unitless:
            step /= xp.maximum(1, abs(step).max(axis=1, keepdims=True))
        moved, z = effects[k] + step, xp.maximum(1 - (root**2).sum(axis=1) / variance, 0)
        squares, spent = summed(moved**2), summed(z)
        if term.shared:
            squares, spent = squares.sum(), spent.sum()
        return moved, xp.fmax(squares / spent, 0.04 * cap), z

    def advance(old: _Rough, _: Any) -> tuple[_Rough, None]:
        new = _Rough(list(old.effects), list(old.variances), list(old.credibility), old.extra)
        for k in range(len(model.terms)):
            new.effects[k], new.variances[k], new.credibility[k] = update(k, new.effects, old)
        if has_lone_dispersion(model, problem.held):
            count = summed(problem.rows.weight != 0)
            left = xp.maximum(count - sum(summed(z).sum() for z in new.credibility), count / 10)
            squares = over_rows(
                lambda tile, _, etas: summed(misfit(family, etas[0], tile.rows, old.extra)),
                new.effects,
            )
            name = family.dispersion or ""
            ratio = xp.clip(squares / left, 1e-3, 10).astype(squares.dtype)
            new = new._replace(extra=old.extra | {name: old.extra[name] * ratio})
        if model.is_concave:
            return new, None
        # A round that leaves the link's range keeps only its variances.
        value = over_rows(
            lambda tile, _, etas: summed(row_partials(model, at, etas, tile, wanted, h.part)[()]),
            new.effects,
        )
        return select(
            xp.isfinite(value), new, old._replace(variances=[v / 4 for v in new.variances])
        ), None

    zeros = [xp.zeros((term.levels, term.width), at.beta.dtype) for term in model.terms]
    first = _Rough(zeros, [z[0] for z in zeros], zeros, at.extra)
    return scan(advance, first, (np.arange(_ROUNDS),), xp is np)[0]


def _stepped(model: Model, start: Start, problem: Problem) -> tuple[Start, Array]:
    """After a Newton step in β and the effects, if it is short. Also β's Schur complement."""
    at = unpack(model, start.params, problem)
    if not (on_host(at.beta) and model.is_unitless and model.random == (0,)):
        return start, HLikelihood(model, at, problem).factor_at(start.modes, True, "safe").schur
    h = HLikelihood(model._replace(restricted=True), at, problem)
    point = [*start.modes.effects, at.beta[None]]
    expansion = h.second_order(point, weights="safe")
    factor = h.factor(expansion.hessian_blocks, expansion.priors, spent=True)
    steps = factor.solve(expansion.gradient)
    if abs(shifted([0.0], h.sides(problem, True), scaled(at, steps))[0]).max() < 1:
        *effects, (beta,) = (x + d for x, d in zip(point, steps, strict=True))
        params = np.concatenate([beta, start.params[len(beta) :]])
        start = start._replace(params=params, modes=Modes(beta[:0], tuple(effects)))
    return start, factor.schur


def with_curvature(model: Model, start: Start) -> tuple[Start, Array]:
    """For BFGS to start from: β's Schur complement, and the variances' expected information."""
    xp = namespace(start.params)
    problem, parts = stop_gradient(start.problem), []
    if not model.joint:
        start, schur = _stepped(model, start, problem)
        parts.append(schur)
    for term, z in zip(model.terms, start.credibility, strict=True):
        row, column = term.entries
        squares = (z**2).sum()[None, None] if term.shared else z.T @ z
        each = across(squares, model.axis_name)[row, column] * np.where(row == column, 2, 1)
        shapes = [across((z**2).sum()[None], model.axis_name) / 4] * len(term.shape_parameters)
        parts.append(xp.diag(xp.concatenate([each, *shapes]).astype(z.dtype) + 0.1))
    own = start.own_curvature
    if has_lone_dispersion(model, problem.held):
        count = xp.sum(problem.rows.weight != 0, dtype=own.dtype)
        spent = sum((z * (2 - z)).sum() for z in start.credibility)
        own = across(xp.maximum(count - spent, count / 10)[None, None] / 2, model.axis_name)
    elif own.size:
        root, _ = damped_cholesky(own + 1e-6 * xp.eye(len(own), dtype=own.dtype))
        own = root @ root.T
    parts.append(own)
    sizes = [0, *accumulate(map(len, parts))]
    return start, xp.concatenate(
        [
            xp.pad(part, [(0, 0), (sizes[i], sizes[-1] - sizes[i + 1])])
            for i, part in enumerate(parts)
        ]
    )
