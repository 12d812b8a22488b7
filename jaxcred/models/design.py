"""A design matrix that keeps its categorical columns as codes."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcred.solvers import linalg
from jaxcred.solvers.stacks import in_turns

CHUNK = 4096
Total = TypeVar("Total")


def fold_rows(add: Callable[[Total, Any], Total], total: Total, columns: Any) -> Total:
    """Accumulate `add(total, chunk)` over chunks of rows that fit in the CPU's cache.

    The last chunk is filled with zeros, which must add nothing.
    """
    count = len(jax.tree.leaves(columns)[0])
    if count <= 4 * CHUNK:
        return add(total, columns)

    def split(column: Array) -> Array:
        padding = [(0, -count % CHUNK)] + [(0, 0)] * (column.ndim - 1)
        return jnp.pad(column, padding).reshape(-(-count // CHUNK), CHUNK, *column.shape[1:])

    step = jax.checkpoint(lambda total, chunk: (add(total, chunk), None), prevent_cse=False)
    return jax.lax.scan(step, total, jax.tree.map(split, columns))[0]


def take(table: Array, codes: Array) -> Array:
    """`table[codes]` for codes known to be in range, which compiles to less."""
    return table.at[codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, codes: Array, values: Array) -> Array:
    return total.at[codes].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Array, codes: Array, count: int) -> Array:
    return add_at(jnp.zeros((count, *values.shape[1:]), values.dtype), codes, values)


class Coded(NamedTuple):
    """The columns `table[codes]`, which are never built."""

    codes: Int[Array, " n"]
    table: Float[Array, "cells k"]


class Design(NamedTuple):
    """X: the dense columns, followed by each coded block's."""

    dense: Float[Array, "n d"]
    coded: tuple[Coded, ...] = ()

    @property
    def width(self) -> int:
        return self.dense.shape[1] + sum(block.table.shape[1] for block in self.coded)

    def dot(self, beta: Float[Array, " p"]) -> Float[Array, " n"]:
        """Xβ."""
        ends = list(accumulate([self.dense.shape[1], *(b.table.shape[1] for b in self.coded)]))
        total = self.dense @ beta[: ends[0]]
        for block, start, end in zip(self.coded, ends, ends[1:], strict=False):
            total += take(block.table @ beta[start:end], block.codes)
        return total

    def transposed_dot(self, values: Float[Array, " n"]) -> Float[Array, " p"]:
        """X′v."""
        coded = [sum_by(values, b.codes, len(b.table)) @ b.table for b in self.coded]
        return jnp.concatenate([values @ self.dense, *coded])

    def gram(self, weight: Float[Array, " n"]) -> Float[Array, "p p"]:
        """X′WX."""
        width, dtype = self.dense.shape[1], weight.dtype

        def add(totals: Any, chunk: Any) -> Any:
            dense, weight, codes = chunk
            weighted = dense * weight[:, None]
            by_cell = [add_at(t, c, weighted) for t, c in zip(totals[1], codes, strict=True)]
            return totals[0] + dense.T @ weighted, by_cell

        corner = jnp.zeros((width, width), dtype)
        by_cell = [jnp.zeros((len(block.table), width), dtype) for block in self.coded]
        if width:
            columns = (self.dense, weight, [block.codes for block in self.coded])
            corner, by_cell = fold_rows(add, (corner, by_cell), columns)

        lower = [[corner]]
        for i, (block, sums) in enumerate(zip(self.coded, by_cell, strict=True)):
            cells = len(block.table)
            earlier = [_coded_sums(other, weight, block.codes, cells) for other in self.coded[:i]]
            own = sum_by(weight, block.codes, cells)[:, None] * block.table
            lower.append([block.table.T @ part for part in (sums, *earlier, own)])
        size = range(len(lower))
        return jnp.block([[lower[i][j] if j <= i else lower[j][i].T for j in size] for i in size])

    def group_sums(self, weight: Array, group: Array, count: int) -> Float[Array, "count p"]:
        """The weighted rows of X, summed within each group."""
        dense = jnp.zeros((count, self.dense.shape[1]), weight.dtype)
        if dense.size:
            dense = fold_rows(
                lambda total, chunk: add_at(total, chunk[0], chunk[1] * chunk[2][:, None]),
                dense,
                (group, self.dense, weight),
            )
        return jnp.hstack([dense, *(_coded_sums(b, weight, group, count) for b in self.coded)])

    def quadratic(self, matrix: Float[Array, "p p"]) -> Float[Array, " n"]:
        """Each row's x′Ax."""
        zero = jnp.zeros(len(self.dense), matrix.dtype)
        return jax.grad(lambda weight: jnp.sum(self.gram(weight) * matrix))(zero)


def _coded_sums(block: Coded, weight: Array, group: Array, count: int) -> Array:
    cells, width = block.table.shape
    if count * cells <= len(weight):
        pairs = sum_by(weight, group * cells + block.codes, count * cells)
        return pairs.reshape(count, cells) @ block.table
    return fold_rows(
        lambda total, c: add_at(total, c[0], take(block.table, c[1]) * c[2][:, None]),
        jnp.zeros((count, width), weight.dtype),
        (group, block.codes, weight),
    )


def _upper_root(matrix: Array) -> Array:
    return in_turns(lambda stack: jnp.linalg.qr(stack, mode="r"), matrix)


def whiten(X: Array, weight: Array, axis_name: str | None = None) -> tuple[Design, Array]:
    """X·A with orthonormal columns, and the triangular A, which is NaN if columns are aliased.

    Normal equations square the condition number, and float32 has no digits to spare for a
    calendar year. A is a constant to autodiff: a fit does not depend on it.
    """
    X = jnp.where((weight == 0)[:, None] & ~jnp.isfinite(X), 0, X)
    width = X.shape[1]
    live = jax.lax.stop_gradient(jnp.where((weight != 0)[:, None], X, 0))
    root = _upper_root(jnp.pad(live, [(0, max(width - len(X), 0)), (0, 0)]))
    if axis_name is not None:
        root = _upper_root(jax.lax.all_gather(root, axis_name, tiled=True))
    own = jnp.abs(jnp.diagonal(root)) / jnp.linalg.norm(root, axis=0)
    full_rank = jnp.all(own > jnp.finfo(X.dtype).eps ** 0.75)
    basis = jnp.where(full_rank, linalg.lower_inverse(root.T).T, jnp.nan)
    return Design(X @ basis), basis
