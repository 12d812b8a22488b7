"""The product of two tariffs, with one table for a column wherever one table can hold it.

That is how a complement and the departures from it become the final tables.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.support.refusals import refusal
from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import folded, numbers
from jaxcred.tables.errors import quoted
from jaxcred.tariffs.bands import Band, common_bands
from jaxcred.tariffs.fixed_terms import Curve
from jaxcred.tariffs.keys import DEPARTURE, Key, Learned
from jaxcred.tariffs.table import Table
from jaxcred.tariffs.tabulate.experience import Book
from jaxcred.tariffs.tariff import Tariff


class _Side(NamedTuple):
    """One tariff's table of one column."""

    tariff: Tariff
    k: int

    @property
    def key(self) -> Key:
        return self.tariff.keys[self.k]

    @property
    def table(self) -> Table:
        return self.tariff.tables[self.key.name]

    @property
    def is_crossed(self) -> bool:
        """Whether an interaction's table depends on its levels and its base."""
        return any(self.k in t.keys and len(t.keys) > 1 for t in self.tariff.tables.values())

    @property
    def is_list(self) -> bool:
        return self.key.is_column and self.key.unlisted == "refused"

    def _frame(self, values: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({self.key.columns[0]: values})

    def places(self, values: pd.Index) -> np.ndarray:
        """−1 for a value that is not listed."""
        codes, places = self.key.locate(self._frame(values), strict=False)
        return places[codes]

    def prices(self, values: pd.Index) -> np.ndarray:
        return (self.places(values) >= 0) | (self.key.unlisted != "refused")

    def at(self, values: pd.Index) -> np.ndarray:
        return next(self.tariff.look_up(self._frame(values), [self.key.name]))[1]


class _Merged(NamedTuple):
    key: Key
    values: pd.Index  # one in each of its levels
    steps: list[Curve] | tuple = ()  # the departures, where the key is on a curve


def times(current: Tariff, departures: Tariff, books: list[Book]) -> Tariff:
    """`departures` with the tables of both. A joint table has the intervals of the departures."""
    keys, curves, base_rate = list(current.keys), list(current.curves), current.base_rate
    tables = {table.keys: table for table in current.tables.values()}
    moved: dict[int, int] = {}
    for k, key in enumerate(departures.keys):
        new, columns = _Side(departures, k), list(map(folded, key.columns))
        every = (_Side(current, j) for j in range(len(current.keys)))
        alike = [old for old in every if list(map(folded, old.key.columns)) == columns]
        rows = next(frame for frame, _ in books if all(name in frame for name in key.columns))
        free = [old for old in alike if old.k not in moved.values() and not new.is_crossed]
        options = ((old, _merged(old, new, rows)) for old in free)
        old, merged = next(((old, m) for old, m in options if m), (new, None))
        if merged:
            moved[k], keys[old.k] = old.k, merged.key
            tables[old.k,], scale = _merged_table(old, new, merged)
            base_rate, curves = base_rate * scale, [*curves, *merged.steps]
        else:
            _check_apart(alike, new)
            moved[k] = len(keys)
            keys.append(key._replace(name=key.name + DEPARTURE) if alike else key)
    for table in departures.tables.values():
        table_keys = tuple(moved[k] for k in table.keys)
        tables.setdefault(table_keys, table._replace(keys=table_keys))
    curves += [curve._replace(keys=[moved[k] for k in curve.keys]) for curve in departures.curves]
    surfaces = [s if s.key is None else s._replace(key=moved[s.key]) for s in departures.surfaces]
    return departures.changed(
        [],
        base_rate=base_rate * departures.base_rate,
        keys=_named_apart(keys),
        tables=sorted(tables.values(), key=lambda table: len(table.keys)),
        curves=curves,
        surfaces=[*current.surfaces, *surfaces],
    )


def _named_apart(keys: list[Key]) -> list[Key]:
    seen, named = Counter[str](), []
    for key in keys:
        seen[key.name] += 1
        count = seen[key.name]
        named.append(key if count == 1 else key._replace(name=f"{key.name} ({count})"))
    return named


def _check_apart(alike: list[_Side], new: _Side) -> None:
    """A curve is found by its column's name, so it must not meet another table of that column."""
    for old in alike:
        if old.key.is_column and new.key.is_column and not (old.is_list and new.is_list):
            raise refusal("tariff", "crossed_departure", column=quoted(new.key.columns[0]))


def _merged(old: _Side, new: _Side, rows: pd.DataFrame) -> _Merged | None:
    ours, theirs = old.key, new.key
    if len(ours.columns) > 1 or "map" in (ours.unlisted, theirs.unlisted):
        return None
    if ours.name not in old.tariff.tables or theirs.name not in new.tariff.tables:
        return None
    if ours.is_scale and theirs.is_scale:
        return _Merged(ours, ours.labels)
    if ours.is_scale and (bands := theirs.bands()) and _covers_all(bands):
        return _Merged(ours, ours.labels, _steps(new))
    if ours.bands() and theirs.bands():
        return _in_common_bands(old, new, rows[theirs.columns[0]])
    both_new = ours.unlisted == theirs.unlisted == "new"
    if old.is_list or new.is_list or both_new or (theirs.band and not theirs.bands()):
        return _by_value(old, new, distinct(rows[theirs.columns[0]]).labels, both_new)
    return None


def _covers_all(bands: list[Band]) -> bool:
    return min(band.low for band in bands) == -np.inf and max(band.high for band in bands) == np.inf


def _runs(side: _Side) -> list[Band]:
    """One tariff's bands in order, with neighbours of one relativity joined."""
    runs: list[Band] = []
    last = np.nan
    pairs = zip(side.key.bands() or [], side.table.relativities, strict=False)
    for band, value in sorted(pairs, key=lambda pair: pair[0].first):
        if abs(value / last - 1) < 1e-13 and runs[-1].high == band.low:
            runs[-1] = runs[-1]._replace(high=band.high, includes_high=band.includes_high)
        else:
            runs.append(band)
        last = value
    return runs


def _steps(new: _Side) -> list[Curve]:
    runs, name = _runs(new), new.key.columns[0]
    jumps = np.diff(np.log(new.at(pd.Index([band.example for band in runs]))))
    texts = (f"I(Q({name!r}) >{'=' * band.includes_low} {band.low!r})" for band in runs[1:])
    return [
        Curve([], [Learned(text, False, False, [])], np.array([jump]))
        for text, jump in zip(texts, jumps, strict=True)
    ]


def _example(band: Band) -> float:
    """A whole number wherever the band has one."""
    least = float(np.ceil(band.first))
    return least if band.example % 1 and least <= band.last else band.example


def _without_slivers(pieces: list[Band]) -> list[Band]:
    """A piece without a whole number, such as (32.5, 33), joins its neighbour."""
    joined: list[Band] = []
    for piece in pieces:
        if joined and any(np.ceil(band.first) > band.last for band in (joined[-1], piece)):
            joined[-1] = joined[-1]._replace(high=piece.high, includes_high=piece.includes_high)
        else:
            joined.append(piece)
    return joined


def _in_common_bands(old: _Side, new: _Side, seen: pd.Series) -> _Merged | None:
    ours = old.key.bands() or []
    runs, whole = _runs(new), not np.any(numbers(seen, seen.name) % 1)
    pieces = [common_bands([[band], runs]) for band in sorted(ours, key=lambda band: band.first)]
    bands = [band for piece in pieces for band in (_without_slivers(piece) if whole else piece)]
    if old.key.unlisted != "refused" or not bands or len(ours) < len(old.key.labels):
        return None
    values = pd.Index([_example(band) for band in bands])
    if sorted(places := old.places(values)) == list(range(len(ours))):
        return _Merged(old.key, values[np.argsort(places)])
    if old.is_crossed:
        return None
    base = int(np.argmax(places == old.key.base))
    labels = pd.Index(map(str, bands))
    key = old.key._replace(labels=labels, band=None, base=base, typed=True, bounds=bands)
    return _Merged(key, values)


def _by_value(old: _Side, new: _Side, seen: pd.Index, takes_new: bool) -> _Merged | None:
    """A list of the values that both can price. The rows' own spellings come first."""
    values = seen
    for side in (old, new):
        if side.key.band is None and side.key.bounds is None and not side.key.is_scale:
            covered = side.places(values)
            values = values.append(side.key.labels.delete(covered[covered >= 0]))
    values = values[old.prices(values) & new.prices(values)]
    places = old.places(values)
    is_same_list = old.key.band is None and old.key.bounds is None and not old.key.is_scale
    is_same_list &= (old.key.unlisted == "new") == takes_new
    if is_same_list and sorted(places) == list(range(len(old.key.labels))):
        return _Merged(old.key, values[np.argsort(places)])
    if old.is_crossed:
        return None
    order = np.argsort(np.where(places < 0, len(values), places), kind="stable")
    values = values.sort_values() if values.dtype.kind in "iuf" else values[order]
    base = int(np.argmax(old.places(values) == old.key.base))
    unlisted = "new" if takes_new else "refused"
    key = Key(old.key.name, old.key.columns, values, unlisted, None, base, old.key.typed)
    return _Merged(key, values)


def _merged_table(old: _Side, new: _Side, merged: _Merged) -> tuple[Table, float]:
    """The table, and what the base rate takes over so that the base keeps its relativity.

    A lasso's or a group's departures stay as they are, so a level that did not move shows that.
    """
    key, values, _ = merged
    before, change, places = old.at(values), new.at(values), new.places(values)
    listed = (places >= 0) | (new.key.unlisted == "new")
    if key.unlisted == "new":
        before = np.append(before, old.table.relativities[-1])
        change = np.append(change, new.table.relativities[-1])
        places, listed = np.append(places, -1), np.append(listed, True)
    scale = new.table.relativities[-1] if new.key.unlisted == "new" else change[key.base]
    if new.key.unlisted != "new" and places[key.base] != new.key.base:
        listed[:] = False  # its variances are of differences from another base
    change, departures = change / scale, new.table
    logs, edited = np.log(before * change), None
    if key is old.key and old.table.edited is not None:
        edited = old.table.edited * change
        if key.unlisted == "curve":  # `logs` must stay on the curve, and intervals centre on them
            logs, listed = old.table.logs + np.log(change), listed & np.isnan(edited)
    current = None if old.table.current is None else before
    if departures.current is not None:  # both fits of a tariff have a complement
        theirs = np.where(
            (places >= 0) | (new.key.unlisted == "new"), departures.current[places], np.nan
        )
        current = before * theirs / theirs[-1 if new.key.unlisted == "new" else key.base]
    table = Table(
        (old.k,),
        logs,
        np.where(listed, departures.variances[places], np.nan),
        np.zeros(len(logs)),
        edited,
        departures.quantiles and departures.quantiles.take(places),
        {
            name: z[places]
            for name, z in (departures.experience or {}).items()
            if name.startswith("z")
        },
        current,
    )
    return table, float(scale)
