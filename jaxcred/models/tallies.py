"""Sums of one weight by several codes at once, and their transpose.

Many blocks of columns can share their codes, as a smooth does with its line. The rows are then gone
through once for each set of codes, and not once for each pair of blocks.
"""

from collections.abc import Iterable
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcred.models.groups import sum_by, take
from jaxcred.solvers.drivers import Array, namespace


class Axis(NamedTuple):
    codes: Int[Array, " n"]
    size: int


Axes = tuple[Axis, ...]


def same_codes(one: Any, other: Any) -> bool:
    """Whether two arrays are one. Cutting an array into tiles twice gives two views of it."""
    if one is other:
        return one is not None
    views = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    if not views or one.base is None or one.base is not other.base:
        return False
    return one.__array_interface__ == other.__array_interface__


def cell_count(axes: Axes) -> int:
    return prod([axis.size for axis in axes])


def cell_codes(axes: Axes) -> Any:
    """A code for each cell of the axes' table."""
    codes = axes[0].codes
    for axis in axes[1:]:
        codes = codes * axis.size
        codes += axis.codes
    return codes


def _places(axes: Axes, among: Axes) -> list[int] | None:
    """Where each of the axes stands among the others, if they all do."""
    found: list[int] = []
    for axis in axes:
        for place, other in enumerate(among):
            if place not in found and axis.size == other.size and same_codes(axis[0], other[0]):
                found.append(place)
                break
        else:
            return None
    return found


class Tally:
    """A weight for each row, which keeps the tables of its sums."""

    def __init__(self, weight: Array) -> None:
        self.weight = weight
        self._tables: list[tuple[Axes, Array]] = []

    def by(self, axes: Axes) -> Array:
        """The sum in each cell, flattened."""
        if not axes:
            return self.weight.sum()[None]
        for known, table in self._tables:
            places = _places(axes, known)
            if places is not None and (len(known) == len(axes) or table.size < len(self.weight)):
                table = table.reshape([axis.size for axis in known])
                return namespace(table).einsum(table, list(range(len(known))), places).ravel()
        self._tables.append((axes, sum_by(self.weight, cell_codes(axes), cell_count(axes))))
        return self._tables[-1][1]


class Part(NamedTuple):
    """A number for each row: `values` itself, or else its entry for the row's cell."""

    values: Array
    axes: Axes = ()


def gathered(parts: Iterable[Part]) -> Array:
    """Their sum for each row. Tables on the same codes are added before the rows look them up."""
    kept: list[Part] = []
    for part in sorted(parts, key=lambda part: -len(part.axes)):
        for k, (table, axes) in enumerate(kept if part.axes else ()):
            places = _places(part.axes, axes)
            if places is not None and (len(axes) == len(places) or table.size < len(axes[0].codes)):
                own = part.values.reshape([axis.size for axis in part.axes])
                shape = [axis.size if place in places else 1 for place, axis in enumerate(axes)]
                own = own.transpose(np.argsort(places)).reshape(shape)
                kept[k] = Part((table.reshape([axis.size for axis in axes]) + own).ravel(), axes)
                break
        else:
            kept.append(part)
    columns = (take(values, cell_codes(axes)) if axes else values for values, axes in kept)
    return sum(columns, next(columns))
