"""Sums by group, and their transposes, for JAX and NumPy arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.solvers.drivers import Array, on_host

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


def take(table: Any, codes: Any) -> Array:
    """`table[codes]` for codes known to be in range, which compiles to less."""
    if on_host(table, codes):
        return table.take(codes, axis=0, mode="clip")
    return jnp.asarray(table).at[codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, codes: Array, values: Array) -> Array:
    return total.at[codes].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Array, codes: Array, count: int) -> Array:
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
    width = int(np.prod(shape))
    flat = values.reshape(len(codes), width)
    if width > 1 and (len(codes) < CHUNK or not flat.flags.f_contiguous):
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
        first, *others = (c * take(own, group) for c, own in zip(columns, values.T, strict=True))
        return sum(others, first)
    rows, own = table if codes is None else take(table, codes), take(values, group)
    return np.einsum("ij,ij->i", rows, own) if on_host(rows, own) else (rows * own).sum(axis=1)
