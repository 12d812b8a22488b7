"""`start=`: a user's start values by name, or an earlier fit's, in the engine's coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.engine import GivenStart, Model
from jaxcred.fitted.identification import Prepared
from jaxcred.likelihoods.family import Parameter
from jaxcred.likelihoods.vectors import entries
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.result import RegressionResult
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.term import RandomTerm


def started(
    prepared: Prepared,
    start: Any,
    table: ModelData,
    model: Model,
    factors: Sequence[RandomTerm] = (),
) -> Prepared:
    """`prepared`, with the search set to begin at `start`. What that leaves out begins as usual."""
    if start is None:
        return prepared
    if table.is_penalised:
        raise refusal("start", "penalised_start")
    coefficients = prepared.coefficients
    family = {p.name: p for p in model.family.parameters if p.name not in dict(model.family.fixed)}
    variances = [f.name for f, term in zip(factors, model.terms, strict=True) if not term.held]
    shapes = _shape_parameters(model, factors)
    parameters = family | {name: parameter for name, (_, _, parameter) in shapes.items()}
    if isinstance(start, RegressionResult):
        values, covariances = _of_fit(start, coefficients.names, factors, parameters)
    else:
        values, covariances = _by_name(start, coefficients.names, variances, parameters, model)

    named = coefficients.named(np.asarray(prepared.start))
    for i, name in enumerate(coefficients.names):
        named[i] = values.get(name, named[i])
    if "Intercept" in coefficients.names and "Intercept" not in values:  # keep the overall level
        level = np.ones(len(prepared.rows.y)) / len(prepared.rows.y)
        moved = prepared.design.dot(coefficients.solved(named) - prepared.start)
        named[coefficients.names.index("Intercept")] -= level @ moved
    beta: Any = coefficients.solved(named)
    raw = [[p.unconstrain(np.asarray(p.start)) for p in t.shape_parameters] for t in model.terms]
    for name, (k, j, parameter) in shapes.items():
        if name in values:
            raw[k][j] = parameter.unconstrain(np.asarray(values[name]))
    given = GivenStart(
        beta if any(name in values for name in coefficients.names) else None,
        {name: np.asarray(values[name]) for name in family if name in values},
        tuple(_covariance(factor, covariances.get(factor.name)) for factor in factors),
        tuple(np.array(each, float) for each in raw),
    )
    return prepared._replace(start=beta, given=given)


def _shape_parameters(
    model: Model, factors: Sequence[RandomTerm]
) -> dict[str, tuple[int, int, Parameter]]:
    """The laws' and correlations' parameters, as "term: name", and by name alone if it is clear."""
    found = {
        f"{factor.name}: {parameter.name}": (k, j, parameter)
        for k, (factor, term) in enumerate(zip(factors, model.terms, strict=True))
        for j, parameter in enumerate(term.shape_parameters)
    }
    names = [parameter.name for *_, parameter in found.values()] + list(model.family.extra)
    return found | {each[2].name: each for each in found.values() if names.count(each[2].name) == 1}


def _of_fit(
    fit: Any, names: list[str], factors: Sequence[RandomTerm], parameters: dict[str, Parameter]
) -> tuple[dict[str, float], dict[str, Any]]:
    """What an earlier fit shares with this model, unless it lay at a limit there."""
    values = dict.fromkeys(names, 0.0) | {k: v for k, v in fit.params.items() if k in names}
    for name, value in (fit.description.estimates.extra | fit.extra).items():
        is_inside = name in parameters and parameters[name].low < value < parameters[name].high
        if is_inside and not np.isnan(fit.description.estimates.extra_bse.get(name, 0)):
            values[name] = value
    earlier, covariances = fit.description.cov_re, {}
    for factor in factors:
        if (cov := earlier.get(factor.name)) is not None and factor.is_structured:
            covariances[factor.name] = cov.iat[0, 0] if cov.size == 1 else None
        elif cov is not None and list(cov.index) == list(factor.effects):
            covariances[factor.name] = cov.to_numpy()
    return values, {k: v for k, v in covariances.items() if v is not None and _is_definite(v)}


def _by_name(
    start: Any, names: list[str], variances: list[str], parameters: dict, model: Model
) -> tuple[dict[str, float], dict[str, Any]]:
    if not hasattr(start, "items"):
        raise JaxcredError(
            'start must be a dict by name, such as {"Intercept": 0.5}, or an earlier fit of glm, '
            "glmm or hglm."
        )
    covariances = {name: value for name, value in start.items() if name in variances}
    rest: Mapping = {name: value for name, value in start.items() if name not in covariances}
    try:
        values = {name: float(value) for name, value in entries(rest).items()}
    except (TypeError, ValueError):
        raise JaxcredError("Each value in start must be a number, or a vector of them.") from None
    if "scale" in values and "scale" not in (*names, *parameters) and model.family.dispersion:
        values[model.family.dispersion] = values.pop("scale")
    known = [*variances, *parameters, *names]
    for name in (*values, *covariances):
        if known.count(name) > 1:
            raise JaxcredError(
                f"In start, {quoted(name)} could mean two things: rename the column."
            )
    for name, value in values.items():
        if name not in known:
            raise JaxcredError(
                f"start names {quoted(name)}, which this fit does not estimate: choose from "
                f"{listing(known, limit=20)}."
            )
        low, high = parameters[name][2:4] if name in parameters else (-np.inf, np.inf)
        if not low < value < high:
            raise JaxcredError(
                f"start gives {quoted(name)} the value {value:g}, but it must lie strictly between "
                f"{low:g} and {high:g}."
            )
    return values, covariances


def _covariance(factor: RandomTerm, given: Any) -> np.ndarray | None:
    if given is None:
        return None
    covariance = factor.checked_variance(given)
    if not _is_definite(covariance):
        raise JaxcredError(
            f"The start variance of {quoted(factor.name)} must be positive, since a search cannot "
            "leave 0: to hold it there, use variance=."
        )
    return covariance


def _is_definite(covariance: Any) -> bool:
    values = np.linalg.eigvalsh(np.atleast_2d(covariance))
    return bool(values[0] > 1e-12 * values[-1] > 0)
