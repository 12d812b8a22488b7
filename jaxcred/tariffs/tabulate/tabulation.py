"""`jaxcred.tariff`."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.fitted.features import require
from jaxcred.formulas.arithmetic import row_values
from jaxcred.formulas.expression import Expression
from jaxcred.model_frame.books import places_in, scoring_family, volumes
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.result import RegressionResult
from jaxcred.results.own_parts import family_state
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import as_frame, is_numeric
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note, prefixed
from jaxcred.tariffs.editing import positive
from jaxcred.tariffs.fixed_terms import LISTED_VALUES, TABLE_CELLS, FixedTerms
from jaxcred.tariffs.keys import Key, Learned
from jaxcred.tariffs.sizes import Part
from jaxcred.tariffs.surfaces import Surface, graph_keys, graph_table, map_table, terms_along
from jaxcred.tariffs.table import Quantiles, Table
from jaxcred.tariffs.tabulate.experience import Book, cell_totals, experience, outcomes
from jaxcred.tariffs.tabulate.final_tables import FinalTables
from jaxcred.tariffs.tabulate.ground_up import ground_up_notes, predicting_ground_up
from jaxcred.tariffs.tabulate.group_intervals import log_quantiles, of_product
from jaxcred.tariffs.tabulate.offsets import Scale, split_offsets
from jaxcred.tariffs.tabulate.random_terms import (
    Multipliers,
    check_expectation,
    random_tables,
)
from jaxcred.tariffs.tabulate.rules import TariffRules
from jaxcred.tariffs.tariff import ROUNDING, Tariff
from jaxcred.terms.structured import distinct_points

_WIDE_GAP = 0.05


@in_float64
def tariff(
    frequency: RegressionResult,
    severity: RegressionResult | None = None,
    *,
    base: Mapping[str, Any] | None = None,
    total: float | None = None,
    data: Any = None,
    constraints: Mapping[str, Any] | None = None,
) -> Tariff:
    """A base rate and relativities, whose product is the frequency times the severity.

    A fit's complement is part of the tables. Every constraint is checked on the tariff's premiums.
    A table that breaks one is moved as little as its weights allow, at the same total, and the
    notes list the change.

    Parameters
    ----------
    frequency : fit
        Of `glm`, `glmm` or `hglm` with the log link: the claim frequency, or the pure premium.
    severity : fit, optional
        The average cost of a claim, also with the log link.
    base : dict, optional
        Base levels by factor. By default each is the fit's `base`, or else its complement's base
        level, or else the level of most weight.
    total : float, optional
        The amount that the frequency fit's rows must collect. It loads the base rate, as for large
        losses that the severity leaves out.
    data : table, optional
        The table that the frequency was fitted to. It gives those rows the columns that only the
        severity uses.
    constraints : dict, optional
        Rules by column, as in `glm`, with relativities against the table's base level. The fits'
        own rules hold for the other columns. `{}` lifts them all.

    Returns
    -------
    Tariff

    Examples
    --------
    >>> import jaxcred as jc
    >>> fit = jc.glm("claims ~ size", {"size": list("abc"), "claims": [10, 30, 20]}, "poisson")
    >>> made = jc.tariff(fit, constraints={"size": "increasing"})
    >>> made.table("size")["relativity"].round(2).tolist()
    [1.0, 2.5, 2.5]
    """
    fits = {"model": frequency}
    if severity is not None:
        fits = {"frequency": frequency, "severity": severity}
    for role, fit in fits.items():
        _check_fit(fit, role)
    recorded, fits = fits, {role: predicting_ground_up(fit) for role, fit in fits.items()}
    total = None if total is None else positive(total, "total")

    keys: list[Key] = []
    fixed = [FixedTerms(fit.description, role, keys) for role, fit in fits.items()]
    offsets = {role: split_offsets(fit.description.data, keys) for role, fit in fits.items()}
    random = [random_tables(fit) for fit in fits.values()]
    grouped = _merge([table for _, tables in random for table in tables], keys)
    books = _books(list(fits.values()), [scales for scales, _ in offsets.values()], data)
    maps: list[tuple[Any, int, Any]] = [
        (fit.description, k, surface._replace(key=_map_key(surface, keys, books)))
        for fit in fits.values()
        for k in terms_along(fit.description, "places")
        for surface in [Surface.of(fit.description, k)]
    ]
    graphs: list[tuple[Any, int, int]] = [
        (fit.description, k, key)
        for fit in fits.values()
        for k, key in graph_keys(fit.description, keys).items()
    ]
    _name_apart(keys)
    final = FinalTables(fits, partial(tariff, constraints={}))
    base = final.with_fitted_bases(keys, base)
    _choose_bases(keys, books, final.first_bases(keys, base))

    constant = sum(terms.constant() for terms in fixed) + sum(
        collective for collective, _ in random
    )
    constant += sum(fit.description.data.complement_shift for fit in fits.values())
    found: dict[tuple[int, ...], np.ndarray] = {}
    for table_keys, *moments in (table for terms in fixed for table in terms.tables()):
        found[table_keys] = found.get(table_keys, 0) + np.array(moments)
    scales = [scale for of_fit, _ in offsets.values() for scale in of_fit]
    for scale in scales:  # a legal scale keeps its own figures, unless it is given a base
        logs, key = scale.logs(keys), keys[scale.key]
        at_base = logs[key.base] if key.name in (base or {}) else 0.0
        found[scale.key,] = found.get((scale.key,), 0) + np.array([logs - at_base, 0 * logs])
        constant += at_base
    for k, members in grouped.items():
        logs, variances = np.sum([[t.logs[at], t.variances[at]] for t, at in members], axis=0)
        found[k,] = np.array([logs - logs[keys[k].base], variances])
        constant += logs[keys[k].base]
    for fit, k, surface in maps:
        key, table_keys = keys[surface.key], (surface.key,)
        logs, variances = map_table(fit, k, surface, key.labels.to_frame(index=False), key.base)
        found[table_keys] = found.get(table_keys, 0) + np.array([logs - logs[key.base], variances])
        constant += logs[key.base]
    for fit, k, place in graphs:
        logs, variances = graph_table(fit, k, key := keys[place])
        found[place,] = found.get((place,), 0) + np.array([logs - logs[key.base], variances])
        constant += logs[key.base]
    tables, claims = [], outcomes(list(fits.values()), books)
    for table_keys in sorted(found, key=len):
        axes, members = [keys[k] for k in table_keys], grouped.get(table_keys[0], [])
        tables.append(
            Table(
                table_keys,
                found[table_keys][0],
                found[table_keys][1],
                _weights(axes, books),
                quantiles=Quantiles(partial(_quantiles, members)) if members else None,
                experience=experience(axes, claims, members),
            )
        )
    curves = [*(curve for terms in fixed for curve in terms.curves()), *(s.curve for s in scales)]
    counted = frequency.description.data
    parts = {
        role: _part(fit, role, counted, offsets[role][1], volume)
        for (role, fit), (_, volume) in zip(recorded.items(), books, strict=False)
    }
    surfaces = [smooth for terms in fixed for smooth in terms.smooths.values()]
    surfaces += [surface for *_, surface in maps]
    notes = _notes(fits, keys, books)
    made = Tariff(float(np.exp(constant)), keys, tables, curves, parts, notes, surfaces=surfaces)
    made = final.completed(made, books, base)
    made.keys = [key.knowing_whole([frame for frame, _ in books]) for key in made.keys]
    rows = _settle(made, list(fits.values()), books[0][0], total)
    every = [fit.description.data for fit in fits.values()]
    return TariffRules(every, constraints, books, rows).applied(made)


def _check_fit(fit: Any, role: str) -> None:
    if not isinstance(fit, RegressionResult):
        raise refusal("tariff", "other_result", role=role, kind=type(fit).__name__)
    require(fit.description, "tariff", role=role)
    check_expectation(predicting_ground_up(fit).description)


def _merge(
    tables: list[Multipliers], keys: list[Key]
) -> dict[int, list[tuple[Multipliers, np.ndarray]]]:
    """One key for each grouping factor, with each fit's table and its places for the key's levels.

    To a fit that lacks a level, that level is new.
    """
    merged = {}
    for columns in dict.fromkeys(tuple(table.columns) for table in tables):
        first, *others = (table for table in tables if tuple(table.columns) == columns)
        key = Key(":".join(columns), list(columns), first.labels, "new")
        for other in others:
            lacking = _places(key, other.labels.to_frame(index=False)) < 0
            if lacking.any():
                key = key._replace(labels=key.labels.append(other.labels[lacking]))
        rows = key.labels.to_frame(index=False)
        merged[len(keys)] = [
            (table, np.append(_places(key._replace(labels=table.labels), rows), -1))
            for table in (first, *others)
        ]
        keys.append(key)
    return merged


def _quantiles(members: list[tuple[Multipliers, np.ndarray]]) -> np.ndarray:
    return of_product([log_quantiles(t.result, t.group, t.variances)[:, at] for t, at in members])


def _map_key(surface: Surface, keys: list[Key], books: list[Book]) -> int:
    """Maps over the same columns share a key, which lists the places of every fit's rows."""
    columns, name = surface.columns, quoted(surface.term.text)
    for k, key in enumerate(keys):
        if (key.unlisted, key.columns) == ("map", columns):
            return k
    frames = [frame[columns] for frame, _ in books if all(c in frame for c in columns)]
    if not all(is_numeric(frames[-1][c]) for c in columns):
        raise JaxcredError(f"{name} cannot be tabulated: give its coordinates as two columns.")
    points = distinct_points(np.vstack([frame.to_numpy(float) for frame in frames]))[1]
    if len(points) > TABLE_CELLS:
        raise JaxcredError(
            f"{name} would need a table of {len(points):,} places, over the limit of "
            f"{TABLE_CELLS:,}: round the coordinates."
        )
    labels = pd.MultiIndex.from_arrays(list(points.T), names=columns)
    keys.append(Key(", ".join(columns), columns, labels, "map"))
    return len(keys) - 1


