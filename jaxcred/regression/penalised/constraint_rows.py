"""A user's constraints as rows of a matrix on the coefficients.

The design is evaluated at one fitted row with the column set to each of its values, so any term of
one column can be constrained. The complement and the offsets add their own log relativities.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import source_columns
from jaxcred.formulas.penalised import short_name
from jaxcred.formulas.terms import factors_of
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.model_frame.books import volumes
from jaxcred.model_frame.constraints import DIRECTIONS, Constraint
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.penalised.ruled_columns import (
    RuledColumn,
    column_of,
    given_bases,
    probe_rows,
    ruled_columns,
)
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import folded, is_numeric
from jaxcred.tables.errors import JaxcredError, held_warnings, listing, plain, quoted
from jaxcred.terms.kinds import penalised_in

_ROUNDING = 1e-10


class Row(NamedTuple):
    """coefficients′β ≥ least, or = least."""

    coefficients: np.ndarray
    least: float
    is_equation: bool
    label: str


class Scale(NamedTuple):
    """At each of a column's values, η = design·β + current, up to a constant."""

    column: RuledColumn
    design: np.ndarray
    current: np.ndarray
    is_rising: bool  # whether the term's columns are those of a monotone smooth


def constraint_rows(data: ModelData) -> list[Row]:
    """Without rows that always hold. Contradictions are refused."""
    for constraint in data.constraints:
        _expressions(data, column_of(data, constraint.column))
    rows = _level_rows(data)
    for column in ruled_columns(data):
        scale = _scale(data, column)
        if len({rule.direction for rule in column.rules} - {None}) > 1:
            raise _contradiction([str(rule) for rule in column.rules if rule.direction])
        rows += _consistent([row for rule in column.rules for row in _rows(data, rule, scale)])
    return rows


def _level_rows(data: ModelData) -> list[Row]:
    """Under a complement, a formula without an intercept holds the level of the rates.

    The penalty on a term's steps leaves its level free, so one value has no departure: the base
    level, or else the middle one by volume.
    """
    fixed, sample = data.fixed, data.sample
    if sample.complement is None or (term := fixed.free_level) is None:
        return []
    codes, columns = fixed.evaluate(sample.frame)[term].codes, fixed.expressions[term].columns
    order = np.argsort(codes, kind="stable")
    volume = np.cumsum(volumes(data, sample.measures)[order])
    like = order[[np.searchsorted(volume, volume[-1] / 2)]]
    base = data.tariff and data.tariff.base(columns[0], is_numeric(sample.frame[columns[0]]))
    base = given_bases(data).get(columns[0], base)
    row = sample.frame.iloc[like]
    if base is not None:
        at_base = probe_rows(data, columns[0], pd.Index([base]), like)
        row = at_base if fixed.is_known(fixed.evaluate(at_base), 1)[0] else row
    design = fixed.apply(fixed.evaluate(row), row.index).matrix()[0]
    in_term = np.array([name.startswith(f"{short_name(term)}[") for name in fixed.names])
    label = f"no departure at {plain(columns[0])} = {plain(row[columns[0]].iloc[0])}"
    return [Row(design * in_term, 0.0, True, f"{label}, which holds the level")]


def _expressions(data: ModelData, column: str) -> list[str]:
    """The expressions that read the column, which must be a function of it alone, in one block."""
    fixed = data.fixed
    names = [name for name, each in fixed.expressions.items() if column in each.columns]
    shared = [name for name in names if len(fixed.expressions[name].columns) > 1]
    shared += [
        str(term)
        for term in fixed.terms
        if len(factors_of(term)) > 1 and {factor.expr for factor in term.factors} & set(names)
    ]
    shared += names if len(names) > 1 and set(names) & set(fixed.labels) else []
    shared += [
        term.text
        for term, effects in zip(data.formula.random, data.effects, strict=True)
        if not term.predictor and column in (*effects.columns, *source_columns(term.columns))
    ]
    if shared:
        raise refusal("constraints", "shared_column", column=quoted(column), terms=listing(shared))
    return names


def _scale(data: ModelData, column: RuledColumn) -> Scale:
    fixed, names = data.fixed, _expressions(data, column.name)
    rows = probe_rows(data, column.name, column.values)
    with held_warnings():  # of made-up rows
        design = fixed.apply(fixed.evaluate(rows), rows.index).matrix()
        current = _offsets(data, column.name, rows)
        if (tariff := data.tariff) is not None:
            logs = tariff.log_relativities(column.name, rows)
            if data.family.link != LOG and logs.any():
                raise refusal("constraints", "relativity_without_log", link=data.family.link.name)
        if folded(column.name) in map(folded, data.complement_columns):
            current = current + data.complement_at(rows)
    if not np.isfinite(current).all():
        raise JaxcredError(
            f"An offset has no value at {quoted(column.values[~np.isfinite(current)][0])} of "
            f"{quoted(column.name)}, so the column cannot be constrained there."
        )
    term = penalised_in(data.fixed).get(names[0])
    is_rising = len(names) == 1 and term is not None and term.is_rising
    return Scale(column, design, current - current[0], is_rising)


