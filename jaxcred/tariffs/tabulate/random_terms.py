"""A fit's grouping factors as tables of posterior means."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.engine import linked_values, row_covariances, sides
from jaxcred.fitted.description import Description
from jaxcred.model_frame.books import volumes
from jaxcred.regression.mixed.prediction import posterior_means
from jaxcred.regression.mixed.shared_effects import no_effect
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import listing
from jaxcred.terms.term import RandomTerm


class Multipliers(NamedTuple):
    """A grouping factor's log multipliers, relative to a new level's, which comes last."""

    columns: list[str]
    labels: pd.Index
    logs: np.ndarray
    variances: np.ndarray
    result: Any  # the fit
    group: str  # the factor's name there


def check_expectation(fit: Description) -> None:
    """The expected response must be the same multiple of the mean in every row."""
    family = fit.family
    if family.expectation is None:
        return
    means, names = np.geomspace(1e-3, 1e9, 25), list(fit.linked)

    def multiples(moved: str | None = None) -> np.ndarray:
        etas = [np.asarray(-1.0 if name == moved else 0.5) for name in names]
        parameters = fit.extra | linked_values(family, names, etas)
        return np.asarray(family.expected(means, parameters)) / means

    cause = f"depends on {listing(family.expected_columns)}"
    if not family.expected_columns:
        usual = multiples()
        moving = [name for name in names if not np.allclose(multiples(name), usual, 1e-9, 0)]
        if not moving and np.allclose(usual, usual[0], 1e-9, 0):
            return
        cause = f"moves with the formula of {listing(moving)}"
        cause = cause if moving else "is no fixed multiple of its mean"
    raise refusal("tariff", "uneven_expectation", family=family.name, cause=cause)


def random_tables(result: Any) -> tuple[float, list[Multipliers]]:
    """The log multiplier of a row whose every level is new, and each grouping factor's table.

    The modes would be too low, so these come from the fit's own predictions. A level is predicted
    with the levels that it is nested in, and with new ones otherwise. So its table also holds its
    effect's covariance with theirs, and only that between crossed effects is left out.
    """
    fit = result.description
    collective = float(_log_means(fit, np.zeros(1, int), [])[0])
    groups = [factor for factor in fit.factors if factor.columns and not factor.predictor]
    if not groups:
        return collective, []
    errors, variances = result.effect_errors("prediction"), result.cov_re
    tables: dict[str, Multipliers] = {}
    done: list[RandomTerm] = []
    for factor in sorted(groups, key=lambda factor: (factor.size, len(factor.columns))):
        codes = factor.levels.codes
        rows = np.empty(factor.size, int)
        rows[codes] = np.arange(len(codes))
        outer = [f for f in done if (f.levels.codes[rows][codes] == f.levels.codes).all()]
        logs = _log_means(fit, rows, [f.name for f in (factor, *outer)]) - collective
        logs -= sum(tables[f.name].logs[f.levels.codes[rows]] for f in outer)
        spread = np.append(errors[factor.name].iloc[:, 0] ** 2, variances[factor.name].iat[0, 0])
        labels = factor.levels.labels
        tables[factor.name] = Multipliers(
            list(factor.columns), labels, np.append(logs, 0), spread, result, factor.name
        )
        done.append(factor)
    for name, table in tables.items():
        table.logs[:-1] += _with_surfaces(fit, fit.position(name))
    return collective, list(tables.values())


def _log_means(fit: Any, rows: np.ndarray, known: list[str]) -> np.ndarray:
    """log E[exp(effects)] with these rows' levels of the `known` factors, and new ones else.

    Smooths and maps are left out.
    """
    data, count = fit.data, len(rows)
    sample = data.new_sample(data.sample.frame.iloc[np.zeros(count, int)])
    if not fit.factors:
        return np.log(fit.unit_means(sample, "mean")) - fit.fixed_eta(sample)
    codes = [
        f.levels.codes[rows] if f.name in known else np.full(count, f.size * bool(f.columns))
        for f in fit.factors
    ]
    posterior, new_rows = fit.predictor.probe(sample, codes)
    groupings = tuple(
        each._replace(Z=no_effect(count, factor.shape[1])) if factor.is_structured else each
        for factor, each in zip(fit.factors, new_rows.groupings, strict=True)
    )
    new_rows = new_rows._replace(groupings=groupings, unexplained={})
    return np.log(posterior_means(posterior, new_rows, fit.cases(sample))) - fit.fixed_eta(sample)


def _with_surfaces(fit: Any, k: int) -> np.ndarray | float:
    """Each level's covariance with the smooths and maps, on average over its rows.

    That is exact for a map if each level lies at one place, as a postcode does.
    """
    surfaces = {
        j for j, factor in enumerate(fit.factors) if factor.is_structured and not factor.predictor
    }
    if not surfaces:
        return 0.0
    sample, size = fit.data.sample, fit.factors[k].size
    codes = fit.codes(sample)
    posterior, new_rows = fit.predictor.probe(sample, codes)
    blocks = posterior.covariances(new_rows).items()
    between = {pair: block for pair, block in blocks if k in pair and surfaces & set(pair)}
    twice = row_covariances(sides(posterior.model, new_rows.groupings), between)[0, 0]
    volume = volumes(fit.data, sample.measures)
    total = np.bincount(codes[k], volume, size)
    return np.bincount(codes[k], volume * twice / 2, size) / np.where(total > 0, total, 1)
