"""A tariff: a base rate and tables, which price a policy without the fits or their rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcred.applications.tariff.fixed_terms import Curve
from jaxcred.applications.tariff.keys import Key, Learned, inputs
from jaxcred.applications.tariff.random_terms import NEW
from jaxcred.applications.tariff.surfaces import Surface
from jaxcred.files.unpack import FilePath
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import as_frame, numbers, per_row, refuse_rows
from jaxcred.tables.errors import JaxcredError, choose, listing, plain, quoted, warn

ROUNDING = 1e-9  # a smaller gap to the fits is none
_CONTINUED = ("curve", "map")


class Table(NamedTuple):
    """Arrays with an axis for each key. A new level is the last. The names are saved."""

    keys: tuple[int, ...]
    logs: np.ndarray
    variances: np.ndarray
    weights: np.ndarray


class Part(NamedTuple):
    """What a tariff keeps of one fit. These names are part of the saved format."""

    formula: str
    response: str
    aliased: bool
    family: str
    deviance: dict[str, Any] | None  # a built-in family's own parameters
    roles: dict[str, str]
    sizes: dict[str, str]  # those of the roles that multiply the premium
    offsets: list[Learned]
    rows: int
    weight: float
    actual: float
    expected: float
    summary: str
    scored_as: str = ""  # the family that `deviance` belongs to, if it is another


class Tariff(Stored):
    """A row's premium is `base_rate` times one relativity of each factor, times its exposure.

    `gap` is the largest relative difference from the fits' own premiums, on their rows.
    """

    kind = "tariff"

    def __init__(
        self,
        base_rate: float,
        keys: list[Key],
        tables: list[Table],
        curves: list[Curve],
        parts: dict[str, Part],
        notes: list[str],
        gap: float = 0.0,
        loading: float = 1.0,
        collected: float | None = None,
        surfaces: Sequence[Surface] = (),
    ) -> None:
        self.base_rate, self.keys, self.parts, self.notes = base_rate, keys, parts, notes
        self.gap, self.loading, self.collected = gap, loading, collected
        self.tables = {":".join(keys[k].name for k in table.keys): table for table in tables}
        self._curves, self._surfaces = curves, list(surfaces)

    def table(self, factor: str, alpha: float = 0.05) -> pd.DataFrame:
        """One factor's `relativity`, `lower`, `upper` and `weight`, by level."""
        choose("factor", factor, self.tables)
        table = self.tables[factor]
        margin = normal_quantile(alpha) * np.sqrt(np.maximum(table.variances, 0))
        with np.errstate(over="ignore"):
            columns = {
                "relativity": np.exp(table.logs),
                "lower": np.exp(table.logs - margin),
                "upper": np.exp(table.logs + margin),
                "weight": table.weights,
            }
        axes = [_levels(self.keys[k]) for k in table.keys]
        index = axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)
        return pd.DataFrame({name: values.flatten() for name, values in columns.items()}, index)

    @property
    def relativities(self) -> pd.DataFrame:
        """Every factor's table, with 95% intervals. An interaction's levels are joined by ":"."""
        return self._relativities.copy()

    @cached_property
    def _relativities(self) -> pd.DataFrame:
        frames = []
        for factor in self.tables:
            table = self.table(factor)
            names = [":".join(map(str, n)) if isinstance(n, tuple) else n for n in table.index]
            table.insert(0, "level", pd.Series(names, table.index, dtype=object))
            table.insert(0, "factor", factor)
            frames.append(table)
        names = ["factor", "level", "relativity", "lower", "upper", "weight"]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=names)

    @property
    def label_columns(self) -> list[str]:
        """The columns that are read as labels, and never as numbers."""
        measured = {
            c for key in self.keys if key.band or key.unlisted in _CONTINUED for c in key.columns
        }
        named = (key for key in self.keys if key.unlisted == "new" or key.labels.dtype.kind == "O")
        return [name for key in named for name in key.columns if name not in measured]

    def predict(self, data: Any = None, *, exposure: Any = None, offset: Any = None) -> pd.Series:
        """Each row's premium, exposure and offset included. `exposure=1` gives the yearly rate."""
        if data is None:
            raise refusal("predict_fitted", "tariff")
        frame = as_frame(data)
        premium = self.rates(frame)
        given = {"exposure": exposure, "offset": offset}
        for part in self.parts.values():
            premium *= _size(part, frame, given)
            given = {}
        return pd.Series(premium, frame.index, copy=False)

    def rates(self, frame: pd.DataFrame) -> np.ndarray:
        """The base rate times each row's relativities."""
        found = [key.locate(frame) for key in self.keys]
        unlisted = {
            k: (places < 0)[codes]
            for k, (codes, places) in enumerate(found)
            if self.keys[k].unlisted in _CONTINUED and (places < 0).any()
        }
        for k in unlisted:
            found[k][1][found[k][1] < 0] = self.keys[k].base

        rates = np.full(len(frame), self.base_rate)
        for factor, table in self.tables.items():
            relativities = np.exp(table.logs)
            if len(table.keys) == 1:
                codes, places = found[table.keys[0]]
                rates *= relativities[places].take(codes)
            else:
                cells = tuple(found[k][1].take(found[k][0]) for k in table.keys)
                rates *= relativities[cells]
                self._check_cells(factor, cells, frame.index)
        if unlisted:
            rows = np.flatnonzero(np.any(list(unlisted.values()), axis=0))
            listed = [places[codes[rows]] for codes, places in found]
            rates[rows] *= self._beyond_tables(frame.iloc[rows], listed, list(unlisted))
        return rates

    def _check_cells(self, factor: str, cells: tuple[np.ndarray, ...], index: pd.Index) -> None:
        """An interaction's coefficient is dropped where its cell has no rows."""
        table = self.tables[factor]
        if not any(part.aliased for part in self.parts.values()):
            return
        if all(self.keys[k].unlisted == "refused" for k in table.keys) and len(
            lost := index[table.weights[cells] == 0]
        ):
            warn(
                f"No fitted policy has the {quoted(factor)} of rows "
                f"{listing(lost[:5].tolist(), len(lost))}, so their premiums mean nothing: merge "
                "levels, or drop the interaction."
            )

    def _beyond_tables(
        self, frame: pd.DataFrame, places: list[np.ndarray], unlisted: list[int]
    ) -> np.ndarray:
        """What rows' own values add to the listed ones at `places`."""
        listed: dict[int | None, dict[str, Any]] = {}  # by a map's key, or None for the curves
        for k in unlisted:
            key, values = self.keys[k], self.keys[k].labels[places[k]]
            listed.setdefault(k if key.unlisted == "map" else None, {}).update(
                {name: values.get_level_values(j) for j, name in enumerate(key.columns)}
            )
        change = np.zeros(len(frame))
        functions: list[Curve | Surface] = [*self._curves, *self._surfaces]
        for curve in functions:
            moved = listed.get(curve.key if isinstance(curve, Surface) else None, {})
            names = list(dict.fromkeys(c for e in curve.expressions for c in e.columns))
            if set(names) & set(moved):
                own = inputs(frame, names)
                change += curve.at(places, own) - curve.at(places, own.assign(**moved))
                problem = f"{listing(e.text for e in curve.expressions)} is missing or infinite"
                refuse_rows(~np.isfinite(change), frame.index, problem, "correct or remove them")
        return np.exp(change)

    def write(self, path: FilePath) -> None:
        """Write a workbook (.xlsx), or its first sheet in another of `write_table`'s formats."""
        from jaxcred.applications.tariff.sheets import write_tariff  # slow to import

        tables = {
            factor: (self.table(factor), [self.keys[k] for k in table.keys])
            for factor, table in self.tables.items()
        }
        write_tariff(path, self.base_rate, self._relativities, tables, self.facts, self.notes)

    @property
    def facts(self) -> dict[str, object]:
        facts: dict[str, object] = {}
        for name, part in self.parts.items():
            facts[name.capitalize()] = f"{part.formula} ({part.family}, {part.rows:,} rows)"
        sizes = [
            name if role == "exposure" else f"exp({name})"
            for part in self.parts.values()
            for role, name in [*part.sizes.items(), *(("offset", e.text) for e in part.offsets)]
        ]
        facts["Premium"] = " × ".join(["base rate", "relativities", *sizes])
        facts["Base rate"] = self.base_rate
        if self.loading != 1:
            facts["Loading in the base rate"] = self.loading
        if self.collected is not None:
            facts["Total premium"] = self.collected
        gap = "none" if self.gap <= ROUNDING else f"{100 * self.gap:.2g}%"
        return facts | {"Largest gap to the fits": gap}

    def summary(self) -> Summary:
        tables = {}
        for factor in self.tables:
            table = self.table(factor)
            shown = table.map("{:.3f}".format).assign(weight=table["weight"].round(1))
            tables[f"Relativities of {plain(factor)}"] = shown
        return make_summary("Tariff", self.facts, tables, self.notes, max_rows=12)

    def __repr__(self) -> str:
        return f"<Tariff: base rate {self.base_rate:.6g}, {len(self.tables)} factors>"

    def __reduce__(self) -> tuple:
        """Its expressions hold functions, which cannot be pickled."""
        return self.from_state, (self.state(),)

    def state(self) -> dict[str, Any]:
        return {
            "base_rate": self.base_rate,
            "keys": [key.state() for key in self.keys],
            "tables": [table._asdict() for table in self.tables.values()],
            "curves": [
                [keys, [e.state() for e in expressions], coefficients]
                for keys, expressions, coefficients in self._curves
            ],
            "parts": {
                name: part._asdict() | {"offsets": [e.state() for e in part.offsets]}
                for name, part in self.parts.items()
            },
            "notes": self.notes,
            "gap": self.gap,
            "loading": self.loading,
            "collected": self.collected,
            "surfaces": [surface.state() for surface in self._surfaces],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **own: Any) -> Self:
        def learned(states: list) -> list[Learned]:
            return [Learned(*one) for one in states]

        keys = [Key.from_state(key) for key in state["keys"]]
        tables = [Table(**table) for table in state["tables"]]
        for table in tables:
            if table.logs.shape != tuple(axis_size(keys[k]) for k in table.keys):
                raise ValueError("a table does not fit its keys")
        built: dict[str, Any] = {
            "keys": keys,
            "tables": tables,
            "surfaces": [Surface.from_state(surface) for surface in state.get("surfaces", ())],
            "curves": [Curve(k, learned(states), c) for k, states, c in state["curves"]],
            "parts": {
                name: Part(**part | {"offsets": learned(part["offsets"])})
                for name, part in state["parts"].items()
            },
        }
        return cls(**state | built)


