"""What a tariff looks a row up by: a column's value, or the band that it falls in."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.tables.columns import Levels, column, complete_levels, cross, match, refuse_rows
from jaxcred.tables.errors import listing, quoted

_INTERVAL = re.compile(r"[(\[](-?inf|[-+\d.e]+), (inf|[-+\d.e]+)[)\]]")


class _InOrder(dict):
    """Hands saved states to transforms as they ask, since their names for them may change."""

    def __init__(self, states: list[dict]) -> None:
        self.waiting = list(states)

    def __setitem__(self, name: str, fresh: dict) -> None:
        super().__setitem__(name, self.waiting.pop(0) if self.waiting else fresh)


class Learned(Expression):
    """An expression that can be saved with what it learned, such as knots, and without the rows."""

    def __init__(self, text: str, is_name: bool, states: list[dict]) -> None:
        super().__init__(text, is_name)
        self._state = self._states = _InOrder(states)

    @classmethod
    def like(cls, fitted: Expression, rows: pd.DataFrame) -> "Learned":
        """`rows` are those that `fitted` learned from."""
        made = cls(fitted.columns[0] if fitted.is_column else fitted.text, fitted.is_column, [])
        made.evaluate(rows)
        return made

    def basis(self, frame: pd.DataFrame) -> np.ndarray:
        """A numeric expression's columns."""
        return as_matrix(self.evaluate(frame))

    def state(self) -> list[Any]:
        return [self.text, self.is_column, [*self._states.values(), *self._states.waiting]]


class Key(NamedTuple):
    """One dimension of a table. These names are part of the saved format.

    `unlisted` says what a value gets that is not among the labels: it is "refused", or is on a
    "curve", or is a "new" level of a grouping factor.
    """

    name: str
    columns: list[str]
    labels: pd.Index
    unlisted: str
    band: Learned | None = None  # makes the labels from the columns
    base: int = 0

    def locate(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the labels, or −1, as `places[codes]`."""
        parts = [complete_levels(frame, name) for name in self.columns]
        codes, distinct = parts[0].codes, [part.labels for part in parts]
        if len(parts) > 1:
            codes, example = cross((p.codes for p in parts), (len(p.labels) for p in parts))
            distinct = [part.labels[part.codes[example]] for part in parts]
        if self.band is not None:
            value = self.band.evaluate(pd.DataFrame(dict(zip(self.columns, distinct, strict=True))))
            bands, names = pd.factorize(pd.Series(getattr(value, "__wrapped__", value)))
            places = np.append(match(self.labels, pd.Index(names.tolist())), -1)[bands]
        else:
            places = _match_rows(self.labels, distinct)
        if self.unlisted == "refused" and (places < 0).any():
            kind = "level" if self.band is None else "value outside its bands"
            lacking = listing(distinct[0][places < 0].tolist())
            problem = f"{quoted(self.name)} has a {kind} that the tariff lacks, {lacking},"
            refuse_rows((places < 0)[codes], frame.index, problem, "map it to a known one")
        return codes, places

    def edges(self) -> np.ndarray | None:
        """Each band's two ends, if the labels are intervals."""
        found = [_INTERVAL.fullmatch(str(label)) for label in self.labels]
        ends = [[float(end) for end in one.groups()] for one in found if one]
        return np.array(ends) if self.band is not None and len(ends) == len(found) else None

    def state(self) -> dict[str, Any]:
        return self._replace(band=self.band and self.band.state())._asdict()  # type: ignore[arg-type]

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Key":
        return cls(**state | {"band": state["band"] and Learned(*state["band"])})


def _match_rows(known: pd.Index, columns: list[pd.Index]) -> np.ndarray:
    if not isinstance(known, pd.MultiIndex):
        return match(known, columns[0])
    parts = []
    for ours, values in zip(known.levels, columns, strict=True):
        codes, labels = values.factorize()
        parts.append(match(ours, labels)[codes])
    return pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(parts))


def as_matrix(value: Any) -> np.ndarray:
    """What a numeric expression gives, with a column for each of its basis functions."""
    value = getattr(value, "__wrapped__", value)
    parts = list(value.values()) if isinstance(value, dict) else [value]
    return np.column_stack([np.asarray(part, float) for part in parts])


def inputs(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A user's columns under the formula's names."""
    return pd.DataFrame({name: column(frame, name).array for name in names}, frame.index)


def is_relabelling(own: Levels, made: Levels) -> bool:
    """Whether an expression, such as `C(area)`, leaves every row's level as it is."""
    return bool((match(own.labels, made.labels)[made.codes] == own.codes).all())
