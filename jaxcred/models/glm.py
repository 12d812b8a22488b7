"""Generalised linear models by Newton's method."""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import NORMAL, as_family, is_kind
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design, whiten
from jaxcred.models.extras import extra_errors, free_parameters, pack_extra, unpack_extra
from jaxcred.models.likelihood import checked_arrays, fisher_weight, total_constant
from jaxcred.solvers import linalg
from jaxcred.solvers.external import maximise_with
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.newton import Evaluation, Newton, NewtonState, has_converged

Sums = TypeVar("Sums")


class GLMFit(NamedTuple):
    beta: Float[Array, " p"]
    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    converged: Bool[Array, ""]  # a finite maximum was found
    scale: Float[Array, ""]  # Pearson's dispersion, or the family's fixed one
    extra: Extra  # the family's own parameters, as `llf` uses them
    extra_bse: Extra
    exists: Bool[Array, ""]  # False if columns are aliased or a coefficient runs off to ±∞
    drift: Float[Array, " p"]  # the next Newton step, which shows the coefficients that run off
    settled: Bool[Array, ""]  # the likelihood has stopped rising


class GLMProblem(NamedTuple):
    design: Design
    rows: Rows
    held: Extra


def fit_glm(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: Any = None,
    axis_name: str | None = None,
) -> GLMFit:
    """Fit a GLM by maximum likelihood.

    `solver` is a jaxopt solver class or an optax optimiser. Under `shard_map`, `axis_name` names
    the mesh axis that the rows are split over.
    """
    X, rows = checked_arrays(X, y, weights, offset)
    return _fit_dense(as_family(family), X, rows, solver, axis_name)


@partial(jax.jit, static_argnums=(0, 3, 4))
def _fit_dense(family: Family, X: Array, rows: Rows, solver: Any, axis_name: str | None) -> GLMFit:
    design, basis = whiten(X, rows.weight, axis_name)
    start, _ = start_beta(family, design, rows, axis_name=axis_name)
    fit = solve_glm(family, design, rows, start, solver, axis_name)
    valid = across(jnp.sum(~by_row.in_support(family, rows)), axis_name) == 0
    return fit._replace(
        beta=basis @ fit.beta,
        cov=basis @ fit.cov @ basis.T,
        drift=basis @ fit.drift,
        converged=fit.converged & valid,
    )


def across(sums: Sums, axis_name: str | None) -> Sums:
    """Add up each device's sums."""
    return sums if axis_name is None else jax.lax.psum(sums, axis_name)


def check_solver(solver: Any, axis_name: str | None) -> None:
    if solver is not None and axis_name is not None:
        raise ValueError("Across devices only the built-in solver runs: leave out solver.")


def start_beta(
    family: Family, design: Design, rows: Rows, shift: ArrayLike = 0, axis_name: str | None = None
) -> tuple[Array, Array]:
    """Coefficients near the overall mean plus `shift` in η, and X′X over the rows that count."""
    design, rows = jax.lax.stop_gradient((design, rows))
    live = (rows.weight != 0).astype(rows.y.dtype)
    size = jnp.exp(rows.offset) if family.link == LOG else 1
    size = size if rows.exposure is None else size * rows.exposure
    local = (rows.weight @ rows.y, jnp.sum(rows.weight * size), live @ (rows.y <= 0))
    total, volume, zeros = across(local, axis_name)
    level = family.link.forward(total / volume)
    level = jnp.where(jnp.isfinite(level), level, family.link.forward(jnp.full_like(total, 0.5)))
    if family.link == LOG:
        # Amounts can span many orders of magnitude, so their own logs are the better guide.
        target = jnp.where((zeros == 0) & (live > 0), jnp.log(rows.y) - rows.offset, level)
    else:
        target = level - rows.offset
    gram, moments = across(
        (design.gram(live), design.transposed_dot(live * (target + shift))), axis_name
    )
    return linalg.solve_factored(linalg.damped_cholesky(gram)[0], moments), gram


