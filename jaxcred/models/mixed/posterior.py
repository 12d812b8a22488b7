"""Posterior means of the response. The modes would under-price a thin portfolio."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcred.likelihoods import laws
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import IDENTITY, LOG
from jaxcred.models.design import take
from jaxcred.models.mixed import poisson
from jaxcred.models.mixed.marginal import level_integrands
from jaxcred.models.mixed.model import Model, Modes, Parameters, Problem
from jaxcred.solvers.quadrature import gauss_hermite, stretched_trapezoid

# Effects v and their log probabilities, one column for each level.
Nodes = tuple[Float[Array, "nodes levels"], Float[Array, "nodes levels"]]

_RULE = stretched_trapezoid(81, reach=60.0)
# A mean is taken not to exist if this share of it comes from the last node or an invalid one.
_STRAY = 1e-5


def posterior_nodes(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Nodes:
    """Each level's posterior, for a lone random intercept."""
    spread = at.roots[0][0, 0]
    conjugate = model.is_poisson and model.terms[0].law == laws.GAMMA
    if conjugate or model.is_linear:  # the mode gives the mean exactly
        mode = spread * modes.effects[0].T
        return mode, jnp.zeros_like(mode)
    if poisson.applies(model, problem):
        problem = poisson.collapse(model, at.beta, problem)[0]
    effects, terms = level_integrands(model, at, modes, problem, (_RULE[0][:, None], _RULE[1]))
    return spread * effects[:, :, 0], terms - logsumexp(terms, axis=0)


def prior_nodes(law: laws.Law, spread: Array, family: Family) -> Nodes:
    """The law itself, as the posterior of one level without data."""
    zero = jnp.zeros((1, 1), spread.dtype)
    if family.link == LOG and law in (laws.NORMAL, laws.GAMMA, laws.INVERSE_GAMMA):
        return zero + (spread**2 / 2 if law == laws.NORMAL else 0), zero
    points, log_weights = (jnp.asarray(part, spread.dtype)[:, None] for part in _RULE)
    if law == laws.NORMAL:
        terms = log_weights - points**2 / 2
    else:
        terms = log_weights + law.log_probs(spread * points, law.variance_at(spread))
        terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms)
    return spread * points, terms - logsumexp(terms, axis=0)


def equivalent_shift(law: laws.Law, spread: Array, family: Family) -> Array:
    """The mean of a normal effect of sd `spread` that stands in for this law's."""
    effects, log_probs = prior_nodes(law, spread, family)
    if family.link == LOG:
        return _log_mean(effects, log_probs)[0] - spread**2 / 2
    return jnp.sum(jnp.exp(log_probs) * effects)


def _log_mean(effects: Array, log_probs: Array) -> Array:
    terms = effects + log_probs
    total = logsumexp(terms, axis=0)
    heavy = (len(terms) > 1) & (terms[-1] - total > jnp.log(_STRAY))
    return jnp.where(heavy, jnp.nan, total)


def average(family: Family, eta: Array, nodes: Nodes, level: Array) -> Array:
    """E[g⁻¹(η + v)] for each row's level, with NaN where that mean does not exist."""
    effects, log_probs = nodes
    if family.link == LOG:
        return jnp.exp(eta + take(_log_mean(effects, log_probs), level))
    if family.link == IDENTITY:
        return eta + take(jnp.sum(jnp.exp(log_probs) * effects, axis=0), level)

    def add(totals: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[tuple, None]:
        mean, chance = (
            family.link.inverse(eta + take(node[0], level)),
            jnp.exp(take(node[1], level)),
        )
        valid = jnp.isfinite(mean) & (mean >= family.support.low) & (mean <= family.support.high)
        return (totals[0] + jnp.where(valid, chance * mean, 0), totals[1] + valid * chance), None

    (total, mass), _ = jax.lax.scan(add, (jnp.zeros_like(eta),) * 2, nodes)
    return jnp.where(mass > 1 - _STRAY, total / mass, jnp.nan)


def normal_average(family: Family, centre: Array, variance: Array) -> Array:
    """E[g⁻¹(η)] for a normal η."""
    if family.link in (LOG, IDENTITY):
        return family.link.inverse(centre + (variance / 2 if family.link == LOG else 0))
    points, log_weights = (jnp.asarray(part, centre.dtype) for part in gauss_hermite(31))
    terms = log_weights[:, None] - points**2 / 2
    effects = points * jnp.sqrt(variance)
    log_probs = jnp.broadcast_to(terms - logsumexp(terms), effects.shape)
    return average(family, centre, (effects, log_probs), jnp.arange(len(centre)))
