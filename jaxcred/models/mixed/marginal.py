"""What each method maximises or solves, as a function of the solver's vector.

Every function here takes `modes` that maximise h at `params`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.special import LOG_2PI, stirling_error
from jaxcred.models.extras import free_parameters
from jaxcred.models.glm import across
from jaxcred.models.likelihood import fisher_weight, total_constant
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed.blocks import inverse_root, outer, times
from jaxcred.models.mixed.model import (
    Model,
    Modes,
    Parameters,
    Problem,
    has_lone_dispersion,
    unpack,
)
from jaxcred.solvers import linalg
from jaxcred.solvers.newton import Evaluation
from jaxcred.solvers.quadrature import Rule, gauss_hermite, stretched_trapezoid

# Up to this many rows × parameters, all columns of the Hessian are taken at once.
_AT_ONCE = 2_000_000


def objective(model: Model, params: Array, modes: Modes, problem: Problem) -> Array:
    """The marginal log-likelihood, without the constants that no parameter moves."""
    return objective_at(model, unpack(model, params, problem), modes, problem)


def objective_at(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Array:
    modes = h.follow_modes(model, at, modes, problem)
    if model.method == "quadrature":
        _, terms = level_integrands(model, at, modes, problem, quadrature_rule(model))
        total = logsumexp(terms, axis=0).sum() + h.anchor_value(at.beta, problem)
    else:
        weights = h.weights_at(model, at, modes, problem)
        curvature = h.curvature_from(problem, at.roots, *weights, model.restricted)
        total = h.value(model, at, modes, problem) + _volume(curvature, model.axis_name)
    if model.method == "exact" and model.terms[0].law == laws.GAMMA:
        total += _gamma_remainder(model, at, problem)
    return total + _moving_constant(model, at, problem)


def linear_slopes(
    model: Model, params: Array, warm: Modes, problem: Problem
) -> tuple[Evaluation, Modes, Array]:
    """For a linear model, `slopes`, the modes and β's covariance from a single factorisation.

    H is free of the modes and h is level there, so they do not enter the first derivative.
    """

    def value(params: Array) -> tuple[Array, tuple[Modes, Array]]:
        at = unpack(model, params, problem)
        curvature = h.curvature(model, at, warm, problem)
        slope = jax.grad(h.value, 2)(model, jax.lax.stop_gradient(at), warm, problem)
        modes = jax.lax.stop_gradient(jax.tree.map(jnp.add, warm, curvature.solve(slope)))
        volume = _volume(curvature if model.restricted else curvature._replace(schur=None))
        total = h.value(model, at, modes, problem) + volume + _moving_constant(model, at, problem)
        assert curvature.schur is not None
        return total, (modes, curvature.schur)

    (total, (modes, schur)), gradient = jax.value_and_grad(value, has_aux=True)(params)
    return Evaluation(total, gradient), modes, linalg.inverse(schur)


def _moving_constant(model: Model, at: Parameters, problem: Problem) -> Array | float:
    if not free_parameters(model.family, problem.held):
        return 0.0
    return total_constant(model.family, problem.rows, at.extra)


def left_out(model: Model, params: Array, problem: Problem) -> Array | float:
    """The constants that `objective` lacks."""
    if free_parameters(model.family, problem.held):
        return 0.0
    return total_constant(model.family, problem.rows, unpack(model, params, problem).extra)


def _volume(curvature: h.Curvature, axis_name: str | None = None) -> Array:
    """Laplace's correction to h. With β integrated out too, this gives the adjusted profile h."""
    total = -curvature.effects.logdet / 2
    if curvature.schur is None:
        return total
    root = linalg.cholesky(across(curvature.schur, axis_name))
    # The devices' objectives are added up, so each takes an equal share of β's term.
    shared = len(root) * LOG_2PI / 2 - jnp.log(jnp.diagonal(root)).sum()
    return total + shared / across(1, axis_name)


def _gamma_remainder(model: Model, at: Parameters, problem: Problem) -> Array:
    """For Poisson-gamma, Laplace's formula is Stirling's, so its error is known exactly."""
    (grouping,), rows = problem.groupings, problem.rows
    claims = grouping.total(rows.weight * rows.y, model.terms[0].levels)
    assert grouping.present is not None
    return jnp.where(grouping.present, stirling_error(at.roots[0][0, 0] ** -2 + claims), 0).sum()


def quadrature_rule(model: Model) -> Rule:
    if model.terms[0].law == laws.NORMAL:
        return gauss_hermite(model.nodes, model.terms[0].width)
    points, log_weights = stretched_trapezoid(model.nodes, reach=model.nodes * 2 / 3)
    return points[:, None], log_weights


