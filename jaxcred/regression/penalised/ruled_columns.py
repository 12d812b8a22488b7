"""A column that has rules: its values in their order, and the level that they measure against."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.model_frame.constraints import Constraint
from jaxcred.model_frame.exposure import Size
from jaxcred.model_frame.model_data import ModelData
from jaxcred.support.refusals import refusal
from jaxcred.tables.codes import distinct
from jaxcred.tables.columns import at_each_value, folded, is_numeric, spellings
from jaxcred.tables.errors import JaxcredError, held_warnings, listing, quoted
from jaxcred.tables.labels import blurred, match, spelling

_FITTED_VALUES = 500  # of a number, at which a curve is constrained
_EVEN_VALUES = 1_000  # about as many more, in the gaps between those
_RELEVEL = re.compile(r"relevel\((.*),[^,]*\)")


class RuledColumn(NamedTuple):
    name: str
    rules: list[Constraint]
    values: pd.Index  # in the order that a direction follows
    levels: pd.Index | None  # the term's own name for each value, if it is categorical
    reference: int  # the place of the value that a relativity is measured against

    def places(self, level: Any) -> list[int]:
        """The positions in `values` of a value, or of a band by its name."""
        wanted = pd.Index([level], tupleize_cols=False)
        places = [int(at) for at in match(self.values, wanted) if at >= 0]
        if not places and self.levels is not None:
            places = np.flatnonzero(match(wanted, self.levels) == 0).tolist()
        if not places:  # a typed table and the policies may spell a level differently
            texts = [blurred(spelling(value)) for value in self.values]
            alike = [at for at, text in enumerate(texts) if text == blurred(spelling(level))]
            places = alike if len(alike) == 1 else []
        if not places:
            known = self.values if self.levels is None else self.levels.unique()
            raise JaxcredError(
                f"A constraint names the level {quoted(level)}, which {quoted(self.name)} does "
                f"not have: choose from {listing(known.tolist(), limit=15)}."
            )
        return places


def ruled_columns(data: ModelData, even_values: int = _EVEN_VALUES) -> list[RuledColumn]:
    """One for each column that the fit's constraints name."""
    by_column: dict[str, list[Constraint]] = {}
    for constraint in data.constraints:
        by_column.setdefault(column_of(data, constraint.column), []).append(constraint)
    return [ruled_column(data, name, rules, even_values) for name, rules in by_column.items()]


def ruled_column(
    data: ModelData, name: str, rules: list[Constraint], even_values: int = 0
) -> RuledColumn:
    """A curve gets about `even_values` more values, between the fitted ones."""
    fixed, base = data.fixed, given_bases(data).get(name)
    term = next(text for text, each in fixed.expressions.items() if name in each.columns)
    named = [rule.level for rule in rules if not rule.direction] + [base] * (base is not None)
    is_number = is_numeric(data.sample.frame[name])
    if is_number:
        values = _numbers(data, name, named, term in fixed.labels, even_values)
    else:
        values = _labels(data, name, term)
    levels, reference = None, 0
    if term in fixed.labels:
        codes, labels = fixed.evaluate(probe_rows(data, name, values))[term]
        levels = labels[codes]
        if not is_number and _RELEVEL.fullmatch(term):
            reference = int(match(levels, fixed.labels[term][:1])[0])
    ruled = RuledColumn(name, rules, values, levels, reference)
    return ruled if base is None else ruled._replace(reference=ruled.places(base)[0])


def column_of(data: ModelData, name: str) -> str:
    """A constraint names a column, or the term that reads it."""
    if (column := _named(data, name, data.fixed.columns)) is not None:
        return column
    if folded(name) in map(folded, data.group_columns):
        raise refusal("constraints", "constrained_group", column=quoted(name))
    raise JaxcredError(
        f"A constraint names {quoted(name)}, which no fixed term of the formula reads: add a term "
        f"for it, or choose from {listing(data.fixed.columns, limit=15) or 'none'}."
    )


def given_bases(data: ModelData) -> dict[str, Any]:
    """The fit's `base`, by column."""
    columns = list(dict.fromkeys([*data.term_columns, *data.group_columns]))
    bases = {}
    for name, level in data.base:
        if (column := _named(data, name, columns)) is None:
            raise JaxcredError(
                f"base names {quoted(name)}, which the model does not read: choose from "
                f"{listing(columns, limit=15) or 'none'}."
            )
        bases[column] = level
    return bases


