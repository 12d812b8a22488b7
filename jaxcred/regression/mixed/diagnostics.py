"""Checks of a mixed model's assumptions, and the uncertainty of its variances."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.formulas.factors import Factor
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.special import derivative
from jaxcred.models.extras import free_parameters
from jaxcred.models.glm import with_ridge
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, solve, uncertainty
from jaxcred.models.mixed.model import Model, Modes, Parameters, Problem
from jaxcred.models.mixed.nested import Nesting
from jaxcred.regression.problem import Fitted
from jaxcred.results.confidence import normal_quantile
from jaxcred.runtime.compiled import compiled
from jaxcred.solvers import linalg
from jaxcred.solvers.separable import SeparableNewton
from jaxcred.tables.errors import JaxcredError

_effect_covariances = compiled(uncertainty.effect_covariances, static_argnums=(0, 1))


def effect_errors(fitted: Fitted, with_beta: bool) -> list[np.ndarray]:
    blocks, _ = _effect_covariances(fitted.model, with_beta, *fitted[1:])
    pairs = zip(jax.device_get(fitted.at.roots), jax.device_get(blocks), strict=True)
    return [np.sqrt(np.einsum("ij,gjk,ik->gi", root, block, root)) for root, block in pairs]


def effect_residuals(fitted: Fitted, k: int, factor: Factor) -> pd.DataFrame:
    blocks, priors = jax.device_get(_effect_covariances(fitted.model, True, *fitted[1:]))
    law, root = fitted.model.terms[k].law, np.asarray(fitted.at.roots[k])
    effects, spread = np.asarray(fitted.modes.effects[k]) @ root.T, np.linalg.norm(root, axis=1)
    unit = root / np.where(spread > 0, spread, 1)[:, None]
    share = np.einsum("ij,gjk,ik->gi", unit, blocks[k] @ priors[k], unit)
    deviance = pearson = effects / np.where(spread > 0, spread, 1)
    if law != laws.NORMAL:
        deviance, pearson = jax.device_get(_law_residuals(law, effects, root[0, 0]))
    columns = {"deviance": deviance, "pearson": pearson, "leverage": np.where(spread > 0, share, 1)}
    tables = {
        name: pd.DataFrame(values[: factor.size], factor.levels.labels, factor.effects)
        for name, values in columns.items()
    }
    table = pd.concat(tables, axis=1)
    return table.droplevel(1, axis=1) if len(factor.effects) == 1 else table


@jax.jit
def _law_residuals(law: laws.Law, effects: Array, spread: Array) -> tuple[Array, Array]:
    """The signed root of the law's deviance, and its standardised score."""
    variance = law.variance_at(spread)

    def log_prob(at: Array) -> Array:
        return law.log_probs(at, variance)

    def evaluate(at: Array) -> tuple[Array, Array, Array]:
        slope = derivative(log_prob)(at)
        return log_prob(at), slope, slope / law.curvature(at, variance)

    peak = SeparableNewton(evaluate).solve(jnp.zeros_like(spread))
    lost = 2 * jnp.maximum(log_prob(peak) - log_prob(effects), 0)
    score = -derivative(log_prob)(effects) / jnp.sqrt(law.curvature(peak, variance))
    return jnp.sign(effects - peak) * jnp.sqrt(lost), score


def _information(model: Model, params: Array, warm: Modes, problem: Problem) -> Array:
    modes = solve.find_modes(model, params, warm, problem)
    curvature = solve.derivatives(model, params, modes, problem).curvature
    return (curvature + curvature.T) / 2


_compiled_information = compiled(_information, static_argnums=0)


