"""From a formula's terms to a design matrix, at fitting and at prediction.

formulaic names the columns and applies the contrasts, but for terms of categories alone it sees
just one row of each combination. The other rows point to those by a code.
"""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from jaxcred.formulas.expression import Expression
from jaxcred.tables import limits
from jaxcred.tables.columns import Levels, cross, is_numeric, levels, match, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted

Values = dict[str, Any]  # each factor as Levels, an array, or a dict of arrays
Plan = tuple[list[str], list[Term]]  # a coded block's factors and terms
Tables = tuple[dict[Term, list[int]], list[np.ndarray]]  # each term's columns; each block's table

# Small factors share one code: it saves passes over the rows, while its table stays small.
_SHARED_CELLS, _SHARED_LEVELS = 4096, 64


class Block(NamedTuple):
    """The columns `table[codes]`, at `positions` of the design."""

    positions: np.ndarray
    codes: np.ndarray
    table: np.ndarray


class Encoded(NamedTuple):
    dense: dict[int, np.ndarray]  # by position in the design
    blocks: list[Block]
    size: int

    def matrix(self) -> np.ndarray:
        width = len(self.dense) + sum(len(block.positions) for block in self.blocks)
        check_design_size(self.size, width, width)
        matrix = np.empty((self.size, width))
        for position, values in self.dense.items():
            matrix[:, position] = values
        for block in self.blocks:
            matrix[:, block.positions] = block.table[block.codes]
        return matrix


def check_design_size(rows: int, columns: int, stored: int) -> None:
    if columns > limits.DESIGN_COLUMNS or rows * stored > limits.DESIGN_CELLS:
        raise JaxcredError(
            f"The design would have {rows:,} rows and about {columns:,} columns, over the limit of "
            f"{limits.DESIGN_COLUMNS:,} columns or {limits.DESIGN_CELLS:,} stored numbers: give a "
            "factor with many levels a random effect, as in (1 | g), or drop interactions."
        )


