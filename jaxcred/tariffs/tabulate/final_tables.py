"""A tariff with its fits' `lasso` and `fused` terms, and with the tables of their complements."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.penalised import short_name
from jaxcred.regression.penalised.ruled_columns import given_bases
from jaxcred.support.refusals import refusal
from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, choose, held_warnings, listing, quoted
from jaxcred.tables.notes import Note
from jaxcred.tariffs.as_complement import CurrentTariff
from jaxcred.tariffs.fixed_terms import LISTED_VALUES, listed_values
from jaxcred.tariffs.keys import DEPARTURE, Key, Learned, is_relabelling
from jaxcred.tariffs.table import Table
from jaxcred.tariffs.tabulate.curve_values import is_lone_curve, with_values
from jaxcred.tariffs.tabulate.experience import Book, cell_totals, experience, outcomes
from jaxcred.tariffs.tabulate.product import times
from jaxcred.tariffs.tariff import Tariff

_NO_INTERVALS = Note(
    "no_intervals",
    "A table whose levels were penalised or constrained has no intervals, since they would take "
    "the zeros, ties and bounds as known.",
)


class FinalTables:
    """`tabulate` makes a tariff of a complement that is a fit."""

    def __init__(self, fits: dict[str, Any], tabulate: Callable[[Any], Tariff]) -> None:
        self._fits, self._currents, self._notes = fits, {}, list[str]()
        self._bases = {
            column: level
            for fit in reversed(fits.values())
            for column, level in given_bases(fit.description.data).items()
        }
        for role, fit in fits.items():
            if complement := fit.description.data.complement:
                with held_warnings():
                    made = complement.model if complement.is_tariff else tabulate(complement.model)
                self._currents[role] = CurrentTariff(made, complement.conversion)
                self._notes += _amount_notes(made)
        self._is_shared = len(fits) > 1 and self._share_a_complement()
        is_penalised = any(fit.description.data.is_penalised for fit in fits.values())
        self._applies = bool(is_penalised or self._currents)

    def _share_a_complement(self) -> bool:
        """Whether both fits have one complement. Each of its factors then needs a free term."""
        first, second = (fit.description.data for fit in self._fits.values())
        column = first.roles.get("complement")
        if column not in (None, "(complement)") and column == second.roles.get("complement"):
            raise refusal("tariff", "squared_complement", factors=quoted(column))
        if len(self._currents) < 2:
            return False
        ours, theirs = (current.tariff for current in self._currents.values())
        if list(ours.tables) != list(theirs.tables) or not all(
            one.logs.shape == other.logs.shape and np.allclose(one.relativities, other.relativities)
            for one, other in zip(ours.tables.values(), theirs.tables.values(), strict=True)
        ):
            return False
        free = {
            folded(text)
            for data in (first, second)
            for name in data.fixed.main_effects
            for text in data.fixed.expressions[name].columns
        }
        squared = [
            factor
            for factor, table in ours.tables.items()
            if np.ptp(table.relativities) > 0
            and not (len(table.keys) == 1 and folded(ours.keys[table.keys[0]].columns[0]) in free)
        ]
        if squared:
            raise refusal("tariff", "squared_complement", factors=listing(squared))
        return True

    def with_fitted_bases(self, keys: list[Key], base: Any) -> Any:
        """`base`, and the levels that the fits were given for their other ordinary terms."""
        if not isinstance(base, Mapping | None):
            return base
        based = [key for key in keys if key.name in self._bases]
        return {key.name: self._bases[key.name] for key in based} | dict(base or {})

    def first_bases(self, keys: list[Key], base: Any) -> Any:
        """For the fits' ordinary terms: the levels in `base`, or else the complement's."""
        if not self._applies or not isinstance(base, Mapping | None):
            return base
        levels = {
            folded(key.name): key.labels[key.base]
            for current in self._currents.values()
            for key in current.tariff.keys
            if key.is_column
        }
        inherited = {key.name: levels.get(folded(key.name)) for key in keys}
        known = {k.name for k in keys if k.is_column and k.find(inherited[k.name]) >= 0}
        chosen = {name: level for name, level in (base or {}).items() if name in inherited}
        return {name: inherited[name] for name in known} | chosen

    def completed(self, made: Tariff, books: list[Book], base: Any) -> Tariff:
        """`made` has the fits' other terms."""
        if not self._applies:
            return made
        fits = list(self._fits.values())
        with held_warnings():  # of labels that are spelt alike, which the fits have given
            for fit, book in reversed(list(zip(fits, books, strict=False))):
                for term in reversed(_penalised_terms(fit.description, book)):
                    made = times(term, made, books)
            made = _without_intervals(made, fits)
            for role, current in self._currents.items():
                is_counted = not (self._is_shared and role == "frequency")
                tables = _as_current(_listing_rows(current.tariff, books), is_counted)
                made, part = times(tables, made, books), made.parts[role]
                offsets = [*part.offsets, *current.offsets]
                made.parts = made.parts | {role: part._replace(offsets=offsets)}
            claims = outcomes(fits, books)
            counted = [self._counted(made, table, books, claims) for table in made.tables.values()]
        made = made.changed(_departure_notes(made) + self._notes, tables=counted)
        crossed = {made.keys[k].name for table in counted if table.keys[1:] for k in table.keys}
        fitted = {
            name: at for name, at in self._bases.items() if name in set(made.tables) - crossed
        }
        for name, level in (fitted | dict(base or {})).items():
            made = _rebased(made, name, level)
        return made

    def _counted(self, made: Tariff, table: Table, books: list[Book], claims: Any) -> Table:
        keys = [made.keys[k] for k in table.keys]
        frame, volume = next(b for b in books if all(c in b[0] for k in keys for c in k.columns))
        groups = {name: z for name, z in (table.experience or {}).items() if name.startswith("z")}
        if self._currents and table.current is None:
            table = table._replace(current=np.ones(table.logs.shape))
        return table._replace(
            weights=cell_totals(keys, frame, [volume])[0],
            experience=experience(keys, claims, []) | groups,
        )


