"""The rows behind a table of premiums, as the engine's arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.engine import NewRows, Targets
from jaxcred.fitted.description import Description
from jaxcred.fitted.problem import with_new_rows
from jaxcred.tables.columns import group_levels


class Rated(NamedTuple):
    table: pd.DataFrame  # the result's own premiums
    targets: Targets
    known: np.ndarray  # the table's rows that are targets


def rated_by(fit: Description, group: str | None) -> Rated:
    """The rows behind `result.premiums(group)`, each with its share of its level's premium."""
    table, factors = fit.premiums(group), fit.factors
    sample, known = fit.data.predictable_sample()
    measures, new_rows, level = sample.measures, NewRows(()), np.zeros(len(sample.frame), int)
    if factors:
        codes = [factor.levels.codes[known] for factor in factors]
        new_rows = with_new_rows(
            fit.fitted, factors, sample, codes, sample is fit.data.sample, roomy=True
        )[1]
        level = factors[fit.position(group)].rated_levels(fit.data, sample, known).codes
    elif table.index.names != ["cell"] or "cell" in fit.data.fixed.columns:
        level = group_levels(sample.frame, tuple(table.index.names)).codes

    size = np.where(measures.empty, 0, measures.weights * measures.exposure)
    size = np.where(table["weight"].to_numpy()[level] > 0, size, 1)
    share = size / np.bincount(level, size)[level]
    return Rated(
        table, fit.targets(sample)._replace(new_rows=new_rows, level=level, share=share), known
    )
