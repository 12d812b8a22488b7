"""From a formula's terms to a design matrix, at fitting and at prediction.

formulaic names the columns and applies the contrasts, but for terms of categories alone it sees
just one row of each combination. The other rows point to those by a code.
"""

import functools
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
from jaxcred.formulas.penalised import PENALISED, short_name
from jaxcred.formulas.terms import factors_of, masked, outside
from jaxcred.tables import limits
from jaxcred.tables.codes import Levels, cross, distinct
from jaxcred.tables.columns import is_numeric, is_truth, match_groups, numbers, refuse_rows, truths
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted
from jaxcred.tables.labels import match, near_misses

Values = dict[str, Any]  # each factor as Levels, an array, or a dict of arrays
Plan = tuple[list[str], list[Term]]  # a coded block's factors and terms
Tables = tuple[dict[Term, list[int]], list[np.ndarray]]  # each term's columns; each block's table

# Small factors share one code: it saves passes over the rows, while its table stays small.
_SHARED_CELLS, _SHARED_LEVELS = 4096, 64
_DEFAULT_CONTRASTS = re.compile(r"(C|factor|as\.factor)\(\w+\)")


class Block(NamedTuple):
    """The columns `table[codes]`, at `positions` of the design."""

    positions: np.ndarray
    codes: np.ndarray
    table: np.ndarray


class Encoded(NamedTuple):
    dense: dict[int, np.ndarray]  # by position in the design
    blocks: list[Block]
    size: int

    def part(self, rows: np.ndarray) -> "Encoded":
        dense = {position: values[rows] for position, values in self.dense.items()}
        return Encoded(dense, [b._replace(codes=b.codes[rows]) for b in self.blocks], len(rows))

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


