"""What was asked of a fit's prices, checked on its predictions and not on its coefficients."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxcred.fitted.description import Description
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.links import LOG
from jaxcred.model_frame.constraints import breaches
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.penalised.ruled_columns import (
    RuledColumn,
    given_bases,
    probe_rows,
    ruled_columns,
)
from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import folded, is_numeric
from jaxcred.tables.errors import JaxcredError, held_warnings, listing, plain, quoted, warn
from jaxcred.tables.labels import match
from jaxcred.tables.notes import Note

Result = TypeVar("Result")

_CHECKED_VALUES = 2_300  # more than the fit was held at, so that some lie between those
_CHECKED_ROWS = 8
_SHIFTS, _SETTLED = 25, 1e-7


def under_rules(table: ModelData, fit: Callable[[ModelData], Result]) -> Result:
    """`fit(table)`, with a warning and a note for each rule that its predictions break."""
    _check_bases(table)
    holds_level = table.sample.complement is not None and not table.fixed.has_level
    result: Any
    if holds_level and table.family.expectation is not None:
        result, notes = _at_current_level(table, fit)
    else:
        result, notes = fit(table), []
    if table.constraints:
        for column in ruled_columns(table, _CHECKED_VALUES):
            notes += _other_base(table, column) + _broken(result.description, column)
    for note in notes:
        warn(note)
    result.notes += notes
    result.description.estimates.notes.extend(notes)
    return result


def _check_bases(data: ModelData) -> None:
    """A number's base may be any value or band, which the tariff checks."""
    for column, level in given_bases(data).items():
        if is_numeric(series := data.sample.frame[column]):
            continue
        known = distinct(series).labels
        if data.tariff is not None and folded(column) in map(folded, data.complement_columns):
            continue
        if match(known, pd.Index([level], tupleize_cols=False))[0] < 0:
            raise JaxcredError(
                f"{quoted(column)} has no level {quoted(level)} to be its base: choose from "
                f"{listing(known.tolist(), limit=10)}."
            )


def _broken(fit: Description, column: RuledColumn) -> list[Note]:
    """The other columns are those of a few fitted rows, on which a rule may depend."""
    data = fit.data
    like = np.unique(np.linspace(0, len(data.sample.frame) - 1, _CHECKED_ROWS).astype(int))
    rows = probe_rows(data, column.name, column.values, like)
    with held_warnings():  # of made-up rows
        sample = data.new_sample(rows)
    # Averaging over an effect would shrink an odds ratio, which is one within a group.
    means = np.asarray(fit.unit_means(sample, "mode"))
    if data.unit.exposure_offsets:
        means = means / data.unit.row_exposures(rows)
    with np.errstate(all="ignore"):
        logs = np.log(means) if data.family.link == LOG else by_row.linked(data.family, means)
        shape = len(like), len(column.values)
        found = breaches(column, means.reshape(shape), np.asarray(logs).reshape(shape))
    others = [name for name, part in data.parts.items() if column.name in part.fixed.columns]
    if not fit.estimates.converged:
        remedy = "the fit did not converge, so simplify it"
    elif others and data.family.expectation is not None:
        remedy = f"take the column out of the formula of {listing(others)}, which no rule binds"
    else:
        remedy = "look for an offset or a complement that reads it beside other columns, or for "
        remedy += "means that leave the family's range"
    return [
        Note("broken_rule", f"The predictions break the constraint {text}: {remedy}.")
        for text in found
    ]


def _other_base(data: ModelData, column: RuledColumn) -> list[Note]:
    """Where a relativity will not show in the final table as it was typed."""
    tariff = data.tariff
    if tariff is None or all(rule.direction for rule in column.rules):
        return []
    is_number = is_numeric(data.sample.frame[column.name])
    base, against = tariff.base(column.name, is_number), column.values[[column.reference]]
    if base is None or column.name in given_bases(data):
        return []
    with held_warnings():
        rows = probe_rows(data, column.name, against)
        if abs(tariff.log_relativities(column.name, rows)[0]) < 1e-12 and (
            is_number or tariff.places_among(against, [base])[0] == 0
        ):
            return []
    text = (
        f"The relativities of {quoted(column.name)} are constrained against {quoted(against[0])}, "
        f"but the complement's base level is {quoted(base)}: say which is meant, as in "
        f"base={{{quoted(column.name)}: {plain(repr(np.asarray(base).item()))}}}."
    )
    return [Note("other_base", text)]


def _at_current_level(table: ModelData, fit: Callable[[ModelData], Any]) -> tuple[Any, list[Note]]:
    """A fit without an intercept, in a family whose expected response is not its mean.

    Where it is a multiple m of the mean, as under added zeros, the complement must enter as
    log(rate) − log(m). The fit gives m, so the secant method finds the shift at which they agree.
    """
    shifts, gaps = [0.0], list[float]()
    while True:
        with held_warnings() as messages:
            result = fit(table)
        multiple = _constant_multiple(result.description)
        gaps.append(np.nan if multiple is None else -np.log(multiple) - shifts[-1])
        if not abs(gaps[-1]) > _SETTLED or len(gaps) == _SHIFTS or not result.converged:
            break
        slope = (gaps[-1] - gaps[-2]) / (shifts[-1] - shifts[-2]) if len(gaps) > 1 else -1.0
        shifts.append(shifts[-1] + float(np.clip(gaps[-1] / max(-slope, 0.02), -1, 1)))
        table.shift_complement(shifts[-1])
    for message in messages:
        warn(message)
    if abs(gaps[-1]) <= _SETTLED:
        return result, []
    measures, family = table.sample.measures, table.family
    etas = np.asarray(table.sample.complement) - shifts[-1] + measures.offset
    rates = by_row.unlinked(family, etas)
    current = measures.weights @ (measures.exposure * np.asarray(rates))
    text = (
        f"In this {family.name} model the complement is the mean, and not the expected response, "
        f"so leaving out the intercept does not hold the level: the complement totals "
        f"{current:,.6g}, and the predictions "
        f"{measures.weights @ result.predict().to_numpy()[table.live]:,.6g}."
    )
    return result, [Note("level_not_held", text)]


def _constant_multiple(fit: Description) -> float | None:
    """The expected response over the mean, if that is the same for every row."""
    family = fit.family
    if family.link != LOG or family.expected_columns or set(fit.linked) - {family.dispersion}:
        return None
    means = np.geomspace(1e-3, 1e9, 25)
    parameters = dict.fromkeys(fit.linked, np.asarray(1.0)) | fit.extra
    multiples = np.asarray(family.expected(means, parameters)) / means
    return float(multiples[0]) if np.allclose(multiples, multiples[0], 1e-9, 0) else None
