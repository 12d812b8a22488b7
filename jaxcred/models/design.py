"""A design matrix that keeps its categorical columns as codes, and its sums by group.

In the functions on designs, None is an intercept. A `group` of None puts all rows in one group.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcred.models.groups import CHUNK, dot_rows, sum_by, sum_rows, take
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.stacks import in_turns

Group = Int[Array, " n"] | None


class Coded(NamedTuple):
    """The columns `table[codes]`, which are never built. Without codes, the table itself."""

    codes: Int[Array, " n"]
    table: Float[Array, "cells k"]


class Design(NamedTuple):
    """X: the dense columns, followed by each coded block's."""

    dense: Float[Array, "n d"]
    coded: tuple[Coded, ...] = ()

    @property
    def width(self) -> int:
        return self.dense.shape[1] + sum(block.table.shape[1] for block in self.coded)

    def part(self, rows: Any) -> "Design":
        coded = (Coded(block.codes[rows], block.table) for block in self.coded)
        return Design(self.dense[rows], tuple(coded))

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


def sums(design: Design | None, weight: Array, group: Group, count: int) -> Array:
    """The weighted rows, summed within each group: (count, width)."""
    return _joined([_sums(block, weight, group, count) for block, _ in _blocks(design)], 1)


def dots(design: Design | None, values: Float[Array, "count width"], group: Group) -> Array:
    """Each row times its group's `values`: the transpose of `sums`."""
    first, *others = (_dots(block, values[:, own], group) for block, own in _blocks(design))
    return sum(others, first)


def cross_sums(
    left: Design | None, right: Design | None, weight: Array, group: Group, count: int
) -> Float[Array, "count a b"]:
    """Σ weight·zz′ within each group, for the rows z of two designs."""
    grid: list[list[Array]] = []
    for i, (one, _) in enumerate(_blocks(left)):
        grid.append([])
        for j, (other, _) in enumerate(_blocks(right)):
            mirrored = left is right and j < i
            grid[i].append(grid[j][i].mT if mirrored else _cross(one, other, weight, group, count))
    return _joined([_joined(row, 2) for row in grid], 1)


def forms(left: Design | None, right: Design | None, values: Array, group: Group) -> Array:
    """Each row's z′·values[group]·z: the transpose of `cross_sums`."""
    first, *others = (
        _forms(one, other, values[:, rows, columns], group)
        for one, rows in _blocks(left)
        for other, columns in _blocks(right)
    )
    return sum(others, first)


def _cells(block: Coded, group: Group) -> Any:
    """A code for each pair of a group and a row of the table."""
    return block.codes if group is None else group * len(block.table) + block.codes


def _is_tabled(block: Coded, group: Group, numbers: int) -> bool:
    """Whether `numbers` for each row of the table are few beside the data."""
    if block.codes is None:
        return False
    return group is None or numbers * len(block.table) <= 2 * len(block.codes) + CHUNK


def _sums(block: Block, weight: Array, group: Group, count: int) -> Array:
    if block is None:
        return (weight.sum()[None] if group is None else sum_by(weight, group, count))[:, None]
    if _is_tabled(block, group, count):
        cells = sum_by(weight, _cells(block, group), count * len(block.table))
        return cells.reshape(count, -1) @ block.table
    if group is None:
        return (weight @ block.table)[None]
    return sum_rows(weight, block.table, block.codes, group, count)


def _dots(block: Block, values: Array, group: Group) -> Array:
    if block is None:
        return values[0, 0] if group is None else take(values[:, 0], group)
    if _is_tabled(block, group, len(values)):
        return take((values @ block.table.T).ravel(), _cells(block, group))
    if group is None:
        return block.table @ values[0]
    return dot_rows(values, block.table, block.codes, group)


def _leads(one: Coded, other: Coded, group: Group, count: int) -> bool:
    """Whether to take `one` apart: the wider block by its codes, else the narrower by columns."""
    a, b = one.table.shape[1], other.table.shape[1]
    tabled = _is_tabled(one, group, count * b), _is_tabled(other, group, count * a)
    return (a >= b if tabled[0] else a <= b) if tabled[0] == tabled[1] else tabled[0]


def _columns(block: Coded) -> Array:
    return (block.table if block.codes is None else take(block.table, block.codes)).T


def _cross(one: Block, other: Block, weight: Array, group: Group, count: int) -> Array:
    if one is None:
        return _sums(other, weight, group, count)[:, None, :]
    if other is None or not _leads(one, other, group, count):
        return _cross(other, one, weight, group, count).mT
    cells = len(one.table)
    # On a few long columns, BLAS's matrix product is slower than one vector at a time.
    skinny = on_host(weight) and len(weight) > CHUNK and one.table.shape[1] <= 8
    if one.codes is None and other.codes is None and group is None and not skinny:
        return ((one.table.T * weight) @ other.table)[None]
    if one.codes is not None and one.codes is other.codes:
        own = sum_by(weight, _cells(one, group), count * cells).reshape(count, 1, cells)
        scaled = one.table.T * own
        return linalg.product(scaled[0], other.table)[None] if count == 1 else scaled @ other.table
    if _is_tabled(one, group, count * other.table.shape[1]):
        own = _sums(other, weight, _cells(one, group), count * cells)
        return one.table.T @ own.reshape(count, cells, -1)

    def by_column(column: Array) -> Array:
        return _sums(other, weight * column, group, count)

    if not on_host(weight, one.table, other.table):
        return jax.vmap(by_column, out_axes=1)(_columns(one))
    found = np.empty((count, one.table.shape[1], other.table.shape[1]))
    for j, column in enumerate(_columns(one)):
        found[:, j] = by_column(column)
    return found


def _forms(one: Block, other: Block, values: Array, group: Group) -> Array:
    if one is None:
        return _dots(other, values[:, 0], group)
    if other is None or not _leads(one, other, group, len(values)):
        return _forms(other, one, values.mT, group)
    if one.codes is None and other.codes is None and group is None:
        return ((values[0].T @ one.table.T) * other.table.T).sum(axis=0)
    if one.codes is not None and one.codes is other.codes:
        half = linalg.product(one.table, values[0])[None] if group is None else one.table @ values
        return take((half * other.table).sum(axis=2).ravel(), _cells(one, group))
    if _is_tabled(one, group, len(values) * other.table.shape[1]):
        own = (one.table @ values).reshape(len(values) * len(one.table), -1)
        return _dots(other, own, _cells(one, group))
    if not on_host(values, one.table, other.table):
        each = jax.vmap(lambda own: _dots(other, own, group), 1)(values)
        return (_columns(one) * each).sum(axis=0)
    parts = (c * _dots(other, values[:, j], group) for j, c in enumerate(_columns(one)))
    return sum(parts)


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
