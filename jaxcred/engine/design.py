"""A design matrix that keeps its categorical columns as codes, and its sums by group.

In the functions on designs, None is an intercept. A `group` of None puts all rows in one group.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcred.engine.group_sums import (
    CHUNK,
    Axes,
    Axis,
    Part,
    Tally,
    cell_codes,
    cell_count,
    dot_rows,
    gathered,
    same_codes,
    sum_rows,
    take,
)
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.stacks import in_turns

_FEW_CELLS = 64
Group = Int[Array, " n"] | None


class Coded(NamedTuple):
    """The columns `table[codes]`, which are never built. Without codes, the table itself."""

    codes: Int[Array, " n"]
    table: Float[Array, "cells k"]

    def part(self, rows: Any) -> "Coded":
        if self.codes is None:
            return Coded(None, self.table[rows])
        return type(self)(self.codes[rows], self.table)


class Indicator(Coded):
    """The same where the table is the identity, which no product then needs."""

    __slots__ = ()


class Design(NamedTuple):
    """X: the dense columns, followed by each coded block's."""

    dense: Float[Array, "n d"]
    coded: tuple[Coded, ...] = ()

    @property
    def width(self) -> int:
        return self.dense.shape[1] + sum(block.table.shape[1] for block in self.coded)

    def part(self, rows: Any) -> "Design":
        return Design(self.dense[rows], tuple([block.part(rows) for block in self.coded]))

    def dot(self, beta: Float[Array, " p"]) -> Float[Array, " n"]:
        """Xβ."""
        return dots(self, beta[None], None)

    def transposed_dot(self, values: Float[Array, " n"]) -> Float[Array, " p"]:
        """X′v."""
        return sums(self, values, None, 1)[0]

    def gram(self, weight: Float[Array, " n"]) -> Float[Array, "p p"]:
        """X′WX."""
        return cross_sums(self, self, weight, None, 1)[0]

    def quadratic(self, matrix: Float[Array, "p p"]) -> Float[Array, " n"]:
        """Each row's x′Ax."""
        return forms(self, self, matrix[None], None)


def _refined(block: Coded, columns: Array) -> Coded:
    """With its cells cut further by each column that has two values, while they stay few."""
    for column in columns.T:
        if len(block.table) <= _FEW_CELLS and len(np.unique(column[:CHUNK])) <= 2:
            other = column != column[0]
            if np.count_nonzero(column == column[other.argmax()]) == np.count_nonzero(other):
                block = Coded(2 * block.codes + other, np.repeat(block.table, 2, axis=0))
    return block


def on_shared_codes(design: Design, others: Sequence[Coded]) -> Design:
    """The same columns, with each dense one that follows the codes of another block put on those.

    For NumPy arrays. A smooth's line, or a column of 0 and 1, then costs no pass of its own.
    """
    if design.coded:
        design = design._replace(coded=(_refined(design.coded[0], design.dense), *design.coded[1:]))
        others = [design.coded[0], *others]

    def recoded(column: Array) -> Coded | None:
        for codes, table in others:
            values = np.zeros(len(table))
            for rows in (slice(CHUNK), slice(None)):  # most pairs fail on the first rows
                values[codes[rows]] = column[rows]
                if not np.array_equal(take(values, codes[rows]), column[rows]):
                    break
            else:
                return Coded(codes, values[:, None])
        return None

    found = [recoded(column) for column in design.dense.T]
    if not any(found):
        return design
    blocks: list[Any] = []
    for is_dense, run in groupby(range(len(found)), lambda j: found[j] is None):
        columns = list(run)
        dense = Coded(None, design.dense[:, columns[0] : columns[-1] + 1])
        blocks += [dense] if is_dense else [found[j] for j in columns]
    return Design(design.dense[:, :0], (*blocks, *design.coded))


Block = Coded | None


def _blocks(design: Design | None) -> Iterator[tuple[Block, slice]]:
    """Each block, with its columns."""
    if design is None:
        yield None, slice(None)
        return
    end = design.dense.shape[1]
    if end or not design.coded:
        yield Coded(None, design.dense), slice(0, end)
    for block in design.coded:
        start, end = end, end + block.table.shape[1]
        yield block, slice(start, end)


def _joined(parts: list[Array], axis: int) -> Array:
    return parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts, axis)


def _by(group: Group, count: int) -> Axes:
    return () if group is None else (Axis(group, count),)


def sums(design: Design | None, weight: Array | Tally, group: Group, count: int) -> Array:
    """The weighted rows, summed within each group: (count, width)."""
    tally, by = weight if isinstance(weight, Tally) else Tally(weight), _by(group, count)
    return _joined([_sums(block, tally, by) for block, _ in _blocks(design)], 1)


def dot_parts(design: Design | None, values: Float[Array, "count width"], group: Group) -> list:
    """Each row times its group's `values`, in parts: the transpose of `sums`."""
    by = _by(group, len(values))
    return [_dots(block, values[:, span], by) for block, span in _blocks(design)]


def dots(design: Design | None, values: Float[Array, "count width"], group: Group) -> Array:
    return gathered(dot_parts(design, values, group))


def cross_sums(
    left: Design | None, right: Design | None, weight: Array | Tally, group: Group, count: int
) -> Float[Array, "count a b"]:
    """Σ weight·zz′ within each group, for the rows z of two designs."""
    tally, by = weight if isinstance(weight, Tally) else Tally(weight), _by(group, count)
    grid: list[list[Array]] = []
    for i, (one, _) in enumerate(_blocks(left)):
        grid.append([])
        for j, (other, _) in enumerate(_blocks(right)):
            mirrored = left is right and j < i
            grid[i].append(grid[j][i].mT if mirrored else _cross(one, other, tally, by))
    return _joined([_joined(row, 2) for row in grid], 1)


