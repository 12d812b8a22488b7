"""A fitted hierarchy's premiums after further rows, at the same collective and variances."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.credibility.linear.long_table import nest, ratio_column
from jaxcred.formulas.arithmetic import row_values
from jaxcred.models.linear.experience import share, summarise
from jaxcred.models.linear.hierarchy import solve_hierarchy
from jaxcred.tables.columns import column, levels, numbers
from jaxcred.tables.stacking import stack_tables

RATIO, WEIGHTS = "(ratio)", "(weights)"


def counted_rows(source: dict[str, Any], names: Sequence) -> pd.DataFrame:
    """The rows of a call's table that have a group, with its ratio and weight as columns."""
    frame, weights = source["data"], source.get("weights")
    y = numbers(ratio_column(frame, source["ratio"]), "ratio")
    weight = numbers(row_values(frame, 1.0 if weights is None else weights, "weights"), "weights")
    weight = np.where(np.isnan(weight) & np.isnan(y), 0, weight)
    rows = frame.loc[:, ~frame.columns.duplicated()].copy(deep=False)
    rows[RATIO], rows[WEIGHTS] = np.where(weight == 0, 0, y), weight
    for name in names:
        rows[name] = column(frame, name).array
    return rows[np.isfinite(rows[RATIO] * weight) & rows[list(names)].notna().all(axis=1)]


def renewed_tables(
    tables: list[pd.DataFrame],
    rows: pd.DataFrame,
    collective: float,
    between: Sequence[float],
    within: float,
) -> list[pd.DataFrame]:
    """Each level's table. A group's weight and mean stand for all its earlier rows."""
    fitted, names = tables[-1], list(tables[-1].index.names)
    earlier = fitted.index.to_frame(index=False)
    earlier[RATIO], earlier[WEIGHTS] = fitted["observed"].fillna(0).array, fitted["weight"].array
    every = stack_tables(earlier, rows, names)
    codes, labels, parents = nest([levels(every[name]) for name in names], names)
    sizes = tuple(map(len, labels))
    experience = summarise(every[RATIO].to_numpy(), codes, sizes[-1], every[WEIGHTS].to_numpy())
    experience = experience._replace(within=np.float64(within))
    fit = solve_hierarchy(experience, tuple(parents), sizes, "ohlsson", between, collective)

    # The collective's error reaches a premium through each level's 1 − z.
    least = tables[0].iloc[tables[0]["z"].argmin()]
    error = share(np.asarray(least["mse"] - (1 - least["z"]) * between[0]), (1 - least["z"]) ** 2)
    renewed = []
    for level, index, parent in zip(fit.levels, labels, [None, *parents], strict=True):
        error = (1 - level.z) ** 2 * (error if parent is None else error[parent])
        observed = np.where(level.weight > 0, level.observed, np.nan)
        table = level._replace(observed=observed, mse=level.mse + error)
        renewed.append(pd.DataFrame(table._asdict(), index))
    return renewed
