"""A table of premiums from each row's predictions."""

import numpy as np
import pandas as pd

from jaxcred.tables.columns import Levels, cross, levels
from jaxcred.tables.response import Measures


def group_levels(frame: pd.DataFrame, columns: tuple[str, ...]) -> Levels:
    """The combinations of these columns that occur. Several columns give a MultiIndex."""
    parts = [levels(frame[name]) for name in columns]
    if len(parts) == 1:
        return Levels(parts[0].codes, parts[0].labels.rename(columns[0]))
    codes, example = cross((part.codes for part in parts), (len(part.labels) for part in parts))
    labels = pd.MultiIndex(
        [part.labels for part in parts], [part.codes[example] for part in parts], names=columns
    )
    return Levels(codes, labels)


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
