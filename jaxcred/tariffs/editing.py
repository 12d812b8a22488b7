"""Relativities that are set by hand, and the notes that record them."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.notes import Note
from jaxcred.tariffs.keys import Key
from jaxcred.tariffs.table import Table, level_names, table_index

_NOTED = 20  # edits of one factor


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise JaxcredError(f"{name} is {quoted(value)}, but it must be a positive amount.")
    return float(value)


def requested(factor: str, keys: Sequence[Key], table: Table, levels: Any) -> np.ndarray:
    """The relativities that `levels` asks for, and NaN in the other cells."""
    if not hasattr(levels, "items"):
        raise JaxcredError(
            f'Give the edits of {quoted(factor)} by level, as in {{"usage": {{"taxi": 1.4}}}}.'
        )
    values = np.full(table.logs.shape, np.nan)
    for level, relativity in levels.items():
        cell = _cell(factor, keys, level)
        if not np.isnan(values[cell]):
            raise JaxcredError(
                f"The edits name the level {quoted(level)} of {quoted(factor)} twice."
            )
        values[cell] = positive(relativity, f"The relativity of {quoted(level)}")
    return values


def _cell(factor: str, keys: Sequence[Key], level: Any) -> tuple[int, ...]:
    parts = [level]
    if len(keys) > 1:
        parts = list(level) if isinstance(level, tuple) else str(level).split(":")
    cell = tuple(key.find(part) for key, part in zip(keys, parts, strict=False))
    if len(parts) != len(keys) or min(cell) < 0:
        raise JaxcredError(
            f"{quoted(factor)} has no level {quoted(level)} to edit: choose from "
            f"{listing(level_names(table_index(keys)), limit=10)}."
        )
    return cell


def with_edits(
    factor: str, keys: Sequence[Key], table: Table, values: np.ndarray
) -> tuple[Table, list[str]]:
    """The table with the `values` that are not NaN. Those levels lose their intervals."""
    before = table.relativities
    changed = ~np.isnan(values) & (values != before)
    if not changed.any():
        return table, []
    cells = np.flatnonzero(changed)
    names = level_names(table_index(keys)[cells[:_NOTED]])
    edits = [
        f"{quoted(name)} from {before.flat[cell]:.6g} to {values.flat[cell]:.6g}"
        for name, cell in zip(names, cells, strict=False)
    ]
    more = f", and {len(cells) - _NOTED:,} more levels" * (len(cells) > _NOTED)
    edited = np.where(changed, values, np.nan if table.edited is None else table.edited)
    table = table._replace(edited=edited, variances=np.where(changed, np.nan, table.variances))
    return table, [Note("edited", f"Edited {quoted(factor)}: {', '.join(edits)}{more}.")]


def rounded(tables: Mapping[str, Table], decimals: Any) -> list[Table]:
    """A rounded level keeps its interval, which is still that of the estimate."""
    if isinstance(decimals, bool) or not (
        isinstance(decimals, Integral) and 0 <= int(decimals) <= 15
    ):
        raise JaxcredError(f"Round to 0 to 15 decimals, not {quoted(decimals)}.")
    made = []
    for factor, table in tables.items():
        values = _halves_up(table.relativities, int(decimals))
        if (values == 0).any():
            raise JaxcredError(
                f"A relativity of {quoted(factor)}, {table.relativities.min():.3g}, would round to "
                "0: keep more decimals, or edit it first."
            )
        made.append(table._replace(edited=values))
    return made


def _halves_up(values: np.ndarray, decimals: int) -> np.ndarray:
    """As a spreadsheet rounds. NumPy takes 1.125 to the even digit, and 1.005 as just below it."""
    return np.floor(values * 10.0**decimals + (0.5 + 1e-10)) / 10.0**decimals
