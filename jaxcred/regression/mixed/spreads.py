"""A mixed fit's variances, correlations and other parameters of spread, with Wald's intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.engine.information import with_floor
from jaxcred.engine.model import Term, split
from jaxcred.engine.posterior.uncertainty import effect_covariances
from jaxcred.fitted.description import Description
from jaxcred.fitted.problem import Fitted, correlated_variance
from jaxcred.likelihoods.family import Parameter
from jaxcred.model_frame.factors import Factor
from jaxcred.results.confidence import normal_quantile

Margin = Callable[[np.ndarray], float]  # of a linear function of some parameters
Rows = dict[str, np.ndarray]  # the estimate, and the two ends
_SIDES = np.array([0, -1, 1])


def variance_intervals(fit: Description, alpha: float | None) -> pd.DataFrame:
    """Symmetric in log sd and in atanh of a correlation; at a variance of 0, in the sd.

    Without `alpha` the intervals have no width, and cost nothing.
    """
    model, fitted, factors, params = fit.model, fit.fitted, fit.factors, fit.solver_point()[0]
    _, at, _, problem = fitted
    places = split(model, np.arange(len(params)), problem)
    rows: Rows = {}
    cov, quantile = np.zeros((len(params),) * 2), 0.0 if alpha is None else normal_quantile(alpha)
    if quantile and len(params) > len(places.beta):
        cov = np.linalg.inv(with_floor(fit.information(), len(places.beta)))

    def margin(where: Any) -> Margin:
        return lambda slope: quantile * np.sqrt(np.abs(slope @ cov[np.ix_(where, where)] @ slope))

    for k, (term, factor) in enumerate(zip(model.terms, factors, strict=True)):
        own, basis = margin(places.entries[k]), np.asarray(problem.groupings[k].basis)
        if factor.placed is not None:
            rows |= _placed(fitted, k, factor, float(params[places.entries[k][0]]), own(np.ones(1)))
        elif not term.held:
            rows |= _covariances(term, factor, np.asarray(at.roots[k]), basis, own)
        for parameter, place in zip(term.shape_parameters, places.shapes[k], strict=True):
            ends = _parameter(parameter, params[place], margin([place]))
            shown = factor.placed.shown(parameter.name, ends) if factor.placed else ends
            rows[f"{factor.name}: {parameter.name}"] = shown
    for parameter, place in zip(model.free_own(), places.raw, strict=True):
        name = "scale" if parameter.name == model.family.dispersion else parameter.name
        rows[name] = _parameter(parameter, params[place], margin([place]))
    columns = ["estimate", "lower", "upper"]
    return pd.DataFrame(np.reshape(list(rows.values()), (-1, 3)), list(rows), columns, float)


def _parameter(parameter: Parameter, raw: Any, margin: Margin) -> np.ndarray:
    """On the scale of its link, whichever scale the solver moves on, unless it may be infinite."""
    link, value, reach = parameter.linked, parameter.constrain(raw), margin(np.ones(1))
    if parameter.may_be_infinite and reach > abs(raw):
        return np.array([value, parameter.constrain(abs(raw) + reach), np.inf])
    centre = link.unconstrain(value)
    if parameter.may_be_infinite:
        reach *= parameter.stretch(raw) / link.stretch(centre)
    ends = link.constrain((centre if parameter.may_be_infinite else raw) + reach * _SIDES)
    return np.array([value, ends[1:].min(), ends[1:].max()])


def _placed(fitted: Fitted, k: int, factor: Factor, entry: float, reach: float) -> Rows:
    variance = correlated_variance(fitted, k)
    ratios = np.exp(2 * reach / abs(entry) * _SIDES) if entry else np.ones(3)
    basis = fitted.problem.groupings[k].basis[0, 0]
    rows = {
        f"{factor.name}: variance": variance * ratios
        if entry
        else np.array([0, 0, (basis * reach) ** 2])
    }
    if fitted.model.terms[k].correlation is None:
        # Each of a smooth's directions spends the share of its variance that the data remove.
        left = np.linalg.eigvalsh(effect_covariances(fitted.model, True, *fitted[1:])[0][k][0])
        odds = np.maximum(1 / left - 1, 0) * np.minimum(ratios, 1e100)[:, None]
        spent = 1 + (odds / (1 + odds)).sum(axis=1)
        rows[f"{factor.name}: edf"] = (
            spent if entry or not reach else np.array([1, 1, 1 + len(left)])
        )
    return rows


def _covariances(
    term: Term, factor: Factor, root: np.ndarray, basis: np.ndarray, margin: Margin
) -> Rows:
    row, column = term.entries
    # How Λ, and then Σ = ΛΛ′, move with each entry of T.
    moves = np.einsum("ik,jk->kij", basis[:, row], np.eye(term.width)[:, column])
    sigma, slopes = root @ root.T, moves @ root.T + root @ moves.transpose(0, 2, 1)
    rows, unit = {}, float(term.law.variance_at(np.ones(())))
    for i, effect in enumerate(factor.effects):
        if sigma[i, i] > 0:
            ends = sigma[i, i] * np.exp(margin(slopes[:, i, i] / sigma[i, i]) * _SIDES)
        else:
            ends = np.array([0, 0, sum(margin(move) ** 2 for move in moves[:, i].T)])
        rows[f"{factor.name}: {effect}"] = unit * ends
    for i, j in zip(row[row != column], column[row != column], strict=True):
        rows[correlation_name(factor, i, j)] = _correlation(sigma, slopes, i, j, margin)
    return rows


def correlation_name(factor: Factor, i: int, j: int) -> str:
    return f"{factor.name}: correlation of {factor.effects[j]} and {factor.effects[i]}"


def _correlation(sigma: np.ndarray, slopes: np.ndarray, i: int, j: int, margin: Margin) -> Any:
    size = np.sqrt(sigma[i, i] * sigma[j, j])
    rho = sigma[i, j] / size if size else np.nan
    if not abs(rho) < 1 - 1e-9:  # on the boundary, Wald's interval says nothing
        return np.array([np.round(rho), -1, 1])
    own = (slopes[:, i, i] / sigma[i, i] + slopes[:, j, j] / sigma[j, j]) / 2
    slope = (slopes[:, i, j] / size - rho * own) / (1 - rho**2)
    return np.tanh(np.arctanh(rho) + margin(slope) * _SIDES)
