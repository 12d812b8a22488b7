"""Constraints on a tariff's own premiums: checked there, and met by moving one table."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import source_columns
from jaxcred.model_frame.constraints import DIRECTIONS, Constraint, breaches, parse_constraints
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.penalised.ruled_columns import RuledColumn, ruled_column, ruled_columns
from jaxcred.support.refusals import refusal
from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import at_each_value, folded, is_numeric
from jaxcred.tables.errors import JaxcredError, held_warnings, listing, plain, quoted, warn
from jaxcred.tables.notes import Note
from jaxcred.tariffs.fixed_terms import LISTED_VALUES
from jaxcred.tariffs.keys import Key, match_loosely
from jaxcred.tariffs.sizes import row_volumes
from jaxcred.tariffs.tabulate.curve_values import interpolated, is_lone_curve, with_values
from jaxcred.tariffs.tabulate.experience import Book, cell_totals
from jaxcred.tariffs.tabulate.isotonic import nearest_relativities
from jaxcred.tariffs.tariff import Tariff

_CHECKED_ROWS, _CHECKED_VALUES = 8, 2_000
_CHECKED_LEVELS, _CHECKED_CELLS = 50, 250_000  # of a shared table: whichever is more
_LISTED_CHANGES = 20


class TariffRules:
    """The rules for the tariff of these fits: `constraints`, and the fits' own for other columns.

    `rows` are the first fit's, with every column that the tariff reads.
    """

    def __init__(
        self, fits: list[ModelData], constraints: Any, books: list[Book], rows: pd.DataFrame
    ) -> None:
        self._fits, self._books, self._rows = fits, books, rows
        self._given, self._named = parse_constraints(constraints), constraints

    def applied(self, made: Tariff) -> Tariff:
        given: dict[str, list[Constraint]] = {}
        for rule in self._given:
            given.setdefault(_column_of(made, rule.column), []).append(rule)
        replaced = {folded(_column_of(made, name)) for name in self._named or ()}
        inherited: dict[str, list[RuledColumn]] = {}
        for data in self._fits if self._named is None or self._named else ():
            for each in ruled_columns(data, 0):
                if folded(each.name) not in replaced:
                    inherited.setdefault(_column_of(made, each.name), []).append(each)
        for name, rules in given.items():
            made = self._obeying(made, self._ruled(made, name, rules, None), True)
        for name, (first, *others) in inherited.items():
            rules = [rule for each in (first, *others) for rule in _by_value(each)]
            bounded = next((each for each in (first, *others) if not _only_directions(each)), first)
            against = bounded.values[bounded.reference]
            made = self._obeying(made, self._ruled(made, name, rules, against), False)
        return made

    def _ruled(self, made: Tariff, name: str, rules: list[Constraint], against: Any) -> RuledColumn:
        """At each value that its tables tell apart. `against` is by default the table's base."""
        keys = [
            key for key in made.keys if folded(name) in map(folded, source_columns(key.columns))
        ]
        lone_keys = [key for key in keys if len(key.columns) == 1]
        key = _finest(lone_keys or keys)
        series = next(frame[name] for frame, _ in self._books if name in frame)
        named = [rule.level for rule in rules if not rule.direction] + [against]
        if is_numeric(series):
            values = _numbers(lone_keys, series, named)
        else:
            values = self._labels(name, key, series)
        for each in lone_keys:
            if each.unlisted == "refused":
                values = values[_places(each, values) >= 0]
        if is_numeric(series) and any(each.unlisted == "curve" for each in keys):
            beyond = values[(values < series.min()) | (values > series.max())]
            values = values.drop([x for x in beyond if not self._is_priced(made, name, x)])
        places = _places(key, values) if lone_keys else np.full(len(values), -1)
        levels = None if (places < 0).any() else key.labels[places]
        ruled = RuledColumn(name, rules, values, levels, int(np.argmax(places == key.base)))
        return ruled if against is None else ruled._replace(reference=ruled.places(against)[0])

    def _is_priced(self, made: Tariff, name: str, value: float) -> bool:
        """A band may reach further than a curve of its column, as one from 0 beside log(x)."""
        try:
            with held_warnings():
                made.rates(at_each_value(self._rows, [0], name, pd.Index([value])))
        except JaxcredError:
            return False
        return True

    def _labels(self, name: str, key: Key, series: pd.Series) -> pd.Index:
        """In the table's order, but for the levels that a fit has an order of."""
        is_listed = key.band is None and len(key.columns) == 1
        values = key.labels if is_listed else distinct(series).labels
        readers = [(data, column) for data in self._fits for column in data.fixed.columns]
        reader = next((pair for pair in readers if folded(pair[1]) == folded(name)), None)
        if reader is None:
            return values
        order = match_loosely(values, ruled_column(*reader, []).values)
        order, places = order[order >= 0], np.arange(len(values))
        places[np.sort(order)] = order
        return values[places]

    def _breaches(self, made: Tariff, column: RuledColumn) -> list[str]:
        values, rows = column.values, self._rows
        like = np.unique(np.linspace(0, len(rows) - 1, _CHECKED_ROWS).astype(int))
        like = np.union1d(like, _of_each_level(made, column, rows))
        probes = at_each_value(rows, like, column.name, values)
        with held_warnings():  # of made-up rows
            rates = made.predict(probes).to_numpy() / made.unit.row_exposures(probes)
        rates = rates.reshape(len(like), len(values))
        return breaches(column, rates, np.log(rates))

    def _obeying(self, made: Tariff, column: RuledColumn, is_given: bool) -> Tariff:
        """A rule that cannot be met is an error if it was given here, and else a warning."""
        if not (broken := self._breaches(made, column)):
            return made
        try:
            moved = self._moved(made, column, broken)
            if self._breaches(moved, column):
                raise _shared(made, column, broken)
        except JaxcredError as error:
            if is_given:
                raise
            note = Note("broken_rule", str(error))
            warn(note)
            return made.changed([note], collected=made.collected)
        return moved

    def _moved(self, made: Tariff, column: RuledColumn, broken: list[str]) -> Tariff:
        """With the column's finest table moved, so that the product of its tables obeys."""
        alone = [
            key
            for key in made.keys
            if key.name in made.tables and list(map(folded, key.columns)) == [folded(column.name)]
        ]
        if not alone:
            raise _shared(made, column, broken)
        factor = _finest(alone).name
        k = made.tables[factor].keys[0]
        before = self._premiums(made)
        if made.keys[k].is_scale:
            if not is_lone_curve(made, k):
                raise _shared(made, column, broken)
            levels = (rule.level for rule in column.rules if not rule.direction)
            listed = [0, -1, column.reference, *(at for x in levels for at in column.places(x))]
            made = interpolated(with_values(made, k, column.values[listed]), k)
        key, table = made.keys[k], made.tables[factor]
        places = _places(key, column.values)
        firsts = np.sort(np.unique(places, return_index=True)[1])
        firsts = firsts[places[firsts] >= 0]
        cells, at = places[firsts], pd.DataFrame({column.name: column.values[firsts]})
        final = np.prod([values for _, values in made.look_up(at, [a.name for a in alone])], axis=0)
        in_rows = column.name in self._books[0][0]
        amounts = cell_totals([key], self._rows, [before])[0] if in_rows else None
        weights = table.weights[cells] if amounts is None else amounts[cells] / final
        wanted = _nearest(column, places, cells, final, weights)

        change = np.ones(table.logs.shape)
        change[cells] = np.where(abs(wanted / final - 1) < 1e-12, 1, wanted / final)
        scale = float(change[key.base])  # the base level keeps its relativity
        is_moved = change != scale
        kept = np.nan if table.edited is None else table.edited
        table = table._replace(
            edited=np.where(is_moved, table.relativities * change / scale, kept),
            variances=np.where(is_moved, np.nan, table.variances),
        )
        moved = made.changed(
            [_change_note(column, key, change)],
            base_rate=made.base_rate * scale,
            tables=list((made.tables | {factor: table}).values()),
            collected=made.collected,
        )
        if in_rows:
            moved.base_rate *= float(before.sum() / self._premiums(moved).sum())
        return moved

    def _premiums(self, made: Tariff) -> np.ndarray:
        with held_warnings():  # the fits have given them
            return made.rates(self._rows) * row_volumes(made, self._rows)