def _factors(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


class Encoding:
    """The columns that some terms make. `learn` fixes their levels, names and transforms."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = list(terms)
        self.expressions = {
            factor.expr: Expression(factor.expr, factor.eval_method.value == "lookup")
            for term in self.terms
            for factor in _factors(term)
        }
        self.labels: dict[str, pd.Index] = {}
        self.names: list[str] = []
        self.main_effects: dict[str, Levels] = {}  # the fitted rows' categorical terms
        self._metadata: dict[str, Any] = {}
        # To formulaic every factor is a name to look up, since it is evaluated here.
        self._lookups = [
            Term(Factor(f.expr, eval_method="lookup") if f in _factors(t) else f for f in t.factors)
            for t in self.terms
        ]
        self._spec = ModelSpec(
            SimpleFormula(self._lookups, _ordering="none"), output="numpy", na_action="ignore"
        )

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for e in self.expressions.values() for c in e.columns))

    def evaluate(self, frame: pd.DataFrame) -> Values:
        values: Values = {}
        for name, expression in self.expressions.items():
            value = expression.evaluate(frame)
            metadata = self._metadata[name] = getattr(value, "__formulaic_metadata__", None)
            value = getattr(value, "__wrapped__", value)
            if isinstance(value, dict):
                values[name] = {key: np.asarray(part, float) for key, part in value.items()}
            elif np.shape(value)[:1] != (len(frame),):
                raise JaxcredError(f"{quoted(name)} must give one value for each row.")
            elif np.ndim(value) == 2:
                values[name] = np.asarray(value, float)
            else:
                value = pd.Series(value, frame.index)
                named = metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL
                learned = name in self.labels if self.names else not is_numeric(value)
                values[name] = levels(value) if named or learned else numbers(value, name)
        return values

    def learn(self, values: Values, size: int) -> Encoded:
        self.labels = {name: v.labels for name, v in values.items() if isinstance(v, Levels)}
        widths = [math.prod(_width(values[f.expr]) for f in _factors(t)) for t in self.terms]
        stored = [w for w, t in zip(widths, self.terms, strict=True) if not self.is_discrete(t)]
        check_design_size(size, sum(widths), sum(stored))
        alone = [term.factors[0].expr for term in self.terms if len(term.factors) == 1]
        self.main_effects = {name: values[name] for name in alone if name in self.labels}
        return self._encode(values, size)

    def apply(self, values: Values, index: pd.Index) -> Encoded:
        """The design of new rows, whose levels must all be known."""
        values = dict(values)
        for name, known in self.labels.items():
            codes, labels = values[name]
            position = match(known, labels)
            new = labels[position < 0].tolist()
            problem = f"{quoted(name)} has a level that the fit has not seen, {listing(new)},"
            remedy = "map it to a known level, or give the factor a random effect"
            refuse_rows((position < 0)[codes], index, problem, remedy)
            values[name] = Levels(position[codes], known)
        return self._encode(values, len(index))

    def is_known(self, values: Values, size: int) -> np.ndarray:
        """Whether each row is complete, with levels that the fit has seen."""
        known = np.ones(size, bool)
        for name, value in values.items():
            known &= ~is_missing(value)
            if name in self.labels:
                known &= np.append(match(self.labels[name], value.labels) >= 0, False)[value.codes]
        return known

    def is_discrete(self, term: Term) -> bool:
        return all(factor.expr in self.labels for factor in _factors(term))

    def _encode(self, values: Values, size: int) -> Encoded:
        plans = self._plan_blocks()
        cells = [
            cross((values[name].codes for name in names), (len(self.labels[n]) for n in names))
            for names, _ in plans
        ]
        examples = [example for _, example in cells]
        plain = all(self._is_plain(term, values) for term in self._lookups)
        plain &= not all(map(_factors, self._lookups))  # treatment coding needs an intercept
        tabulate = self._plain_tables if plain else self._formulaic_tables
        positions, tables = tabulate(values, plans, examples)

        blocks = []
        for (_, terms), (codes, _), table in zip(plans, cells, tables, strict=True):
            where = np.array([i for term in terms for i in positions[term]], int)
            blocks += [Block(where, codes, table)] if len(where) else []

        dense, rest = {}, []
        for term in self._lookups:
            if any(term in terms for _, terms in plans):
                continue
            value = 1.0 if str(term) == "1" else values.get(term.factors[0].expr)
            if (
                len(term.factors) == 1
                and isinstance(value, float | np.ndarray)
                and np.ndim(value) < 2
            ):
                dense[positions[term][0]] = np.broadcast_to(value, size)
            else:
                rest.append(term)
        if rest:
            spec = self._spec.subset(SimpleFormula(rest, _ordering="none"))
            matrix = np.asarray(self._materialise(spec, values, np.arange(size)), float)
            dense |= zip((i for term in rest for i in positions[term]), matrix.T, strict=True)
        return Encoded(dense, blocks, size)

    def _is_plain(self, term: Term, values: Values) -> bool:
        """Whether it is the intercept, one numeric column, or a factor with default contrasts."""
        name = term.factors[0].expr
        if len(term.factors) > 1 or not _factors(term):
            return str(term) == "1"
        if name in self.labels:
            return self._metadata[name] is None or bool(re.fullmatch(r"C\(\w+\)", name))
        return isinstance(values[name], np.ndarray) and values[name].ndim == 1

    def _plain_tables(
        self, values: Values, plans: list[Plan], examples: list[np.ndarray]
    ) -> Tables:
        """What formulaic would give. It takes longer to set up than a small model takes to fit."""
        names: list[str] = []
        positions = {}
        for term in self._lookups:
            name = term.factors[0].expr
            own = [name if _factors(term) else "Intercept"]
            if name in self.labels:
                own = [f"{name}[T.{label}]" for label in self.labels[name][1:]]
            positions[term] = list(range(len(names), len(names) + len(own)))
            names += own
        self.names = names

        def columns(term: Term, rows: np.ndarray) -> np.ndarray:
            if not _factors(term):
                return np.ones((len(rows), 1))
            codes, labels = values[term.factors[0].expr]
            return codes[rows, None] == np.arange(1, len(labels))

        pairs = zip(plans, examples, strict=True)
        tables = [[columns(term, rows) for term in terms] for (_, terms), rows in pairs]
        return positions, [np.hstack(parts, dtype=float) for parts in tables]

    def _formulaic_tables(
        self, values: Values, plans: list[Plan], examples: list[np.ndarray]
    ) -> Tables:
        matrix = self._materialise(self._spec, values, np.concatenate([*examples, [0]]))
        if not self.names:
            self._spec, self.names = matrix.model_spec, list(matrix.model_spec.column_names)
        positions = self._spec.term_indices
        parts = np.split(
            np.asarray(matrix, float), np.cumsum([len(rows) for rows in examples], dtype=int)
        )
        wanted = [[i for term in terms for i in positions[term]] for _, terms in plans]
        return positions, [part[:, where] for part, where in zip(parts, wanted, strict=False)]

    def _plan_blocks(self) -> list[Plan]:
        plans: list[Plan] = []
        discrete = [term for term in self._lookups if self.is_discrete(term)]
        for term in filter(_factors, discrete):
            own = [factor.expr for factor in _factors(term)]
            for names, terms in plans:
                added = [name for name in own if name not in names]
                sizes = [len(self.labels[name]) for name in names + added]
                if not added or (
                    math.prod(sizes) <= _SHARED_CELLS and sum(sizes) <= _SHARED_LEVELS
                ):
                    names += added
                    terms.append(term)
                    break
            else:
                plans.append((own, [term]))
        if plans:
            plans[0][1].extend(term for term in discrete if not _factors(term))
        return plans

    def _materialise(self, spec: ModelSpec, values: Values, rows: np.ndarray) -> Any:
        context = {}
        for name, value in values.items():
            part = take_rows(value, rows)
            if isinstance(part, Levels):
                part = pd.Series(pd.Categorical.from_codes(part.codes, part.labels))
            metadata = self._metadata[name]
            context[name] = part if metadata is None else FactorValues(part, metadata=metadata)
        try:
            return spec.get_model_matrix(pd.DataFrame(index=range(len(rows))), context=context)
        except Exception as error:  # contrasts raise every kind
            reason = plain(str(error).split("\n")[0], 150).rstrip(".")
            raise JaxcredError(f"Cannot build the formula's columns: {reason}.") from None


def _width(value: Any) -> int:
    if isinstance(value, Levels):
        return len(value.labels)
    return len(value) if isinstance(value, dict) else math.prod(value.shape[1:])


def take_rows(value: Any, rows: np.ndarray) -> Any:
    if isinstance(value, Levels):
        return Levels(value.codes[rows], value.labels)
    return {k: part[rows] for k, part in value.items()} if isinstance(value, dict) else value[rows]


def is_missing(value: Any) -> np.ndarray:
    """Whether each row of an evaluated factor is missing or infinite."""
    if isinstance(value, Levels):
        return value.codes < 0
    if isinstance(value, dict):
        return np.any([is_missing(part) for part in value.values()], axis=0)
    return ~np.isfinite(value) if value.ndim == 1 else ~np.isfinite(value).all(axis=1)