def form_parts(left: Design | None, right: Design | None, values: Array, group: Group) -> list:
    """Each row's z′·values[group]·z, in parts: the transpose of `cross_sums`."""
    by = _by(group, len(values))
    return [
        _forms(one, other, values[:, rows, columns], by)
        for one, rows in _blocks(left)
        for other, columns in _blocks(right)
    ]


def forms(left: Design | None, right: Design | None, values: Array, group: Group) -> Array:
    return gathered(form_parts(left, right, values, group))


def _within(block: Coded, by: Axes) -> Axes:
    """Each group, cut by the rows of the table."""
    return (*by, Axis(block.codes, len(block.table)))


def _is_tabled(block: Coded, by: Axes, each: int = 1) -> bool:
    """Whether `each` numbers for a group and a row of the table are few, beside data or result."""
    if block.codes is None:
        return False
    cells, width = block.table.shape
    return not by or cells <= width or cell_count(by) * each * cells <= 2 * len(block.codes) + CHUNK


def _to_columns(values: Array, block: Coded) -> Array:
    """From a number for each row of the table, along the last axis, to one for each column."""
    return values if isinstance(block, Indicator) else values @ block.table


def _to_cells(values: Array, block: Coded) -> Array:
    return values if isinstance(block, Indicator) else values @ block.table.T


def _sums(block: Block, tally: Tally, by: Axes) -> Array:
    if block is None:
        return tally.by(by)[:, None]
    if _is_tabled(block, by):
        return _to_columns(tally.by(_within(block, by)).reshape(cell_count(by), -1), block)
    if not by:
        return (tally.weight @ block.table)[None]
    return sum_rows(tally.weight, block.table, block.codes, cell_codes(by), cell_count(by))


def _dots(block: Block, values: Array, by: Axes) -> Part:
    if block is None:
        return Part(values[:, 0] if by else values[0, 0], by)
    if _is_tabled(block, by):
        return Part(_to_cells(values, block).ravel(), _within(block, by))
    if not by:
        return Part(block.table @ values[0])
    return Part(dot_rows(values, block.table, block.codes, cell_codes(by)))


def _leads(one: Coded, other: Coded, by: Axes) -> bool:
    """Whether to take `one` apart: the wider block by its codes, else the narrower by columns."""
    a, b = one.table.shape[1], other.table.shape[1]
    tabled = _is_tabled(one, by, b), _is_tabled(other, by, a)
    return (a >= b if tabled[0] else a <= b) if tabled[0] == tabled[1] else tabled[0]


def _columns(block: Coded) -> Array:
    return (block.table if block.codes is None else take(block.table, block.codes)).T


def _cross(one: Block, other: Block, tally: Tally, by: Axes) -> Array:
    if one is None:
        return _sums(other, tally, by)[:, None, :]
    if other is None or not _leads(one, other, by):
        return _cross(other, one, tally, by).mT
    weight, cells, count = tally.weight, len(one.table), cell_count(by)
    # On a few long columns, BLAS's matrix product is slower than one vector at a time.
    skinny = on_host(weight) and len(weight) > CHUNK and one.table.shape[1] <= 8
    if one.codes is None and other.codes is None and not by and not skinny:
        return ((one.table.T * weight) @ other.table)[None]
    if same_codes(one.codes, other.codes):
        summed = tally.by(_within(one, by)).reshape(count, cells, 1) * other.table
        if count == 1 and not isinstance(one, Indicator):
            return linalg.product(one.table.T, summed[0])[None]
        return _to_columns(summed.mT, one).mT
    if _is_tabled(one, by, other.table.shape[1]):
        return _to_columns(
            _sums(other, tally, _within(one, by)).reshape(count, cells, -1).mT, one
        ).mT

    def by_column(column: Array) -> Array:
        return _sums(other, Tally(weight * column), by)

    if not on_host(weight, one.table, other.table):
        return jax.vmap(by_column, out_axes=1)(_columns(one))
    found = np.empty((count, one.table.shape[1], other.table.shape[1]))
    for j, column in enumerate(_columns(one)):
        found[:, j] = by_column(column)
    return found


def _forms(one: Block, other: Block, values: Array, by: Axes) -> Part:
    if one is None:
        return _dots(other, values[:, 0], by)
    if other is None or not _leads(one, other, by):
        return _forms(other, one, values.mT, by)
    if one.codes is None and other.codes is None and not by:
        return Part(((values[0].T @ one.table.T) * other.table.T).sum(axis=0))
    if same_codes(one.codes, other.codes):
        if isinstance(one, Indicator) and isinstance(other, Indicator):
            return Part(values.diagonal(0, 1, 2).ravel(), _within(one, by))
        half = _to_cells(values.mT, one).mT if by else linalg.product(one.table, values[0])[None]
        return Part((half * other.table).sum(axis=2).ravel(), _within(one, by))
    if _is_tabled(one, by, other.table.shape[1]):
        by_cell = _to_cells(values.mT, one).mT.reshape(len(values) * len(one.table), -1)
        return _dots(other, by_cell, _within(one, by))

    def by_column(by_cell: Array) -> Array:
        return gathered([_dots(other, by_cell, by)])

    if not on_host(values, one.table, other.table):
        return Part((_columns(one) * jax.vmap(by_column, 1)(values)).sum(axis=0))
    return Part(sum(c * by_column(values[:, j]) for j, c in enumerate(_columns(one))))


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
    pivots = jnp.abs(jnp.diagonal(root)) / jnp.linalg.norm(root, axis=0)
    full_rank = jnp.all(pivots > jnp.finfo(X.dtype).eps ** 0.75)
    basis = jnp.where(full_rank, linalg.lower_inverse(root.T).T, jnp.nan)
    return Design(X @ basis), basis