def _column_of(made: Tariff, name: str) -> str:
    """A constraint names a column, or a table of one column."""
    columns = [column for key in made.keys for column in source_columns(key.columns)]
    named = [source_columns(key.columns) for key in made.keys if key.name == name]
    alike = [sources[0] for sources in named if len(sources) == 1]
    alike += [column for column in columns if folded(column) == folded(name)]
    if not alike:
        raise JaxcredError(
            f"A constraint names {quoted(name)}, which no table of the tariff reads: choose from "
            f"{listing(dict.fromkeys(columns), limit=15) or 'none'}."
        )
    return alike[0]


def _only_directions(column: RuledColumn) -> bool:
    return all(rule.direction for rule in column.rules)


def _by_value(column: RuledColumn) -> list[Constraint]:
    """A fit's rules, with a band named by its values, since the final bands may be others."""
    rules = [rule for rule in column.rules if rule.direction]
    for rule in column.rules:
        places = [] if rule.direction else column.places(rule.level)
        ends = dict.fromkeys(places[:1] + places[-1:])
        rules += [rule._replace(level=column.values[at]) for at in ends]
    return rules


def _finest(keys: list[Key]) -> Key:
    return max(keys, key=lambda key: (key.is_scale, len(key.labels), key.unlisted != "new"))