def level_integrands(
    model: Model, at: Parameters, modes: Modes, problem: Problem, rule: Rule
) -> tuple[Array, Array]:
    """Adaptive quadrature over a lone factor.

    Returns u at the nodes, (nodes, levels, q), and each node's log term, (nodes, levels).
    """
    (term,), (grouping,), (centre,) = model.terms, problem.groupings, modes.effects
    weight, (prior,) = h.weights_at(model, at, modes, problem)
    loading = grouping.loading(at.roots[0])
    own = grouping.total(outer(loading * weight[:, None], loading), term.levels)
    whiten, logdet = inverse_root(own + prior)
    offset = h.predictor(model, at, modes._replace(effects=(0 * centre,)), problem)
    problem = h.without_design(problem._replace(rows=problem.rows._replace(offset=offset)))
    points, log_weights = (jnp.asarray(part, centre.dtype) for part in rule)

    def values(effects: Array) -> Array:
        return h.level_values(model, at, modes._replace(effects=(effects,)), problem)

    @jax.checkpoint
    def at_node(point: Array) -> tuple[Array, Array]:
        effects = centre + times(whiten.mT, point[:, None])[:, :, 0]
        if model.is_concave and term.law == laws.NORMAL:
            return effects, values(effects)
        # A far node may overflow, or leave the link's range, and would spoil the derivatives.
        valid = jax.lax.stop_gradient(values(effects)) > -(jnp.finfo(centre.dtype).max ** 0.25)
        effects = jnp.where(valid[:, None], effects, centre)
        return effects, jnp.where(valid, values(effects), -jnp.inf)

    effects, terms = jax.lax.map(at_node, points)
    return effects, terms + log_weights[:, None] - (logdet + term.width * LOG_2PI) / 2


def linearised_equations(model: Model, params: Array, modes: Modes, problem: Problem) -> Array:
    """The score of the linear mixed model that touches this one at the modes.

    Its weights stay as they are while the variances move. That is pseudo-likelihood (Garrido and
    Zhou, §2.2.1) with Pearson's residuals, and the extended quasi-h-likelihood with deviances.
    """
    family, rows = model.family, problem.rows
    here = unpack(model, params, problem)
    modes = h.follow_modes(model, here, modes, problem)
    eta = h.predictor(model, here, modes, problem)

    def touching(params: Array) -> Array:
        at = unpack(model, params, problem)
        if has_lone_dispersion(model, problem.held):
            squares = by_row.deviances if model.method == "eql" else by_row.pearson_squares
            ratio = at.extra[family.dispersion or ""] / here.extra[family.dispersion or ""]
            residual = squares(family, eta, rows, here.extra).sum() / ratio
            total = h.value(model, at._replace(extra=here.extra), modes, problem)
            total -= (residual + jnp.sum(rows.weight != 0) * jnp.log(ratio)) / 2
        else:
            total = h.value(model, at, modes, problem) + total_constant(family, rows, at.extra)

        priors = []
        parts = zip(
            model.terms, problem.groupings, at.roots, here.roots, modes.effects, strict=True
        )
        for term, grouping, root, root_here, effects in parts:
            priors.append(h.prior_curvature(term, grouping, root, effects * root_here[0, 0]))
            if term.law != laws.NORMAL:
                assert grouping.present is not None
                total -= grouping.present.sum() * _saddlepoint_error(term.law, root[0, 0])
        weight = fisher_weight(family, eta, rows, at.extra)
        return total + _volume(
            h.curvature_from(problem, at.roots, weight, priors, model.restricted)
        )

    return jax.grad(touching)(params)


def _saddlepoint_error(law: laws.Law, spread: Array) -> Array:
    """What separates a law's own normalising constant from its quasi-likelihood's."""
    zero, variance = jnp.zeros_like(spread), law.variance_at(spread)
    return law.log_probs(zero, variance) - jnp.log(law.curvature(zero, variance)) / 2


def slopes(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    if model.is_linearised:
        zero = jnp.zeros((), params.dtype)
        return Evaluation(zero, linearised_equations(model, params, modes, problem))
    return Evaluation(*jax.value_and_grad(objective, 1)(model, params, modes, problem))


def derivatives(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    """`slopes`, and minus the Jacobian of the gradient."""

    def gradient(params: Array) -> tuple[Array, Array]:
        found = slopes(model, params, modes, problem)
        return found.gradient, found.value

    slope, along, value = jax.linearize(gradient, params, has_aux=True)
    directions = jnp.eye(len(params), dtype=params.dtype)
    at_once = np.size(problem.rows.y) * len(params) <= _AT_ONCE
    columns = jax.vmap(along)(directions) if at_once else jax.lax.map(along, directions)
    return Evaluation(value, slope, -columns.T)
