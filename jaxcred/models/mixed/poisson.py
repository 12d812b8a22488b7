"""The fast path for Poisson counts under the log link, with one random intercept.

A level's rows bear on its effect only through their total claims Y and expected claims M. So the
general engine runs on one row for each level, and the chain rule gives the exact Hessian. The two
commonest models have closed forms in Y and M as well.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.likelihoods import laws
from jaxcred.likelihoods.rows import Rows
from jaxcred.likelihoods.special import log1p_minus_x, log_rising
from jaxcred.models.design import Design
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal
from jaxcred.models.mixed.model import Model, Modes, Problem, unpack
from jaxcred.solvers.newton import Evaluation


def is_fast(model: Model, problem: Problem) -> bool:
    return applies(model, problem) and not model.joint


def applies(model: Model, problem: Problem) -> bool:
    return model.is_poisson and model.is_scalar and problem.groupings[0].Z is None


def collapse(model: Model, beta: Array, problem: Problem) -> tuple[Problem, Array, Array]:
    """The problem with y = Y and offset = log M; and each row's η and expected claims."""
    (grouping,), rows, levels = problem.groupings, problem.rows, model.terms[0].levels
    eta = problem.design.dot(beta) + rows.offset
    expected = rows.weight * jnp.exp(eta)
    assert grouping.present is not None
    totals = Rows(
        y=grouping.total(rows.weight * rows.y, levels),
        weight=grouping.present.astype(eta.dtype),
        offset=jnp.log(jnp.where(grouping.present, grouping.total(expected, levels), 1)),
    )
    small = problem._replace(rows=totals, groupings=(grouping._replace(group=None),))
    return h.without_design(small), eta, expected


def _has_closed_form(model: Model) -> bool:
    normal = model.terms[0].law == laws.NORMAL
    return model.method == "exact" or (model.method == "laplace" and normal)


@jax.custom_jvp
@jax.jit  # so that the loop is traced once for all derivatives
def _log_fitted(log_total: Array, claims: Array, variance: Array) -> Array:
    """log M + v̂ under a normal law: the root t of t + variance·(exp t − Y) = log M."""
    right = log_total + variance * claims
    # From this upper bound, Newton's steps fall to the root at a rate that no input changes.
    start = jnp.minimum(right, jnp.log(jnp.maximum(right + jnp.log(variance), 1) / variance))

    def step(_: int, t: Array) -> Array:
        pull = variance * jnp.exp(t)
        return t - (t + pull - right) / (1 + pull)

    return jax.lax.fori_loop(0, 6, step, start)


@_log_fitted.defjvp
def _log_fitted_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    t, (_, claims, variance) = _log_fitted(*primals), primals
    push = tangents[0] + variance * tangents[1] + (claims - jnp.exp(t)) * tangents[2]
    return t, push / (1 + variance * jnp.exp(t))


def _closed_form(model: Model, theta: Array, small: Problem) -> tuple[Array, Array]:
    """Each level's marginal log-likelihood less Y log M, and its mode u."""
    claims, present, log_total, _ = small.rows
    spread = unpack(model, theta, small).roots[0][0, 0]
    variance = spread**2
    if model.method == "exact":  # the negative binomial
        total = jnp.exp(log_total)
        log_growth = jnp.log1p(variance * total)
        # log_growth / variance, in a form whose derivatives keep their digits near variance 0.
        spent = total + log1p_minus_x(variance * total) / variance
        spent = jnp.where(variance * total < 1, spent, log_growth / variance)
        value = log_rising(1 / variance, claims) - claims * log_growth - spent
        mode = (jnp.log1p(variance * claims) - log_growth) / spread
    else:
        t = _log_fitted(log_total, claims, variance)
        fitted = jnp.exp(t)
        value = (t - log_total) * (claims + fitted) / 2 - fitted - jnp.log1p(variance * fitted) / 2
        mode = spread * (claims - fitted)
        sharp = variance * fitted > 1  # there Y − m cancels
        mode = jnp.where(sharp, (t - log_total) / jnp.where(sharp, spread, 1), mode)
    return present * value, present * mode


def find_modes(model: Model, params: Array, warm: Modes, problem: Problem) -> Modes:
    beta, theta = jnp.split(params, [problem.design.width])
    small = collapse(model, beta, problem)[0]
    if _has_closed_form(model):
        return warm._replace(effects=(_closed_form(model, theta, small)[1][:, None],))
    return h.find_modes(model, unpack(model, theta, small), warm, small)


def derivatives(model: Model, params: Array, modes: Modes, problem: Problem) -> Evaluation:
    """The same as `marginal.derivatives`, in a few passes over the rows."""
    design, rows, (grouping,) = problem.design, problem.rows, problem.groupings
    beta, theta = params[: design.width], params[design.width :]
    small, eta, expected = collapse(model, beta, problem)
    claims, log_total = small.rows.y, small.rows.offset

    def by_level(log_total: Array, theta: Array) -> Array:
        moved = small._replace(rows=small.rows._replace(offset=log_total))
        if _has_closed_form(model):
            return _closed_form(model, theta, moved)[0].sum()
        return marginal.objective(model, theta, modes, moved) - claims @ log_total

    def second(direction: Array) -> tuple:
        # Levels do not interact, so moving every log M at once gives the Hessian's diagonal.
        along = (jnp.full_like(log_total, direction[0]), direction[1:])
        return jax.jvp(jax.value_and_grad(by_level, (0, 1)), (log_total, theta), along)

    directions = jnp.eye(1 + len(theta), dtype=params.dtype)
    (value, (slope, theta_slope)), (_, (bend, theta_bend)) = jax.vmap(second, out_axes=(None, 0))(
        directions
    )

    inverse_total = jnp.exp(-log_total)
    fitted = -expected * grouping.spread(slope * inverse_total)
    assert grouping.group is not None
    sums = design.group_sums(expected, grouping.group, len(claims))
    spread = (bend[0] - slope) * inverse_total**2
    corner = design.gram(fitted) - Design(sums).gram(spread)
    side = -(bend[1:] * inverse_total) @ sums

    value += (rows.weight * rows.y) @ eta + h.anchor_value(beta, problem)
    gradient = design.transposed_dot(rows.weight * rows.y - fitted)
    if problem.anchor is not None:
        gradient += jax.grad(h.anchor_value)(beta, problem)
        corner += jnp.diag(problem.anchor.precision)
    curvature = jnp.block([[corner, side.T], [side, -theta_bend[1:]]])
    return Evaluation(value, jnp.concatenate([gradient, theta_slope]), curvature)