def _places(key: Key, frame: pd.DataFrame) -> np.ndarray:
    codes, places = key.locate(frame)
    return places[codes]


def _name_apart(keys: list[Key]) -> None:
    """A column can be in a formula as a number, in bands, and as a group."""
    names = [key.name for key in keys]
    for k, key in enumerate(keys):
        if names.count(key.name) > 1 and (key.band is not None or key.unlisted == "new"):
            kind, taken = "group" if key.band is None else "band", {other.name for other in keys}
            more = (f"{key.name} ({kind}{f' {n}' if n > 1 else ''})" for n in itertools.count(1))
            keys[k] = key._replace(name=next(name for name in more if name not in taken))


def _books(fits: list[RegressionResult], scales: list[list[Scale]], data: Any) -> list[Book]:
    """Each fit's rows. The frequency's get the severity's columns, if they can be had."""
    first, last = fits[0].description.data, fits[-1].description.data
    books = [_book(first, scales[0]), _book(last, scales[-1])]
    source = last.frame if data is None else as_frame(data)
    try:
        places = places_in(source, first.frame)[first.live]
    except JaxcredError:
        if data is None:
            return books
        raise
    more = {
        name: row_values(source, name, name).array[places]
        for name in _columns(last)
        if name not in first.frame
    }
    if data is None and any(values.isna().any() for values in more.values()):
        return books
    return [(first.sample.frame.assign(**more), books[0][1]), books[1]]


