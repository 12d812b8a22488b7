"""The marginal likelihood by adaptive Gauss-Hermite quadrature.

Model: one grouping factor, whose levels are independent. With a level's mode û, its H = LL′, and
the rule's points zₖ and weights wₖ:

    log ∫exp(h) ≈ log Σₖ wₖ·exp h(û + L⁻ᵀzₖ) − ½ log det H

A slope is h's own, averaged over the nodes with the posterior's weights. The nodes move with û and
H, which `Laplace` carries on to the parameters. A law other than the normal gets a trapezoid rule.

Cost: Laplace's, and one pass over the rows for each of the nodes^q points.
Reference: Garrido and Zhou (2009), section 3, for the integral. The rule is lme4's with nAGQ > 1.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcred.engine.cholesky.blocks import product, spread
from jaxcred.engine.cholesky.factor import Cholesky
from jaxcred.engine.fixed_part import coordinate_designs
from jaxcred.engine.h_likelihood import Expansion, HLikelihood
from jaxcred.engine.model import Model, Modes
from jaxcred.engine.objectives.adjoint import Integral
from jaxcred.engine.objectives.laplace import Laplace
from jaxcred.engine.row_derivatives import orders
from jaxcred.likelihoods.laws import NORMAL, Law
from jaxcred.likelihoods.special import LOG_2PI
from jaxcred.solvers.drivers import Array, namespace, on_host, scan, stop_gradient
from jaxcred.solvers.quadrature import Rule, gauss_hermite, stretched_trapezoid

_BATCH = 16_384  # rows


class GaussHermite(Laplace):
    corrects_modes = False

    def log_integral(self, h: HLikelihood, expansion: Expansion, factor: Cholesky) -> Array:
        (centre,) = expansion.point
        modes, rule = Modes(h.at.beta[:0], (centre,)), quadrature_rule(h.model)
        terms = level_integrands(h, modes, factor.inverse_root(), rule, _stretches(h.model))[1]
        return jax.nn.logsumexp(terms, axis=0).sum() - (factor.logdet + centre.size * LOG_2PI) / 2

    def integrate(
        self, h: HLikelihood, expansion: Expansion, factor: Cholesky, cov: Any
    ) -> Integral:
        return _integrate(h, expansion, factor)


def quadrature_rule(model: Model) -> Rule:
    if model.terms[0].is_normal:
        return gauss_hermite(model.nodes, model.terms[0].width)
    points, log_weights = stretched_trapezoid(model.nodes, reach=model.nodes * 2 / 3)
    return points[:, None], log_weights


def _stretches(model: Model) -> bool:
    return not model.terms[0].is_normal


def stretched(points: Array, reach: float, sd: Array, law: Law) -> tuple[Array, Array]:
    """A trapezoid rule's points for each level, and the logarithm of the factor on their weights.

    The points count standard deviations. Where the `sd` of η is over 1, they move closer near the
    mode, because a likelihood can fall off a cliff of width 1. They also reach further, because a
    conjugate law's tail then has the length sd², not sd. Below 1 they stay as they are.
    """
    xp = namespace(points, sd)
    inner, further = 1 / xp.maximum(sd, 1), 1 if law == NORMAL else xp.maximum(sd / 2, 1)
    pace = xp.arcsinh(reach * further / (2 * inner)) / float(np.arcsinh(reach / 2))
    angle = xp.arcsinh(points / 2)
    factor = inner * pace * xp.cosh(pace * angle) / xp.cosh(angle)
    return 2 * inner * xp.sinh(pace * angle), xp.log(factor)


def eta_spreads(h: HLikelihood, whiten: Array) -> Array | None:
    """Each level's posterior sd of a lone intercept, or None unless 1 is a large step in η."""
    model = h.model
    if h.problem.groupings[0].Z is None and (model.is_unitless or model.terms[0].predictor):
        return stop_gradient(abs(h.at.roots[0][0, 0]) * whiten[:, 0, 0])
    return None


def _placing(h: HLikelihood, whiten: Array, rule: Rule, stretches: bool) -> Callable:
    """From a batch of the rule to each level's points (nodes, levels, q) and log weights."""
    sd = eta_spreads(h, whiten) if stretches else None
    if sd is None or (on_host(sd) and not sd.max() > 1):
        return lambda points, log_weights: (points[:, None], log_weights[:, None])

    def placed(points: Array, log_weights: Array) -> tuple[Array, Array]:
        moved, factors = stretched(points, float(rule[0].max()), sd, h.model.terms[0].law)
        return moved[:, :, None], log_weights[:, None] + factors

    return placed


def _batched(h: HLikelihood, rule: Rule) -> tuple[HLikelihood, tuple]:
    """A small problem is repeated, with new levels, so that one pass serves several nodes.

    The rule comes back in those batches, filled up with nodes of no weight.
    """
    model, problem, count = h.model, h.problem, len(rule[0])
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
        repeated = copies.groupings[0]._replace(
            group=group, present=np.tile(grouping.present, size)
        )
        model = model._replace(terms=(term._replace(levels=term.levels * size),))
        h = HLikelihood(model, h.at, copies._replace(groupings=(repeated,)))
    return h, tuple(xp.asarray(part, problem.rows.y.dtype) for part in (points, log_weights))


