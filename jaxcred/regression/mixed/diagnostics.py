"""Checks of a mixed model's assumptions, and the uncertainty of its variances."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.formulas.factors import Factor
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.special import derivative
from jaxcred.models.design import sums
from jaxcred.models.extras import free_parameters
from jaxcred.models.glm import with_ridge
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import marginal, uncertainty
from jaxcred.models.mixed.information import derivatives
from jaxcred.models.passes import row_extra
from jaxcred.models.specification import Modes
from jaxcred.regression.problem import Fitted
from jaxcred.results.confidence import normal_quantile
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import rowwise
from jaxcred.solvers.separable import SeparableNewton
from jaxcred.tables.errors import JaxcredError


def effect_errors(fitted: Fitted, with_beta: bool) -> list[np.ndarray]:
    blocks, _ = uncertainty.effect_covariances(fitted.model, with_beta, *fitted[1:])
    pairs = zip(fitted.at.roots, blocks, strict=True)
    return [np.sqrt(np.einsum("ij,gjk,ik->gi", root, block, root)) for root, block in pairs]


def effect_residuals(fitted: Fitted, k: int, factor: Factor) -> pd.DataFrame:
    blocks, priors = uncertainty.effect_covariances(fitted.model, True, *fitted[1:])
    law, root = fitted.model.terms[k].law, np.asarray(fitted.at.roots[k])
    effects, spread = np.asarray(fitted.modes.effects[k]) @ root.T, np.linalg.norm(root, axis=1)
    unit = root / np.where(spread > 0, spread, 1)[:, None]
    share = np.einsum("ij,gjk,ik->gi", unit, blocks[k] * priors[k], unit)
    deviance = pearson = effects / np.where(spread > 0, spread, 1)
    if law != laws.NORMAL:
        deviance, pearson = (
            r[:, None]
            for r in _law_residuals(
                law,
                effects[:, 0],
                root[0, 0],
                tuple(fitted.at.shapes[k] if fitted.at.shapes else ()),
            )
        )
    columns = {"deviance": deviance, "pearson": pearson, "leverage": np.where(spread > 0, share, 1)}
    tables = {
        name: pd.DataFrame(values[: factor.size], factor.levels.labels, factor.effects)
        for name, values in columns.items()
    }
    table = pd.concat(tables, axis=1)
    return table.droplevel(1, axis=1) if len(factor.effects) == 1 else table


@rowwise
def _law_residuals(law: laws.Law, effects: Array, spread: Array, raw: tuple) -> tuple[Array, Array]:
    """The signed root of the law's deviance, and its standardised score."""
    variance = law.variance_at(spread)

    def log_prob(at: Array) -> Array:
        return law.log_probs(at, variance, raw)

    def evaluate(at: Array) -> tuple[Array, Array, Array]:
        slope = derivative(log_prob)(at)
        return log_prob(at), slope, slope / law.curvature(at, variance, raw)

    peak = SeparableNewton(evaluate).solve(jnp.zeros_like(spread))
    lost = 2 * jnp.maximum(log_prob(peak) - log_prob(effects), 0)
    score = -derivative(log_prob)(effects) / jnp.sqrt(law.curvature(peak, variance, raw))
    return jnp.sign(effects - peak) * jnp.sqrt(lost), score


def variance_intervals(
    fitted: Fitted, point: tuple[np.ndarray, Modes], factors: Sequence[Factor], alpha: float
) -> pd.DataFrame:
    """Symmetric in log sd and in atanh of a correlation; at a variance of 0, in the sd."""
    quantile, (model, at, _, problem) = normal_quantile(alpha), fitted
    params, modes = point
    place, rows = 0 if model.joint else len(at.beta), {}
    if len(params) == place:
        return pd.DataFrame(columns=["estimate", "lower", "upper"], dtype=float)
    information = derivatives(model, params, modes, problem).curvature
    cov = np.linalg.inv(with_ridge((information + information.T) / 2, place))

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
        unit = float(term.law.variance_at(np.ones(())))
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
        # Wald's interval is on the scale of the link, whichever scale the solver moves on.
        value, link = parameter.constrain(params[k]), parameter.linked
        centre = link.unconstrain(value)
        slope = np.atleast_1d(parameter.stretch(params[k]) / link.stretch(centre))
        name = "scale" if parameter.name == model.family.dispersion else parameter.name
        ends = link.constrain(centre + margin(slope, slice(k, k + 1)) * _SIDES)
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


def cluster_covariance(fitted: Fitted, point: tuple[np.ndarray, Modes]) -> Array:
    """The sandwich over the outermost factor's levels, with the variances taken as known.

    Under a marginal likelihood, a row's score is that likelihood's slope in its offset.
    """
    model, at, modes, problem = fitted
    if not problem.plan.is_nested or problem.groupings[-1].group is None:
        raise JaxcredError(
            "A robust covariance needs independent clusters, and crossed factors leave none: "
            'use kind="fisher" or kind="observed".'
        )
    if model.joint:
        etas = h.predictors(*fitted)
        scores = by_row.score(model.family, etas[0], problem.rows, row_extra(model, at.extra, etas))
        bread = uncertainty.henderson_covariance(model, False, at, modes, problem)
    else:
        scores = marginal.offset_slopes(model, *point, problem)[1]
        information = derivatives(model, *point, problem).curvature[: len(at.beta), : len(at.beta)]
        bread = linalg.inverse((information + information.T) / 2)
    summed = sums(problem.design, scores, problem.groupings[-1].group, model.terms[-1].levels)
    return bread @ summed.T @ summed @ bread
