"""Generalised linear models by Newton's method."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import NORMAL, as_family, is_kind
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design, whiten
from jaxcred.models.extras import extra_errors, free_parameters, pack_extra
from jaxcred.models.fixed_part import constant_derivatives, steering_constants, varying_derivatives
from jaxcred.models.groups import across
from jaxcred.models.likelihood import checked_arrays
from jaxcred.models.passes import Etas, fixed_etas, row_extra, tiles, total
from jaxcred.models.specification import (
    Model,
    Parameters,
    Problem,
    has_lone_dispersion,
    raw_own,
    unpack,
)
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import namespace, on_host, still
from jaxcred.solvers.external import maximise_with
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.newton import Evaluation, Newton, NewtonState, has_converged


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
    fit = solve_glm(Model(family, axis_name=axis_name), Problem(design, rows), start, solver).fit
    valid = across(jnp.sum(~by_row.in_support(family, rows)), axis_name) == 0
    return fit._replace(
        beta=basis @ fit.beta,
        cov=basis @ fit.cov @ basis.T,
        drift=basis @ fit.drift,
        converged=fit.converged & valid,
    )


def check_solver(solver: Any, axis_name: str | None) -> None:
    if solver is not None and axis_name is not None:
        raise ValueError("Across devices only the built-in solver runs: leave out solver.")


def start_beta(
    family: Family, design: Design, rows: Rows, shift: ArrayLike = 0, axis_name: str | None = None
) -> tuple[Array, Array]:
    """Coefficients near the overall mean plus `shift` in η, and X′X over the rows that count."""
    xp = namespace(rows.y, rows.weight, rows.offset, design.dense)
    design, rows = still((design, rows), xp is np)
    live = (rows.weight != 0).astype(rows.y.dtype)
    size = xp.exp(rows.offset) if family.link == LOG else 1
    size = size if rows.exposure is None else size * rows.exposure
    local = (rows.weight @ rows.y, xp.sum(rows.weight * size), live @ (rows.y <= 0))
    claims, volume, zeros = across(local, axis_name)
    means = xp.stack([claims / volume, xp.full_like(claims, 0.5)])
    levels = xp.log(means) if family.link == LOG else by_row.linked(family, means)
    level = xp.where(xp.isfinite(levels[0]), *levels)
    if family.link != LOG:
        target = level - rows.offset
    elif xp is np and zeros:
        target = level
    else:  # amounts can span many orders of magnitude, so their own logs are the better guide
        target = xp.where((zeros == 0) & (live > 0), xp.log(rows.y) - rows.offset, level)
    return _least_squares(family, design, rows._replace(y=live * (target + shift)), live, axis_name)


def _least_squares(
    family: Family, design: Design, rows: Rows, live: Array, axis_name: str | None
) -> tuple[Array, Array]:
    def of_tile(tile: Problem) -> tuple[Array, Array]:
        return tile.design.gram(tile.rows.weight), tile.design.transposed_dot(tile.rows.y)

    parts = tiles(Model(family), Problem(design, rows._replace(weight=live)))
    gram, moments = across(total(of_tile, parts), axis_name)
    return linalg.solve_factored(linalg.damped_cholesky(gram)[0], moments), gram


def start_extra(
    family: Family, eta: Array, rows: Rows, held: Extra, axis_name: str | None = None
) -> Extra:
    """The own parameters' start values, with a free dispersion in the data's units."""
    xp = namespace(eta)
    extra = {name: xp.asarray(value, eta.dtype) for name, value in family.extra.items()} | held
    if family.dispersion not in [p.name for p in free_parameters(family, held)]:
        return extra
    assert family.dispersion is not None
    scale = pearson_scale(family, eta, rows, extra, 0, axis_name)
    return extra | {family.dispersion: xp.where(scale > 0, scale, 1)}


def pearson_scale(
    family: Family, eta: Array, rows: Rows, extra: Extra, spent: int, axis_name: str | None = None
) -> Array:
    squares = by_row.pearson_squares(family, eta, rows, by_row.unit_dispersion(family, extra))
    xp = namespace(squares)
    summed, count = across((squares.sum(), xp.count_nonzero(rows.weight)), axis_name)
    return summed / xp.where(count > spent, count - spent, np.nan).astype(eta.dtype)


def derivatives(model: Model, params: Array, problem: Problem, rough: bool = False) -> Evaluation:
    """The log-likelihood, without the constants that no parameter moves, over all devices."""
    at, width = unpack(model, params, problem), problem.design.width
    found = varying_derivatives(model, at, tiles(model, problem))
    if len(params) > width:
        xp, given = namespace(found.value), (model, at, problem)
        rest = steering_constants(*given) if rough else constant_derivatives(*given, 2)
        value, gradient = (
            found.value + rest.value,
            found.gradient + xp.pad(rest.gradient, (width, 0)),
        )
        found = Evaluation(value, gradient, found.curvature + xp.pad(rest.curvature, (width, 0)))
    return across(found, model.axis_name)


def log_likelihood_at(model: Model, at: Parameters, problem: Problem) -> Array:
    """With all its constants."""
    etas = fixed_etas(problem, at.beta, at.linked)
    varying = by_row.varying(model.family, etas[0], problem.rows, row_extra(model, at.extra, etas))
    local = varying.sum() + constant_derivatives(model, at, problem, 0).value
    return across(local, model.axis_name)


def with_ridge(curvature: Array, skip: int) -> Array:
    """Curvature with a trace added after the first `skip` coordinates.

    A variance or shape on its boundary has none of its own, and must not spoil the others'.
    """
    ridge = np.finfo(curvature.dtype).eps ** 0.5 * (np.arange(len(curvature)) >= skip)
    return curvature + np.diag(ridge.astype(curvature.dtype))


def climb_glm(
    model: Model, problem: Problem, start: Array, solver: Any = None, rough: bool = False
) -> tuple[Array, NewtonState, Problem]:
    """Maximise from `start`, or with `rough` only come close. Not differentiable.

    A dispersion alone does not move β, so the problem comes back with that one held.
    """
    family, axis_name, xp = model.family, model.axis_name, namespace(start)
    check_solver(solver, axis_name)
    design, rows, *_ = problem = still(problem, xp is np)
    extra = {name: xp.asarray(value, start.dtype) for name, value in family.extra.items()}
    if family.dispersion is not None:
        extra = start_extra(family, design.dot(start) + rows.offset, rows, problem.held, axis_name)
    if has_lone_dispersion(model, problem.held):
        name = family.dispersion or ""
        problem = problem._replace(held=problem.held | {name: extra[name]})
    linked, known = [], {p.name: p.linked for p in family.parameters}
    for name, (own, offset) in zip(model.linked, problem.linked, strict=True):
        live = (rows.weight != 0).astype(start.dtype)
        target = rows._replace(y=live * (known[name].unconstrain(extra[name]) - offset))
        linked.append(_least_squares(family, own, target, live, axis_name)[0])
    raw = pack_extra(family, extra, [*problem.held, *model.linked], start)
    first = xp.concatenate([start, *linked, raw])

    def at(params: Array, _: None = None) -> Any:
        return derivatives(model, params, problem, rough)

    if solver is not None:
        count = xp.sum(rows.weight != 0, dtype=first.dtype)
        first = maximise_with(solver, lambda x: at(x).value, first, at(first).curvature, count)
    limit = np.where(np.arange(len(first)) < len(first) - len(raw), np.inf, 1.5)
    exact = float(np.finfo(first.dtype).eps) ** 0.57  # one more step follows
    newton = Newton(
        at,
        max_step=limit.astype(first.dtype),
        tol=0.1 + len(rows.y) / 5000 if rough else exact,
        maxiter=200 if solver is None else 1,
    )
    params, state = newton.run(first)
    return params, state, problem


class GLMSolution(NamedTuple):
    fit: GLMFit
    at: Parameters
    joint: Array | None  # the covariance of the solver's whole vector, if that is more than β


def solve_glm(
    model: Model, problem: Problem, start: Array, solver: Any = None, llf: bool = True
) -> GLMSolution:
    """The fit on a design of full rank, from the coefficients `start`."""
    family, width, xp = model.family, problem.design.width, namespace(start)
    params, state, frozen = climb_glm(model, problem, start, solver)
    settled, drift = has_converged(state.error), state.direction[:width]
    at = unpack(model, params, frozen)
    escaping = runs_off(model, at, fixed_etas(frozen, at.beta, at.linked), drift, frozen)
    exists = xp.isfinite(params).all() & ~(settled & escaping)
    if family.link in (LOGIT, PROBIT, CLOGLOG):  # these saturate, and then a row shows nothing
        assert state.point.curvature is not None
        information = state.point.curvature[:width, :width]
        own = xp.diagonal(linalg.cholesky(information)) ** 2 / xp.diagonal(information)
        exists &= ~settled | xp.all(own > 16 * np.finfo(own.dtype).eps)

    problem = problem._replace(held=frozen.held)
    params = implicit(
        lambda params, problem: derivatives(model, params, problem).gradient,
        lambda params, problem, b: linalg.solve(
            with_ridge(derivatives(model, params, problem).curvature, width), b
        ),
        params + xp.where(settled & exists, state.direction, 0),
        problem,
    )
    at, cov, scale, errors, joint = _inference(model, params, problem)
    value = log_likelihood_at(model, at, problem._replace(held=at.extra)) if llf else np.nan
    status = {"converged": settled & exists, "exists": exists, "drift": drift, "settled": settled}
    fit = GLMFit(at.beta, cov, value, scale=scale, extra=at.extra, extra_bse=errors, **status)  # type: ignore[arg-type]
    return GLMSolution(fit, at, joint)


def runs_off(model: Model, at: Parameters, etas: Etas, drift: Array, problem: Problem) -> Any:
    """Whether some row's η is on its way to infinity, given Newton's last step in β.

    There the likelihood has levelled off, yet each step still takes a fixed share of the row's
    information.
    """
    step, given = problem.design.dot(drift), (problem.rows, row_extra(model, at.extra, etas))
    if on_host(step) and abs(step).max() < 1e-4 * abs(etas[0]).min() + 1e-4 * model.is_unitless:
        return np.False_
    now = by_row.working_weight(model.family, etas[0], *given)
    then = by_row.working_weight(model.family, etas[0] + step, *given)
    escaping = (then < 0.7 * now) & (now > 0) & (now < np.finfo(now.dtype).eps ** 0.3)
    return across(escaping.sum(), model.axis_name) > 0


def _inference(
    model: Model, params: Array, problem: Problem
) -> tuple[Parameters, Array, Array, Extra, Array | None]:
    family, axis_name, xp = model.family, model.axis_name, namespace(params)
    design, rows, held = problem.design, problem.rows, problem.held
    at, width, errors, joint = unpack(model, params, problem), design.width, {}, None
    extra, raw = at.extra, raw_own(model, at, held)
    scale, plugged = extra.get(family.dispersion or "", xp.ones((), params.dtype)), extra
    if len(params) > width:
        curvature = derivatives(model, params, problem).curvature
        assert curvature is not None
        joint = _near_inverse(with_ridge(curvature, width))
        own = xp.diagonal(joint)[len(params) - len(raw) :]
        errors = extra_errors(family, raw, [*held, *model.linked], own)
        if model.linked:
            return at._replace(raw=None), joint[:width, :width], scale, errors, joint

    eta = design.dot(at.beta) + rows.offset
    if family.dispersion in [p.name for p in free_parameters(family)]:
        assert family.dispersion is not None
        scale = pearson_scale(family, eta, rows, extra, width, axis_name)
        plugged = extra | {family.dispersion: scale}
        if held and is_kind(family, NORMAL) and family.link == IDENTITY:
            extra = {family.dispersion: pearson_scale(family, eta, rows, extra, 0, axis_name)}
        elif held:
            extra = plugged

    weight = by_row.fisher_weight(family, eta, rows, by_row.unit_dispersion(family, plugged))
    parts = tiles(model, Problem(design, rows._replace(weight=weight)))
    information = total(lambda tile: tile.design.gram(tile.rows.weight), parts)
    cov = scale * _near_inverse(across(information, axis_name))
    if joint is not None:
        # Only in an exponential family is β orthogonal to the family's own parameters.
        strays = across(1 - by_row.is_exponential(family, eta, rows, extra).astype(int), axis_name)
        cov = xp.where(strays == 0, cov, joint[:width, :width])
    return at._replace(extra=extra, raw=None), cov, scale, errors, joint


def _near_inverse(information: Array) -> Array:
    """The inverse, even where a coefficient that runs off has made the matrix singular."""
    xp, eps = namespace(information), float(np.finfo(information.dtype).eps)
    return linalg.inverse(information + 8 * eps * xp.diag(xp.diagonal(information)))
