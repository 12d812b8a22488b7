"""What each method maximises or solves, and its gradient, at the modes.

Laplace's objective is h − ½ log det H. Autodiff gives each row's derivatives, and the chain rule
carries them through H: log det H moves by tr(H⁻¹dH), and the modes by H⁻¹ times the change in h's
slope. Quadrature puts averages over its nodes in place of h's own derivatives.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxcred.likelihoods.correlations import correlation_slopes
from jaxcred.likelihoods.special import LOG_2PI, Partials
from jaxcred.models.design import sums
from jaxcred.models.fixed_part import constant_derivatives, coordinate_designs
from jaxcred.models.groups import across
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed.adaptive import Direct, integrate
from jaxcred.models.mixed.blocks import Blocks, joined, times
from jaxcred.models.mixed.elimination import Factored
from jaxcred.models.mixed.steering import sd_curvature
from jaxcred.models.passes import added, each_tile, orders
from jaxcred.models.specification import (
    Layout,
    Model,
    Modes,
    Problem,
    split,
    triangle,
    unpack,
)
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.newton import Evaluation

Solve = Callable[[Sequence[Array]], list[Array]]


class Peak(NamedTuple):
    """What the search hands from one evaluation to the next, and to the report."""

    modes: Modes
    cov: Array | None  # β's, if the model is joint
    near: Any = None  # what speeds up the search for modes close by, such as Z′ℓ″Z


def needed(given: h.Given) -> tuple:
    """The rows' derivatives that the gradient needs."""
    coordinates = range(len(coordinate_designs(given.model, given.problem)))
    return tuple((*pair, j) for pair in orders(given.model.random, 2) for j in coordinates)


def third_order(given: h.Given, point: Sequence[Array], bends: int, method: str = "") -> h.Local:
    model, problem, wanted = given.model, given.problem, needed(given)
    claims, linearised = None, method in ("pseudo", "eql")
    if method == "exact":
        weighted = problem.rows.weight * problem.rows.y
        claims = sums(None, weighted, problem.groupings[0].group, model.terms[0].levels)[:, 0]
    count = 2 + max(len(term.law.parameters) for term in model.terms)
    own = tuple((0, 0, j) for j in range(count))
    priors = given.priors(point, own, claims=claims, linearised=linearised)
    return h.expand(given, point, wanted, priors, bends=bends, part=method if linearised else None)


def tilts(
    given: h.Given, local: h.Local, inverse: Blocks, coordinates: Sequence[int], count: int
) -> tuple[list[dict[int, Array]], list[Array]]:
    """The slopes of −½ tr(inverse·H): in each row's coordinates, and in the first `count` terms."""
    halved = {k: block / 2 for k, block in h.transformed(given.at.roots, inverse).items()}
    rows, scores = row_tilts(given, local, halved, coordinates, count)
    effects = h.unscaled(given.at, scores)
    for k, prior in enumerate(local.priors[:count]):
        if prior is not None:
            effects[k] = effects[k] + inverse[k, k][:, 0] * prior[0, 0, 0][:, None] / 2
    return rows, effects


def row_tilts(
    given: h.Given, local: h.Local, halved: Blocks, coordinates: Sequence[int], count: int
) -> tuple[list[dict[int, Array]], list[Array]]:
    """The rows' part of those, in v and from half of v's covariance."""

    def of_tile(tile: Problem, found: Partials) -> tuple:
        own = given.sides(tile, True)
        covariances = h.row_covariances(own, halved).items()
        slopes = {}
        for j in coordinates:
            parts = [(c if r == s else 2 * c) * found[_key(r, s, j)] for (r, s), c in covariances]
            slopes[j] = sum(parts[1:], parts[0])
        return slopes, h.score_sums(own[:count], slopes if 0 in slopes else {}) if count else []

    rows, summed = zip(*each_tile(of_tile, given.tiles, local.rows), strict=True)
    return list(rows), added(summed)


def _key(*coordinates: int) -> tuple[int, ...]:
    return tuple(sorted(coordinates))


def evaluate(
    model: Model,
    params: Array,
    warm: Modes,
    problem: Problem,
    solved: bool = False,
    near: Blocks | None = None,
) -> Evaluation:
    """On this device, and without the constants that no parameter moves.

    `solved` says that `warm` maximises h already. The result carries a `Peak`, whose `near` may
    be passed to the next evaluation.
    """
    return _evaluate(model, params, warm, problem, solved, model.method, near)[0]


def objective(model: Model, params: Array, modes: Modes, problem: Problem) -> Array:
    """The marginal log-likelihood at the modes. A linearised method gets Laplace's."""
    method = "laplace" if model.is_linearised else model.method
    return _evaluate(model, params, modes, problem, True, method)[0].value