def start_extra(
    family: Family, eta: Array, rows: Rows, held: Extra, axis_name: str | None = None
) -> Extra:
    """The own parameters' start values, with a free dispersion in the data's units."""
    extra = {name: jnp.asarray(value, eta.dtype) for name, value in family.extra.items()} | held
    if family.dispersion not in [p.name for p in free_parameters(family, held)]:
        return extra
    assert family.dispersion is not None
    scale = pearson_scale(family, eta, rows, extra, 0, axis_name)
    return extra | {family.dispersion: jnp.where(scale > 0, scale, 1)}


def pearson_scale(
    family: Family, eta: Array, rows: Rows, extra: Extra, spent: int, axis_name: str | None = None
) -> Array:
    squares = by_row.pearson_squares(family, eta, rows, by_row.unit_dispersion(family, extra))
    total, count = across((squares.sum(), jnp.sum(rows.weight != 0)), axis_name)
    return total / jnp.where(count > spent, count - spent, jnp.nan).astype(eta.dtype)


def derivatives(family: Family, params: Array, problem: GLMProblem) -> Evaluation:
    """The log-likelihood in (β, own parameters), with the Hessian built from each row's."""
    design, rows, held = problem
    beta, raw = params[: design.width], params[design.width :]
    eta, extra = design.dot(beta) + rows.offset, unpack_extra(family, raw, held)
    gradient = design.transposed_dot(by_row.score(family, eta, rows, extra))
    curvature = design.gram(by_row.observed_information(family, eta, rows, extra))
    if not raw.size:
        return Evaluation(by_row.varying(family, eta, rows, extra).sum(), gradient, curvature)

    def total(raw: Array) -> Array:
        extra = unpack_extra(family, raw, held)
        return by_row.varying(family, eta, rows, extra).sum() + total_constant(family, rows, extra)

    def slopes(raw: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, value = jax.jacfwd(lambda at: (total(at),) * 2, has_aux=True)(raw)
        scores = by_row.score(family, eta, rows, unpack_extra(family, raw, held))
        return jnp.concatenate([design.transposed_dot(scores), slope]), (value, slope)

    side, (value, slope) = jax.jacfwd(slopes, has_aux=True)(raw)
    curvature = jnp.hstack([jnp.vstack([curvature, -side[: design.width].T]), -side])
    return Evaluation(value, jnp.concatenate([gradient, slope]), curvature)


def with_ridge(curvature: Array, skip: int) -> Array:
    """Curvature with a trace added after the first `skip` coordinates.

    A variance or shape on its boundary has none of its own, and must not spoil the others'.
    """
    ridge = jnp.finfo(curvature.dtype).eps ** 0.5 * (jnp.arange(len(curvature)) >= skip)
    return curvature + jnp.diag(ridge.astype(curvature.dtype))


def climb_glm(
    family: Family,
    problem: GLMProblem,
    start: Array,
    solver: Any = None,
    axis_name: str | None = None,
    rough: bool = False,
) -> tuple[Array, NewtonState, GLMProblem]:
    """Maximise from `start`, or with `rough` only come close. Not differentiable.

    A dispersion alone does not move β, so the problem comes back with that one held.
    """
    check_solver(solver, axis_name)
    design, rows, held = problem = jax.lax.stop_gradient(problem)
    extra = start_extra(family, design.dot(start) + rows.offset, rows, held, axis_name)
    free = [p.name for p in free_parameters(family, held)]
    problem = problem._replace(
        held=held | {k: extra[k] for k in free if free == [family.dispersion]}
    )
    first = jnp.concatenate([start, pack_extra(family, extra, problem.held, start)])

    def at(params: Array, _: None = None) -> Any:
        return across(derivatives(family, params, problem), axis_name)

    if solver is not None:
        count = jnp.sum(rows.weight != 0, dtype=first.dtype)
        first = maximise_with(solver, lambda x: at(x).value, first, at(first).curvature, count)
    limit = jnp.where(jnp.arange(len(first)) < len(start), jnp.inf, 1.5).astype(first.dtype)
    newton = Newton(
        at,
        max_step=limit,
        tol=0.1 if rough else float(jnp.finfo(first.dtype).eps) ** 0.57,  # one more step follows
        maxiter=200 if solver is None else 1,
    )
    params, state = newton.run(first)
    return params, state, problem


def solve_glm(
    family: Family,
    design: Design,
    rows: Rows,
    start: Array,
    solver: Any = None,
    axis_name: str | None = None,
) -> GLMFit:
    """The fit on a design of full rank, from the coefficients `start`."""
    width = design.width
    params, state, still = climb_glm(family, GLMProblem(design, rows, {}), start, solver, axis_name)
    settled, drift = has_converged(state.error), state.direction[:width]
    eta = still.design.dot(params[:width]) + still.rows.offset
    extra = unpack_extra(family, params[width:], still.held)
    escaping = runs_off(family, eta, still.design.dot(drift), still.rows, extra).sum()
    exists = jnp.isfinite(params).all() & ~(settled & (across(escaping, axis_name) > 0))
    if family.link in (LOGIT, PROBIT, CLOGLOG):  # these saturate, and then a row shows nothing
        assert state.point.curvature is not None
        information = state.point.curvature[:width, :width]
        own = jnp.diagonal(linalg.cholesky(information)) ** 2 / jnp.diagonal(information)
        exists &= ~settled | jnp.all(own > 16 * jnp.finfo(own.dtype).eps)

    def at(params: Array, problem: GLMProblem) -> Any:
        return across(derivatives(family, params, problem), axis_name)

    problem = GLMProblem(design, rows, still.held)
    params = implicit(
        lambda params, problem: at(params, problem).gradient,
        lambda params, problem, b: linalg.solve(
            with_ridge(at(params, problem).curvature, width), b
        ),
        params + jnp.where(settled & exists, state.direction, 0),
        problem,
    )
    cov, llf, scale, extra, errors = _inference(family, params, problem, axis_name)
    converged = settled & exists
    return GLMFit(params[:width], cov, llf, converged, scale, extra, errors, exists, drift, settled)


def runs_off(family: Family, eta: Array, step: Array, rows: Rows, extra: Extra) -> Array:
    """The rows whose η is on its way to infinity, given Newton's last step in it.

    There the likelihood has levelled off, yet each step still takes a fixed share of the row's
    information.
    """
    now = by_row.working_weight(family, eta, rows, extra)
    then = by_row.working_weight(family, eta + step, rows, extra)
    return (then < 0.7 * now) & (now > 0) & (now < jnp.finfo(now.dtype).eps ** 0.3)


def _inference(
    family: Family, params: Array, problem: GLMProblem, axis_name: str | None
) -> tuple[Array, Array, Array, Extra, Extra]:
    design, rows, held = problem
    width = design.width
    raw, eta = params[width:], design.dot(params[:width]) + rows.offset
    extra = unpack_extra(family, raw, held)
    scale, plugged = extra.get(family.dispersion or "", jnp.ones((), eta.dtype)), extra
    if family.dispersion in [p.name for p in free_parameters(family)]:
        assert family.dispersion is not None
        scale = pearson_scale(family, eta, rows, extra, width, axis_name)
        plugged = extra | {family.dispersion: scale}
        if held and is_kind(family, NORMAL) and family.link == IDENTITY:
            extra = {family.dispersion: pearson_scale(family, eta, rows, extra, 0, axis_name)}
        elif held:
            extra = plugged

    weight = fisher_weight(family, eta, rows, by_row.unit_dispersion(family, plugged))
    cov = scale * _near_inverse(across(design.gram(weight), axis_name))
    errors = {}
    if raw.size:
        curvature = across(derivatives(family, params, problem).curvature, axis_name)
        assert curvature is not None
        joint = _near_inverse(with_ridge(curvature, width))
        errors = extra_errors(family, raw, held, jnp.diagonal(joint)[width:])
        # Only in an exponential family is β orthogonal to the family's own parameters.
        strays = across(1 - by_row.is_exponential(family, eta, rows, extra).astype(int), axis_name)
        cov = jnp.where(strays == 0, cov, joint[:width, :width])
    llf = by_row.varying(family, eta, rows, extra).sum() + total_constant(family, rows, extra)
    return cov, across(llf, axis_name), scale, extra, errors


def _near_inverse(information: Array) -> Array:
    """The inverse, even where a coefficient that runs off has made the matrix singular."""
    eps = jnp.finfo(information.dtype).eps
    return linalg.inverse(information + 8 * eps * jnp.diag(jnp.diagonal(information)))
