"""A table of premiums from each row's predictions."""

import numpy as np
import pandas as pd

from jaxcred.model_frame.response import Measures
from jaxcred.tables.columns import Levels


def premium_table(
    groups: Levels, measures: Measures, prior: np.ndarray, premium: np.ndarray, z: np.ndarray
) -> pd.DataFrame:
    """Averages the rows' `prior` and `premium`, which are for one unit of exposure.

    A level without weight has observed nothing, and gets the plain average of its rows.
    """
    codes, labels = groups

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(codes, values, len(labels))

    size = np.where(measures.empty, 0, measures.weights * measures.exposure)
    weight = total(size)
    share = np.where(weight[codes] > 0, size, 1)
    with np.errstate(invalid="ignore"):
        observed = total(np.where(measures.empty, 0, measures.weights * measures.y)) / weight
    columns = {
        "weight": weight,
        "observed": observed,
        "prior": total(share * prior) / total(share),
        "premium": total(share * premium) / total(share),
        "z": z,
    }
    return pd.DataFrame(columns, index=labels)


def with_interval(table: pd.DataFrame, ends: np.ndarray) -> pd.DataFrame:
    """The premium takes the variances as known, so rarely an interval must stretch to hold it."""
    premium = table["premium"].to_numpy()
    return table.assign(lower=np.minimum(ends[0], premium), upper=np.maximum(ends[1], premium))