def offset_slopes(
    model: Model, params: Array, modes: Modes, problem: Problem, solved: bool = True
) -> tuple[Evaluation, Array]:
    """`evaluate`, and the objective's slope in each row's offset."""
    found, rows = _evaluate(model, params, modes, problem, solved, model.method)
    return found, namespace(*rows).concatenate(rows)


def _evaluate(
    model: Model,
    params: Array,
    modes: Modes,
    problem: Problem,
    solved: bool,
    method: str,
    near: Blocks | None = None,
) -> tuple[Evaluation, list[Array]]:
    at, count = unpack(model, params, problem), len(model.terms)
    given, linearised = h.Given(model, at, problem), method in ("pseudo", "eql")
    # Modes that are slightly off will do, since what their next step would change is added.
    rough = on_host(params) and method in ("laplace", "exact") and not (solved or model.is_linear)
    bends, factored = count + (model.joint or model.restricted), None
    if model.is_linear:  # H is free of the modes, so one factorisation serves for all
        point = h.unknowns(model, modes)
        first = h.second_order(given, point, bends=bends)
        factored = given.factor(first.bends, first.priors)
        point = [x + d for x, d in zip(point, factored.solve(first.slopes), strict=True)]
        local = third_order(given, point, 0, method)._replace(bends=first.bends)
    else:
        found = modes if solved else h.find_modes(given, modes, rough, near if rough else None)
        point = h.unknowns(model, h.follow_modes(model, at, found, problem))
        local = third_order(given, point, bends, method)
        factored = given.factor(local.bends, local.priors)
    steps = factored.solve(local.slopes) if rough else []
    if rough and near and not h.decrement(local.slopes, steps) < h.ROUGH**2 * 10:
        return _evaluate(model, params, modes, problem, solved, method)  # `near` misled the search

    cov = None if factored.schur is None else linalg.inverse(factored.schur)
    if method == "quadrature":
        direct = integrate(given, point[0], factored)
    else:
        direct = _at_modes(given, point, local, factored, cov if model.restricted else None)
    moves = not (linearised or model.is_linear)
    direct = direct._replace(slopes=local.slopes) if rough else direct
    carried = through_rows(given, local, direct, factored.solve if moves else None)
    value, gradient = direct.value, _gradient(given, params, point, local, direct, carried)
    if not linearised:
        value, gradient = with_constants(given, value, gradient)
    if rough:
        parts = zip(local.slopes, carried.push, steps, strict=True)
        value += sum((s * (p - d / 2)).sum() for s, p, d in parts)
        point = [x + d for x, d in zip(point, steps, strict=True)]
    kept = local.bends if rough and h.is_joined(model) else None
    peak = Peak(h.as_modes(model, point, modes), cov if model.joint else None, kept)
    guide = sd_curvature(model, params, point, factored, direct.inverse) if rough else None
    return Evaluation(0 * value if linearised else value, gradient, None, peak, guide), carried.rows


def with_constants(given: h.Given, value: Array, gradient: Array) -> tuple[Array, Array]:
    """Add the terms that are free of the mean, if any parameter moves them."""
    at, xp = given.at, namespace(gradient)
    assert at.raw is not None
    moving = len(at.raw) + sum(map(len, at.linked))
    if not moving or given.part != "varying":
        return value, gradient
    rest = constant_derivatives(given.model, at, given.problem, 1)
    slopes = xp.concatenate([xp.zeros_like(gradient[:-moving]), rest.gradient])
    return value + rest.value, gradient + slopes


def left_out(model: Model, params: Array, problem: Problem) -> Any:
    """The constants that the objective lacks."""
    if model.free_own(problem.held) or model.linked:
        return 0.0
    return constant_derivatives(model, unpack(model, params, problem), problem, 0).value


def _at_modes(
    given: h.Given, point: Sequence[Array], local: h.Local, factored: Factored, cov: Array | None
) -> Direct:
    """Laplace's method. With β's `cov`, β is integrated out too: the adjusted profile h."""
    value = local.value - factored.logdet / 2
    if cov is not None:  # the devices' objectives are added up, so each takes an equal share
        shared = (len(cov) * LOG_2PI - linalg.logdet(factored.schur)) / 2
        value += shared / across(1, given.model.axis_name)
    inverse = factored.inverse(cov)
    if cov is None:
        inverse = {pair: block for pair, block in inverse.items() if pair[1] < len(local.priors)}
    roots = [
        score.T @ u for score, u in zip(local.scores, point[: len(local.priors)], strict=False)
    ]
    return Direct(value, inverse, local.rows, local.priors, roots, [])


class Carried(NamedTuple):
    """The objective's slopes through the rows."""

    beta: Array
    others: list[Array]  # in the other predictors' coefficients, and the family's parameters
    rows: list[Array]  # in each row's offset, by tile
    scores: list[Array]  # Z′ times what those have beyond ℓ′
    push: list[Array]  # H⁻¹ times the slopes in the modes