def _at_nodes(
    h: HLikelihood, centre: Array, whiten: Array, points: Array, order: int
) -> tuple[Array, Expansion]:
    """u at a batch of nodes, and h there: −∞ if a node overflows, or leaves the link's range."""
    model, xp = h.model, namespace(centre)
    count = len(coordinate_designs(model, h.problem))
    wanted = orders(range(count), 1) if order else orders(model.random, 2)
    of_law = orders(range(2 + len(model.terms[0].law.parameters)), 1) if order else ((0, 0),)

    def expand(effects: Array) -> Expansion:
        flat = [effects.reshape(-1, centre.shape[1])]
        return h.expand(flat, wanted, h.priors(flat, of_law), hessians=0, by_level=True)

    if centre.shape[1] == 1:
        effects = centre + whiten[:, 0] * points
    else:
        effects = centre + xp.moveaxis(product(whiten.mT, points[:, 0].T[None]), 2, 0)
    expansion = expand(effects)
    if model.is_concave and model.terms[0].is_normal and xp is not np:
        return effects, expansion
    valid = stop_gradient(expansion.value) > -(float(np.finfo(centre.dtype).max) ** 0.25)
    if xp is np and valid.all():
        return effects, expansion
    # An invalid node would spoil the slopes.
    effects = xp.where(valid.reshape(len(points), -1, 1), effects, centre)
    expansion = expand(effects)
    return effects, expansion._replace(value=xp.where(valid, expansion.value, -np.inf))


def level_integrands(
    h: HLikelihood, modes: Modes, whiten: Array, rule: Rule, stretches: bool
) -> tuple[Array, Array]:
    """u at the nodes, (nodes, levels, q), and each node's log term but for a level's constant.

    `whiten` is each level's L⁻¹. A trapezoid rule with enough nodes `stretches` to fit each level.
    """
    (centre,), (wide, batches) = modes.effects, _batched(h, rule)
    placed = _placing(h, whiten, rule, stretches)

    def visit(_: None, nodes: tuple) -> tuple[None, tuple[Array, Array]]:
        points, log_weights = placed(*nodes)
        effects, expansion = _at_nodes(wide, centre, whiten, points, 0)
        return None, (effects, expansion.value.reshape(len(effects), -1) + log_weights)

    stacked = scan(visit, None, batches, on_host(centre))[1]
    return tuple(part.reshape(-1, *part.shape[2:])[: len(rule[0])] for part in stacked)


def _integrate(h: HLikelihood, at_modes: Expansion, factor: Cholesky) -> Integral:
    """Each of h's slopes is averaged over the nodes, with the posterior's weights."""
    (centre,), of_law = at_modes.point, at_modes.priors[0]
    model, xp, whiten = h.model, namespace(centre), factor.inverse_root()
    wide, batches = _batched(h, rule := quadrature_rule(model))
    placed = _placing(h, whiten, rule, _stretches(model))
    groups, size = [tile.groupings[0].group for tile in h.tiles], batches[1].shape[1]
    # Relative to h at the modes, no node's weight can overflow.
    peak = stop_gradient(h.second_order([centre], hessians=0, by_level=True).value)

    def merged(values: Array) -> Array:
        return values if size == 1 else values.reshape(size, -1, *values.shape[1:]).sum(axis=0)

    def weighted(points: Array, log_weights: Array) -> Any:
        points, log_weights = placed(points, log_weights)
        effects, expansion = _at_nodes(wide, centre, whiten, points, 1)
        mass = xp.exp(expansion.value.reshape(size, -1) - peak + log_weights).ravel()
        slope, prior = mass[:, None] * expansion.gradient[0], expansion.priors[0].partials
        shares = (spread(mass, tile.groupings[0].group) for tile in wide.tiles)
        rows = [
            {key: share * column for key, column in derivatives.items() if key}
            for derivatives, share in zip(expansion.rows, shares, strict=True)
        ]
        moment = (
            xp.broadcast_to(points, effects.shape).reshape(len(mass), -1, 1) * slope[:, None, :]
        )
        root = (mass[:, None] * expansion.scores[0])[:, :, None] * effects.reshape(len(mass), 1, -1)
        law = prior and {key: mass * column for key, column in prior.items() if key}
        return jax.tree.map(merged, (mass, slope, moment, root, rows, law))

    def visit(totals: Any, nodes: tuple) -> tuple[Any, None]:
        return jax.tree.map(xp.add, totals, weighted(*nodes)), None

    totals = weighted(*(part[0] for part in batches))
    rest = tuple(part[1:] for part in batches)
    mass, slope, moment, root, rows, law = scan(visit, totals, rest, xp is np)[0]
    value = (peak + xp.log(mass)).sum() - (factor.logdet + centre.size * LOG_2PI) / 2

    if law:
        averaged = {key: column / mass for key, column in law.items()}
        of_law = of_law._replace(partials=(of_law.partials or {}) | averaged)

    # The nodes widen as H falls, through its Cholesky factor.
    moment = xp.tril(product(moment, whiten.mT)) / mass[:, None, None]
    inner = moment + xp.tril(moment, -1).mT + np.eye(centre.shape[1], dtype=centre.dtype)
    return Integral(
        value,
        {(0, 0): product(whiten.mT, product(inner, whiten))},
        [
            {key: column / spread(mass, group) for key, column in derivatives.items()}
            for derivatives, group in zip(rows, groups, strict=True)
        ],
        [of_law],
        [(root / mass[:, None, None]).sum(axis=0)],
        [slope / mass[:, None]],
    )