def _amount_notes(current: Tariff) -> list[str]:
    if not (current.fee or current.minimum):
        return []
    text = (
        f"The complement has a fee of {current.fee:,.6g} and a minimum premium of "
        f"{current.minimum:,.6g}. They are no part of the expected claims, so this tariff has "
        'neither: set them with edit({"fee": …, "minimum": …}).'
    )
    return [Note("amounts_left_out", text)]


def _departure_notes(made: Tariff) -> list[str]:
    """Without this, a factor whose departures lie apart looks as if it had not moved."""
    apart = [key.name for key in made.keys if DEPARTURE in key.name.removeprefix(key.columns[0])]
    text = (
        f"Some departures have tables of their own: {listing(apart)}. The first table of such a "
        "column leaves them out, so multiply the two for its final relativity."
    )
    return [Note("separate_departures", text)] if apart else []


def _penalised_terms(fit: Any, book: Book) -> list[Tariff]:
    """Each as a tariff of one table, whose base is its level of most weight."""
    data, terms = fit.data, []
    fixed, rows = data.fixed, data.sample.frame
    levels = fixed.evaluate(rows)
    for text, logs in fixed.departures(fit.coefficients.names, fit.estimates.beta).items():
        expression, base = (
            fixed.expressions[text],
            np.bincount(levels[text].codes, book[1]).argmax(),
        )
        column, *others = expression.columns
        is_plain = not others and is_relabelling(distinct(rows[column]), levels[text])
        key = Key(
            short_name(text), expression.columns, fixed.labels[text], "refused", None, int(base)
        )
        if is_plain and fixed.takes_new(text):
            key, logs = key._replace(name=column, unlisted="new"), np.append(logs, 0.0)
        else:
            key = key._replace(band=Learned.like(expression, data.learning_rows, data.legacy))
            key = key._replace(name=column) if is_plain or key.bands() else key
        unknown = np.full(len(logs), np.nan)
        table = Table((0,), logs - logs[base], unknown, unknown)
        terms.append(Tariff(float(np.exp(logs[base])), [key], [table], [], {}, []))
    return terms


def _blank(table: Table) -> Table:
    return table._replace(variances=np.full(table.logs.shape, np.nan), quantiles=None)


def _without_intervals(made: Tariff, fits: list[Any]) -> Tariff:
    """A penalty's choice bears on every table, and a constraint's on those of its column."""
    every = [fit.description.data for fit in fits]
    if not any(data.is_penalised for data in every):
        return made
    has_penalty = any(data.fixed.penalised for data in every)
    held = {folded(constraint.column) for data in every for constraint in data.constraints}
    held |= {
        folded(name)
        for data in every
        for text, expression in data.fixed.expressions.items()
        for name in expression.columns
        if folded(text) in held
    }
    tables = [
        _blank(table)
        if has_penalty or held & {folded(c) for k in table.keys for c in made.keys[k].columns}
        else table
        for table in made.tables.values()
    ]
    return made.changed([_NO_INTERVALS], tables=tables)


def _listing_rows(tariff: Tariff, books: list[Book]) -> Tariff:
    """With the fitted rows' own values in each curve's table, so that a written one has them."""
    for k, key in enumerate(tariff.keys):
        for frame, _ in books if is_lone_curve(tariff, k) else ():
            seen = distinct(frame[key.columns[0]]).labels if key.columns[0] in frame else None
            if seen is not None and seen.dtype.kind in "iuf" and len(seen) <= LISTED_VALUES:
                tariff = with_values(tariff, k, listed_values(seen))
    return tariff


def _as_current(tariff: Tariff, is_counted: bool) -> Tariff:
    """The complement, whose relativities are known. They enter `current` if it `is_counted`."""
    tables = [
        _blank(table)._replace(experience=None, current=table.relativities if is_counted else None)
        for table in tariff.tables.values()
    ]
    return tariff.changed([], tables=tables)


def _rebased(made: Tariff, name: str, level: Any) -> Tariff:
    """With the relativity 1 at this level, in the current table too."""
    choose("factor in base", name, [key.name for key in made.keys])
    k, key = next((k, key) for k, key in enumerate(made.keys) if key.name == name)
    if (place := key.find(level)) < 0:
        raise JaxcredError(
            f"{quoted(name)} has no level {quoted(level)} to be its base: choose from "
            f"{listing(pd.Index(key.labels).tolist(), limit=10)}."
        )
    if place != key.base and any(k in t.keys and len(t.keys) > 1 for t in made.tables.values()):
        raise JaxcredError(
            f"{quoted(name)} is in an interaction of the complement, so its base must stay "
            f"{quoted(key.labels[key.base])}: leave it out of base."
        )
    table = made.tables[name]
    scale = float(table.relativities[place])
    rebased = (table if place == key.base else _blank(table))._replace(
        logs=table.logs - np.log(scale),
        edited=None if table.edited is None else table.edited / scale,
        current=None if table.current is None else table.current / table.current[place],
    )
    return made.changed(
        [],
        base_rate=made.base_rate * scale,
        keys=[*made.keys[:k], key._replace(base=place), *made.keys[k + 1 :]],
        tables=list((made.tables | {name: rebased}).values()),
    )