def probe_rows(data: ModelData, column: str, values: pd.Index, like: Any = (0,)) -> pd.DataFrame:
    """Each of the fitted rows at the places `like`, with the column at each of its `values`."""
    rows = at_each_value(data.sample.frame, like, column, values)
    for role, text in data.roles.items():  # the table holds what arithmetic gave for each row
        reads = folded(column) in map(folded, Size(role, text).columns)
        if reads and folded(text) != folded(column) and role != "weights":
            found = Size("exposure", text).found_in(rows.drop(columns=text))
            rows[text] = rows[text] if found is None else found
    return rows


def _named(data: ModelData, name: str, columns: list[str]) -> str | None:
    expressions = data.fixed.expressions
    if name in expressions and len(expressions[name].columns) == 1:
        return expressions[name].columns[0]
    alike = [column for column in columns if folded(column) == folded(name)]
    if name in alike:  # a complement's name for a column stands for the formula's
        alike = [column for column in alike if column in spellings(data.sample.frame, name)]
    return next(iter(alike), None)


def _numbers(data: ModelData, column: str, named: list, is_factor: bool, even: int) -> pd.Index:
    values, tariff = distinct(data.sample.frame[column]).labels.sort_values(), data.tariff
    whole = not np.any(values.to_numpy(float) % 1)
    listed = [] if tariff is None else tariff.listed(column, whole).tolist()
    wanted = pd.to_numeric(pd.Series([*named, *listed], dtype=object), errors="coerce")
    values = _joined(data, column, values, wanted.to_numpy(float), not is_factor)
    if is_factor or not even or len(values) < 2:
        return values
    known = values.to_numpy(float)
    gaps = np.diff(known)
    # Knots lie at quantiles, so every gap is divided, and a wide one into more pieces.
    pieces = np.ceil(even * np.maximum(1 / len(known), gaps / gaps.sum() / 2)).astype(int)
    ends = zip(known, known[1:], pieces, strict=False)
    between = np.concatenate([np.linspace(low, high, count + 1)[1:-1] for low, high, count in ends])
    # A curve that levels off at an end can turn within the last piece, so the pieces shrink there.
    shrinking = 0.25 ** np.arange(1, 5)
    first, last = gaps[[0, -1]] / pieces[[0, -1]]
    between = np.r_[between, known[0] + first * shrinking, known[-1] - last * shrinking]
    if whole and folded(column) in map(folded, data.complement_columns):
        between = between.round()  # a curve cannot follow a table's steps between whole numbers
    try:
        finer = _joined(data, column, values, between, False)
        with held_warnings():
            data.complement_at(probe_rows(data, column, finer))
    except JaxcredError:  # the complement lists its values, and has none between them
        return values
    return finer


def _joined(
    data: ModelData, column: str, values: pd.Index, more: np.ndarray, thins: bool
) -> pd.Index:
    """The values, and those of `more` that the formula can take, in order."""
    if thins and len(values) > _FITTED_VALUES:
        values = values[np.linspace(0, len(values) - 1, _FITTED_VALUES).round().astype(int)]
    others = pd.Index(np.unique(more[np.isfinite(more)]))
    others = others.astype(int) if values.dtype.kind in "iu" and not np.any(others % 1) else others
    if not len(others := others[~others.isin(values)]):
        return values
    fixed, values = data.fixed, values.append(others)
    known = fixed.is_known(fixed.evaluate(probe_rows(data, column, values)), len(values))
    return values[known].sort_values()


def _labels(data: ModelData, column: str, term: str) -> pd.Index:
    """In the order that the term or the column declares, or else the complement's, or by name."""
    fixed, series, tariff = data.fixed, data.sample.frame[column], data.tariff
    values = seen = distinct(series).labels
    listed = pd.Index([]) if tariff is None else tariff.labels(column)
    if tariff is not None and len(lacking := listed[tariff.places_among(seen, listed) < 0]):
        values = seen.append(lacking)
        values = values[
            fixed.is_known(fixed.evaluate(probe_rows(data, column, values)), len(values))
        ]
    ranks = np.arange(len(values))
    if term in fixed.labels:
        inner = _RELEVEL.fullmatch(term)  # a new base level is no new order
        expression = Expression(inner[1], legacy=data.legacy) if inner else fixed.expressions[term]
        firsts = np.unique(distinct(series).codes, return_index=True)[1][-len(seen) :]
        found = expression.evaluate(data.sample.frame.iloc[firsts])
        ranks[: len(seen)] = distinct(getattr(found, "__wrapped__", found)).codes
    by_name = sorted(seen.tolist(), key=str) == seen.tolist() and not getattr(
        series.dtype, "ordered", 0
    )
    if len(listed) and by_name and (ranks == np.arange(len(values))).all() and "levels" not in term:
        ranks = tariff.places_among(listed, values) % (len(listed) + 1)
    return values[np.argsort(ranks, kind="stable")]