class Encoding:
    """The columns that some terms make. `learn` fixes their levels, names and transforms.

    `legacy` reads the terms as a fit saved in format 1 did.
    """

    def __init__(self, terms: Iterable[Term], legacy: bool = False) -> None:
        self.terms, self._legacy = list(terms), legacy
        self.expressions = {
            factor.expr: Expression(factor.expr, factor.eval_method.value == "lookup", legacy)
            for term in self.terms
            for factor in factors_of(term)
        }
        # A penalised term has no contrasts, and its columns come after all the others.
        self.penalised = _penalised(self.terms)
        self._ordinary = [t for t in self.terms if t.factors[0].expr not in self.penalised]
        self.ordinary_width = 0
        self.free_level: str | None = None  # a penalised term that stands in for the intercept
        self.labels: dict[str, pd.Index] = {}
        self.names: list[str] = []
        self.main_effects: dict[str, Levels] = {}  # the fitted rows' categorical terms
        self._learned = False
        self._truths: set[str] = set()
        self._metadata: dict[str, Any] = {}

    @functools.cached_property
    def _lookups(self) -> dict[Term, Term]:
        """To formulaic every factor is a name to look up, since it is evaluated here."""
        return {
            term: Term(
                Factor(f.expr, eval_method="lookup") if f in factors_of(term) else f
                for f in term.factors
            )
            for term in self._ordinary
        }

    @functools.cached_property
    def _spec(self) -> ModelSpec:
        formula = SimpleFormula(list(self._lookups.values()), _ordering="none")
        return ModelSpec(formula, output="numpy", na_action="ignore")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for e in self.expressions.values() for c in e.columns))

    @property
    def required_columns(self) -> list[str]:
        return [name for each in self.expressions.values() for name in each.required_columns]

    def evaluate(self, frame: pd.DataFrame) -> Values:
        values: Values = {}
        for name, expression in self.expressions.items():
            value = expression.evaluate(frame)
            if not self._learned:
                self._metadata[name] = getattr(value, "__formulaic_metadata__", None)
            value = getattr(value, "__wrapped__", value)
            if isinstance(value, dict):
                values[name] = {key: np.asarray(part, float) for key, part in value.items()}
            elif np.shape(value)[:1] != (len(frame),):
                raise JaxcredError(f"{quoted(name)} must give one value for each row.")
            elif np.ndim(value) == 2:
                values[name] = np.asarray(value, float)
            else:
                values[name] = self._column(name, value)
        return values

    def _column(self, name: str, value: pd.Series) -> Levels | np.ndarray:
        if self._learned:
            is_factor = name in self.labels
        elif is_truth(value):
            self._truths.add(name)
            is_factor = not self._legacy and self._needs_both_values(name)
        else:
            is_factor = not is_numeric(value)
        if name not in self._truths:
            return distinct(value) if is_factor else numbers(value, name)
        said = truths(value, name)
        if not is_factor:
            return said
        odd = (said != 0) & (said != 1) & ~np.isnan(said)
        refuse_rows(odd, value.index, f"{quoted(name)} is neither true nor false", "correct them")
        return Levels(np.nan_to_num(said, nan=-1).astype(np.int32), pd.Index([False, True]))

    def _needs_both_values(self, name: str) -> bool:
        """To R a truth value is a factor. 0 or 1 is the same if no term needs it for a base."""
        terms = {frozenset(factor.expr for factor in factors_of(term)) for term in self.terms}
        return any(term - {name} not in terms for term in terms)

    def learn(self, values: Values, size: int) -> Encoded:
        self.labels = {name: v.labels for name, v in values.items() if isinstance(v, Levels)}
        widths = [math.prod(_width(values[f.expr]) for f in factors_of(t)) for t in self.terms]
        stored = [w for w, t in zip(widths, self.terms, strict=True) if not self.is_discrete(t)]
        check_design_size(size, sum(widths), sum(stored))
        alone = [term.factors[0].expr for term in self._ordinary if len(term.factors) == 1]
        self.main_effects = {name: values[name] for name in alone if name in self.labels}
        encoded = self._encode(values, size)
        self._learned = True
        return encoded

    def apply(self, values: Values, index: pd.Index) -> Encoded:
        """The design of new rows, whose levels must all be known."""
        values = dict(values)
        for name, known in self.labels.items():
            codes, labels = values[name]
            if self.takes_new(name):
                position = match_groups(known, labels, self.expressions[name].columns[0])
                values[name] = Levels(np.where(position < 0, len(known), position)[codes], known)
                continue
            position = match(known, labels)
            new = labels[position < 0].tolist()
            problem = f"{quoted(name)} has a level that the fit has not seen, {listing(new)},"
            remedy = "map it to a known level, or give the factor a random effect"
            for _, meant in near_misses(known, labels[position < 0])[:1]:
                remedy = f"did you mean {quoted(meant)}? Case and spaces count"
            refuse_rows((position < 0)[codes], index, problem, remedy)
            values[name] = Levels(position[codes], known)
        return self._encode(values, len(index))

    def departures(self, names: list[str], estimates: np.ndarray) -> dict[str, np.ndarray]:
        """Each penalised term's estimate for every one of its levels."""
        departures = {}
        for text in self.penalised:
            of_term = estimates[[name.startswith(f"{short_name(text)}[") for name in names]]
            departures[text] = np.pad(of_term, (len(self.labels[text]) - len(of_term), 0))
        return departures

    def takes_new(self, name: str) -> bool:
        """A lasso's level without data has no departure."""
        return name in self.penalised and name.startswith("lasso")

    @property
    def gap_reasons(self) -> dict[str, str]:
        return {name: each.gap for name, each in self.expressions.items() if each.gap}

    def is_known(self, values: Values, size: int) -> np.ndarray:
        """Whether each row is complete, with levels that the fit has seen."""
        known = np.ones(size, bool)
        for name, value in values.items():
            known &= ~is_missing(value)
            if name in self.labels and not self.takes_new(name):
                known &= np.append(match(self.labels[name], value.labels) >= 0, False)[value.codes]
        return known

    @property
    def has_level(self) -> bool:
        """Whether it has an intercept, or an unpenalised factor that stands in for one."""
        return any(map(self.is_discrete, self._ordinary))

    def is_discrete(self, term: Term) -> bool:
        return all(factor.expr in self.labels for factor in factors_of(term))

    def _encode(self, values: Values, size: int) -> Encoded:
        encoded = self._encode_ordinary(values, size) if self._ordinary else Encoded({}, [], size)
        start = len(encoded.dense) + sum(len(block.positions) for block in encoded.blocks)
        self.ordinary_width, names = start, self.names[:start]
        has_level = self.has_level
        for name in self.penalised:
            labels, takes_new = self.labels[name], self.takes_new(name)
            first = int(has_level and not takes_new)
            table = np.eye(len(labels) + takes_new, len(labels))[:, first:]
            if not (has_level or takes_new):
                has_level, self.free_level = True, name
            where = np.arange(len(names), len(names) + len(labels) - first)
            if len(where):
                encoded.blocks.append(Block(where, values[name].codes, table))
            names += [f"{short_name(name)}[{'T.' * first}{x}]" for x in labels.tolist()[first:]]
        self.names = names
        return encoded

    def _encode_ordinary(self, values: Values, size: int) -> Encoded:
        plans = self._plan_blocks()
        cells = [
            cross((values[name].codes for name in names), (len(self.labels[n]) for n in names))
            for names, _ in plans
        ]
        examples = [example for _, example in cells]
        plain = all(self._is_plain(term, values) for term in self._ordinary)
        plain &= not self.labels or not all(map(factors_of, self.terms))  # for treatment coding
        tabulate = self._plain_tables if plain else self._formulaic_tables
        positions, tables = tabulate(values, plans, examples)

        blocks = []
        for (_, terms), (codes, _), table in zip(plans, cells, tables, strict=True):
            where = np.array([i for term in terms for i in positions[term]], int)
            blocks += [Block(where, codes, table)] if len(where) else []

        dense, rest = {}, []
        coded = {term for _, terms in plans for term in terms}
        for term in self._ordinary:
            if term in coded:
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
            spec = self._spec.subset(
                SimpleFormula([self._lookups[term] for term in rest], _ordering="none")
            )
            matrix = np.asarray(self._materialise(spec, values, np.arange(size)), float)
            dense |= zip((i for term in rest for i in positions[term]), matrix.T, strict=True)
        return Encoded(dense, blocks, size)

    def _is_plain(self, term: Term, values: Values) -> bool:
        """Whether it is the intercept, one numeric column, or a factor with default contrasts."""
        name = term.factors[0].expr
        if len(term.factors) > 1 or not factors_of(term):
            return str(term) == "1"
        if name in self.labels:
            return self._metadata[name] is None or bool(_DEFAULT_CONTRASTS.fullmatch(name))
        return isinstance(values[name], np.ndarray) and values[name].ndim == 1

    def _plain_tables(
        self, values: Values, plans: list[Plan], examples: list[np.ndarray]
    ) -> Tables:
        """What formulaic would give. It takes longer to set up than a small model takes to fit."""
        names: list[str] = []
        positions = {}
        for term in self._ordinary:
            name = term.factors[0].expr
            term_columns = [name if factors_of(term) else "Intercept"]
            if name in self.labels:
                term_columns = [f"{name}[T.{label}]" for label in self.labels[name].tolist()[1:]]
            positions[term] = list(range(len(names), len(names) + len(term_columns)))
            names += term_columns
        self.names = names

        def columns(term: Term, rows: np.ndarray) -> np.ndarray:
            if not factors_of(term):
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
        if not self._learned:
            self._spec, self.names = matrix.model_spec, list(matrix.model_spec.column_names)
            for truth in self._truths & set(self.labels):  # as it is named where it is 0 or 1
                self.names = [name.replace(f"{truth}[T.True]", truth) for name in self.names]
        positions = self._spec.term_indices
        parts = np.split(
            np.asarray(matrix, float), np.cumsum([len(rows) for rows in examples], dtype=int)
        )
        wanted = [[i for term in terms for i in positions[term]] for _, terms in plans]
        return positions, [part[:, where] for part, where in zip(parts, wanted, strict=False)]

    def _plan_blocks(self) -> list[Plan]:
        plans: list[Plan] = []
        discrete = [term for term in self._ordinary if self.is_discrete(term)]
        for term in filter(factors_of, discrete):
            term_factors = [factor.expr for factor in factors_of(term)]
            for names, terms in plans:
                added = [name for name in term_factors if name not in names]
                sizes = [len(self.labels[name]) for name in names + added]
                if not added or (
                    math.prod(sizes) <= _SHARED_CELLS and sum(sizes) <= _SHARED_LEVELS
                ):
                    names += added
                    terms.append(term)
                    break
            else:
                plans.append((term_factors, [term]))
        if plans:
            plans[0][1].extend(term for term in discrete if not factors_of(term))
        return plans

    def _materialise(self, spec: ModelSpec, values: Values, rows: np.ndarray) -> Any:
        context = {}
        for name, value in values.items():
            if name in self.penalised:
                continue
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


def _penalised(terms: list[Term]) -> list[str]:
    names: list[str] = []
    for term in terms:
        for name in (f.expr for f in term.factors if f.eval_method.value == "python"):
            starts = [call.start() for call in PENALISED.finditer(masked(name))]
            if not starts:
                continue
            is_call = next(outside(name[name.index("(") :]))[0] + name.index("(") == len(name) - 1
            if starts != [0] or not is_call or len(term.factors) > 1:
                raise JaxcredError(
                    f"In {quoted(str(term))}, lasso or fused is not a term by itself: for an "
                    "interaction, make a column of the pairs of levels, or write (1 | a:b)."
                )
            if short_name(name) in map(short_name, names):
                raise JaxcredError(f"{quoted(short_name(name))} is in the formula twice: keep one.")
            names.append(name)
    return names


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