def _offsets(data: ModelData, column: str, rows: pd.DataFrame) -> np.ndarray:
    """The sum of those that read the column. A rule is on the rate, so without the exposure."""
    total = np.zeros(len(rows))
    for offset in data.offsets:
        if folded(column) in map(folded, offset.columns):
            total += np.asarray(offset.evaluate(rows), float)
    if name := data.roles.get("offset"):
        total += rows[name].to_numpy(float)
    return total - np.log(data.unit.row_exposures(rows)) if data.unit.exposure_offsets else total


def _rows(data: ModelData, constraint: Constraint, scale: Scale) -> list[Row]:
    if constraint.direction:
        return _monotone_rows(data, constraint, scale)
    if data.family.link not in (LOG, LOGIT):
        raise refusal("constraints", "relativity_without_log", link=data.family.link.name)
    column, base = scale.column, scale.column.reference
    rows, (low, high) = [], np.log([constraint.low, constraint.high])
    label = f"{constraint}, against {plain(column.values[base])}"
    for at in column.places(constraint.level):
        step, current = (
            scale.design[at] - scale.design[base],
            scale.current[at] - scale.current[base],
        )
        if low > -np.inf:
            rows.append(Row(step, low - current, low == high, label))
        if low < high < np.inf:
            rows.append(Row(-step, current - high, False, label))
    return rows


def _monotone_rows(data: ModelData, constraint: Constraint, scale: Scale) -> list[Row]:
    """The constraints under which the mean rises or falls, also under a link that falls."""
    ends = by_row.linked(data.family, np.array([0.3, 0.6]))
    sign = DIRECTIONS[str(constraint.direction)] * (-1 if ends[1] < ends[0] else 1)
    steps, current = sign * np.diff(scale.design, axis=0), sign * np.diff(scale.current)
    if (
        scale.is_rising and abs(current).max(initial=0) < 1e-13
    ):  # then the curve is monotone between the values too
        for direction in (1, -1):
            if (direction * steps >= -_ROUNDING).all():
                units = np.eye(steps.shape[1])[abs(steps).sum(axis=0) > 0]
                return [Row(direction * unit, 0.0, False, str(constraint)) for unit in units]
    pairs = zip(steps, current, scale.column.values[:-1], scale.column.values[1:], strict=True)
    return [
        Row(step, -change, False, f"{constraint} from {plain(lower)} to {plain(upper)}")
        for step, change, lower, upper in pairs
    ]


def _consistent(rows: list[Row]) -> list[Row]:
    """The rows scaled to a largest entry of 1, and of parallel ones the strictest."""
    strictest: dict[Any, Row] = {}
    for row in rows:
        size = abs(row.coefficients).max(initial=0)
        if size == 0:
            if row.least > _ROUNDING or (row.is_equation and row.least < -_ROUNDING):
                raise JaxcredError(
                    f"The constraint {quoted(row.label)} cannot hold: the formula gives both "
                    "values the same departure, and their relativities then contradict it. Change "
                    "it, or use a term that tells them apart, such as fused."
                )
            continue
        scaled = np.where(abs(row.coefficients) > 1e-12 * size, row.coefficients / size, 0)
        row = row._replace(coefficients=scaled, least=row.least / size)
        key = ((scaled.round(9) + 0).tobytes(), row.is_equation and row.least)
        if key not in strictest or row.least > strictest[key].least:
            strictest[key] = row
    rows = list(strictest.values())
    if any(row.least > 0 or (row.is_equation and row.least) for row in rows):
        _check_feasible(rows)
    return rows


def _check_feasible(rows: list[Row]) -> None:
    """The least total breach is 0, or else the rows with a multiplier are those that conflict."""
    matrix, least = np.array([row.coefficients for row in rows]), np.array([r.least for r in rows])
    matrix = matrix[:, matrix.any(axis=0)]
    if len(rows) <= matrix.shape[1] and np.linalg.matrix_rank(matrix) == len(rows):
        return
    from scipy.optimize import linprog  # slow to import

    bounds = [(-1.0 if row.is_equation else 0.0, 1.0) for row in rows]
    dual = linprog(-least, A_eq=matrix.T, b_eq=np.zeros(matrix.shape[1]), bounds=bounds)
    if dual.success and -dual.fun > 1e-9:
        conflicting = [rows[j].label for j in np.flatnonzero(abs(dual.x) > 1e-9)]
        raise _contradiction(sorted(conflicting, key=lambda label: " from " in label))


def _contradiction(labels: list[str]) -> JaxcredError:
    return JaxcredError(
        f"These constraints contradict each other: {listing(dict.fromkeys(labels), limit=8)}. "
        "Loosen or remove one."
    )
