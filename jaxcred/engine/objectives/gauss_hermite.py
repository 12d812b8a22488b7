"""Adaptive quadrature over a lone factor: its nodes lie around each mode, as wide as the peak."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcred.likelihoods.special import LOG_2PI, Partials
from jaxcred.models.fixed_part import coordinate_designs
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed.blocks import Blocks, spread, times
from jaxcred.models.mixed.elimination import Factored
from jaxcred.models.passes import orders
from jaxcred.models.specification import Model, Modes
from jaxcred.solvers.drivers import Array, namespace, on_host, scan, still
from jaxcred.solvers.quadrature import Rule, gauss_hermite, stretched_trapezoid

_BATCH = 16_384  # rows


class Direct(NamedTuple):
    """An objective, and its slopes while the modes and H stay as they are."""

    value: Array
    inverse: Blocks  # in H, the slope is −½ of this
    rows: list[Partials]
    priors: list[Partials | None]
    roots: list[Array]
    slopes: list[Array]  # in the modes, if they are not zero


def quadrature_rule(model: Model) -> Rule:
    if model.terms[0].is_normal:
        return gauss_hermite(model.nodes, model.terms[0].width)
    points, log_weights = stretched_trapezoid(model.nodes, reach=model.nodes * 2 / 3)
    return points[:, None], log_weights


def _batched(given: h.Given, rule: Rule) -> tuple[h.Given, tuple]:
    """A small problem is repeated, with new levels, so that one pass serves several nodes.

    The rule comes back in those batches, filled up with nodes of no weight.
    """
    model, problem, count = given.model, given.problem, len(rule[0])
    (term,), (grouping,), rows, xp = (
        model.terms,
        problem.groupings,
        len(problem.rows.y),
        namespace(problem.rows.y),
    )
    passes = -(-count // max(1, _BATCH // rows if xp is np else 1))
    size = -(-count // passes)
    points = np.resize(rule[0], (passes, size, term.width))
    log_weights = np.append(rule[1], np.full(passes * size - count, -np.inf)).reshape(passes, size)
    if size > 1:
        copies = problem.part(np.tile(np.arange(rows), size))
        first = term.levels * np.repeat(np.arange(size), rows)
        group = first + (0 if grouping.group is None else copies.groupings[0].group)
        own = copies.groupings[0]._replace(group=group, present=np.tile(grouping.present, size))
        model = model._replace(terms=(term._replace(levels=term.levels * size),))
        given = h.Given(model, given.at, copies._replace(groupings=(own,)))
    return given, tuple(xp.asarray(part, problem.rows.y.dtype) for part in (points, log_weights))


def _at_nodes(
    given: h.Given, centre: Array, whiten: Array, points: Array, order: int
) -> tuple[Array, h.Local]:
    """u at a batch of nodes, and h there: −∞ if a node overflows, or leaves the link's range."""
    model, xp = given.model, namespace(centre)
    count = len(coordinate_designs(model, given.problem))
    wanted = orders(range(count), 1) if order else orders(model.random, 2)
    own = orders(range(2 + len(model.terms[0].law.parameters)), 1) if order else ((0, 0),)

    def expand(effects: Array) -> h.Local:
        flat = [effects.reshape(-1, centre.shape[1])]
        return h.expand(given, flat, wanted, given.priors(flat, own), bends=0, by_level=True)

    effects = centre + xp.moveaxis(times(whiten.mT, points.T[None]), 2, 0)
    local = expand(effects)
    if model.is_concave and model.terms[0].is_normal and xp is not np:
        return effects, local
    valid = still(local.value, xp is np) > -(float(np.finfo(centre.dtype).max) ** 0.25)
    if xp is np and valid.all():
        return effects, local
    effects = xp.where(
        valid.reshape(len(points), -1, 1), effects, centre
    )  # or it spoils the slopes
    local = expand(effects)
    return effects, local._replace(value=xp.where(valid, local.value, -np.inf))


def level_integrands(given: h.Given, modes: Modes, rule: Rule) -> tuple[Array, Array]:
    """u at the nodes, (nodes, levels, q), and each node's log term but for a level's constant."""
    (centre,), (wide, batches) = modes.effects, _batched(given, rule)
    whiten = h.curvature(given, modes, False).steps[0][0]

    def visit(_: None, nodes: tuple) -> tuple[None, tuple[Array, Array]]:
        effects, local = _at_nodes(wide, centre, whiten, nodes[0], 0)
        return None, (effects, local.value.reshape(len(effects), -1) + nodes[1][:, None])

    found = scan(visit, None, batches, on_host(centre))[1]
    return tuple(part.reshape(-1, *part.shape[2:])[: len(rule[0])] for part in found)


def integrate(given: h.Given, centre: Array, factored: Factored) -> Direct:
    """Each of h's slopes is averaged over the nodes, with the posterior's weights."""
    model, xp, whiten = given.model, namespace(centre), factored.steps[0][0]
    wide, batches = _batched(given, quadrature_rule(model))
    groups, size = [tile.groupings[0].group for tile in given.tiles], batches[1].shape[1]
    # Relative to h at the modes, no node's weight can overflow.
    peak = still(h.second_order(given, [centre], bends=0, by_level=True).value, xp is np)

    def merged(values: Array) -> Array:
        return values if size == 1 else values.reshape(size, -1, *values.shape[1:]).sum(axis=0)

    def weighted(points: Array, log_weights: Array) -> Any:
        effects, found = _at_nodes(wide, centre, whiten, points, 1)
        mass = xp.exp(found.value.reshape(size, -1) - peak + log_weights[:, None]).ravel()
        slope, (prior,) = mass[:, None] * found.slopes[0], found.priors
        shares = (spread(mass, tile.groupings[0].group) for tile in wide.tiles)
        rows = [
            {key: share * column for key, column in own.items() if key}
            for own, share in zip(found.rows, shares, strict=True)
        ]
        moment = xp.repeat(points, len(centre), axis=0)[:, :, None] * slope[:, None, :]
        root = (mass[:, None] * found.scores[0])[:, :, None] * effects.reshape(len(mass), 1, -1)
        law = prior and {key: mass * column for key, column in prior.items() if key}
        return jax.tree.map(merged, (mass, slope, moment, root, rows, law))

    def visit(totals: Any, nodes: tuple) -> tuple[Any, None]:
        return jax.tree.map(xp.add, totals, weighted(*nodes)), None

    totals = weighted(*(part[0] for part in batches))
    rest = tuple(part[1:] for part in batches)
    mass, slope, moment, root, rows, law = scan(visit, totals, rest, xp is np)[0]
    value = (peak + xp.log(mass)).sum() - (factored.logdet + centre.size * LOG_2PI) / 2
    anchor = given.problem.anchor
    if anchor is not None:
        value -= anchor.precision @ (given.at.beta - anchor.centre) ** 2 / 2

    # The nodes widen as H falls, through its Cholesky factor.
    moment = xp.tril(times(moment, whiten.mT)) / mass[:, None, None]
    inner = moment + xp.tril(moment, -1).mT + np.eye(centre.shape[1], dtype=centre.dtype)
    return Direct(
        value,
        {(0, 0): times(whiten.mT, times(inner, whiten))},
        [
            {key: column / spread(mass, group) for key, column in own.items()}
            for own, group in zip(rows, groups, strict=True)
        ],
        [law and {key: column / mass for key, column in law.items()}],
        [(root / mass[:, None, None]).sum(axis=0)],
        [slope / mass[:, None]],
    )
