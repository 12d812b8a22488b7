"""A fitted regression on other data: simulated ones, or its own moved a little.

`at.beta` always holds the coefficients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.engine.conditional_modes import follow_modes
from jaxcred.engine.fit import follow_params, solve_mixed
from jaxcred.engine.glm_fit import solve_glm
from jaxcred.engine.h_likelihood import coefficients, predictors
from jaxcred.engine.model import Model, Modes, Parameters, Problem, term_root, unpack
from jaxcred.engine.objectives.choice import choose_objective
from jaxcred.engine.row_derivatives import row_extra
from jaxcred.likelihoods import rows as by_row
from jaxcred.models.densities import Outcomes, draw_effects, draw_responses

# The last quasi-Newton decrement. It leaves a refit within 0.001 of a standard error.
_TOLERANCE = 1e-8


class Refit(NamedTuple):
    at: Parameters
    scale: Float[Array, ""]
    settled: Bool[Array, ""]
    exists: Bool[Array, ""]  # no coefficient runs off to ±∞


def simulate(
    model: Model, outcomes: Outcomes | None, at: Parameters, problem: Problem, key: Array
) -> Float[Array, " n"]:
    """New effects, and new responses given them. Rows of weight 0 keep theirs."""
    first, *keys = jax.random.split(key, 1 + len(model.terms))
    effects = []
    for k, (term, root, own) in enumerate(zip(model.terms, at.roots, keys, strict=True)):
        shape, spread = (term.levels, term.width), root[0, 0]
        if term.is_normal:
            effects.append(jax.random.normal(own, shape, root.dtype))
        else:
            variance, raw = term.law.variance_at(spread), at.shapes[k] if at.shapes else None
            effects.append(draw_effects(term.law, own, variance, shape, raw) / spread)
    rows, etas = problem.rows, predictors(model, at, Modes(at.beta, tuple(effects)), problem)
    mean, weight = by_row.filled(rows, by_row.mean(model.family, etas[0], rows), rows.weight)
    named = by_row.keywords(rows, row_extra(model, at.extra, etas))
    drawn = draw_responses(model.family, outcomes, first, mean, weight, named)
    return jnp.where(rows.weight != 0, drawn, rows.y)


def refit(model: Model, problem: Problem, beta: Array) -> Refit:
    """The estimates alone, from the start `beta`. A held term's `basis` is its covariance."""
    if not model.terms:
        fit = solve_glm(model, problem, beta, llf=False)
        return Refit(fit.at, fit.scale, fit.settled, fit.exists)
    found = solve_mixed(model, problem, beta, None, _TOLERANCE)
    roots = map(term_root, model.terms, found.at.bases, found.entries)
    at = found.at._replace(roots=tuple(roots), bases=())
    return Refit(at, found.scale, found.settled, found.exists)


def follow_fit(model: Model, params: Array, modes: Modes, problem: Problem) -> Parameters:
    """The estimates, given as the solver's vector, as a differentiable function of the data."""
    if not model.terms:
        return refit(model, problem, params[: problem.design.width]).at
    at = unpack(model, follow_params(choose_objective(model, problem), params, modes), problem)
    return at._replace(beta=coefficients(model, at, follow_modes(model, at, modes, problem)))
