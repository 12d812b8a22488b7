"""Sums by group, and their transposes, for JAX and NumPy arrays.

Many blocks of columns can share their codes, as a smooth does with its line. A `Tally` then goes
through the rows once for each set of codes, and not once for each pair of blocks.
"""

from collections.abc import Callable, Iterable
from math import prod
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxcred.solvers.drivers import Array, namespace, on_host

CHUNK = 4096
Total = TypeVar("Total")


def fold_rows(add: Callable[[Total, Any], Total], total: Total, columns: Any) -> Total:
    """Accumulate `add(total, chunk)` over chunks of rows that fit in the CPU's cache.

    The last chunk is filled with zeros, which must add nothing.
    """
    leaves = jax.tree.leaves(columns)
    count = len(leaves[0])
    if count <= 4 * CHUNK or on_host(*leaves):
        return add(total, columns)

    def split(column: Array) -> Array:
        padding = [(0, -count % CHUNK)] + [(0, 0)] * (column.ndim - 1)
        return jnp.pad(column, padding).reshape(-(-count // CHUNK), CHUNK, *column.shape[1:])

    step = jax.checkpoint(lambda total, chunk: (add(total, chunk), None), prevent_cse=False)
    return jax.lax.scan(step, total, jax.tree.map(split, columns))[0]


def across(sums: Total, axis_name: str | None) -> Total:
    """Add up each device's sums."""
    return sums if axis_name is None else jax.lax.psum(sums, axis_name)


class _OwnCodes(np.ndarray):
    """Only the array that `own_codes` made is marked, and no view or copy of it."""

    is_identity = False


def own_codes(count: int) -> np.ndarray:
    """Codes that give each row a group of its own. Sums and look-ups by them cost nothing."""
    codes = np.arange(count).view(_OwnCodes)
    codes.is_identity = True
    return codes


def _is_identity(codes: Any) -> bool:
    return type(codes) is _OwnCodes and codes.is_identity


def take(table: Any, codes: Any) -> Array:
    """`table[codes]` for codes known to be in range, which compiles to less."""
    if _is_identity(codes) and len(codes) == len(table):
        return table
    if on_host(table, codes):
        return table.take(codes, axis=0, mode="clip")
    return jnp.asarray(table).at[codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, codes: Array, values: Array) -> Array:
    return total.at[codes].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Array, codes: Array, count: int) -> Array:
    if _is_identity(codes) and len(codes) == count:
        return values
    if on_host(values, codes):
        return _count(values, codes, count)
    return add_at(jnp.zeros((count, *values.shape[1:]), values.dtype), codes, values)


def _count(values: Any, codes: Any, count: int) -> Any:
    size, shape = len(codes), values.shape[1:]
    # In a long run of one code each addition would wait for the last, so runs are summed first.
    if size > CHUNK and np.count_nonzero(codes[:-16:499] == codes[16::499]) > size // 800:
        starts = np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1])
        values, codes = np.add.reduceat(values.T, starts, axis=-1).T, codes[starts]
    if not shape:
        return np.bincount(codes, values, count).astype(float, copy=False)
    width = prod(shape)
    flat = values.reshape(len(codes), width)
    if width > 3 and (len(codes) < CHUNK or not flat.flags.f_contiguous):
        cells = (codes[:, None] * width + np.arange(width)).ravel()
        return np.bincount(cells, flat.ravel(), count * width).reshape(count, *shape)
    return np.array([np.bincount(codes, c, count) for c in flat.T]).T.reshape(count, *shape)


def sum_rows(weight: Array, table: Array, codes: Array | None, group: Array, count: int) -> Array:
    """Σ weight·table[codes] in each group, without building those rows. No codes: the table's."""
    if not on_host(weight, table, codes, group):

        def add(total: Array, chunk: tuple) -> Array:
            rows = chunk[2] if codes is None else take(table, chunk[2])
            return add_at(total, chunk[0], rows * chunk[1][:, None])

        total = jnp.zeros((count, table.shape[1]), weight.dtype)
        return fold_rows(add, total, (group, weight, table if codes is None else codes))
    if codes is None or len(codes) * table.shape[1] < 4 * CHUNK:
        rows = table if codes is None else take(table, codes)
        return sum_by(rows * weight[:, None], group, count)
    from scipy.sparse import coo_array  # slow to import

    return coo_array((weight, (group, codes)), (count, len(table))) @ table


def dot_rows(values: Array, table: Array, codes: Array | None, group: Array) -> Array:
    """Each row's table[codes]·values[group]: the transpose of `sum_rows`."""
    if on_host(values, table, codes, group) and 0 < table.shape[1] <= 4:
        columns = (column if codes is None else take(column, codes) for column in table.T)
        first, *others = (
            c * take(picked, group) for c, picked in zip(columns, values.T, strict=True)
        )
        return sum(others, first)
    rows, picked = table if codes is None else take(table, codes), take(values, group)
    return (
        np.einsum("ij,ij->i", rows, picked)
        if on_host(rows, picked)
        else (rows * picked).sum(axis=1)
    )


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
                aligned = part.values.reshape([axis.size for axis in part.axes])
                shape = [axis.size if place in places else 1 for place, axis in enumerate(axes)]
                aligned = aligned.transpose(np.argsort(places)).reshape(shape)
                kept[k] = Part(
                    (table.reshape([axis.size for axis in axes]) + aligned).ravel(), axes
                )
                break
        else:
            kept.append(part)
    columns = (take(values, cell_codes(axes)) if axes else values for values, axes in kept)
    return sum(columns, next(columns))
