"""A mixed fit's variances, correlations and other parameters of spread, with Wald's intervals."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.engine import split, with_floor
from jaxcred.fitted.description import Description
from jaxcred.likelihoods.family import Parameter
from jaxcred.results.confidence import normal_quantile
from jaxcred.terms.term import SIDES, Intervals, Margin


def variance_intervals(fit: Description, alpha: float | None) -> pd.DataFrame:
    """Symmetric in log sd and in atanh of a correlation; at a variance of 0, in the sd.

    Without `alpha` the intervals have no width, and cost nothing.
    """
    model, fitted, factors, params = fit.model, fit.fitted, fit.factors, fit.solver_point()[0]
    problem = fitted.problem
    places = split(model, np.arange(len(params)), problem)
    rows: Intervals = {}
    cov, quantile = np.zeros((len(params),) * 2), 0.0 if alpha is None else normal_quantile(alpha)
    if quantile and len(params) > len(places.beta):
        cov = np.linalg.inv(with_floor(fit.information(), len(places.beta)))

    def margin(where: Any) -> Margin:
        return lambda slope: quantile * np.sqrt(np.abs(slope @ cov[np.ix_(where, where)] @ slope))

    for k, (term, factor) in enumerate(zip(model.terms, factors, strict=True)):
        entries = places.entries[k]
        found = factor.wald_intervals(fitted, k, term, params[entries], margin(entries))
        for parameter, place in zip(term.shape_parameters, places.shapes[k], strict=True):
            ends = _parameter(parameter, params[place], margin([place]))
            found[parameter.name] = factor.shown(parameter.name, ends)
        rows |= {f"{factor.name}: {name}": ends for name, ends in found.items()}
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
    ends = link.constrain((centre if parameter.may_be_infinite else raw) + reach * SIDES)
    return np.array([value, ends[1:].min(), ends[1:].max()])