def _book(data: ModelData, scales: list[Scale]) -> Book:
    """An offset with a table is a part of the rate, and none of the exposure."""
    frame, measures = data.sample.frame, data.sample.measures
    offset = measures.offset - sum(scale.offset.basis(frame)[:, 0] for scale in scales)
    return frame, volumes(data, measures._replace(offset=offset))


def _offsets(data: ModelData) -> list[Expression]:
    return [Expression(text, legacy=data.legacy) for text in data.formula.offsets]


def _columns(data: ModelData) -> list[str]:
    """The columns that the tariff reads, which leaves out any that only a dispersion uses."""
    offsets = [name for offset in _offsets(data) for name in offset.columns]
    sizes = [name for role, name in data.roles.items() if role != "weights" and name != f"({role})"]
    terms = [term for term in data.formula.random if not term.predictor]
    random = [name for t in terms for name in (*data.effects[t.index].columns, *t.columns)]
    random += [term.label for term in terms if term.label]
    return [*data.fixed.columns, *random, *offsets, *sizes, *data.complement_columns]


def _weights(keys: list[Key], books: list[Book]) -> np.ndarray:
    """Each cell's volume, in the first book that has the columns."""
    frame, volume = next(b for b in books if all(c in b[0] for key in keys for c in key.columns))
    return cell_totals(keys, frame, [volume])[0]


def _choose_bases(keys: list[Key], books: list[Book], base: Mapping[str, Any] | None) -> None:
    if not isinstance(base, Mapping | None):
        raise JaxcredError('base must be a dict of levels by factor, such as {"usage": "private"}.')
    for name in base or {}:
        choose("factor in base", name, [key.name for key in keys])
    for k, key in enumerate(keys):
        if base is not None and key.name in base:
            keys[k] = _with_base(key, base[key.name])
        else:
            keys[k] = key._replace(base=int(_weights([key], books).argmax()))


def _with_base(key: Key, level: Any) -> Key:
    place, number = key.find(level), pd.to_numeric(str(level), errors="coerce")
    if place < 0 and key.is_scale and np.isfinite(number):
        key = key._replace(labels=key.labels.union([number]))
        place = key.labels.get_loc(number)
    if place < 0:
        raise JaxcredError(
            f"{quoted(key.name)} has no level {quoted(level)} to be its base: choose from "
            f"{listing(key.labels.tolist(), limit=10)}."
        )
    return key._replace(base=int(place))


