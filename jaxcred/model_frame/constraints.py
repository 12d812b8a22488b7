"""The argument `constraints`, checked and in one form."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.model_frame.formula import ParsedFormula
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, plain, quoted

DIRECTIONS = {"increasing": 1, "decreasing": -1}
_SLACK = 1e-5  # the share of a premium by which it may break a rule, as a curve between its knots
_EXAMPLE = '{"age": "decreasing", "usage": {"taxi": (1.0, 1.5), "van": 1.2}}'


class Constraint(NamedTuple):
    """A direction, or else the bounds of one level's relativity. Part of the saved format."""

    column: str
    direction: str | None = None
    level: Any = None
    low: float = 0.0
    high: float = np.inf

    def __str__(self) -> str:
        if self.direction:
            return f"{plain(self.column)} {self.direction}"
        span = f"at {self.low:g}" if self.low == self.high else f"{self.low:g} to {self.high:g}"
        return f"{plain(self.column)} = {plain(self.level)} {span}"


def parse_constraints(constraints: Any) -> list[Constraint]:
    """A column may have a list of rules, such as a direction and some bounds."""
    if not isinstance(constraints, Mapping | None):
        raise JaxcredError(f"constraints must be a dict by column, such as {_EXAMPLE}.")
    parsed = []
    for column, rules in (constraints or {}).items():
        for rule in rules if isinstance(rules, list | tuple) else [rules]:
            if isinstance(rule, Mapping | pd.Series):
                parsed += [_bounded(str(column), level, value) for level, value in rule.items()]
            elif isinstance(rule, str) and rule in DIRECTIONS:
                parsed.append(Constraint(str(column), rule))
            else:
                raise JaxcredError(
                    f"The constraint on {quoted(column)} is {quoted(rules)}: give "
                    f'"increasing", "decreasing" or relativities by level, as in {_EXAMPLE}.'
                )
    return parsed


def _bounded(column: str, level: Any, value: Any) -> Constraint:
    ends = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * 2
    name = f"The constraint on {quoted(level)} of {quoted(column)}"
    if len(ends) == 2 and value is not None:
        low, high = (0.0 if ends[0] is None else ends[0]), (np.inf if ends[1] is None else ends[1])
        if all(isinstance(end, Real) for end in (low, high)) and 0 <= low < np.inf and high > 0:
            if low > high:
                raise JaxcredError(
                    f"{name} contradicts itself: its low end, {low:g}, is over its high end, "
                    f"{high:g}."
                )
            return Constraint(column, None, level, float(low), float(high))
    raise JaxcredError(f"{name} is {quoted(value)}: give a positive relativity, or (low, high).")


def parse_bases(base: Any) -> list[list]:
    """Pairs of a column and its base level."""
    if not isinstance(base, Mapping | None):
        raise JaxcredError('base must be a dict of levels by factor, such as {"usage": "private"}.')
    return [[str(column), level] for column, level in (base or {}).items()]


def breaches(column: Any, means: np.ndarray, logs: np.ndarray) -> list[str]:
    """In words, each rule of a `RuledColumn` that some predictions break.

    `means` has a row for each policy, and a column for each of the column's values. `logs` has
    them on the scale on which relativities add.
    """
    values, found = column.values, []
    for rule in column.rules:
        if rule.direction:
            rising = DIRECTIONS[rule.direction] * means
            peaks = np.maximum.accumulate(rising, axis=1)
            least = 1e-3 * abs(means).max(axis=1, keepdims=True)  # for means that pass through 0
            falls = (peaks - rising) / np.maximum(abs(peaks), least + 1e-300)
            row, at = np.unravel_index(np.argmax(falls), falls.shape)
            if falls[row, at] > _SLACK:
                start = values[np.argmax(rising[row, : at + 1])]
                percent = float(f"{100 * falls[row, at]:.2g}")
                found.append(
                    f"{quoted(str(rule))}, by {percent:g}% from {_shown(start)} to "
                    f"{_shown(values[at])}"
                )
            continue
        ratios = np.exp(logs[:, column.places(rule.level)] - logs[:, [column.reference]]).ravel()
        excess = np.maximum(rule.low / ratios, ratios / rule.high) - 1
        if excess.max() > _SLACK:
            against = _shown(values[column.reference])
            found.append(
                f"{quoted(str(rule))}, with {ratios[excess.argmax()]:.4g} against {against}"
            )
    return found


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else plain(value)


def as_argument(constraints: list[Constraint]) -> dict[str, list]:
    """What `parse_constraints` turns into these."""
    argument: dict[str, list] = {}
    for column, direction, level, low, high in constraints:
        argument.setdefault(column, []).append(direction or {level: (low, high)})
    return argument


def with_fixed_smooths(formula: ParsedFormula, constraints: list[Constraint]) -> ParsedFormula:
    """A random term may hand a constrained column to a fixed term, as a smooth does."""
    constrained = {folded(constraint.column) for constraint in constraints}
    fixed, random = list(formula.fixed), []
    for term in formula.random:
        if (replacement := term.as_fixed(constrained)) is None:
            random.append(term)
        else:
            fixed = [*(each for each in fixed if each not in term.inputs), replacement]
    return formula._replace(fixed=fixed, random=random)
