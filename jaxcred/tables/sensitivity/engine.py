"""A GLM's or a mixed model's result, back as the engine's arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcred.likelihoods import laws
from jaxcred.models.extras import pack_extra
from jaxcred.models.mixed.model import Model, Modes, Parameters, Problem, has_lone_dispersion
from jaxcred.models.mixed.uncertainty import Probes
from jaxcred.models.rerating import Targets
from jaxcred.tables.errors import JaxcredError
from jaxcred.tables.padding import pad
from jaxcred.tables.regression.mixed_checks import solver_point
from jaxcred.tables.regression.mixed_problem import Fitted, with_probes
from jaxcred.tables.regression.mixed_result import MixedResult
from jaxcred.tables.regression.premiums import group_levels
from jaxcred.tables.regression.result import RegressionResult
from jaxcred.tables.regression.structure import Factor


class Rated(NamedTuple):
    table: pd.DataFrame  # the result's own premiums
    targets: Targets
    known: np.ndarray  # the table's rows that are targets


def factors_of(result: RegressionResult) -> list[Factor]:
    return result._factors if isinstance(result, MixedResult) else []


def fitted_of(result: RegressionResult) -> Fitted:
    """A GLM becomes a model without terms, at Pearson's scale if that is what it reports."""
    if not result.converged:
        raise JaxcredError(
            "The fit did not converge, so it has no estimates to examine: simplify the model, or "
            "try another link or family."
        )
    if isinstance(result, MixedResult):
        model = result._fitted.model
        if model.method == "exact" and model.terms[0].law == laws.NORMAL:
            model = model._replace(method="laplace")  # exact too, at a variance of zero
        return result._fitted._replace(model=model)
    model, extra, beta = (
        Model(result.family, (), "laplace"),
        result._extra,
        jnp.asarray(result._beta),
    )
    if has_lone_dispersion(model, ()):
        extra[result.family.dispersion or ""] = jnp.asarray(result.scale)
    at = Parameters(beta, (), extra)
    return Fitted(model, at, Modes(at.beta, ()), Problem(*result._arrays, (), None, {}))


def solver_vector(result: RegressionResult) -> tuple[np.ndarray, Modes]:
    fitted = fitted_of(result)
    if isinstance(result, MixedResult):
        return solver_point(fitted, result._effects.triangles)
    beta, _, extra = fitted.at
    return np.concatenate([beta, pack_extra(result.family, extra, (), beta)]), fitted.modes


def rated_by(result: RegressionResult, group: str | None) -> Rated:
    """The rows behind `result.premiums(group)`, each with its share of its level's premium."""
    table, factors = result.premiums(group), factors_of(result)  # type: ignore[attr-defined]
    sample, known = result._data.own_sample()
    design, measures = result._design(sample), sample.measures
    probes, level = Probes((), None), np.zeros(len(sample.frame), int)
    if isinstance(result, MixedResult):
        codes = [factor.levels.codes[known] for factor in factors]
        slopes = [factor.slopes(sample) for factor in factors]
        probes = with_probes(result._fitted, factors, codes, slopes)[1]
        level = codes[result._position(group)]
    elif result._data.fixed.columns:
        level = group_levels(sample.frame, tuple(table.index.names)).codes

    size = np.where(measures.empty, 0, measures.weights * measures.exposure)
    size = np.where(table["weight"].to_numpy()[level] > 0, size, 1)
    share = size / np.bincount(level, size)[level]
    count = len(probes.groupings[0].group) if factors else len(design.dense)  # type: ignore[arg-type]
    if count != len(design.dense):
        design = result._coefficients.design(sample.fixed, count)
    offset, level, share = (pad(np.array(c), count) for c in (measures.offset, level, share))
    return Rated(table, Targets(design, offset, probes, level, share), known)  # type: ignore[arg-type]
