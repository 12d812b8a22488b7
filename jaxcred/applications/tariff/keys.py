"""What a tariff looks a row up by: a column's value, or the band that it falls in."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.tables.codes import Levels, cross, distinct
from jaxcred.tables.columns import column, complete_levels, match_groups, numbers, refuse_rows
from jaxcred.tables.errors import listing, quoted
from jaxcred.tables.labels import match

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

    @property
    def is_scale(self) -> bool:
        """Whether its labels are some of the values of a number."""
        return self.unlisted == "curve" and self.labels.dtype.kind in "iuf"

    def locate(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the labels, or −1, as `places[codes]`."""
        parts = [complete_levels(frame, name, distinct) for name in self.columns]
        codes, cells = parts[0].codes, [part.labels for part in parts]
        if len(parts) > 1:
            codes, example = cross((p.codes for p in parts), (len(p.labels) for p in parts))
            cells = [part.labels[part.codes[example]] for part in parts]
        if self.band is not None:
            value = self.band.evaluate(pd.DataFrame(dict(zip(self.columns, cells, strict=True))))
            bands, names = pd.factorize(pd.Series(getattr(value, "__wrapped__", value)))
            places = np.append(match(self.labels, pd.Index(names.tolist())), -1)[bands]
        elif self.is_scale:
            places = self.labels.astype(float).get_indexer(numbers(cells[0].to_series(), self.name))
        elif self.unlisted == "map":
            own = [numbers(c.to_series(), n) for c, n in zip(cells, self.columns, strict=True)]
            places = self.labels.get_indexer(pd.MultiIndex.from_arrays(own))
        elif self.unlisted == "new":
            places = self._find_groups(cells)
        else:
            places = match(self.labels, cells[0])
        if self.unlisted == "refused" and (places < 0).any():
            kind = "level" if self.band is None else "value outside its bands"
            lacking = listing(cells[0][places < 0].tolist())
            problem = f"{quoted(self.name)} has a {kind} that the tariff lacks, {lacking},"
            refuse_rows((places < 0)[codes], frame.index, problem, "map it to a known one")
        return codes, places

    def _find_groups(self, cells: list[pd.Index]) -> np.ndarray:
        known = self.labels
        if not isinstance(known, pd.MultiIndex):
            return match_groups(known, cells[0], self.name)
        parts = []
        for ours, values, name in zip(known.levels, cells, self.columns, strict=True):
            codes, labels = values.factorize()
            parts.append(match_groups(ours, labels, name)[codes])
        return pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(parts))

    def edges(self) -> np.ndarray | None:
        """Each band's two ends, if the labels are intervals."""
        found = [_INTERVAL.fullmatch(str(label)) for label in self.labels]
        ends = [[float(end) for end in one.groups()] for one in found if one]
        return np.array(ends) if self.band is not None and len(ends) == len(found) else None

    def state(self) -> dict[str, Any]:
        return self._asdict() | {"band": self.band and self.band.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Key":
        return cls(**state)._replace(band=state["band"] and Learned(*state["band"]))


def as_matrix(value: Any) -> np.ndarray:
    """What a numeric expression gives, with a column for each of its basis functions."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, pd.Series):
        return numbers(value, value.name)[:, None]
    parts = list(value.values()) if isinstance(value, dict) else [value]
    return np.column_stack([np.asarray(part, float) for part in parts])


def inputs(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A user's columns under the formula's names."""
    return pd.DataFrame({name: column(frame, name).array for name in names}, frame.index)


def is_relabelling(own: Levels, made: Levels) -> bool:
    """Whether an expression, such as `C(area)`, leaves every row's level as it is."""
    return bool((match(own.labels, made.labels)[made.codes] == own.codes).all())
