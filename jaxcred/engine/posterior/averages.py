"""The expected response, averaged over a distribution of the effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcred.engine.cholesky.blocks import spread
from jaxcred.engine.model import UNITLESS, Model
from jaxcred.engine.objectives.gauss_hermite import stretched
from jaxcred.engine.row_derivatives import Etas, linked_values
from jaxcred.likelihoods import laws
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import IDENTITY, LOG
from jaxcred.likelihoods.special import Partials
from jaxcred.solvers.drivers import (
    Array,
    branch,
    namespace,
    on_host,
    program,
    rowwise,
    scan,
    stop_gradient,
)
from jaxcred.solvers.quadrature import Rule, gauss_hermite, stretched_trapezoid

# Effects v and their log probabilities, one column for each level.
Nodes = tuple[Float[Array, "nodes levels"], Float[Array, "nodes levels"]]

_REACH = 60.0
_WIDE = 1.5  # an sd of η, beyond which a link's bend needs more nodes
# A mean is taken not to exist if this share of it comes from the last node or an invalid one.
_STRAY = 1e-5


class Cases(NamedTuple):
    """Rows to predict."""

    etas: Etas  # the fixed parts, with their offsets but without the exposure
    named: Extra  # the family's own parameters that are single numbers, and its columns
    exposure: Array | None = None  # it matters only if the expected response is not the mean

    def moved(self, shifts: Any) -> "Cases":
        return self._replace(etas=tuple(a + b for a, b in zip(self.etas, shifts, strict=True)))


def unit_means(model: Model, cases: Cases) -> Array:
    """The expected response for each unit of exposure."""
    if model.family.expectation is not None:
        return _expected(model.family, cases, linked=model.linked)
    if model.family.link in (LOG, IDENTITY):
        eta = cases.etas[0]
        return namespace(eta).exp(eta) if model.family.link == LOG else eta
    return _expected(model.family, Cases(cases.etas[:1], {}), linked=())


@rowwise
def _expected(family: Family, cases: Cases, *, linked: tuple[str, ...]) -> Array:
    size = 1 if cases.exposure is None else jnp.where(cases.exposure > 0, cases.exposure, 1)
    named = cases.named | linked_values(family, linked, cases.etas[1:])
    return family.expected(family.link.inverse(cases.etas[0]) * size, named) / size


def log_sum(terms: Array) -> Array:
    xp = namespace(terms)
    top = stop_gradient(terms.max(axis=0))
    return top + xp.log(xp.exp(terms - top).sum(axis=0))


def normalised(terms: Array) -> Array:
    """Log probabilities. The top goes first, or a large level's h would round their total."""
    terms = terms - stop_gradient(terms.max(axis=0))
    return terms - log_sum(terms)


def _is_plain(family: Family, link: Any) -> bool:
    return family.link == link and family.expectation is None


def trapezoid_rule(law: laws.Law, sd: Array | None) -> Rule:
    """For effects with these standard deviations in η. A traced program cannot look at them."""
    if sd is None:
        return stretched_trapezoid(81, _REACH)
    if on_host(sd):
        return stretched_trapezoid(321 if np.max(sd) > _WIDE else 81, _REACH)
    return stretched_trapezoid(81 if law == laws.NORMAL else 121, _REACH)


def prior_nodes(law: laws.Law, size: Array, raw: Array | None, family: Family) -> Nodes:
    """The law itself at the spread `size`, as the posterior of one level without data."""
    zero = namespace(size).zeros((1, 1), size.dtype)
    if _is_plain(family, LOG) and law in (laws.NORMAL, laws.GAMMA, laws.INVERSE_GAMMA):
        return zero + (size**2 / 2 if law == laws.NORMAL else 0), zero
    unit = 1 / law.sharpness(raw) ** 0.5
    sd = stop_gradient(abs(size) * unit) if family.link in UNITLESS else None
    points, log_weights = (part.astype(size.dtype)[:, None] for part in trapezoid_rule(law, sd))
    if sd is not None:
        points, factors = stretched(points, _REACH, sd, law)
        log_weights = log_weights + factors
    points = points * unit
    terms = log_weights + (
        -(points**2) / 2 if law == laws.NORMAL else _on_grid(law, size, raw, points)
    )
    return size * points, normalised(terms) + zero


@program
def _on_grid(law: laws.Law, size: Array, raw: Array | None, points: Array) -> Array:
    terms = law.log_probs(size * points, law.variance_at(size), raw)
    return jnp.where(jnp.isnan(terms), -jnp.inf, terms)


def equivalent_shift(law: laws.Law, size: Array, raw: Array | None, family: Family) -> Array:
    """The mean of a normal effect of sd `size` that stands in for this law's."""
    effects, log_probs = prior_nodes(law, size, raw, family)
    if family.link == LOG:
        return _log_mean(effects, log_probs)[0] - size**2 / 2
    return (namespace(log_probs).exp(log_probs) * effects).sum()