def through_rows(given: h.Given, local: h.Local, direct: Direct, solve: Solve | None) -> Carried:
    """`solve` multiplies by H⁻¹. Without it, H is taken not to move with the modes."""
    model, at, problem = given.model, given.at, given.problem
    count, width = len(model.terms), len(coordinate_designs(model, problem))
    coordinates = range(0 if solve else 1, width)
    tilted: list[dict] = [{}] * len(given.tiles)
    push: list[Array] = []
    if coordinates:
        moving = len(local.slopes) if solve else 0
        tilted, push = tilts(given, local, direct.inverse, coordinates, moving)
    if solve:
        more = direct.slopes
        push = solve([a + b for a, b in zip(push, more, strict=True)] if more else push)
    moved = h.scaled(at, push) if solve else []

    def of_tile(tile: Problem, own: Partials, found: Partials, tilt: dict[int, Array]) -> tuple:
        designs, each = coordinate_designs(model, tile), given.sides(tile, True)
        shifts = h.shifted([0] * len(designs), each, moved)
        extra = dict(tilt)
        for j in coordinates if moved else ():
            extra[j] = sum((shifts[r] * found[_key(r, j)] for r in model.random), tilt[j])
        rows = [own[j,] + extra[j] if j in extra else own[j,] for j in range(width)]
        fixed = [
            sums(d, g, None, 1)[0] for d, g in list(zip(designs, rows, strict=True))[model.joint :]
        ]
        return (fixed, h.score_sums(each[:count], extra) if moved else []), rows[0]

    summed, rows = zip(
        *each_tile(of_tile, given.tiles, direct.rows, local.rows, tilted), strict=True
    )
    fixed, scores = added(summed)
    beta, *others = [at.beta, *fixed] if model.joint else fixed
    if problem.anchor is not None and not model.joint:
        beta = beta - problem.anchor.precision * (at.beta - problem.anchor.centre)
    return Carried(beta, others, list(rows), scores, push)


def _gradient(
    given: h.Given,
    params: Array,
    point: Sequence[Array],
    local: h.Local,
    direct: Direct,
    carried: Carried,
) -> Array:
    model, at, inverse, count = given.model, given.at, direct.inverse, len(given.model.terms)
    scores, push = carried.scores, carried.push
    pulls, shapes = list(direct.roots), []
    for (a, b), block in inverse.items():  # the slopes of −½ tr(inverse·H) in Λ
        bend = local.bends[a, b]
        if a < count:
            half = times(block, at.roots[b].T[None]) if b < count else block
            pulls[a] = pulls[a] + joined(bend.mT, half.mT)[0]
        if a < b < count:
            pulls[b] = pulls[b] + joined(bend, times(at.roots[a][None], block))[0]
    for k, (prior, own) in enumerate(zip(local.priors, direct.priors, strict=True)):
        if push:
            pulls[k] = pulls[k] + scores[k].T @ point[k] + local.scores[k].T @ push[k]
        slopes = []
        if prior and own:  # the law's slopes in its spread, and in its own parameters
            for j in range(1, 2 + len(model.terms[k].law.parameters)):
                slopes.append(own[j,].sum() + inverse[k, k][:, 0, 0] @ prior[0, 0, j] / 2)
                slopes[-1] += push[k][:, 0] @ prior[0, j] if push else 0
            pulls[k] = pulls[k] + slopes.pop(0)
        shapes.append(namespace(params).stack(slopes) if slopes else params[:0])

    entries = _term_slopes(given, split(model, params, given.problem), pulls, shapes)
    return Layout(carried.beta, entries, shapes, carried.others, params[:0]).joined()


def _term_slopes(given: h.Given, layout: Layout, pulls: list[Array], shapes: list) -> list[Array]:
    """From the slopes in each Λ to those in its entries. A correlation's go into `shapes`."""
    entries, xp = [], namespace(*pulls)
    parts = zip(given.model.terms, given.problem.groupings, given.at.roots, pulls, strict=True)
    for k, (term, grouping, root, pull) in enumerate(parts):
        own, basis = layout.entries[k], given.at.bases[k]
        if len(own) > 1:
            entries.append((basis.T @ pull)[term.entries])
        elif term.is_normal or not len(own):
            entries.append((basis * pull).sum()[None][: len(own)])
        else:
            entries.append((basis**2 * pull / root)[0] * own)
        if term.correlation is not None and term.shape_parameters:
            # Through the Cholesky factor L of the correlations, which the basis is a multiple of.
            inner = xp.tril(linalg.product(basis.T, pull)) * triangle(term, own) * grouping.basis**2
            inner, whiten = inner - xp.diag(xp.diagonal(inner)) / 2, linalg.lower_inverse(basis)
            inner = linalg.product(whiten.T, linalg.product(inner, whiten))
            shapes[k] = correlation_slopes(
                term.correlation, layout.shapes[k], grouping.points, inner
            )
    return entries
