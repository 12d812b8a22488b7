"""A fit's random terms as tables of posterior means. Each kind of term is handled here."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.factors import Factor
from jaxcred.regression.description import Description
from jaxcred.tables.errors import JaxcredError, listing, quoted

NEW = "(new)"
_UNSEEN = "(a level that no fit has seen)"


class Multipliers(NamedTuple):
    """A grouping factor's log multipliers, relative to a new level's, which comes last."""

    columns: list[str]
    labels: pd.Index
    logs: np.ndarray
    variances: np.ndarray


def check_kinds(fit: Description) -> None:
    for factor in fit.factors:
        if not factor.is_intercept:
            slopes = listing(name for name in factor.effects if name != "Intercept")
            raise JaxcredError(
                f"The random slope {slopes} of {quoted(factor.name)} cannot be tabulated: a "
                "tariff takes random intercepts, as in (1 | g) or (1 | g:band)."
            )


def random_tables(result: Any) -> tuple[float, list[Multipliers]]:
    """The log multiplier of a row whose every level is new, and each factor's table.

    The modes would be too low, so these come from the fit's own predictions. A level is predicted
    with the levels that it is nested in, and with new ones otherwise. So its table also holds its
    effect's covariance with theirs, and only that between crossed effects is left out.
    """
    fit = result.description
    if not fit.factors:
        return 0.0, []
    errors, variances = result.effect_errors("prediction"), result.cov_re
    collective = float(_log_means(fit, np.zeros(1, int), [])[0])
    tables: dict[str, Multipliers] = {}
    done: list[Factor] = []
    for factor in sorted(fit.factors, key=lambda factor: (factor.size, len(factor.columns))):
        codes = factor.levels.codes
        rows = np.empty(factor.size, int)
        rows[codes] = np.arange(len(codes))
        outer = [f for f in done if (f.levels.codes[rows][codes] == f.levels.codes).all()]
        logs = _log_means(fit, rows, [factor, *outer]) - collective
        logs -= sum(tables[f.name].logs[f.levels.codes[rows]] for f in outer)
        spread = np.append(errors[factor.name].iloc[:, 0] ** 2, variances[factor.name].iat[0, 0])
        labels = factor.levels.labels
        tables[factor.name] = Multipliers(list(factor.columns), labels, np.append(logs, 0), spread)
        done.append(factor)
    return collective, list(tables.values())


def _log_means(fit: Description, rows: np.ndarray, known: list[Factor]) -> np.ndarray:
    """log E[exp(effects)] with these rows' levels of the `known` factors, and new ones else."""
    data = fit.data
    sample = data.new_sample(data.sample.frame.iloc[np.zeros(len(rows), int)])
    kept = {name for factor in known for name in factor.columns}
    frame = sample.frame.copy()
    for name in data.group_columns:
        frame[name] = data.frame[name].array[rows] if name in kept else _UNSEEN
    sample = sample._replace(frame=frame)
    return np.log(fit.unit_means(sample, "mean")) - fit.fixed_eta(sample)