def axis_size(key: Key) -> int:
    return len(key.labels) + (key.unlisted == "new")


def _levels(key: Key) -> pd.Index:
    if key.unlisted == "map":
        return key.labels.set_names(key.columns)
    labels = key.labels.tolist()
    if isinstance(key.labels, pd.MultiIndex):
        return pd.MultiIndex.from_tuples([*labels, (NEW,) * len(key.columns)], names=key.columns)
    if key.unlisted == "new":
        return pd.Index([*labels, NEW], dtype=object, name=key.name)
    return key.labels.rename(key.name)


def _size(part: Part, frame: pd.DataFrame, given: dict[str, Any]) -> np.ndarray | float:
    """The exposure times the exponential of every offset."""
    size: np.ndarray | float = 1.0
    found = [("offset", e.text, e.basis(frame)[:, 0]) for e in part.offsets]
    for role in ("exposure", "offset"):
        source = part.sizes.get(role) if given.get(role) is None else given[role]
        if isinstance(source, str) and source == f"({role})" and source not in frame:
            raise JaxcredError(
                f"The fit took its {role} as an array, so new rows need theirs: pass {role}=, or "
                "fit with a column's name."
            )
        if source is not None:
            values = per_row(frame, source, role)
            found.append((role, values.name, numbers(values, values.name)))
    for role, name, values in found:
        values = values if role == "exposure" else np.exp(values)
        problem = f"The {role} {quoted(name)} is missing, negative or infinite"
        bad = ~((values >= 0) & (values < np.inf))
        refuse_rows(bad, frame.index, problem, "correct or remove them")
        size = size * values
    return size
