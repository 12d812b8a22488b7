"""The sparse Cholesky factor as loops over a `Tiling`, whose compiling does not grow with it.

The chunks follow `multifrontal`'s formulas. A column j of tiles, with W = chol(H_jj)⁻¹, takes:

    factor:   L_i = H_ij·W′,  H_ik ← H_ik − L_i·L_k′
    solve:    y_j = W·r_j,  r_i ← r_i − L_i·y_j,  and on the way back  x_j = W′(y_j − Σ L_i′x_i)
    inverse:  Z_i = −Σ S_ik·L_k,  S_ij = Z_i·W,  S_jj = W′(I − Σ L_i′Z_i)W

Reverse mode through these loops would keep every step's tiles, so each result has a rule instead.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.engine.cholesky.elimination import Elimination
from jaxcred.engine.cholesky.multifrontal import Multifrontal
from jaxcred.engine.cholesky.tiling import Chunks, Tiles, Tiling
from jaxcred.engine.group_sums import add_at, take
from jaxcred.solvers import linalg
from jaxcred.solvers.batches import one_at_a_time
from jaxcred.solvers.derivative_rules import with_derivative
from jaxcred.solvers.drivers import Array, on_host
from jaxcred.solvers.gradient_slopes import gradient_slope


class _Factor(NamedTuple):
    chunks: list[tuple[Array, Array]]  # 1 / H_pp, and the gains
    whitens: Array  # each column's W
    tiles: Array  # L, below the diagonal
    logdet: Array


class TiledFactor:
    """`Multifrontal`'s results for JAX's arrays, with derivatives of any order and in any mode."""

    def __init__(self, elimination: Elimination, values: Array) -> None:
        self._elimination, self._values = elimination, values
        tiling, entries = jax.tree.map(jnp.asarray, (elimination.tiling, elimination.entries))
        factor = one_at_a_time(lambda: _factorise(tiling, values))
        self._inputs = values, tiling, entries, factor
        self.logdet = with_derivative(factor.logdet, _logdet_tangent, self._inputs)

    @cached_property
    def selected_inverse(self) -> Array:
        """H⁻¹ at the matrix's own entries."""
        return _logdet_gradient(self._inputs) / _repeats(self._inputs[2])

    def solve(self, right: Array) -> Array:
        """H⁻¹ times each row."""
        values, tiling, (one, other), factor = self._inputs

        def times(x: Array) -> Array:
            product = add_at(jnp.zeros_like(x), one, values[:, None] * take(x, other))
            return add_at(product, other, (values * (one != other))[:, None] * take(x, one))

        def solved(_: Callable, columns: Array) -> Array:
            return one_at_a_time(lambda: _solve(tiling, factor, columns))

        columns = jnp.asarray(right, values.dtype).T
        return jax.lax.custom_linear_solve(times, columns, solved, symmetric=True).T

    def sample(self, noise: Array) -> Array:
        """By the fronts: a draw depends on the order of the pivots, and must be the table's."""
        return Multifrontal(self._elimination, self._values).sample(noise)


def sparse_factor(elimination: Elimination, values: Array) -> Any:
    """A `TiledFactor` of JAX's values if the elimination has a tiling, or else a `Multifrontal`."""
    is_tiled = elimination.tiling is not None and not on_host(values)
    return (TiledFactor if is_tiled else Multifrontal)(elimination, values)


def _repeats(entries: Array) -> Array:
    """How often each entry stands in the symmetric matrix."""
    return 1 + (entries[0] != entries[1])


def _logdet_tangent(logdet: Array, inputs: tuple, changes: list) -> Array:
    return jnp.zeros_like(logdet) if changes[0] is None else _logdet_gradient(inputs) @ changes[0]


def _logdet_gradient(inputs: tuple) -> Array:
    def from_values(values: Array, pattern: tuple) -> Array:
        return _inverse(pattern[0], _factorise(pattern[0], values)) * _repeats(pattern[1])

    def tangent(gradient: Array, inputs: tuple, changes: list) -> Array:
        if changes[0] is None:
            return jnp.zeros_like(gradient)
        return gradient_slope(from_values, inputs[0], inputs[1:3], changes[0])

    _, tiling, entries, factor = inputs
    gradient = one_at_a_time(lambda: _inverse(tiling, factor)) * _repeats(entries)
    return with_derivative(gradient, tangent, inputs)


