"""A fitted regression on other data: simulated ones, or its own moved a little.

A GLM is a model without terms here. `at.beta` always holds the coefficients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.models.densities import Outcomes, draw_effects, draw_responses
from jaxcred.models.glm import solve_glm, with_ridge
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, solve
from jaxcred.models.mixed.model import Model, Modes, Parameters, Problem, unpack, variance_floor
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.linalg import general_inverse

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
    for term, root, own in zip(model.terms, at.roots, keys, strict=True):
        shape, spread = (term.levels, term.width), root[0, 0]
        if term.law == laws.NORMAL:
            effects.append(jax.random.normal(own, shape, root.dtype))
        else:
            effects.append(
                draw_effects(term.law, own, term.law.variance_at(spread), shape) / spread
            )
    rows, eta = problem.rows, h.predictor(model, at, Modes(at.beta, tuple(effects)), problem)
    mean, weight = by_row.filled(rows, by_row.mean(model.family, eta, rows), rows.weight)
    drawn = draw_responses(model.family, outcomes, first, mean, weight, at.extra)
    return jnp.where(rows.weight != 0, drawn, rows.y)


def refit(model: Model, problem: Problem, beta: Array) -> Refit:
    """The estimates alone, from the start `beta`. A held term's `basis` is its covariance."""
    if not model.terms:
        fit = solve_glm(model.family, problem.design, problem.rows, beta)
        return Refit(Parameters(fit.beta, (), fit.extra), fit.scale, fit.settled, fit.exists)
    found = solve.solve_mixed(model, problem, beta, None, _TOLERANCE)
    roots = []
    for term, basis, triangle in zip(model.terms, found.bases, found.triangles, strict=True):
        if term.law != laws.NORMAL:
            triangle = jnp.sqrt(triangle**2 + variance_floor(beta.dtype))
        roots.append(basis @ triangle)
    at = Parameters(found.beta, tuple(roots), found.extra)
    return Refit(at, found.scale, found.settled, found.exists)


def follow_fit(model: Model, params: Array, modes: Modes, problem: Problem) -> Parameters:
    """The estimates, given as the solver's vector, as a differentiable function of the data."""
    if not model.terms:
        return refit(model, problem, params[: problem.design.width]).at
    first = 0 if model.joint else problem.design.width

    def solve_linear(params: Array, given: tuple, right: Array) -> Array:
        curvature = solve.derivatives(model, params, *given).curvature
        return general_inverse(with_ridge(curvature, first)) @ right

    if params.size:
        params = implicit(
            lambda params, given: marginal.slopes(model, params, *given).gradient,
            solve_linear,
            params,
            (modes, problem),
        )
    at = unpack(model, params, problem)
    return at._replace(beta=h.coefficients(model, at, h.follow_modes(model, at, modes, problem)))
