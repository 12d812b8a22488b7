"""What a tariff looks a row up by: a column's value, or the band that it falls in."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import column_or_bands, source_columns
from jaxcred.formulas.expression import Expression
from jaxcred.tables.codes import Levels, cross, distinct
from jaxcred.tables.columns import complete_levels, is_numeric, match_groups, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.labels import match
from jaxcred.tariffs.bands import Band, find_bands
from jaxcred.tariffs.levels.matching import NEW as NEW
from jaxcred.tariffs.levels.matching import (
    REFUSED,
    check_levels,
    find_in_bands,
    is_other,
    match_loosely,
)

DEPARTURE = " (departure)"  # ends the name of a table that its column's own could not take in
_SPLINE = "B-spline"
_INTERVAL = re.compile(r"[(\[](-?inf|[-+\d.e]+), (inf|[-+\d.e]+)[)\]]")


class _InOrder(dict):
    """Hands saved states to transforms as they ask, since their names for them may change."""

    def __init__(self, states: list[dict]) -> None:
        self.waiting = list(states)

    def __setitem__(self, name: str, fresh: dict) -> None:
        super().__setitem__(name, self.waiting.pop(0) if self.waiting else fresh)


class Learned(Expression):
    """An expression that can be saved with what it learned, such as knots, and without the rows."""

    def __init__(self, text: str, is_name: bool, legacy: bool, states: list[dict]) -> None:
        super().__init__(text, is_name, legacy)
        self.legacy = legacy
        self._state = self._states = _InOrder([_with_splines(state) for state in states])

    @classmethod
    def like(cls, fitted: Expression, rows: pd.DataFrame, legacy: bool) -> "Learned":
        """`rows` are those that `fitted` learned from."""
        text = fitted.columns[0] if fitted.is_column else fitted.text
        made = cls(text, fitted.is_column, legacy, [])
        made.evaluate(rows)
        return made

    def basis(self, frame: pd.DataFrame) -> np.ndarray:
        """A numeric expression's columns."""
        return as_matrix(self.evaluate(inputs(frame, self.columns)))

    def state(self) -> list[Any]:
        states = [
            {name: {_SPLINE: v.tck} if hasattr(v, "tck") else v for name, v in state.items()}
            for state in (*self._states.values(), *self._states.waiting)
        ]
        return [self.text, self.is_column, self.legacy, states]


def _with_splines(state: dict[str, Any]) -> dict[str, Any]:
    """A file holds a spline as its knots, coefficients and degree."""
    saved = [name for name, value in state.items() if isinstance(value, dict) and _SPLINE in value]
    if not saved:
        return state
    from scipy.interpolate import BSpline  # slow to import

    return state | {name: BSpline(*state[name][_SPLINE]) for name in saved}


