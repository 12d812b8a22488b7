"""A fitted regression's premiums as a JAX function of its parameters and its data.

A GLM is a model without terms here. `at.beta` always holds the coefficients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcred.likelihoods import laws
from jaxcred.models.design import Design, sum_by, take
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, poisson, posterior
from jaxcred.models.mixed.model import Model, Modes, Parameters, Problem
from jaxcred.models.mixed.uncertainty import Probes, effect_moments
from jaxcred.solvers.quadrature import stretched_trapezoid

_GRID, _LOG_WIDTHS = stretched_trapezoid(101, reach=60.0)


class Targets(NamedTuple):
    """The rows to rate, and how they average into premiums."""

    design: Design
    offset: Float[Array, " n"]  # without the exposure
    probes: Probes
    level: Int[Array, " n"]
    share: Float[Array, " n"]  # of its level's premium

    def by_level(self, means: Array, levels: int) -> Float[Array, " levels"]:
        return sum_by(jnp.where(self.share > 0, self.share * means, 0), self.level, levels)


class _Given(NamedTuple):
    """The effects' problem once β is known."""

    model: Model
    at: Parameters
    modes: Modes
    problem: Problem


def _given(model: Model, at: Parameters, warm: Modes, problem: Problem) -> _Given:
    if poisson.applies(model, problem):
        problem = poisson.collapse(model, at.beta, problem)[0]
    else:
        rows = problem.rows._replace(offset=problem.rows.offset + problem.design.dot(at.beta))
        problem = h.without_design(problem._replace(rows=rows))
    model, at = Model(model.family, model.terms, "laplace"), at._replace(beta=at.beta[:0])
    modes = h.find_modes(model, at, warm._replace(beta=at.beta), problem)
    return _Given(model, at, h.follow_modes(model, at, modes, problem), problem)


def _is_lone_intercept(model: Model, problem: Problem) -> bool:
    return model.is_scalar and problem.groupings[0].Z is None and not model.is_linear


def _at_modes(given: _Given, probes: Probes) -> Array:
    return probes.apply(given.at.roots, [u[:, :, None] for u in given.modes.effects])[:, 0]


def _seen(given: _Given, probes: Probes, k: int) -> Array:
    present = given.problem.groupings[k].present
    assert present is not None
    return probes.groupings[k].spread(present)


def _normal_posterior(given: _Given, probes: Probes) -> tuple[Array, Array]:
    """The mean and variance of each row's Σ z′v. A level without data keeps its law's mean."""
    mean, variance = effect_moments(*given, probes)
    for k, (term, root) in enumerate(zip(given.model.terms, given.at.roots, strict=True)):
        Z = probes.groupings[k].Z
        if term.law != laws.NORMAL and Z is not None:
            shift = posterior.equivalent_shift(term.law, root[0, 0], given.model.family)
            mean += jnp.where(_seen(given, probes, k), 0, Z[:, 0] * jnp.nan_to_num(shift))
    return mean, variance


def expected_rates(
    model: Model, at: Parameters, warm: Modes, problem: Problem, targets: Targets
) -> Float[Array, " n"]:
    """Each target's posterior mean for one unit of exposure, or its mode's if there is none."""
    family, probes = model.family, targets.probes
    eta = targets.design.dot(at.beta) + targets.offset
    if not model.terms:
        return family.link.inverse(eta)
    given = _given(model, at, warm, problem)
    at_modes = family.link.inverse(eta + _at_modes(given, probes))
    if model.is_linear:
        return at_modes
    if not _is_lone_intercept(model, problem):
        mean, variance = _normal_posterior(given, probes)
        means = posterior.normal_average(family, eta + mean, variance)
        return jnp.where(jnp.isnan(means), at_modes, means)

    def averaged(nodes: posterior.Nodes, level: Array) -> Array:
        # A mean that does not exist must not send its NaN back into η's derivative.
        exists = ~jnp.isnan(posterior.average(family, *jax.lax.stop_gradient((eta, nodes)), level))
        means = posterior.average(family, jnp.where(exists, eta, 0), nodes, level)
        return jnp.where(exists, means, at_modes)

    level = probes.groupings[0].group
    assert level is not None
    prior = posterior.prior_nodes(model.terms[0].law, at.roots[0][0, 0], family)
    own = averaged(posterior.posterior_nodes(*given), level)
    return jnp.where(_seen(given, probes, 0), own, averaged(prior, 0 * level))


def drawn_rates(
    model: Model, at: Parameters, warm: Modes, problem: Problem, targets: Targets, key: Array
) -> Float[Array, " n"]:
    """Each target's true mean for one unit of exposure, under one draw from the posterior."""
    eta = targets.design.dot(at.beta) + targets.offset
    if model.terms:
        draw = _draw_on_grid if _is_lone_intercept(model, problem) else _draw_normal
        eta += draw(_given(model, at, warm, problem), targets.probes, key)
    return model.family.link.inverse(eta)


def _draw_on_grid(given: _Given, probes: Probes, key: Array) -> Array:
    """Inverts each level's exact posterior, which on thin data is far from normal."""
    (term,), (grouping,), spread = given.model.terms, given.problem.groupings, given.at.roots[0]
    nodes, terms = marginal.level_integrands(*given, (_GRID[:, None], _LOG_WIDTHS))
    effects, grid = spread * nodes[:, :, 0], spread * jnp.asarray(_GRID[:, None], terms.dtype)
    prior = term.law.log_probs(grid, term.law.variance_at(spread[0, 0]))
    if term.law != laws.NORMAL and grouping.present is not None:
        prior = jnp.nan_to_num(prior, nan=-jnp.inf) + _LOG_WIDTHS[:, None].astype(terms.dtype)
        effects = jnp.where(grouping.present, effects, grid)
        terms = jnp.where(grouping.present, terms, prior)
    masses = jax.nn.softmax(terms, axis=0)
    chance = jax.random.uniform(key, (term.levels,), terms.dtype)
    drawn = jax.vmap(jnp.interp, (0, 1, 1))(chance, masses.cumsum(axis=0) - masses / 2, effects)
    level = probes.groupings[0].group
    assert level is not None
    return take(drawn, level)


def _draw_normal(given: _Given, probes: Probes, key: Array) -> Array:
    """H⁻¹e has the covariance H⁻¹ if e has H's, and H = Λ′Z′WZΛ + P makes such an e cheap."""
    _, at, _, problem = given
    weight, priors = h.weights_at(*given)
    weight, priors = jnp.abs(weight), [jnp.abs(prior) for prior in priors]
    first, *keys = jax.random.split(key, 1 + len(priors))
    by_row = jnp.sqrt(weight) * jax.random.normal(first, weight.shape, weight.dtype)
    noise = []
    for grouping, root, prior, own in zip(problem.groupings, at.roots, priors, keys, strict=True):
        size = jnp.sqrt(jnp.diagonal(prior, axis1=1, axis2=2))
        data = grouping.total(by_row[:, None] * grouping.loading(root), len(prior))
        noise.append((data + size * jax.random.normal(own, size.shape, size.dtype))[:, :, None])
    steps = h.curvature_from(problem, at.roots, weight, priors, False).effects.solve(noise, False)
    return _normal_posterior(given, probes)[0] + probes.apply(at.roots, steps)[:, 0]
