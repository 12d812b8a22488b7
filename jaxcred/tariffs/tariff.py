"""A tariff: a base rate and tables, which price a policy without the fits or their rows."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.files.unpack import FilePath
from jaxcred.model_frame.conversion import Conversion
from jaxcred.model_frame.exposure import Unit
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import as_frame, folded
from jaxcred.tables.errors import JaxcredError, choose, listing, plain, quoted, warn
from jaxcred.tables.notes import Note
from jaxcred.tariffs.amounts import (
    ADDED,
    BASE_RATE,
    FEE,
    MINIMUM,
    ROW_NAMES,
    amount_named,
    checked_amount,
    scale_to_total,
)
from jaxcred.tariffs.as_complement import CurrentTariff
from jaxcred.tariffs.editing import positive, requested, rounded, with_edits
from jaxcred.tariffs.fixed_terms import Curve
from jaxcred.tariffs.keys import Key, Learned
from jaxcred.tariffs.look_up import CONTINUED, LookUp
from jaxcred.tariffs.reshaping import is_new_factor, with_factor, with_split_bands
from jaxcred.tariffs.sizes import (
    Part,
    row_volumes,
    size_multipliers,
    unit_of_tariff,
    warn_of_unused_exposure,
)
from jaxcred.tariffs.surfaces import Surface
from jaxcred.tariffs.table import Table, axis_size, level_names, table_index

ROUNDING = 1e-9  # a smaller gap to the fits is none


class Tariff(Stored):
    """A base rate and tables of relativities, from `jaxcred.tariff` or `jaxcred.read_tariff`.

    premium = max(base rate × one relativity of each factor + fee, minimum) × exposure

    Attributes
    ----------
    base_rate : float
        The rate for a unit of exposure whose relativities are all 1.
    fee, minimum : float
        What is added to that rate, and the least that it can then be. 0 is none.
    relativities : DataFrame
        Every factor's table.
    gap : float
        The largest relative difference from the fits' own premiums, on their rows.
    loading, rebalancing : float
        The multipliers in the base rate from `tariff(total=)`, and from `rebalance`.
    collected : float or None
        The total premium of the rows that it was fitted or rebalanced to, until it is changed.
    notes : list of str
        The fits' warnings, and every change made since.
    tables : dict
        By each factor's name, so `list(tariff.tables)` names the factors. `table` shows one.
    keys, curves, surfaces, parts : object
        Internal: how a policy finds its levels, and what is kept of each fit.

    Examples
    --------
    >>> import jaxcred as jc
    >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
    >>> tariff.predict({"age": [20, 40]}).tolist()
    [200.0, 100.0]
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
        fee: float = 0.0,
        minimum: float = 0.0,
        rebalancing: float = 1.0,
    ) -> None:
        self.fee, self.minimum, self.rebalancing = fee, minimum, rebalancing
        self.base_rate, self.keys, self.parts, self.notes = base_rate, keys, parts, notes
        self.gap, self.loading, self.collected = gap, loading, collected
        self.tables = {":".join(keys[k].name for k in table.keys): table for table in tables}
        self.curves, self.surfaces = curves, list(surfaces)
        self._handed_out: pd.DataFrame | None = None

    def _named(self, name: Any) -> list[str]:
        """The tables of this name in any letter case, or else of this one column."""
        by_column = [
            factor
            for factor, table in self.tables.items()
            if [c for k in table.keys for c in self.keys[k].columns] == [name]
        ]
        return [factor for factor in self.tables if folded(factor) == folded(name)] or by_column

    def _factor(self, name: Any) -> str:
        alike = self._named(name)
        if name not in list(self.tables) and len(alike) == 1:
            return alike[0]
        choose("factor", name, self.tables)
        return name

    def keys_of(self, factor: str) -> list[Key]:
        """Internal: what a factor's table is looked up by. An interaction has several keys."""
        return [self.keys[k] for k in self.tables[self._factor(factor)].keys]

    def table(self, factor: str, alpha: float = 0.05) -> pd.DataFrame:
        """One factor's relativities, by level.

        Parameters
        ----------
        factor : str
            The table's name in any letter case, such as "usage" or "usage:age".
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            `relativity`, its interval `lower` and `upper`, and the exposure `weight`. With a
            complement, `current` is that one's relativity, and `moved` the new one over it, less 1.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> tariff.table("age")["relativity"].to_dict()
        {'18-25': 2.0, '26+': 1.0}
        """
        table = self.tables[factor := self._factor(factor)]
        values = (table.relativities, *table.interval(alpha), table.weights)
        columns = list(zip(("relativity", "lower", "upper", "weight"), values, strict=True))
        if table.current is not None:
            moved = np.round(table.relativities / table.current - 1, 12) + 0.0
            columns += [("current", table.current), ("moved", moved)]
        return pd.DataFrame({n: v.flatten() for n, v in columns}, table_index(self.keys_of(factor)))

    @property
    def relativities(self) -> pd.DataFrame:
        """Every factor's table, with 95% intervals. An interaction's levels are joined by ":".

        It is a copy: `edit` changes a relativity, and `read_tariff` takes a whole table.
        """
        self._warn_of_lost_edits()
        self._handed_out = self._relativities.copy()
        return self._handed_out

    def _warn_of_lost_edits(self) -> None:
        copy = self._handed_out
        if copy is None or "relativity" not in copy:
            return
        original = self._relativities["relativity"]
        if copy.index.equals(original.index) and not copy["relativity"].equals(original):
            self._handed_out = None
            warn(
                "A relativity was changed in tariff.relativities, which is a copy, so the tariff "
                'is as it was: use tariff.edit({"usage": {"taxi": 1.4}}), or pass the changed '
                "table to read_tariff."
            )

    @cached_property
    def _relativities(self) -> pd.DataFrame:
        frames = []
        for factor in self.tables:
            table = self.table(factor)
            table.insert(0, "level", pd.Series(level_names(table.index), table.index, object))
            table.insert(0, "factor", factor)
            frames.append(table)
        names = ["factor", "level", "relativity", "lower", "upper", "weight"]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=names)

    @property
    def label_columns(self) -> list[str]:
        """Internal: the columns that are read as labels, and never as numbers."""
        numeric = (key for key in self.keys if key.band or key.bounds or key.unlisted in CONTINUED)
        measured = {name for key in numeric for name in key.columns}
        named = (key for key in self.keys if key.unlisted == "new" or key.labels.dtype.kind == "O")
        return [name for key in named for name in key.columns if name not in measured]

    def predict(self, data: Any = None, *, exposure: Any = None, offset: Any = None) -> pd.Series:
        """Each policy's premium, with the fee, the minimum, the exposure and any offset.

        Parameters
        ----------
        data : table
            The policies, with a column for each factor.
        exposure : str, number or array, optional
            Replaces the tariff's own exposure column. 1 gives the rate for a unit, such as a year.
        offset : str, number or array, optional
            Replaces the offset that the fit was given as `offset=`, on the log scale.

        Returns
        -------
        Series
            The premiums, with the index of `data`.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> tariff.predict({"age": [20]}, exposure=0.5).tolist()
        [100.0]
        """
        if data is None:
            raise refusal("predict_fitted", "tariff")
        frame = as_frame(data)
        premium = self._charged(self.rates(frame))
        for _, values in self._sizes(frame, exposure, offset):
            premium *= values
        return pd.Series(premium, frame.index, copy=False)

    def _charged(self, rates: np.ndarray) -> np.ndarray:
        return np.maximum(rates + self.fee, self.minimum) if self.fee or self.minimum else rates

    def rates(self, frame: pd.DataFrame) -> np.ndarray:
        """Internal: the base rate times each row's relativities, with no fee, minimum or size."""
        rates = np.full(len(frame), self.base_rate)
        for _, values in self.look_up(frame):
            rates *= values
        return rates

    def explain(self, data: Any, *, exposure: Any = None, offset: Any = None) -> pd.DataFrame:
        """Each policy's premium as multipliers, whose product is `predict`.

        Parameters
        ----------
        data : table
            The policies, with a column for each factor.
        exposure : str, number or array, optional
            Replaces the tariff's own exposure column. 1 gives the rate for a unit, such as a year.
        offset : str, number or array, optional
            Replaces the offset that the fit was given as `offset=`, on the log scale.

        Returns
        -------
        DataFrame
            The base rate, each factor, and the exposure and other offsets. With a fee or a minimum,
            the column "fee and minimum" is the multiplier by which they raise the premium.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> tariff.edit({"fee": 10}).explain({"age": [20]}).iloc[0].to_dict()
        {'base rate': 100.0, 'age': 2.0, 'fee and minimum': 1.05}
        """
        frame = as_frame(data)
        multipliers = [(BASE_RATE, np.full(len(frame), self.base_rate)), *self.look_up(frame)]
        if self.fee or self.minimum:
            rates = np.prod([values for _, values in multipliers], axis=0)
            multipliers.append((ADDED, self._charged(rates) / rates))
        columns, seen = {}, Counter[str]()
        for name, values in (*multipliers, *self._sizes(frame, exposure, offset)):
            seen[name] += 1
            columns[name if seen[name] == 1 else f"{name} ({seen[name]})"] = values
        return pd.DataFrame(columns, frame.index)

    def look_up(
        self, frame: pd.DataFrame, factors: Sequence[str] | None = None
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Internal: each row's relativity in each of these factors, by default in all."""
        self._warn_of_lost_edits()
        rows = LookUp(self.keys, [*self.curves, *self.surfaces], frame)
        for factor in self.tables if factors is None else factors:
            yield factor, rows.relativities(table := self.tables[factor])
            if len(table.keys) > 1 and any(part.aliased for part in self.parts.values()):
                self._check_cells(factor, rows.cells(table), frame.index)

    def _sizes(
        self, frame: pd.DataFrame, exposure: Any, offset: Any
    ) -> Iterator[tuple[str, np.ndarray]]:
        replaced = {"exposure": exposure, "offset": offset}
        for part in self.parts.values():
            yield from size_multipliers(part, frame, replaced)
            replaced = {}

    def _check_cells(self, factor: str, cells: tuple[np.ndarray, ...], index: pd.Index) -> None:
        """An interaction's coefficient is dropped where its cell has no rows."""
        table = self.tables[factor]
        if any(self.keys[k].unlisted != "refused" for k in table.keys):
            return
        if len(lost := index[((table.weights == 0) & ~np.isnan(table.variances))[cells]]):
            warn(
                f"No fitted policy has the {quoted(factor)} of rows "
                f"{listing(lost[:5].tolist(), len(lost))}, so their premiums mean nothing: merge "
                "levels, or drop the interaction."
            )

    def edit(self, edits: Mapping[str, Any]) -> Self:
        """Set relativities or amounts, split a band, or add a factor.

        Parameters
        ----------
        edits : dict
            Relativities by factor and level, as in `{"usage": {"taxi": 1.4}}`. A band may be named
            by a number in it, and an interaction's cell by a tuple. A new band, such as "18-21",
            is cut out of the old ones. A new factor needs all its levels, or "(other)". The
            entries "base rate", "fee" and "minimum" take an amount for a unit of exposure.

        Returns
        -------
        Tariff
            A new one, whose notes list the edits. An edited level has no interval.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> new = tariff.edit({"age": {"18-21": 3}, "minimum": 120})
        >>> new.predict({"age": [20, 23, 40]}).tolist()
        [300.0, 200.0, 120.0]
        """
        if not isinstance(edits, Mapping):
            raise JaxcredError(
                'Give the edits by factor and level, as in {"usage": {"taxi": 1.4}}.'
            )
        made = self.changed([])
        for name, levels in edits.items():
            if (amount := amount_named(name)) and not hasattr(levels, "items"):
                value, before = checked_amount(levels, amount), made.amounts[amount]
                note = f"Edited the {ROW_NAMES[amount]} from {before:.6g} to {value:.6g}."
                made = made.changed([Note("edited", note)], **{amount.replace(" ", "_"): value})
            elif not made._named(name) and is_new_factor(name, levels, made.keys):
                made = with_factor(made, name, levels)
            else:
                made, levels = with_split_bands(made, factor := made._factor(name), levels)
                keys, table = made.keys_of(factor), made.tables[factor]
                values = requested(factor, keys, table, levels)
                table, notes = with_edits(factor, keys, table, values)
                made = made.changed(notes, tables=list((made.tables | {factor: table}).values()))
        return made

    def round(self, decimals: int = 2) -> Self:
        """Round every relativity. Halves go up, as in a spreadsheet.

        Parameters
        ----------
        decimals : int, default 2
            From 0 to 15.

        Returns
        -------
        Tariff
            A new one with the same base rate, which `rebalance` can then set.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> tariff.edit({"age": {20: 1.125}}).round(2).table("age")["relativity"].tolist()
        [1.13, 1.0]
        """
        tables = rounded(self.tables, decimals)
        return self.changed(
            [Note("rounded", f"The relativities are rounded to {decimals} decimals.")],
            tables=tables,
        )

    def rebalance(self, data: Any, total: float) -> Self:
        """Move the base rate so that these policies' premiums add up to a total.

        Parameters
        ----------
        data : table
            The policies. If the fit had weights, each premium counts with its weight.
        total : float
            What they are to pay, with the fee and the minimum, which stay as they are.

        Returns
        -------
        Tariff
            A new one. It keeps the change as `rebalancing`, apart from `loading`.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> tariff.rebalance({"age": [20, 40]}, 600).base_rate
        200.0
        """
        total, frame = positive(total, "total"), as_frame(data)
        rates, sizes = self.rates(frame), row_volumes(self, frame)
        if not sizes @ rates > 0:
            raise JaxcredError("These rows have no exposure, so no base rate collects a total.")
        scale = scale_to_total(rates, sizes, self.fee, self.minimum, total)
        note = f"The base rate was moved by {scale - 1:+.2%}, so that {len(frame):,} policies "
        made = self.changed(
            [Note("rebalanced", f"{note}collect {total:,.10g}.")],
            base_rate=self.base_rate * scale,
            rebalancing=self.rebalancing * scale,
            collected=total,
        )
        warn_of_unused_exposure(made, frame)
        return made

    @property
    def unit(self) -> Unit:
        """Internal: what the premiums are a rate of: the exposure, offsets and weights."""
        return unit_of_tariff(self.parts.values(), self.curves)

    def as_complement(self, conversion: Conversion) -> CurrentTariff:
        """Internal: the tariff's rates in the unit of a fit that departs from it."""
        return CurrentTariff(self, conversion)

    def changed(self, notes: list[str], **members: Any) -> Self:
        """Internal: a copy with other arguments of the constructor, and `notes` on the change."""
        kept: dict[str, Any] = {
            "base_rate": self.base_rate,
            "keys": self.keys,
            "tables": list(self.tables.values()),
            "curves": self.curves,
            "parts": self.parts,
            "notes": [*self.notes, *notes],
            "gap": self.gap,
            "loading": self.loading,
            "collected": None if notes else self.collected,
            "surfaces": self.surfaces,
            "fee": self.fee,
            "minimum": self.minimum,
            "rebalancing": self.rebalancing,
        }
        return type(self)(**kept | members)

    def write(self, path: FilePath) -> None:
        """Write the tariff for people to read and edit. `read_tariff` takes it back.

        Parameters
        ----------
        path : str or path
            With .xlsx, a workbook with a sheet for each factor and one that quotes a policy. Any
            other format of `write_table` gets the amounts and the relativities as one table.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> tariff.write("tariff.xlsx")  # doctest: +SKIP
        """
        from jaxcred.tariffs.workbook.sheets import write_tariff  # slow to import

        write_tariff(self, path)

    @property
    def amounts(self) -> dict[str, float]:
        """The base rate, the fee and the minimum, under the names that `edit` takes."""
        return {BASE_RATE: self.base_rate, FEE: self.fee, MINIMUM: self.minimum}

    @property
    def roles(self) -> dict[str, str]:
        """The columns that the tariff reads as its "exposure", "offset" and "weights", if any."""
        return next(iter(self.parts.values())).roles

    @property
    def size_terms(self) -> list[str]:
        """What multiplies the premium beside the base rate and the tables."""
        return [term for part in self.parts.values() for term in part.size_terms]

    @property
    def facts(self) -> dict[str, object]:
        """The formulas, the amounts and the totals that head the summary, by their captions."""
        facts: dict[str, object] = {
            name.capitalize(): f"{part.formula} ({part.family}, {part.rows:,} rows)"
            for name, part in self.parts.items()
            if part.formula
        }
        is_fitted = bool(facts)
        rate = f"{BASE_RATE} × relativities" + " + fee" * bool(self.fee)
        if self.minimum:
            rate = f"max({rate}, minimum)"
        elif self.fee and self.size_terms:
            rate = f"({rate})"
        facts["Premium"] = " × ".join([rate, *self.size_terms])
        facts |= {ROW_NAMES[k].capitalize(): value for k, value in self.amounts.items() if value}
        if self.loading != 1 and is_fitted:
            facts["Loading in the base rate"] = self.loading
        if self.rebalancing != 1:
            facts["Rebalancing in the base rate"] = self.rebalancing
        if self.collected is not None:
            facts["Total premium"] = self.collected
        if is_fitted and all(table.edited is None for table in self.tables.values()):
            gap = "none" if self.gap <= ROUNDING else f"{100 * self.gap:.2g}%"
            facts["Largest gap to the fits"] = gap
        return facts

    def summary(self) -> Summary:
        """The amounts, each factor's first levels, and the notes.

        Returns
        -------
        Summary
            Text that a notebook shows as tables.

        Examples
        --------
        >>> import jaxcred as jc
        >>> tariff = jc.read_tariff({"age": {"18-25": 2, "26+": 1}}, base_rate=100)
        >>> "Relativities of age" in tariff.summary()
        True
        """
        tables = {}
        for factor in self.tables:
            table = self.table(factor)
            shown = table.map("{:.3f}".format).assign(weight=table["weight"].map("{:.1f}".format))
            shown = shown.mask(table.isna(), "").loc[:, table.notna().any()]
            tables[f"Relativities of {plain(factor)}"] = shown
        return make_summary("Tariff", self.facts, tables, self.notes, max_rows=12)

    def __repr__(self) -> str:
        return f"<Tariff: base rate {self.base_rate:.6g}, {len(self.tables)} factors>"

    def __reduce__(self) -> tuple:
        """Pickles the saved state, since the tariff's expressions hold functions."""
        return self.from_state, (self.state(),)

    def state(self) -> dict[str, Any]:
        """Internal: all that a saved tariff holds, as plain values and arrays."""
        self._warn_of_lost_edits()
        return {
            "base_rate": self.base_rate,
            "keys": [key.state() for key in self.keys],
            "tables": [table.state() for table in self.tables.values()],
            "curves": [
                [keys, [e.state() for e in expressions], coefficients]
                for keys, expressions, coefficients in self.curves
            ],
            "parts": {
                name: part._asdict() | {"offsets": [e.state() for e in part.offsets]}
                for name, part in self.parts.items()
            },
            "notes": self.notes,
            "gap": self.gap,
            "loading": self.loading,
            "collected": self.collected,
            "surfaces": [surface.state() for surface in self.surfaces],
            "fee": self.fee,
            "minimum": self.minimum,
            "rebalancing": self.rebalancing,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        """Internal: the tariff that `state` was taken from."""

        def learned(states: list) -> list[Learned]:
            return [Learned(*one) for one in states]

        keys = [Key.from_state(key) for key in state["keys"]]
        tables = [Table.from_state(table) for table in state["tables"]]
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