class Key(NamedTuple):
    """One dimension of a table. These names are part of the saved format.

    `unlisted` says what a value gets that is not among the labels: it is "refused", or is on a
    "curve" or a "map", or is a "new" level of a grouping factor.
    """

    name: str
    columns: list[str]
    labels: pd.Index
    unlisted: str
    band: Learned | None = None  # makes the labels from the columns
    base: int = 0
    typed: bool = False  # by a person, so letter case and spaces do not matter
    bounds: list[Band] | None = None  # of typed bands. Any words among the labels come after them.
    between: list[tuple[float, float]] | None = None  # typed bands that meet; (other) takes none
    doubtful: list[str] | None = None  # a typed level that no number matches, and its cell
    whole: bool = False  # whether the fitted rows had only whole numbers in these bands

    @property
    def is_column(self) -> bool:
        """Whether its labels are values of one column, as a term of the formula reads them."""
        return self.band is None and self.bounds is None and self.unlisted in ("refused", "curve")

    @property
    def is_scale(self) -> bool:
        """Whether its labels are some of the values of a number."""
        return self.unlisted == "curve" and self.labels.dtype.kind in "iuf"

    def locate(self, frame: pd.DataFrame, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the labels, or −1, as `places[codes]`."""
        if source_columns(self.columns) != self.columns:
            frame = inputs(frame, self.columns)
        parts = [complete_levels(frame, name, distinct) for name in self.columns]
        codes, cells = parts[0].codes, [part.labels for part in parts]
        if len(parts) > 1:
            codes, example = cross((p.codes for p in parts), (len(p.labels) for p in parts))
            cells = [part.labels[part.codes[example]] for part in parts]
        if self.band is not None:
            value = self.band.evaluate(pd.DataFrame(dict(zip(self.columns, cells, strict=True))))
            bands, names = pd.factorize(pd.Series(getattr(value, "__wrapped__", value)))
            places = np.append(match(self.labels, pd.Index(names.tolist())), -1)[bands]
        elif self.typed:
            places = self._find_typed(cells)
        elif self.is_scale:
            places = self.labels.astype(float).get_indexer(numbers(cells[0].to_series(), self.name))
        elif self.unlisted == "map":
            coordinates = [
                numbers(c.to_series(), n) for c, n in zip(cells, self.columns, strict=True)
            ]
            places = self.labels.get_indexer(pd.MultiIndex.from_arrays(coordinates))
        elif self.unlisted == "new":
            places = self._find_groups(cells)
        else:
            places = match(self.labels, cells[0])
        if strict and self.typed and len(cells) == 1:
            check_levels(self, cells[0], places, len(frame))
        refused = places < 0 if self.unlisted == "refused" else places == REFUSED
        if strict and refused.any():
            kind = "level" if self.is_column else "value outside its bands"
            lacking = listing(cells[0][refused].tolist())
            problem = f"{quoted(self.name)} has a {kind} that the tariff lacks, {lacking},"
            remedy = "map it to a known one" + ", or add it to the table" * self.typed
            refuse_rows(refused[codes], frame.index, problem, remedy)
        return codes, np.maximum(places, -1)

    def find(self, level: Any) -> int:
        """The place of one level, or −1. A band may be named by a number in it."""
        if isinstance(self.labels, pd.MultiIndex):
            level = ":".join(map(str, level)) if isinstance(level, tuple) else level
            labels = pd.Index([":".join(map(str, label)) for label in self.labels])
        else:
            labels = self.labels
        (place,) = match_loosely(labels, pd.Index([level], tupleize_cols=False))
        if (
            place < 0
            and self.unlisted == "new"
            and (is_other(level) or level == ":".join([NEW] * len(self.columns)))
        ):
            return len(labels)
        if place < 0 and self.whole:
            (place,) = match_loosely(self.shown_labels(), pd.Index([level], tupleize_cols=False))
        if place < 0 and (bands := self.bands()):
            (place,) = find_bands(bands, np.array([pd.to_numeric(str(level), errors="coerce")]))
        return int(place)

    def shown_labels(self) -> pd.Index:
        """The labels for people to read: bands of whole numbers as "5–6", not "(4.5, 6.5]"."""
        if not (self.whole and (bands := self.bands())):
            return self.labels
        names = [
            (band.whole_name or label) if _INTERVAL.fullmatch(str(label)) else label
            for label, band in zip(self.labels, bands, strict=False)
        ]
        shown = pd.Index([*names, *self.labels[len(bands) :]])
        return self.labels if shown.has_duplicates else shown

    def knowing_whole(self, frames: list[pd.DataFrame]) -> "Key":
        """With `whole` set from these rows."""
        if len(self.columns) > 1 or not self.bands():
            return self
        seen = [frame[name] for frame in frames for name in self.columns if name in frame]
        is_whole = all(is_numeric(values) and not (values % 1).any() for values in seen)
        return self._replace(whole=is_whole) if seen else self

    def _find_typed(self, cells: list[pd.Index]) -> np.ndarray:
        if isinstance(self.labels, pd.MultiIndex):
            return self._find_groups(cells)
        if self.bounds is None:
            return match_loosely(self.labels, cells[0])
        return find_in_bands(self.labels, self.bounds, self.between or (), cells[0])

    def _find_groups(self, cells: list[pd.Index]) -> np.ndarray:
        known = self.labels
        if not isinstance(known, pd.MultiIndex):
            return match_groups(known, cells[0], self.name)
        parts = []
        for ours, values, name in zip(known.levels, cells, self.columns, strict=True):
            codes, labels = values.factorize()
            places = match_loosely(ours, labels) if self.typed else match_groups(ours, labels, name)
            parts.append(places[codes])
        return pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(parts))

    def edges(self) -> np.ndarray | None:
        """Each band's two ends, if the labels are intervals."""
        found = [_INTERVAL.fullmatch(str(label)) for label in self.labels]
        ends = [[float(end) for end in one.groups()] for one in found if one]
        return np.array(ends) if self.band is not None and len(ends) == len(found) else None

    def bands(self) -> list[Band] | None:
        """Each label's range, if the labels are ranges of one column's own numbers.

        A label may round its ends, and those of cut(log(x), …) are not in units of x. So this
        asks the expression itself.
        """
        if self.band is None or len(self.columns) > 1:
            return self.bounds
        learned = [state["edges"] for state in self.band.state()[3] if "edges" in state]
        labelled = self.edges()
        if not learned and labelled is None:
            return None
        edges = np.unique(np.asarray(learned[0] if learned else labelled, float))
        lows, highs = edges[:-1], edges[1:]
        probes = np.clip(
            [lows, np.nextafter(lows, highs), np.nextafter(highs, lows), highs], -1e300, 1e300
        )
        try:
            value = self.band.evaluate(pd.DataFrame({self.columns[0]: probes.ravel()}))
        except JaxcredError:
            return None
        codes, names = pd.factorize(pd.Series(getattr(value, "__wrapped__", value)))
        places = np.append(match(self.labels, pd.Index(names.tolist())), -1)[codes]
        at_low, inside, last, at_high = places.reshape(4, -1)
        if (inside != last).any() or sorted(inside[inside >= 0]) != list(range(len(self.labels))):
            return None
        includes = (at_low == inside) & (lows > -np.inf), (at_high == inside) & (highs < np.inf)
        ends = zip(*(part.tolist() for part in (inside, lows, highs, *includes)), strict=True)
        return [Band(*band) for place, *band in sorted(ends) if place >= 0]

    def state(self) -> dict[str, Any]:
        return self._asdict() | {"band": self.band and self.band.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Key":
        key = cls(**state)._replace(band=state["band"] and Learned(*state["band"]))
        return key._replace(bounds=key.bounds and [Band(*band) for band in key.bounds])


def as_matrix(value: Any) -> np.ndarray:
    """What a numeric expression gives, with a column for each of its basis functions."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, pd.Series):
        return numbers(value, value.name)[:, None]
    parts = list(value.values()) if isinstance(value, dict) else [value]
    return np.column_stack([np.asarray(part, float) for part in parts])


def inputs(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A user's columns under the formula's names."""
    return pd.DataFrame({name: column_or_bands(frame, name).array for name in names}, frame.index)


def is_relabelling(column: Levels, made: Levels) -> bool:
    """Whether an expression, such as `C(area)`, leaves every row's level as it is."""
    return bool((match(column.labels, made.labels)[made.codes] == column.codes).all())