def _log_mean(effects: Array, log_probs: Array) -> Array:
    terms = effects + log_probs
    total = log_sum(terms)
    heavy = (len(terms) > 1) & (terms[-1] - total > np.log(_STRAY))
    return namespace(total).where(heavy, np.nan, total)


def average(model: Model, cases: Cases, nodes: Nodes, level: Array | None) -> Array:
    """Over the nodes of each row's level in a lone term, with NaN where no mean exists."""
    (effects, log_probs), moved, xp = (
        nodes,
        model.terms[0].predictor,
        namespace(*nodes, *cases.etas),
    )
    if moved and model.family.expectation is None:
        return unit_means(model, cases)
    if _is_plain(model.family, LOG):
        return xp.exp(cases.etas[0] + spread(_log_mean(effects, log_probs), level))
    if _is_plain(model.family, IDENTITY):
        return cases.etas[0] + spread((xp.exp(log_probs) * effects).sum(axis=0), level)

    def at_node(effect: Array, chance: Array) -> tuple[Cases, Array]:
        shifts = [spread(effect, level) if r == moved else 0 for r in range(len(cases.etas))]
        return cases.moved(shifts), spread(chance, level)

    return _summed(model, cases, at_node, (effects, xp.exp(log_probs)))


def _summed(model: Model, cases: Cases, at_node: Callable, nodes: tuple) -> Array:
    xp, (low, high, _) = namespace(*nodes, *cases.etas), model.family.support

    def add(totals: tuple[Array, Array], node: tuple) -> tuple[tuple, None]:
        moved, chance = at_node(*node)
        mean = unit_means(model, moved)
        valid = xp.isfinite(mean) & (mean >= low) & (mean <= high)
        return (totals[0] + xp.where(valid, chance * mean, 0), totals[1] + valid * chance), None

    if xp is np:  # nodes that no level gives any weight
        nodes = tuple(
            part[np.reshape(nodes[1], (len(part), -1)).max(axis=1) > 1e-40] for part in nodes
        )
    (total, mass), _ = scan(add, (xp.zeros_like(cases.etas[0]),) * 2, nodes, xp is np)
    return xp.where(mass > 1 - _STRAY, total / mass, np.nan)


def normal_mean(function: Callable[[Array], Array], centre: Array, variance: Any) -> Array:
    """Each row's E[function(x)], for a normal x."""
    points, log_weights = gauss_hermite(31)
    chances, sd = np.exp(log_weights - points[:, 0] ** 2 / 2), variance**0.5
    nodes = zip(points[:, 0], chances / chances.sum(), strict=True)
    return sum(chance * function(centre + point * sd) for point, chance in nodes)


def normal_average(model: Model, cases: Cases, covariances: Partials) -> Array:
    """Over normal predictors, whose means are in `cases`."""
    family, first = model.family, covariances.get((0, 0), 0.0)
    if _is_plain(family, LOG) or _is_plain(family, IDENTITY):
        return unit_means(model, Cases((cases.etas[0] + (family.link == LOG) * first / 2,), {}))
    random = [r for r, s in covariances if r == s and (not r or family.expectation is not None)]
    if not random:
        return unit_means(model, cases)
    xp = namespace(*cases.etas, *covariances.values())
    root: Partials = {}  # each row's Cholesky factor
    random.sort()
    for i, r in enumerate(random):
        for j, s in enumerate(random[: i + 1]):
            left = covariances.get((s, r), 0.0) - sum(root[i, k] * root[j, k] for k in range(j))
            root[i, j] = xp.sqrt(xp.maximum(left, 1e-30)) if i == j else left / root[j, j]

    def at_node(point: Array, chance: Array) -> tuple[Cases, Array]:
        shifts = {r: sum(root[i, j] * point[j] for j in range(i + 1)) for i, r in enumerate(random)}
        return cases.moved([shifts.get(r, 0) for r in range(len(cases.etas))]), chance

    def summed(points: np.ndarray, log_weights: np.ndarray) -> Array:
        chances = np.exp(log_weights - (points**2).sum(axis=1) / 2)
        rule = (points, chances / chances.sum())
        nodes = tuple(xp.asarray(part, cases.etas[0].dtype) for part in rule)
        return _summed(model, cases, at_node, nodes)

    hermite = gauss_hermite({1: 31, 2: 11}.get(len(random), 5), len(random))
    if len(random) > 1 or not (model.is_unitless or random[0]):
        return summed(*hermite)
    # Hermite's nodes lie 0.56 sd apart, which steps over a link's bend if the sd is large.
    even = np.linspace(-10, 10, 321)[:, None], np.zeros(321)
    is_wide = xp.max(root[0, 0], initial=0) > _WIDE
    return branch(is_wide, lambda: summed(*even), lambda: summed(*hermite))
