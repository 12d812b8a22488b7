"""A fit's fixed terms and smooths as tables, and as curves for the numbers that no table lists."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Values, is_missing
from jaxcred.regression.mixed.shared_effects import contrast_variances
from jaxcred.support.refusals import refusal
from jaxcred.tables.codes import Levels, distinct
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.labels import match
from jaxcred.tariffs.keys import Key, Learned, as_matrix, is_relabelling
from jaxcred.tariffs.surfaces import Surface, terms_along

LISTED_VALUES = 1_000  # of a numeric column. One with more is listed at round values.
TABLE_CELLS = 250_000
_NUMBERS_AT_ONCE = 4_000_000


class Curve(NamedTuple):
    """A part of log(premium): `coefficients[levels]` times the bases of numeric expressions."""

    keys: list[int]
    expressions: list[Learned]
    coefficients: np.ndarray  # an axis for each key, then one for each expression

    def at(self, places: Sequence[np.ndarray], frame: pd.DataFrame) -> np.ndarray:
        value = self.coefficients[tuple(places[k] for k in self.keys) or None]
        for expression in self.expressions[::-1]:
            value = np.einsum("n...j,nj->n...", value, expression.basis(frame))
        return value


class FixedTerms:
    """Adds the fit's keys to `keys`, which the fits of one tariff share."""

    def __init__(self, fit: Any, role: str, keys: list[Key]) -> None:
        self._fit, self._role, self._keys = fit, role, keys
        self._encoding, self._rows = fit.data.fixed, fit.data.sample.frame
        self._kept = [self._encoding.names.index(name) for name in fit.coefficients.names]
        values, penalised = self._encoding.evaluate(self._rows), self._encoding.penalised
        self._values = {name: value for name, value in values.items() if name not in penalised}
        self._keys_of = {name: self._find_keys(name) for name in self._values}
        self._terms = [
            [factor.expr for factor in term.factors if factor.expr in self._keys_of]
            for term in self._encoding.terms
        ]
        self.smooths = {k: Surface.of(fit, k) for k in terms_along(fit, "numbers")}
        self._lines = {k: self._line(k) for k in self.smooths}
        # A design here ends in each smooth's weights, and then the sum of their logs.
        sizes = [len(self._kept), *(len(smooth.belief.mean) for smooth in self.smooths.values())]
        self._ends = np.cumsum(sizes)

    def _line(self, k: int) -> list[str]:
        """The inputs of a smooth, whose product is the fixed term that it bends."""
        term = self._fit.factors[k]
        names = term.input_names
        if set(names) not in map(set, self._terms):
            raise JaxcredError(
                f"{quoted(term.text)} has lost its line, so it cannot be tabulated: do not "
                f"remove {quoted(':'.join(names))} from the formula."
            )
        for name in names:
            if any(self._keys[key].band for key in self._keys_of[name]):
                raise refusal("tariff", "banded_smooth", term=quoted(term.text), name=quoted(name))
        return names

    def _find_keys(self, name: str) -> list[int]:
        expression, value = self._encoding.expressions[name], self._values[name]
        by_column = {column: distinct(self._rows[column]) for column in expression.columns}
        if not isinstance(value, Levels):
            return [
                add_key(self._keys, Key(c, [c], listed_values(v.labels), "curve"))
                for c, v in by_column.items()
            ]
        (column, found), *others = by_column.items()
        if not others and is_relabelling(found, value):
            return [add_key(self._keys, Key(column, [column], found.labels, "refused"))]
        band = Learned.like(expression, self._fit.data.learning_rows, self._fit.data.legacy)
        key = Key(name, expression.columns, self._encoding.labels[name], "refused", band)
        is_banded = key.edges() is not None and key.bands() is not None
        return [add_key(self._keys, key._replace(name=column) if is_banded else key)]

    def constant(self) -> float:
        """log(premium) with every key at its base."""
        return float(self._moments(self._design_at({}, 1))[0][0])

    def tables(self) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
        """Each table's keys, log relativities and their variances.

        An interaction's table holds what it adds to the tables of fewer keys, so it is 1 wherever
        one of its keys is at the base.
        """
        terms = {":".join(t): {k for name in t for k in self._keys_of[name]} for t in self._terms}
        for term, term_keys in terms.items():
            cells = math.prod(len(self._keys[k].labels) for k in term_keys)
            if cells > TABLE_CELLS:
                raise JaxcredError(
                    f"The term {quoted(term)} would need a table of {cells:,} cells, over the "
                    f"limit of {TABLE_CELLS:,}: band its numbers with cut(), or merge levels."
                )
        for keys in _subsets(terms.values()):
            shape = {k: len(self._keys[k].labels) for k in keys}
            yield keys, *self._contrast(self._design_at, shape)

    def curves(self) -> Iterator[Curve]:
        labels = self._encoding.labels
        learned = {
            name: Learned.like(expression, self._fit.data.learning_rows, self._fit.data.legacy)
            for name, expression in self._encoding.expressions.items()
            if name not in labels
        }
        for names in _subsets(self._terms):
            factors, numeric = [n for n in names if n in labels], [n for n in names if n in learned]
            if numeric:
                keys = [self._keys_of[name][0] for name in factors]
                shape = {n: len(self._keys[k].labels) for n, k in zip(factors, keys, strict=True)}
                shape |= {n: learned[n].basis(self._rows.iloc[:1]).shape[1] for n in numeric}
                coefficients, _ = self._contrast(self._design_of_units, shape)
                yield Curve(keys, [learned[name] for name in numeric], coefficients)

    def _contrast(self, design: Callable, shape: dict[Any, int]) -> tuple[np.ndarray, np.ndarray]:
        """What moving all of some variables adds to moving fewer, on their whole grid."""
        sizes = list(shape.values())
        grid = np.indices(sizes).reshape(len(sizes), -1)
        pieces = -(-grid.shape[1] * int(self._ends[-1] + 1) // _NUMBERS_AT_ONCE)
        found = []
        for part in np.array_split(grid, pieces, axis=1):
            places = dict(zip(shape, part, strict=True))
            rows = sum(
                (-1) ** (len(shape) - len(moved))
                * design({name: places[name] for name in moved}, part.shape[1] if moved else 1)
                for moved in [(), *_subsets([shape])]
            )
            found.append(self._moments(np.asarray(rows)))
        values, variances = np.hstack(found)
        return values.reshape(sizes), variances.reshape(sizes)

    def _moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's part of log(premium), and its variance."""
        estimates, (fixed, *bends, logs) = self._fit.estimates, np.split(rows, self._ends, axis=1)
        used = np.flatnonzero(np.any(fixed, axis=0))
        design, cov = np.take(fixed, used, axis=1), estimates.cov[np.ix_(used, used)]
        values = design @ estimates.beta[used] + logs.sum(axis=1)
        bent = {k: z for k, z in zip(self.smooths, bends, strict=True) if z.any()}
        if bent:
            return values, contrast_variances(self._fit, fixed, bent)
        return values, np.sum((design @ cov) * design, axis=1)

    def _design_at(self, moved: dict[int, np.ndarray], count: int) -> np.ndarray:
        """The design with some keys at the given places, and the others at their bases."""
        values: Values = {}
        for name, keys in self._keys_of.items():
            places = [moved.get(k, np.full(count, self._keys[k].base)) for k in keys]
            if name in self._encoding.labels:
                values[name] = self._levels(name, places[0])
                continue
            pairs = zip((self._keys[k] for k in keys), places, strict=True)
            frame = pd.DataFrame({key.columns[0]: key.labels[at] for key, at in pairs})
            values[name] = self._numbers(name, frame)
        columns, logs = [self._design(values, count)], np.zeros(count)
        for k, smooth in self.smooths.items():
            given = (values[name] for name in self._lines[k])
            points = [each.codes if isinstance(each, Levels) else as_matrix(each) for each in given]
            table, left = smooth.weights(np.column_stack(points))
            columns.append(table)
            logs += smooth.belief.log_means(table, left)
        return np.column_stack([*columns, logs]) if self.smooths else columns[0]

    def _design_of_units(self, moved: dict[str, np.ndarray], count: int) -> np.ndarray:
        """The design with numeric expressions at 0, but for a 1 in the given basis columns."""
        values: Values = {}
        for name, like in self._values.items():
            if isinstance(like, Levels):
                base = np.full(count, self._keys[self._keys_of[name][0]].base)
                values[name] = self._levels(name, moved.get(name, base))
                continue
            width = len(like) if isinstance(like, dict) else math.prod(like.shape[1:])
            units = np.eye(width)[moved[name]] if name in moved else np.zeros((count, width))
            values[name] = _shaped(units, like)
        return self._design(values, count)

    def _levels(self, name: str, places: np.ndarray) -> Levels:
        key, known = self._keys[self._keys_of[name][0]], self._encoding.labels[name]
        position = match(known, key.labels)
        if (position < 0).any():
            raise JaxcredError(
                f"The {self._role} fit has not seen {listing(key.labels[position < 0].tolist())} "
                f"of {quoted(key.name)}, so those policies would have no price: merge such a level "
                "with another, or give the factor a random effect."
            )
        return Levels(position[places], known)

    def _numbers(self, name: str, frame: pd.DataFrame) -> Any:
        problem = (
            f"The {self._role} fit's term {quoted(name)} has no value for some of the tariff's "
            "levels, so it cannot be tabulated: give a spline a lower_bound and an upper_bound "
            "that cover every policy, or band the term with cut()."
        )
        try:
            value = self._encoding.expressions[name].evaluate(frame)
        except JaxcredError as cause:
            raise JaxcredError(problem) from cause
        value = _shaped(as_matrix(value), self._values[name])
        if is_missing(value).any():
            raise JaxcredError(problem)
        return value

    def _design(self, values: Values, count: int) -> np.ndarray:
        """Penalised terms have tables of their own, so their columns are 0."""
        encoding, first = self._encoding, np.zeros(count, int)
        values = values | {
            name: Levels(first, encoding.labels[name]) for name in encoding.penalised
        }
        matrix = encoding.apply(values, pd.RangeIndex(count)).matrix()
        matrix[:, encoding.ordinary_width :] = 0
        return matrix[:, self._kept]


def _shaped(matrix: np.ndarray, like: Any) -> Any:
    """A basis in the form that the encoding gave it."""
    if isinstance(like, dict):
        return dict(zip(like, matrix.T, strict=True))
    return matrix if like.ndim > 1 else matrix[:, 0]


def _subsets(groups: Iterable[Iterable[Any]]) -> list[tuple]:
    """Every subset of each group but the empty one, the smallest first."""
    found = (
        subset
        for group in map(sorted, groups)
        for size in range(1, len(group) + 1)
        for subset in itertools.combinations(group, size)
    )
    return sorted(dict.fromkeys(found), key=len)


def add_key(keys: list[Key], key: Key) -> int:
    """The key's place in `keys`. All terms of one column share one."""
    for k, old in enumerate(keys):
        if old.columns == key.columns and old.unlisted != "new" and _same_band(old, key):
            if (old.unlisted, key.unlisted) == ("curve", "refused"):
                keys[k] = key
            return k
    keys.append(key)
    return len(keys) - 1


def _same_band(one: Key, other: Key) -> bool:
    if one.band is None or other.band is None:
        return one.band is other.band
    # Edges that were learned show in the labels. A fit may lack some bands, and is told so later.
    shared = (match(one.labels, other.labels) >= 0).all()
    return one.band.text == other.band.text and bool(shared)


def listed_values(seen: pd.Index) -> pd.Index:
    """The values that a table lists: all whole numbers in the range, those seen, or round ones."""
    if seen.dtype.kind not in "iuf":
        return seen
    low, high = seen.min(), seen.max()
    if (seen % 1 == 0).all() and float(high) - float(low) < LISTED_VALUES and abs(low) < 2**53:
        return pd.Index(np.arange(int(low), int(high) + 1))
    if len(seen) <= LISTED_VALUES:
        return seen
    typical = np.quantile(seen.to_numpy(float), np.linspace(0, 1, 201))
    for digits in range(2, 18):
        rounded = np.unique([float(f"{value:.{digits}g}") for value in typical])
        rounded = rounded[(rounded >= low) & (rounded <= high)]
        if len(rounded) >= 40:
            break
    return pd.Index(rounded)
