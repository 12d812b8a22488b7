"""Each row's relativity in each table, and between and beyond the numbers that a table lists."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import column, numbers, refuse_rows
from jaxcred.tables.errors import listing, quoted
from jaxcred.tariffs.fixed_terms import Curve
from jaxcred.tariffs.keys import Key, inputs
from jaxcred.tariffs.surfaces import Surface
from jaxcred.tariffs.table import Table

CONTINUED = ("curve", "map")


class LookUp:
    """Prices one table of policies. It locates each key once, and only if a table needs it."""

    def __init__(
        self, keys: list[Key], functions: Sequence[Curve | Surface], frame: pd.DataFrame
    ) -> None:
        self._keys, self._functions, self._frame = keys, functions, frame
        self._located: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _locate(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        if k not in self._located:
            self._located[k] = self._keys[k].locate(self._frame)
        return self._located[k]

    def cells(self, table: Table) -> tuple[np.ndarray, ...]:
        """Each row's place on each axis. That of a value which is not listed is −1."""
        return tuple(places.take(codes) for codes, places in map(self._locate, table.keys))

    def relativities(self, table: Table) -> np.ndarray:
        if len(table.keys) == 1:
            codes, places = self._locate(table.keys[0])
            values = table.relativities[places].take(codes)
        else:
            values = table.relativities[self.cells(table)]
        continued = (self._locate(k) for k in table.keys if self._keys[k].unlisted in CONTINUED)
        if unlisted := [(places < 0)[codes] for codes, places in continued if (places < 0).any()]:
            rows = np.flatnonzero(np.any(unlisted, axis=0))
            frame, cells = self._frame.iloc[rows], [axis[rows] for axis in self.cells(table)]
            logs = self._fitted(table, frame, cells) + self._edits(table, frame, cells)
            values[rows] = np.exp(logs)
        return values

    def _fitted(self, table: Table, frame: pd.DataFrame, cells: list[np.ndarray]) -> np.ndarray:
        """T(x) = T(base) + Σ ± f(x with some keys at their bases), by inclusion and exclusion."""
        functions = [f for f in self._functions if all(self._enters(k, f) for k in table.keys)]
        if not functions:
            name = ":".join(self._keys[k].name for k in table.keys)
            rows = listing(frame.index[:5].tolist(), len(frame))
            raise refusal("predict", "written_map", name=quoted(name), rows=rows)
        logs = np.full(len(frame), table.logs[tuple(self._keys[k].base for k in table.keys)])
        axes = dict(zip(table.keys, cells, strict=True))
        for function in functions:
            for count in range(len(axes) + 1):
                for moved in itertools.combinations(axes, count):
                    rows = frame if moved else frame.iloc[:1]
                    value = self._at(function, rows, {k: axes[k] for k in moved})
                    with np.errstate(invalid="ignore"):
                        logs += (-1) ** (len(axes) - count) * value
            problem = f"{listing(e.text for e in function.expressions)} is missing or infinite"
            refuse_rows(~np.isfinite(logs), frame.index, problem, "correct or remove them")
        return logs

    def _enters(self, k: int, function: Curve | Surface) -> bool:
        key = self._keys[k]
        if isinstance(function, Surface) and function.key is not None:
            return function.key == k
        if isinstance(function, Curve) and k in function.keys:
            return True
        return key.is_column and any(key.columns[0] in e.columns for e in function.expressions)

    def _at(
        self, function: Curve | Surface, frame: pd.DataFrame, moved: dict[int, np.ndarray]
    ) -> np.ndarray:
        """With the `moved` keys at the rows' own values, and all others at their bases."""
        columns = dict.fromkeys(c for e in function.expressions for c in e.columns)
        values = inputs(frame, list(columns))
        for k, key in enumerate(self._keys):
            if k not in moved and key.band is key.bounds is None and self._enters(k, function):
                base = key.labels[np.full(len(frame), key.base)]
                for j, name in enumerate(key.columns):
                    values[name] = base.get_level_values(j)
        places = [moved.get(k, np.full(len(frame), key.base)) for k, key in enumerate(self._keys)]
        return function.at(places, values)

    def _edits(self, table: Table, frame: pd.DataFrame, cells: list[np.ndarray]) -> np.ndarray:
        """The log of what edits did to the neighbouring listed values, interpolated linearly."""
        total = np.zeros(len(frame))
        if table.edited is None:
            return total
        shifts = np.nan_to_num(np.log(table.edited) - table.logs)
        axes = zip(table.keys, cells, strict=True)
        sides = [list(_neighbours(self._keys[k], frame, places)) for k, places in axes]
        for corner in itertools.product(*sides):
            places, shares = zip(*corner, strict=True)
            total += shifts[places] * np.prod(shares, axis=0)
        return total


def _neighbours(
    key: Key, frame: pd.DataFrame, places: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The listed values on each side of each row, with their shares in it."""
    if not key.is_scale:
        yield places, (places >= 0).astype(float)
        return
    values, last = numbers(column(frame, key.columns[0]), key.name), len(key.labels) - 1
    position = np.interp(values, key.labels.to_numpy(float), np.arange(last + 1))
    left = position.astype(int)
    yield left, 1 - (position - left)
    yield np.minimum(left + 1, last), position - left