def _at(stack: Array, place: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(stack, place, keepdims=False, allow_negative_indices=False)


def _set(stack: Array, place: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(stack, value, place, 0, allow_negative_indices=False)


def _groups(tiling: Tiling) -> Iterator[tuple[Chunks, Array, Array]]:
    """Each group of chunks, with where each chunk's slots and numbers start."""
    slot = number = 0
    for group in tiling.chunks:
        turns, count = np.arange(len(group.boundary)), len(group.boundary)
        yield (
            group,
            slot + turns * (group.slots // count),
            number + turns * (group.numbers // count),
        )
        slot, number = slot + group.slots, number + group.numbers


def _down_column(span: Array, step: Callable, state: Any) -> Any:
    """`step(tile, state)` for each tile below the diagonal."""
    return jax.lax.fori_loop(span[0] + 1, span[1], step, state)


def _over_pairs(plan: Tiles, span: Array, step: Callable, state: Any) -> Any:
    if not len(plan.pairs):
        return state
    return jax.lax.fori_loop(span[0], span[1], lambda k, s: step(*_at(plan.pairs, k), s), state)


@jax.jit
def _factorise(tiling: Tiling, values: Array) -> _Factor:
    plan, side = tiling.tiles, tiling.tiles.padded.shape[1]
    early = sum(group.numbers for group in tiling.chunks)
    flat = add_at(
        jnp.zeros(early + len(plan.row) * side**2, values.dtype), tiling.positions, values
    )
    flat = add_at(flat, tiling.ones, 1)

    def chunk(flat: Array, at: tuple) -> tuple:
        (degree, width), targets, start = at[0].boundary.shape, at[0].targets, at[1]
        front = jax.lax.dynamic_slice_in_dim(flat, start, (degree + 1) * width).reshape(-1, width)
        one, other = np.tril_indices(degree)
        return add_at(flat, targets, -front[1 + one] / front[0] * front[1 + other]), None

    def column(tiles: Array, spans: tuple) -> tuple:
        block = _at(tiles, spans[0][0])
        whiten = linalg.lower_inverse(linalg.cholesky(jnp.tril(block) + jnp.tril(block, -1).T))

        def scale(place: Array, tiles: Array) -> Array:
            return _set(tiles, place, _at(tiles, place) @ whiten.T)

        def update(one: Array, other: Array, target: Array, tiles: Array) -> Array:
            return _set(tiles, target, _at(tiles, target) - _at(tiles, one) @ _at(tiles, other).T)

        tiles = _down_column(spans[0], scale, tiles)
        return _over_pairs(plan, spans[1], update, tiles), whiten

    chunks, logdet, done = [], jnp.zeros((), values.dtype), 0
    for group, _, numbers in _groups(tiling):
        flat = jax.lax.scan(chunk, flat, (group, numbers))[0]
    for group in tiling.chunks:
        count, _, width = group.boundary.shape
        fronts, done = (
            flat[done : done + group.numbers].reshape(count, -1, width),
            done + group.numbers,
        )
        logs = jnp.log(fronts[:, 0])
        reciprocal = 1 / fronts[:, 0] + 0 * logs  # NaN unless the pivot is positive
        chunks.append((reciprocal, fronts[:, 1:] * reciprocal[:, None]))
        logdet += logs.sum()
    tiles = flat[early:].reshape(-1, side, side)
    whitens: Array
    tiles, whitens = jax.lax.scan(column, tiles, (plan.tile_spans, plan.pair_spans))
    logdet -= 2 * jnp.log(jnp.diagonal(whitens, axis1=1, axis2=2)).sum()
    return _Factor(chunks, whitens, tiles, logdet)


@jax.jit
def _solve(tiling: Tiling, factor: _Factor, right: Array) -> Array:
    """`right` has a column for each right-hand side."""
    plan, count = tiling.tiles, right.shape[1]
    early = sum(group.slots for group in tiling.chunks)
    x = add_at(jnp.zeros((early + plan.padded.size, count), right.dtype), tiling.slot, right)

    def chunk_down(x: Array, at: tuple) -> tuple:
        boundary, start, gain = at
        pivots = jax.lax.dynamic_slice_in_dim(x, start, boundary.shape[1])
        return add_at(x, boundary, -gain[:, :, None] * pivots), None

    def column_down(x: Array, at: tuple) -> tuple:
        j, span, whiten = at
        y = whiten @ _at(x, j)

        def push(place: Array, x: Array) -> Array:
            i = _at(plan.row, place)
            return _set(x, i, _at(x, i) - _at(factor.tiles, place) @ y)

        return _down_column(span, push, _set(x, j, y)), None

    def column_up(x: Array, at: tuple) -> tuple:
        j, span, whiten = at

        def pull(place: Array, y: Array) -> Array:
            return y - _at(factor.tiles, place).T @ _at(x, _at(plan.row, place))

        return _set(x, j, whiten.T @ _down_column(span, pull, _at(x, j))), None

    def chunk_up(x: Array, at: tuple) -> tuple:
        boundary, start, reciprocal, gain = at
        pivots = jax.lax.dynamic_slice_in_dim(x, start, len(reciprocal))
        solved = reciprocal[:, None] * pivots - (gain[:, :, None] * take(x, boundary)).sum(axis=0)
        return x.at[start + jnp.arange(len(solved))].set(solved, unique_indices=True), None

    groups = list(zip(_groups(tiling), factor.chunks, strict=True))
    for (group, slots, _), (_, gain) in groups:
        x = jax.lax.scan(chunk_down, x, (group.boundary, slots, gain))[0]
    columns = np.arange(len(plan.padded)), plan.tile_spans, factor.whitens
    tiled = jax.lax.scan(column_down, x[early:].reshape(*plan.padded.shape, count), columns)[0]
    tiled = jax.lax.scan(column_up, tiled, columns, reverse=True)[0]
    x = jnp.concatenate([x[:early], tiled.reshape(plan.padded.size, count)])
    for (group, slots, _), step in groups[::-1]:
        x = jax.lax.scan(chunk_up, x, (group.boundary, slots, *step), reverse=True)[0]
    return take(x, tiling.slot)


@jax.jit
def _inverse(tiling: Tiling, factor: _Factor) -> Array:
    """H⁻¹ at the matrix's entries."""
    plan, lower = tiling.tiles, factor.tiles

    def column(inverse: Array, at: tuple) -> tuple:
        tile_span, pair_span, whiten = at

        def gather(one: Array, other: Array, target: Array, sums: Array) -> Array:
            later, i, k = _at(inverse, target), one - tile_span[0], other - tile_span[0]
            sums = _set(sums, i, _at(sums, i) - later @ _at(lower, other))
            return _set(sums, k, _at(sums, k) - (i != k) * (later.T @ _at(lower, one)))

        def scale(place: Array, state: tuple) -> tuple:
            summed = _at(sums, place - tile_span[0])
            return _set(state[0], place, summed @ whiten), state[1] - _at(lower, place).T @ summed

        sums = _over_pairs(plan, pair_span, gather, jnp.zeros_like(lower[: len(plan.longest)]))
        identity = jnp.eye(len(whiten), dtype=whiten.dtype)
        inverse, middle = _down_column(tile_span, scale, (inverse, identity))
        return _set(inverse, tile_span[0], whiten.T @ middle @ whiten), None

    def chunk(flat: Array, at: tuple) -> tuple:
        targets, start, reciprocal, gain = at
        degree = np.arange(len(gain))
        high, low = np.maximum.outer(degree, degree), np.minimum.outer(degree, degree)
        side = -(take(flat, targets)[high * (high + 1) // 2 + low] * gain).sum(axis=1)
        front = jnp.concatenate([reciprocal - (side * gain).sum(axis=0), side.ravel()])
        return add_at(flat, start + jnp.arange(len(front)), front), None

    columns = plan.tile_spans, plan.pair_spans, factor.whitens
    tiles = jax.lax.scan(column, jnp.zeros_like(lower), columns, reverse=True)[0]
    flat = jnp.pad(tiles.ravel(), (sum(group.numbers for group in tiling.chunks), 0))
    for (group, _, numbers), step in list(zip(_groups(tiling), factor.chunks, strict=True))[::-1]:
        flat = jax.lax.scan(chunk, flat, (group.targets, numbers, *step), reverse=True)[0]
    return take(flat, tiling.positions)
