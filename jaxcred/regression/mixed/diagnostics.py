"""Checks of a mixed model's assumptions, and its robust covariance."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.engine import (
    Fitted,
    Graph,
    Modes,
    choose_objective,
    general_objective,
    predictors,
    row_extra,
    sums,
    uncertainty,
)
from jaxcred.fitted.problem import by_cell
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.special import derivative
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import rowwise
from jaxcred.solvers.separable import SeparableNewton
from jaxcred.support.refusals import refusal
from jaxcred.terms.term import RandomTerm


def effect_errors(fitted: Fitted, with_beta: bool) -> list[np.ndarray]:
    blocks, _ = uncertainty.effect_covariances(fitted.model, with_beta, *fitted[1:])
    pairs = zip(fitted.at.roots, blocks, strict=True)
    return [np.sqrt(np.einsum("ij,gjk,ik->gi", root, block, root)) for root, block in pairs]


def effect_residuals(
    fitted: Fitted, k: int, factor: RandomTerm, cells: np.ndarray | None
) -> pd.DataFrame:
    blocks, priors = uncertainty.effect_covariances(fitted.model, True, *fitted[1:])
    law, root = fitted.model.terms[k].law, np.asarray(fitted.at.roots[k])
    effects, spread = np.asarray(fitted.modes.effects[k]) @ root.T, np.linalg.norm(root, axis=1)
    unit = root / np.where(spread > 0, spread, 1)[:, None]
    share = np.einsum("ij,gjk,ik->gi", unit, blocks[k] * priors[k], unit)
    deviance = pearson = effects / np.where(spread > 0, spread, 1)
    if isinstance(field := fitted.problem.groupings[k].field, Graph):
        variances = field.variances[:, None]
        deviance = pearson = pearson / np.sqrt(variances)
        share = share / variances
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
        name: pd.DataFrame(
            by_cell(values, cells)[: factor.size], factor.levels.labels, factor.effects
        )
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


def _lies_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    parents = np.zeros(inner.max() + 1, outer.dtype)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())


def cluster_covariance(
    fitted: Fitted, point: tuple[np.ndarray, Modes], groups: list[np.ndarray]
) -> Array:
    """The sandwich over the outermost factor's levels, with the variances taken as known.

    Under a marginal likelihood, a row's score is that likelihood's slope in its offset.
    `groups` has each factor's codes, from most levels to fewest.
    """
    model, at, modes, problem = fitted
    nested = problem.plan.is_nested
    if problem.plan.sparse:  # its levels are nodes
        nested = all(_lies_within(inner, outer) for inner, outer in pairwise(groups))
    if not (nested and groups[-1].any()):
        raise refusal("robust_covariance", "crossed")
    objective = choose_objective(model, problem)
    if objective.profiles_beta:
        etas = predictors(*fitted)
        scores = by_row.score(model.family, etas[0], problem.rows, row_extra(model, at.extra, etas))
        bread = uncertainty.henderson_covariance(model, False, at, modes, problem)
    else:
        scores = general_objective(model, problem).offset_slopes(*point)[1]
        information = objective.information(*point).curvature[: len(at.beta), : len(at.beta)]
        bread = linalg.inverse((information + information.T) / 2)
    summed = sums(problem.design, scores, groups[-1].astype(np.intp), int(groups[-1].max()) + 1)
    return bread @ summed.T @ summed @ bread