def _places(key: Key, values: pd.Index) -> np.ndarray:
    with held_warnings():
        codes, places = key.locate(pd.DataFrame({key.columns[0]: values}), strict=False)
    return places[codes]


def _numbers(keys: list[Key], series: pd.Series, named: list) -> pd.Index:
    """A curve is checked between its listed values too, unless the column's are all whole."""
    seen = np.sort(distinct(series).labels.to_numpy(float))
    whole = not np.any(seen % 1)
    listed = list(seen[np.linspace(0, len(seen) - 1, LISTED_VALUES).round().astype(int)])
    for key in keys:
        bands = key.bands() or []
        ends = np.array([(band.first, band.last) for band in bands]).reshape(-1, 2)
        ends = np.column_stack([np.ceil(ends[:, 0]), np.floor(ends[:, 1])]) if whole else ends
        listed += [*ends[(abs(ends) < 1e15) & (ends[:, :1] <= ends[:, 1:])], *named]
        listed += key.labels.tolist() if key.band is None and key.bounds is None else []
    values = pd.to_numeric(pd.Series(listed, dtype=object), errors="coerce").to_numpy(float)
    values = np.unique(values[np.isfinite(values)])
    if any(key.is_scale for key in keys) and not whole:
        values = np.union1d(values, np.linspace(values[0], values[-1], _CHECKED_VALUES))
    return pd.Index(values if np.any(values % 1) else values.astype(np.int64))


def _of_each_level(made: Tariff, column: RuledColumn, rows: pd.DataFrame) -> np.ndarray:
    """The places of rows that vary whatever shares a table with the column."""
    places, count = [np.zeros(0, int)], max(_CHECKED_LEVELS, _CHECKED_CELLS // len(column.values))
    for factor in made.tables:
        names = source_columns(name for key in made.keys_of(factor) for name in key.columns)
        others = [name for name in names if folded(name) != folded(column.name)]
        for other in others if len(others) < len(names) else ():
            firsts = np.unique(distinct(rows[other]).codes, return_index=True)[1]
            places.append(firsts[np.linspace(0, len(firsts) - 1, count).round().astype(int)])
    return np.concatenate(places)


def _nearest(
    column: RuledColumn, places: np.ndarray, cells: np.ndarray, final: np.ndarray, weights: Any
) -> np.ndarray:
    """`places` are those of the column's values in its table, and `cells` the distinct ones."""
    directions = {DIRECTIONS[rule.direction] for rule in column.rules if rule.direction}
    low, high = np.zeros(len(cells)), np.full(len(cells), np.inf)
    for rule in column.rules:
        bounded = np.isin(cells, places[[] if rule.direction else column.places(rule.level)])
        low[bounded], high[bounded] = (
            np.maximum(low[bounded], rule.low),
            np.minimum(high[bounded], rule.high),
        )
    reference = int(np.argmax(cells == places[column.reference]))
    wanted = None
    if len(directions) < 2:
        wanted = nearest_relativities(final, weights, sum(directions), (low, high), reference)
    if wanted is None:
        raise JaxcredError(
            "The tariff cannot keep all of these constraints, since they contradict each other: "
            f"{listing(dict.fromkeys(map(str, column.rules)), limit=8)}. Give those that it should "
            "keep as constraints=."
        )
    return wanted


def _shared(made: Tariff, column: RuledColumn, broken: list[str]) -> JaxcredError:
    name = folded(column.name)
    terms = [
        factor
        for factor in made.tables
        if any(name in map(folded, source_columns(key.columns)) for key in made.keys_of(factor))
    ]
    terms += [size.text for size in made.unit.multipliers if name in map(folded, size.columns)]
    details = {"rule": broken[0], "column": quoted(column.name), "terms": listing(terms)}
    return refusal("tariff", "shared_rule", **details)


def _change_note(column: RuledColumn, key: Key, change: np.ndarray) -> Note:
    cells = np.flatnonzero(change != 1)
    largest = np.sort(cells[np.argsort(-abs(np.log(change[cells])))[:_LISTED_CHANGES]])
    changes = [f"{quoted(key.labels[cell])} by {change[cell] - 1:+.2%}" for cell in largest]
    more = f", and {len(cells) - len(largest):,} more by less" * (len(cells) > len(largest))
    return Note(
        "moved_by_rule",
        f"To keep {listing(dict.fromkeys(map(str, column.rules)))}, the premiums of "
        f"{plain(key.name)} were moved, at the same total: {', '.join(changes)}{more}.",
    )
