"""The arrays that a model's programs take. Their shapes are padded, so that tables share them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.as_jax.columns import Columns
from jaxcred.as_jax.parameter_names import STATIC, ParameterNames
from jaxcred.engine import Coded, Design, Fixed, TracedFit
from jaxcred.solvers.drivers import Array

Given = dict[str, Any]  # any of y, weights, offset, columns, variance and penalties


def padded_size(size: int) -> int:
    """One of four sizes in each doubling, so at most a quarter more. It depends on nothing else."""
    step = min(max(8, 2 ** (size.bit_length() - 3)), 2**16)
    return -(-size // step) * step


def padded(values: np.ndarray, size: int) -> np.ndarray:
    """With zeros, to this size along the first axis."""
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arrays:
    """A fit with padded rows, called slots, and with padded levels in its first term."""

    is_book: bool = field(metadata=STATIC)  # whether its rows may leave a coefficient undetermined
    traced: TracedFit
    names: ParameterNames
    columns: Columns
    name_order: Array  # the solver's place of each of the mean's coefficients
    shifts: tuple[Array, ...]  # what smooths and maps add to each predictor, for a simulation

    def part(self, rows: np.ndarray) -> Self:
        """The model of `rows` alone, in NumPy, with each coded block cut to what they use."""
        fit, problem = self.traced, self.traced.problem.part(rows)
        problem = problem._replace(
            design=_compact(problem.design),
            linked=tuple(Fixed(_compact(X), offset) for X, offset in problem.linked),
            groupings=tuple(g._replace(Z=g.Z and _compact(g.Z)) for g in problem.groupings),
        )
        by_row = ("exposure", "plain_offset", "columns", "unexplained")
        taken = jax.tree.map(lambda x: x[rows], {name: getattr(fit, name) for name in by_row})
        return replace(
            self,
            traced=replace(fit, problem=problem, **taken),
            columns=self.columns.part(rows),
            shifts=tuple(shift[rows] for shift in self.shifts),
        )

    def fit_to(self, given: Given) -> TracedFit:
        """The fit with the `given` responses, weights, offsets and columns."""
        fit = self.traced.with_data(*map(given.get, ("y", "weights", "offset")))
        if not (columns := given.get("columns")):
            return fit
        problem, rows = fit.problem, fit.problem.rows
        # Padding has a gap, as may any row without weight. It takes the value of a row that counts.
        is_empty, first = rows.weight == 0, jnp.argmax(rows.weight != 0)
        columns = {
            name: jnp.where(is_empty & jnp.isnan(x), jax.lax.stop_gradient(x[first]), x)
            for name, x in columns.items()
        }
        (mean, *linked), groupings = self.columns.replaced(
            columns, problem.fixed, problem.groupings
        )
        rows = rows._replace(columns=with_columns(rows.columns, columns))
        changed: dict[str, Any] = {
            "design": mean.design,
            "linked": tuple(linked),
            "groupings": groupings,
        }
        problem = problem._replace(rows=rows, **changed)
        return replace(fit, problem=problem, columns=with_columns(fit.columns, columns))


def with_columns(family_columns: dict | None, given: dict[str, Array]) -> dict | None:
    """A family's columns, if it has any, with those of them that are `given`."""
    return family_columns and {name: given.get(name, x) for name, x in family_columns.items()}


def _compact(design: Design) -> Design:
    def compact(block: Coded) -> Coded:
        if type(block) is not Coded or block.codes is None:  # an identity must stay whole
            return block
        is_used = np.bincount(block.codes, minlength=len(block.table)) > 0
        table = padded(block.table[is_used], padded_size(int(is_used.sum())))
        return Coded((np.cumsum(is_used) - 1)[block.codes], table)

    return design._replace(coded=tuple(map(compact, design.coded)))


class Slots(NamedTuple):
    """Between the rows and levels that a user sees and the padded ones of `Arrays`.

    Only these arrays have a table's own sizes. A program that reads none of them serves every
    table of a similar size.
    """

    of_row: Array  # each row's slot, or −1 if it cannot be predicted
    unpredicted: Array  # the prediction of such a row: 0 or NaN
    position: Array  # each row's among those that the fit kept, or −1 for a book's padding
    row: Array  # each slot's, or −1 for padding
    pooled: Array  # each slot's place among the rows that the table's fit can predict
    known_offset: Array  # each slot's, from a complement
    # No weight makes these slots count. Under the log link, `offset` says which are unexposed.
    unobserved: Array
    unexposed: Array
    of_level: Array  # the first term's. The levels that a book lacks share the last slot.
    level: Array  # of each of that term's slots
    lines: tuple[Array, ...]  # each slot's line in each table of premiums
    line_counts: Array

    def by_row(self, values: Array, others: Any = 0.0) -> Array:
        return _by_row(self.of_row, values, others)

    def by_slot(self, values: Array, padding: Any) -> Array:
        return _by_slot(self.row, values, padding)

    def by_level(self, effects: tuple[Array, ...]) -> tuple[Array, ...]:
        """Each term's effects for its own levels."""
        return effects and (jnp.asarray(effects[0])[self.of_level], *map(jnp.asarray, effects[1:]))


@jax.jit
def _by_row(slots: Array, values: Array, others: Any) -> Array:
    return jnp.where(slots >= 0, values[slots], others)


@jax.jit
def _by_slot(rows: Array, values: Array, padding: Array) -> Array:
    return jnp.where(rows >= 0, values[rows] if values.ndim else values, padding)


def with_first_levels(fit: TracedFit, count: int, group: Array | None) -> TracedFit:
    """With so many levels in the first term, and these codes for its rows."""
    (term, *terms), (grouping, *groupings) = fit.model.terms, fit.problem.groupings
    return replace(
        fit,
        model=fit.model._replace(terms=(term._replace(levels=count), *terms)),
        problem=fit.problem._replace(groupings=(grouping._replace(group=group), *groupings)),
    )


def has_lone_levels(fit: TracedFit) -> bool:
    """Whether only the first term has levels, which are independent: any empty one is as any."""
    terms = fit.model.terms
    return sum(term.levels > 1 for term in terms) == 1 and not terms[0].sparse
