"""One smooth or map on its own: its effects, and the errors of differences along it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcred.engine import Coded, Design, HLikelihood, NewRows, uncertainty
from jaxcred.fitted.problem import joint_covariance, planned, with_nodes
from jaxcred.regression.mixed.mixed_description import MixedDescription
from jaxcred.solvers import linalg
from jaxcred.terms.term import parts_of


def no_effect(count: int, width: int) -> Design:
    """The Z of a term that these rows leave out."""
    if width == 1:
        return Design(np.zeros((count, 1)))
    return Design(np.empty((count, 0)), (Coded(np.zeros(count, np.intp), np.zeros((1, width))),))


def _new_rows(fit: MixedDescription, count: int, designs: Mapping[int, np.ndarray]) -> NewRows:
    """Rows that have these Z, by the term's place, and nothing of any other term."""
    groupings = [
        fitted.part(np.zeros(count, np.intp))._replace(
            Z=Design(np.asfortranarray(designs[k])) if k in designs else no_effect(count, width)
        )
        for k, fitted in enumerate(fit.fitted.problem.groupings)
        for width in [fit.factors[k].shape[1]]
    ]
    return NewRows(tuple(groupings), seen=[np.ones(count, bool)] * len(groupings))


def effect_moments(fit: MixedDescription, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and covariance of the effects of all parts of a term with one level."""
    parts, posterior = parts_of(fit.factors, k), fit.predictor.posterior
    rows = NewRows(fit.fitted.problem.groupings)
    means = [fit.roots[j] @ posterior.standard_means(rows)[j][0] for j in parts]
    return np.concatenate(means), joint_covariance(posterior.covariances(rows), parts)


def contrast_variances(
    fit: MixedDescription, fixed: np.ndarray, designs: Mapping[int, np.ndarray]
) -> np.ndarray:
    """The variance of each row's error in x′β + Σ z′v.

    `fixed` has a column for each of β, and a term's design one for each effect of all its parts.
    """
    by_part: dict[int, np.ndarray] = {}
    for k, whole in designs.items():
        parts = parts_of(fit.factors, k)
        ends = np.cumsum([fit.factors[j].shape[1] for j in parts])[:-1]
        by_part |= zip(parts, np.split(whole, ends, axis=1), strict=True)
    unit: Any = np.eye(fit.coefficients.width)
    design = Design(np.asfortranarray(fixed @ fit.coefficients.named(unit)))
    model, *rest = fit.fitted
    given: Any = (*rest, _new_rows(fit, len(fixed), by_part), design, unit, 1.0)
    return np.asarray(uncertainty.prediction_variances(model, False, *given))


def node_moments(fit: MixedDescription, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of each effect of a large map or a graph."""
    posterior, rows = fit.predictor.posterior, NewRows(fit.fitted.problem.groupings)
    means = posterior.standard_means(rows)[k][:, 0] * fit.roots[k].item()
    return means, posterior.covariances(rows)[k, k].ravel()


def difference_variances(fit: MixedDescription, k: int, points: np.ndarray, base: int) -> Any:
    """The variance of a sparse term's error at each point, less that at the point `base`."""
    term: Any = fit.factors[k]
    codes, field = term.nodes.extended(np.zeros(len(points), np.intp), points)
    model, at, modes, problem = with_nodes(fit.fitted, k, field)
    problem = problem if problem.plan else planned(problem, fit.factors, model.terms)
    factor = HLikelihood(model, at, problem).factor_at(modes, True, "expected")
    unit = [np.zeros_like(u) for u in (*modes.effects, at.beta[None])]
    unit[k][codes[base]] = 1
    variances = factor.selected_inverse(linalg.inverse(factor.schur))[k, k].ravel()[codes]
    spread = variances + variances[base] - 2 * factor.solve(unit)[k][codes, 0]
    return at.roots[k].item() ** 2 * np.maximum(spread, 0) * (codes != codes[base])