def _part(
    fit: RegressionResult,
    role: str,
    frequency: ModelData,
    offsets: list[Learned],
    volume: np.ndarray,
) -> Part:
    data, measures = fit.description.data, fit.description.data.sample.measures
    sizes = {name: source for name, source in data.roles.items() if name != "weights"}
    if role == "severity":
        claims = set(Expression(frequency.formula.response, legacy=frequency.legacy).columns)
        if sizes.get("exposure") in claims:  # the tariff wants the cost of one claim
            del sizes["exposure"]
        unusable = [name for kind, name in sizes.items() if name in (*claims, f"({kind})")]
        if unusable := unusable + [e.text for e in _offsets(data) if claims & set(e.columns)]:
            raise JaxcredError(
                f"The severity depends on {listing(unusable)}, which a new policy lacks: fit the "
                "average claim, with the number of claims as weights."
            )
    family = family_state(scoring_family(fit))
    expected = fit.predict().to_numpy()[data.live]
    return Part(
        formula=fit.formula,
        response=data.formula.response,
        aliased=bool(fit.aliased),
        family=fit.family.name,
        deviance=family["fixed"] if family["built_in"] else None,
        roles=dict(data.roles),
        sizes=sizes,
        offsets=offsets,
        rows=fit.nobs,
        weight=float(volume.sum()),
        actual=float(measures.weights @ measures.y),
        expected=float(measures.weights @ expected),
        summary=fit.summary().as_text(),
        scored_as=family["name"],
    )


def _notes(fits: dict[str, RegressionResult], keys: list[Key], books: list[Book]) -> list[str]:
    notes: list[str] = [
        prefixed(role.capitalize(), note) for role, fit in fits.items() for note in fit.notes
    ]
    notes += [note for role, fit in fits.items() for note in ground_up_notes(fit, role)]
    for key in keys:
        frame = next(frame for frame, _ in books if all(c in frame for c in key.columns))
        if key.unlisted == "curve" and frame[key.columns[0]].nunique() > LISTED_VALUES:
            notes.append(
                Note(
                    "rounded_values",
                    f"{quoted(key.name)} has over {LISTED_VALUES:,} values, so its table lists "
                    "round ones. predict is exact between them. For a table with every policy's "
                    "value, round or band the column.",
                )
            )
        if frame is not books[0][0]:
            notes.append(
                Note(
                    "severity_weights",
                    f"The frequency fit's rows lack {quoted(key.name)}, so its weights are the "
                    "severity fit's. Pass data= to weigh it by exposure.",
                )
            )
    return notes


def _settle(
    made: Tariff, fits: list[RegressionResult], book: pd.DataFrame, total: float | None
) -> pd.DataFrame:
    """Compare the tables with the fits, and scale the base rate to the total.

    It returns the frequency fit's rows, with a stand-in for each column that they lack.
    """
    first, last = fits[0].description.data, fits[-1].description.data
    lacking = [name for name in _columns(last) if name not in book]
    if lacking and total is not None:
        raise JaxcredError(
            f"To collect a total, the frequency fit's rows need {listing(lacking)}, which only the "
            "severity uses: pass their table as data=."
        )
    # A column that only one fit uses has no bearing on the gap, so any of its values will do.
    rows = book.assign(**{name: last.sample.frame[name].iloc[0] for name in lacking})
    # Nor has the severity's dispersion, whose formula may not know the frequency's levels.
    others = {*last.term_columns, *last.group_columns} - set(_columns(last))
    costs = rows.assign(**{name: last.sample.frame[name].iloc[0] for name in others})
    premiums = made.predict(rows).to_numpy()
    fitted = fits[0].predict().to_numpy()[first.live]
    if len(fits) > 1:
        per_claim = None if "exposure" in made.parts["severity"].sizes else 1.0
        fitted = fitted * fits[1].predict(costs, exposure=per_claim).to_numpy()
    made.gap = float(np.max(np.abs(premiums - fitted) / np.where(fitted > 0, fitted, 1)))
    if made.gap > ROUNDING:
        made.notes.append(
            Note(
                "tariff_gap",
                f"The tables differ from the fits' own premiums by up to {100 * made.gap:.2g}%, "
                "because the posterior means of crossed effects, smooths and maps are no exact "
                "product. predict follows the tables.",
            )
        )
    if made.gap > _WIDE_GAP:
        warn(made.notes[-1])
    if not lacking:
        collected = float(first.sample.measures.weights @ premiums)
        made.loading = 1.0 if total is None else float(total) / collected
        made.base_rate, made.collected = made.base_rate * made.loading, collected * made.loading
    return rows
