"""The values that a curve's table lists: more of them, or straight lines between them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.columns import folded
from jaxcred.tariffs.fixed_terms import Curve
from jaxcred.tariffs.keys import Learned
from jaxcred.tariffs.table import Table
from jaxcred.tariffs.tariff import Tariff


def is_lone_curve(tariff: Tariff, k: int) -> bool:
    """Whether the key at `k` lists values of a curve, in a table that no other key shares."""
    keyed = [table.keys for table in tariff.tables.values() if k in table.keys]
    return tariff.keys[k].is_scale and keyed == [(k,)]


def with_values(tariff: Tariff, k: int, values: pd.Index) -> Tariff:
    """The tariff with more values of a curve listed, at no weight or interval. No premium moves."""
    key = tariff.keys[k]
    if values.isin(key.labels).all():
        return tariff
    table, labels = tariff.tables[key.name], key.labels.union(values.unique())
    old, rows = key.labels.get_indexer(labels), pd.DataFrame({key.columns[0]: labels})

    def at_labels(table: Table) -> np.ndarray:
        return next(tariff.changed([], tables=[table]).look_up(rows))[1]

    def spread(listed: np.ndarray, filler: Any) -> np.ndarray:
        return np.where(old < 0, filler, listed[old])

    longer = Table(
        table.keys,
        np.log(at_labels(table._replace(edited=None))),
        spread(table.variances, np.nan),
        spread(table.weights, 0.0),
        None if table.edited is None else spread(table.edited, at_labels(table)),
        None,
        table.experience and {name: spread(x, 0.0) for name, x in table.experience.items()},
        None if table.current is None else spread(table.current, np.nan),
    )
    key = key._replace(labels=labels, base=int(np.argmax(old == key.base)))
    return tariff.changed(
        [],
        keys=[*tariff.keys[:k], key, *tariff.keys[k + 1 :]],
        tables=list((tariff.tables | {key.name: longer}).values()),
    )


def interpolated(tariff: Tariff, k: int) -> Tariff:
    """With straight lines on the log scale between the listed values, and level beyond them.

    A direction that holds at those values then holds everywhere.
    """
    key = tariff.keys[k]
    table, (column,) = tariff.tables[key.name], key.columns
    unknown = np.full(table.logs.shape, np.nan)
    flat = table._replace(logs=np.zeros(len(unknown)), variances=unknown, edited=table.relativities)

    def is_other(function: Any) -> bool:
        names = {folded(name) for each in function.expressions for name in each.columns}
        return names != {folded(column)}

    level = Curve([], [Learned(column, True, False, [])], np.zeros(1))
    return tariff.changed(
        [],
        tables=list((tariff.tables | {key.name: flat}).values()),
        curves=[*filter(is_other, tariff.curves), level],
        surfaces=list(filter(is_other, tariff.surfaces)),
    )
