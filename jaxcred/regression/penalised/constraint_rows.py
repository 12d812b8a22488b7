"""A user's constraints as rows of a matrix on the coefficients.

The design is evaluated at one fitted row with the column set to each of its values, so any term of
one column can be constrained. A tariff that is the complement adds its own log relativities.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import source_columns
from jaxcred.formulas.terms import factors_of
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.model_frame.constraints import DIRECTIONS, Constraint
from jaxcred.model_frame.model_data import ModelData
from jaxcred.support.refusals import refusal
from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import folded, is_numeric
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted
from jaxcred.tables.labels import match

_PROBES = 1_000  # values of a number at which a curve is constrained
_ROUNDING = 1e-10


class Row(NamedTuple):
    """coefficients′β ≥ least, or = least."""

    coefficients: np.ndarray
    least: float
    is_equation: bool
    label: str


class Scale(NamedTuple):
    """A column's values in order. At each, η = design·β + current, up to a constant."""

    values: pd.Index
    design: np.ndarray
    current: np.ndarray
    levels: pd.Index | None  # the term's own name for each value, if it is categorical
    is_rising: bool  # whether the term's columns are those of a monotone smooth


def constraint_rows(data: ModelData) -> list[Row]:
    """Without rows that always hold. Contradictions are refused."""
    by_column: dict[str, list[Constraint]] = {}
    for constraint in data.constraints:
        by_column.setdefault(_column_of(data, constraint.column), []).append(constraint)
    rows = []
    for column, constraints in by_column.items():
        named = [each.level for each in constraints if not each.direction]
        scale = _scale(data, column, named)
        if len({each.direction for each in constraints} - {None}) > 1:
            raise _contradiction([str(each) for each in constraints if each.direction])
        own = [row for constraint in constraints for row in _rows(data, constraint, scale)]
        rows += _consistent(own)
    return rows


def _column_of(data: ModelData, name: str) -> str:
    """A constraint names a column, or the term that reads it."""
    expressions = data.fixed.expressions
    if name in expressions and len(expressions[name].columns) == 1:
        return expressions[name].columns[0]
    alike = [column for column in data.fixed.columns if folded(column) == folded(name)]
    if alike:
        return name if name in alike else alike[0]
    if folded(name) in map(folded, data.group_columns):
        raise refusal("constraints", "constrained_group", column=quoted(name))
    raise JaxcredError(
        f"A constraint names {quoted(name)}, which no fixed term of the formula reads: add a term "
        f"for it, or choose from {listing(data.fixed.columns, limit=15) or 'none'}."
    )


def _expressions(data: ModelData, column: str) -> list[str]:
    """Those that read the column. Together they must be a function of it alone, in one block."""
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


def _scale(data: ModelData, column: str, named: list[Any]) -> Scale:
    fixed, frame, names = data.fixed, data.sample.frame, _expressions(data, column)
    values, is_number = distinct(frame[column]).labels, is_numeric(frame[column])
    is_factor, tariff = names[0] in fixed.labels, data.tariff
    if is_number and not is_factor and len(values) > _PROBES:
        values = values[np.linspace(0, len(values) - 1, _PROBES).round().astype(int)]
    count, whole = len(values), is_number and not np.any(values.to_numpy(float) % 1)
    listed = pd.Index([]) if tariff is None else tariff.listed(column, whole)
    if is_number:
        wanted = pd.to_numeric(pd.Series([*named, *listed], dtype=object), errors="coerce")
        more = pd.Index(wanted[np.isfinite(wanted.astype(float))].unique(), float)
        more = more.astype(int) if whole and not np.any(more % 1) else more
        values = values.append(more[~more.isin(values)]) if len(more) else values
    elif names[0].startswith("lasso("):
        values = values.append(listed[match(values, listed) < 0])

    def probes(values: pd.Index) -> pd.DataFrame:
        rows = frame.iloc[:1][fixed.columns].iloc[np.zeros(len(values), int)].reset_index(drop=True)
        return rows.assign(**{column: values})

    if len(values) > count:
        values = values[fixed.is_known(fixed.evaluate(probes(values)), len(values))]
    values = values.sort_values() if is_number else values
    rows = probes(values)
    evaluated, levels = fixed.evaluate(rows), None
    design = fixed.apply(evaluated, rows.index).matrix()
    if is_factor:
        codes, labels = evaluated[names[0]]
        levels = labels[codes]
        if not is_number:  # in the term's own order, with the levels that it lacks last
            order = np.argsort(match(fixed.labels[names[0]], labels)[codes] % (len(values) + 1))
            values, levels, design, rows = (
                values[order],
                levels[order],
                design[order],
                rows.iloc[order],
            )
    current = np.zeros(len(values))
    if tariff is not None and data.family.link == LOG:
        current = tariff.log_relativities(column, rows)
    elif tariff is not None and tariff.log_relativities(column, rows).any():
        raise refusal("constraints", "relativity_without_log", link=data.family.link.name)
    return Scale(values, design, current, levels, len(names) == 1 and names[0].startswith("s("))


def _rows(data: ModelData, constraint: Constraint, scale: Scale) -> list[Row]:
    if constraint.direction:
        return _monotone_rows(data, constraint, scale)
    if data.family.link not in (LOG, LOGIT):
        raise refusal("constraints", "relativity_without_log", link=data.family.link.name)
    wanted = pd.Index([constraint.level], tupleize_cols=False)
    places = [at for at in match(scale.values, wanted) if at >= 0]
    if not places and scale.levels is not None:  # a band, by its name
        places = np.flatnonzero(match(wanted, scale.levels) == 0).tolist()
    if not places:
        known = scale.values if scale.levels is None else scale.levels.unique()
        raise JaxcredError(
            f"A constraint names the level {quoted(constraint.level)}, which "
            f"{quoted(constraint.column)} does not have: choose from "
            f"{listing(known.tolist(), limit=15)}."
        )
    rows, (low, high) = [], np.log([constraint.low, constraint.high])
    label = f"{constraint}, against {plain(scale.values[0])}"
    for at in places:
        step, current = scale.design[at] - scale.design[0], scale.current[at] - scale.current[0]
        if low > -np.inf:
            rows.append(Row(step, low - current, low == high, label))
        if low < high < np.inf:
            rows.append(Row(-step, current - high, False, label))
    return rows


def _monotone_rows(data: ModelData, constraint: Constraint, scale: Scale) -> list[Row]:
    """It is the mean that rises, also under a link that falls."""
    ends = by_row.linked(data.family, np.array([0.3, 0.6]))
    sign = DIRECTIONS[str(constraint.direction)] * (-1 if ends[1] < ends[0] else 1)
    steps, current = sign * np.diff(scale.design, axis=0), sign * np.diff(scale.current)
    if scale.is_rising and not current.any():  # then the curve is monotone between the values too
        for direction in (1, -1):
            if (direction * steps >= -_ROUNDING).all():
                units = np.eye(steps.shape[1])[abs(steps).sum(axis=0) > 0]
                return [Row(direction * unit, 0.0, False, str(constraint)) for unit in units]
    pairs = zip(steps, current, scale.values[:-1], scale.values[1:], strict=True)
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
