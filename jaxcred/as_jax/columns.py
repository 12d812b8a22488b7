"""`columns=`: the numeric columns that a traced value can replace, and where they enter.

A column of a design is the product of some replaceable columns and a *multiplier*, which is what
the formula gives when they are all 1: for `score:usage`, a level's indicator.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.as_jax.parameter_names import STATIC
from jaxcred.engine import Fixed, Grouping
from jaxcred.fitted.description import Description
from jaxcred.formulas.encoding import Encoded, Encoding, take_rows
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.model_frame.model_data import Sample
from jaxcred.solvers.drivers import Array
from jaxcred.tables.columns import is_numeric, numbers, spellings
from jaxcred.tables.errors import quoted


class Slope(NamedTuple):
    """A dense column of a design, which some replaceable columns multiply."""

    is_random: bool
    owner: int  # the predictor, or the random term
    place: int
    columns: tuple[str, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Columns:
    """The replaceable columns of some rows, and how to build the designs from them."""

    slopes: tuple[Slope, ...] = field(default=(), metadata=STATIC)
    values: dict[str, Array] = field(default_factory=dict)
    multipliers: tuple[Array | None, ...] = ()  # of each slope, unless it is a column alone
    centres: tuple[Array, ...] = ()  # what the solver's coordinates take off each slope

    def part(self, rows: np.ndarray) -> Self:
        values, multipliers = jax.tree.map(lambda x: x[rows], (self.values, self.multipliers))
        return type(self)(self.slopes, values, multipliers, self.centres)

    def moved(self, given: Mapping[str, Array]) -> list[Slope]:
        return [slope for slope in self.slopes if set(slope.columns) & set(given)]

    def replaced(
        self, given: Mapping[str, Array], fixed: Sequence[Fixed], groupings: Sequence[Grouping]
    ) -> tuple[tuple[Fixed, ...], tuple[Grouping, ...]]:
        """Each predictor's and each term's design, with the `given` columns."""
        values, designs = self.values | dict(given), [each.design for each in fixed]
        random, moved = [grouping.Z for grouping in groupings], self.moved(given)
        for slope, multiplier, centre in zip(
            self.slopes, self.multipliers, self.centres, strict=True
        ):
            if slope in moved:
                column = 1 if multiplier is None else multiplier
                for name in slope.columns:
                    column = column * values[name]
                owners: list = random if slope.is_random else designs
                dense = jnp.asarray(owners[slope.owner].dense).at[:, slope.place]
                owners[slope.owner] = owners[slope.owner]._replace(dense=dense.set(column - centre))
        return (
            tuple(each._replace(design=X) for each, X in zip(fixed, designs, strict=True)),
            tuple(each._replace(Z=Z) for each, Z in zip(groupings, random, strict=True)),
        )


def other_uses(fit: Description) -> dict[str, str]:
    """Why each column that is more than a slope or a family's column cannot be replaced."""
    data = fit.data
    uses = dict.fromkeys(data.response_columns, "is in the response, for which there is y=")
    uses |= dict.fromkeys(
        data.complement_columns, "is read by the complement, for which there is offset="
    )
    uses |= dict.fromkeys(
        data.size_columns, "is an exposure or an offset, for which there is offset="
    )
    if "weights" in data.roles:
        uses[data.roles["weights"]] = "holds the weights, for which there is weights="
    for name, part in data.parts.items():
        inside = (column for offset in part.offsets for column in offset.columns)
        uses |= dict.fromkeys(inside, f"is in an offset of {quoted(name)}")
    for encoding in data.encodings:
        for name, expression in encoding.expressions.items():
            if not expression.is_column:
                uses |= dict.fromkeys(expression.columns, f"is inside {quoted(name)}")
    for factor in fit.factors:
        inputs = () if factor.slopes else data.effects[factor.index].columns
        uses |= dict.fromkeys(inputs, f"is an input of {quoted(factor.text)}")
    uses |= dict.fromkeys(data.group_columns, "labels groups")
    uses = {same: why for name, why in uses.items() for same in spellings(data.frame, name)} | uses
    unusable = (name for name in data.frame if not is_numeric(data.frame[name]))
    return dict.fromkeys(unusable, "does not hold numbers") | uses


def find_columns(fit: Description, coefficients: Coefficients, sample: Sample) -> Columns:
    """For these rows. A column of which the fit has dropped every slope is left out."""
    data, refused = fit.data, other_uses(fit)
    found: list[tuple[Slope, np.ndarray | None, float]] = []
    encodings = [data.fixed, *(part.fixed for part in data.parts.values())]
    pairs = zip(encodings, (coefficients, *fit.linked.values()), strict=True)
    for predictor, (encoding, kept) in enumerate(pairs):
        products = _products(encoding, sample, refused)
        for place, (position, centre) in enumerate(kept.dense_columns):
            if position in products:
                columns, multiplier = products[position]
                found.append((Slope(False, predictor, place, columns), multiplier, centre))
    for k, factor in enumerate(fit.factors):
        indices = {index for index, _ in factor.slopes}
        by_index = {index: _products(data.effects[index], sample, refused) for index in indices}
        for place, (index, position) in enumerate(factor.slopes):
            if position in by_index[index]:
                columns, multiplier = by_index[index][position]
                found.append((Slope(True, k, place, columns), multiplier, 0.0))
    names = [name for slope, *_ in found for name in slope.columns]
    names += [name for name in fit.family.columns if name in sample.frame and name not in refused]
    return Columns(
        tuple(slope for slope, *_ in found),
        {name: np.array(numbers(sample.frame[name], name), float) for name in names},
        tuple(multiplier for _, multiplier, _ in found),
        tuple(np.asarray(centre, float) for *_, centre in found),
    )


def _products(
    encoding: Encoding, sample: Sample, refused: Mapping[str, str]
) -> dict[int, tuple[tuple[str, ...], np.ndarray | None]]:
    """By position in the encoding: a dense column's replaceable factors, and its multiplier."""
    inputs = {
        name: expression.columns[0]
        for name, expression in encoding.expressions.items()
        if expression.is_column and expression.columns[0] not in refused
        if name not in encoding.labels
    }
    if not inputs:
        return {}
    index = sample.frame.index
    values = encoding.evaluate(sample.frame) | dict.fromkeys(inputs, np.ones(len(index)))
    first = {name: take_rows(value, np.arange(1)) for name, value in values.items()}

    def with_gap(name: str) -> Encoded:
        """A gap spreads to just those columns that the input multiplies, even by 0."""
        return encoding.apply(first | {name: np.full(1, np.nan)}, index[:1])

    gaps, products = {column: with_gap(name).dense for name, column in inputs.items()}, {}
    for position, multiplier in encoding.apply(values, index).dense.items():
        if columns := tuple(name for name, dense in gaps.items() if np.isnan(dense[position][0])):
            products[position] = columns, None if (multiplier == 1).all() else np.array(multiplier)
    return products
