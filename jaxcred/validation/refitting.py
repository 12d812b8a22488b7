"""The same model on other rows, and its predictions for rows that those did not cover."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.credibility.clusters.cglm import CGLMResult, cglm
from jaxcred.credibility.linear.buhlmann_jewell import JewellResult
from jaxcred.credibility.linear.estimators import buhlmann_straub, jewell
from jaxcred.credibility.linear.hachemeister import HachemeisterResult, hachemeister
from jaxcred.formulas.encoding import Encoding, is_missing
from jaxcred.likelihoods.laws import NORMAL
from jaxcred.model_frame.books import volumes
from jaxcred.model_frame.constraints import as_argument
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.glm import glm
from jaxcred.regression.mixed.estimators import glmm, hglm
from jaxcred.regression.mixed.mixed_result import MixedResult
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import is_numeric, levels, numbers
from jaxcred.tables.errors import JaxcredError
from jaxcred.tables.labels import match
from jaxcred.tariffs.keys import inputs, is_relabelling
from jaxcred.tariffs.subjects import model_data


def refit(fit: Any, data: ModelData | None, rows: pd.DataFrame, **ratios: Any) -> Any:
    """`fit` again with its own options. A hierarchy takes its `ratio` and `weights` as arrays."""
    if data is None:
        names = fit.premiums().index.names
        if isinstance(fit, JewellResult):
            return jewell(rows, levels=names, method=fit.method, **ratios)
        ratios["complement"] = fit.rated_by
        return buhlmann_straub(rows, group=names[0], method=fit.method, **ratios)
    roles: dict[str, Any] = data.roles
    if isinstance(fit, HachemeisterResult):
        return hachemeister(fit.formula, rows, group=data.groups[0], **roles)
    if isinstance(fit, CGLMResult):
        return cglm(fit.formula, rows, fit.family, cluster=data.groups[0], **roles, **fit.options)
    estimator, options = _mixed_options(fit) if isinstance(fit, MixedResult) else (glm, {})
    options |= {"formulas": data.formulas, "constraints": as_argument(data.constraints)}
    options["base"] = dict(data.base)
    if data.complement is not None:
        options["complement"] = data.complement
    again = estimator(fit.formula, rows, fit.family, **roles, **options)
    if again.description.data.facts != data.facts:  # a fit saved in format 1 chose it otherwise
        raise JaxcredError("The other outcome would now be the success: fit the model again.")
    return again


@in_float64
def _mixed_options(fit: MixedResult) -> tuple[Any, dict[str, Any]]:
    """The call that leads to the method which the fit records."""
    effects = fit.description.effects
    method, restricted = effects.method, bool(effects.restricted)
    held = fit.description.held_variances
    shared = {"correlations": fit.description.data.correlations}
    if fit.law == NORMAL and not held and method in ("laplace", "quadrature", "pseudo"):
        nodes = int(effects.nodes) if method == "quadrature" else None
        return glmm, shared | {"method": method, "nodes": nodes, "reml": restricted}
    laplace = "h" if restricted else "marginal" if fit.description.model.is_linear else "laplace"
    names = {"exact": "marginal", "quadrature": "marginal", "pseudo": "h", "laplace": laplace}
    of_hglm = {"random": fit.law, "method": names.get(method, method), "variance": held or None}
    return hglm, shared | of_hglm


def predict_nearest(fit: Any, rows: pd.DataFrame) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Predictions, and which rows had a stand-in, by the term that needed it.

    A number beyond a spline's ends, or in a band without rows, becomes the nearest one seen.
    A fixed factor's unseen level becomes its level of most volume. A new group needs no stand-in.
    """
    try:
        return fit.predict(rows).to_numpy(), {}
    except JaxcredError:
        if (data := model_data(fit)) is None:
            raise
    changed: dict[str, np.ndarray] = {}
    for encoding in (data.fixed, *data.effects, *(part.fixed for part in data.parts.values())):
        read = inputs(rows, encoding.columns)
        changed |= _clip_numbers(read, encoding, data.sample.frame)
        changed |= _replace_levels(read, encoding, data)
        rows = rows.assign(**{name: values.array for name, values in read.items()})
    return fit.predict(rows).to_numpy(), {name: bad for name, bad in changed.items() if bad.any()}


def _clip_numbers(
    rows: pd.DataFrame, encoding: Encoding, seen: pd.DataFrame
) -> dict[str, np.ndarray]:
    changed: dict[str, np.ndarray] = {}
    for term, expression in encoding.expressions.items():
        try:
            expression.evaluate(rows)
        except JaxcredError:
            for name in (name for name in expression.columns if is_numeric(seen[name])):
                values = numbers(rows[name], name)
                rows[name] = np.clip(values, seen[name].min(), seen[name].max())
                beyond = (values < rows[name]) | (values > rows[name])
                changed[term] = changed.get(term, False) | beyond.to_numpy()
    return changed


def _replace_levels(
    rows: pd.DataFrame, encoding: Encoding, data: ModelData
) -> dict[str, np.ndarray]:
    changed, seen = {}, data.sample.frame
    fitted, volume = encoding.evaluate(seen), volumes(data, data.sample.measures)
    for term, known in encoding.labels.items():
        found, names = encoding.evaluate(rows)[term], encoding.expressions[term].columns
        unseen = np.append(match(known, found.labels) < 0, False)[found.codes] | is_missing(found)
        unseen &= rows[names].notna().all(axis=1).to_numpy()  # a missing value stays an error
        if not unseen.any():
            continue
        changed[term], codes = unseen, fitted[term].codes
        typical = seen.iloc[[np.argmax(codes == np.bincount(codes, volume).argmax())]]
        is_code = is_relabelling(levels(seen[names[0]]), fitted[term])
        for name in names:
            values = rows[name].to_numpy(object, copy=True)
            values[unseen] = typical[name].iloc[0]
            if len(names) == 1 and is_numeric(seen[name]) and not is_code:
                strangers = numbers(rows[name], name)[unseen]
                values[unseen] = _nearest(np.unique(seen[name].to_numpy()), strangers)
            rows[name] = pd.Series(values, rows.index).infer_objects()
    return changed


def _nearest(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    return known[np.searchsorted(known[:-1] / 2 + known[1:] / 2, values)]