def variance_intervals(
    fitted: Fitted, point: tuple[np.ndarray, Modes], factors: Sequence[Factor], alpha: float
) -> pd.DataFrame:
    """Symmetric in log sd and in atanh of a correlation; at a variance of 0, in the sd."""
    quantile, (model, at, _, problem) = normal_quantile(alpha), fitted
    params, modes = point
    place, rows = 0 if model.joint else len(at.beta), {}
    if len(params) == place:
        return pd.DataFrame(columns=["estimate", "lower", "upper"], dtype=float)
    information = _compiled_information(model, params, modes, problem)
    cov = np.linalg.inv(with_ridge(information, place))

    def margin(slope: np.ndarray, where: slice) -> float:
        return quantile * np.sqrt(np.abs(slope @ cov[where, where] @ slope))

    for term, factor, estimate, grouping in zip(
        model.terms, factors, at.roots, problem.groupings, strict=True
    ):
        where, place = slice(place, place + term.free), place + term.free
        if term.held:
            continue
        root, (row, column) = np.asarray(estimate), term.entries
        # How Λ, and then Σ = ΛΛ′, move with each entry of T.
        moves = np.einsum(
            "ik,jk->kij", np.asarray(grouping.basis)[:, row], np.eye(term.width)[:, column]
        )
        sigma, slopes = root @ root.T, moves @ root.T + root @ moves.transpose(0, 2, 1)
        unit = float(term.law.variance_at(jnp.ones(())))
        for i, effect in enumerate(factor.effects):
            if sigma[i, i] > 0:
                ends = sigma[i, i] * _exp(margin(slopes[:, i, i] / sigma[i, i], where) * _SIDES)
            else:
                ends = np.array([0, 0, sum(margin(move, where) ** 2 for move in moves[:, i].T)])
            rows[f"{factor.name}: {effect}"] = unit * ends
        for i, j in zip(row[row != column], column[row != column], strict=True):
            name = f"{factor.name}: correlation of {factor.effects[j]} and {factor.effects[i]}"
            rows[name] = _correlation_interval(sigma, slopes, i, j, lambda s, w=where: margin(s, w))

    for k, parameter in enumerate(free_parameters(model.family), start=place):
        raw = params[k] + margin(np.ones(1), slice(k, k + 1)) * _SIDES
        name = "scale" if parameter.name == model.family.dispersion else parameter.name
        ends = np.asarray(parameter.constrain(jnp.asarray(raw)))
        rows[name] = np.array([ends[0], ends[1:].min(), ends[1:].max()])
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])


_SIDES = np.array([0, -1, 1])


def _exp(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(values)


def _correlation_interval(
    sigma: np.ndarray, slopes: np.ndarray, i: int, j: int, margin: Any
) -> Any:
    size = np.sqrt(sigma[i, i] * sigma[j, j])
    rho = sigma[i, j] / size if size else np.nan
    if not abs(rho) < 1 - 1e-9:  # on the boundary, Wald's interval says nothing
        return np.array([np.round(rho), -1, 1])
    own = (slopes[:, i, i] / sigma[i, i] + slopes[:, j, j] / sigma[j, j]) / 2
    slope = (slopes[:, i, j] / size - rho * own) / (1 - rho**2)
    return np.tanh(np.arctanh(rho) + margin(slope) * _SIDES)


def cluster_covariance(fitted: Fitted, factors: Sequence[Factor]) -> Array:
    """The sandwich over the outermost factor's levels, with the variances taken as known."""
    if not isinstance(fitted.problem.plan, Nesting):
        raise JaxcredError(
            "A robust covariance needs independent clusters, and crossed factors leave none: "
            'use kind="fisher" or kind="observed".'
        )
    return _sandwich(*fitted)


def _cluster_sandwich(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Array:
    """Under a marginal likelihood, a row's score is that likelihood's slope in its offset."""
    design, outer = problem.design, problem.groupings[-1].group
    assert outer is not None
    if model.joint:
        eta = h.predictor(model, at, modes, problem)
        scores = by_row.score(model.family, eta, problem.rows, at.extra)
        bread = uncertainty.henderson_covariance(model, False, at, modes, problem)
    else:
        inner = modes._replace(beta=modes.beta[:0])

        def slopes(beta: Array) -> Array:
            def value(offset: Array) -> Array:
                moved = problem._replace(rows=problem.rows._replace(offset=offset))
                return marginal.objective_at(model, at._replace(beta=beta), inner, moved)

            return jax.grad(value)(problem.rows.offset)

        scores, along = jax.linearize(slopes, at.beta)
        columns = jax.lax.map(lambda d: design.transposed_dot(along(d)), jnp.eye(design.width))
        bread = linalg.inverse(-(columns + columns.T) / 2)
    sums = design.group_sums(scores, outer, model.terms[-1].levels)
    return bread @ sums.T @ sums @ bread


_sandwich = compiled(_cluster_sandwich, static_argnums=0)
