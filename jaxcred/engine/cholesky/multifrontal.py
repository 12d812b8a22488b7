"""The Cholesky factor of a sparse positive definite matrix, for either driver.

A step takes the pivots p, which touch the later unknowns b. With the gain G = H_bp·H_pp⁻¹:

    factor:   H_bb ← H_bb − G·H_pb
    solve:    r_b ← r_b − G·r_p,  and on the way back  x_p = H_pp⁻¹·r_p − G′x_b
    inverse:  S_bp = −S_bb·G,  S_pp = H_pp⁻¹ − G′S_bp      (Takahashi, Fagan and Chin, 1973)

Cost: linear in a chain's length, and about n^1.5 for n places of a map.
Vectors lie along the last axis, with one row for each right-hand side.
"""

import threading
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import jax.numpy as jnp
import numpy as np

from jaxcred.engine.cholesky.elimination import Elimination, Fronts, Locator, Round
from jaxcred.engine.group_sums import add_at, take
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host

_NUMBERS_AT_ONCE, _CACHED = 4_000_000, 400_000
_FEW_LOADS = 64  # of one sum: up to here its variance is looked up pair by pair
# Fresh memory costs as much as the arithmetic, so a thread's factors of one size share the fronts'.
_workspaces: WeakValueDictionary[tuple[int, int], np.ndarray] = WeakValueDictionary()


def _added(total: Array, places: Array, values: Array) -> Array:
    """NumPy's arrays are changed in place, here and in `_put`."""
    if not on_host(total):
        return add_at(total, places.ravel(), values.ravel())
    np.add.at(total, places.ravel(), values.ravel())
    return total


def _put(total: Array, span: Any, values: Array) -> Array:
    if not on_host(total):
        return total.at[span].set(values, unique_indices=True)  # or it has no transpose
    total[span] = values
    return total


def _columns(vectors: Array, places: Array) -> Array:
    if on_host(vectors):
        return vectors.take(places, axis=1, mode="clip")
    return vectors.at[:, places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _added_to_columns(vectors: Array, places: Array, values: Array) -> Array:
    if not on_host(vectors):
        return vectors.at[:, places].add(values, mode="promise_in_bounds")
    for vector, added_values in zip(vectors, values, strict=True):
        _added(vector, places, added_values)
    return vectors


def _parts(step: Fronts, host: bool) -> list[slice]:
    """NumPy takes a few fronts at a time, which then stay in the cache."""
    count = len(step.padded)
    size = max(1, _CACHED * count // (4 * step.numbers)) if host else count
    return [slice(start, start + size) for start in range(0, count, size)]


class Multifrontal:
    """`values` are the matrix's entries at the elimination's positions. Repeated ones add up."""

    def __init__(self, elimination: Elimination, values: Array) -> None:
        self._plan, self._xp, self._dtype = elimination, namespace(values), values.dtype
        self._spans = list(elimination.spans())
        self._steps: list[tuple[Array, Array]] = []  # L_pp⁻¹, or for a round 1 / H_pp; and G
        self.logdet: Any = 0
        flat = _added(self._workspace(zero=True), elimination.positions, values)
        for step, _, numbers in self._spans:
            eliminate = self._round if isinstance(step, Round) else self._fronts
            flat = eliminate(step, flat[numbers], flat)

    def _workspace(self, zero: bool) -> Array:
        """For the steps' numbers. The next factorisation or inverse overwrites it."""
        if self._xp is not np:
            return jnp.zeros(self._plan.numbers, self._dtype)
        key = threading.get_ident(), self._plan.numbers
        self._kept = flat = _workspaces.get(key)
        if flat is None:
            self._kept = flat = _workspaces[key] = np.zeros(self._plan.numbers)
        elif zero:
            flat.fill(0)
        return flat

    def _round(self, step: Round, fronts: Array, flat: Array) -> Array:
        fronts = fronts.reshape(-1, step.slots)
        logs = self._xp.log(fronts[0])
        reciprocal = 1 / fronts[0] + 0 * logs  # NaN unless the pivot is positive
        gain = fronts[1:] * reciprocal
        self.logdet += logs.sum()
        self._steps.append((reciprocal, gain))
        one, other = np.tril_indices(len(gain))
        return _added(flat, step.targets, -gain[one] * fronts[1 + other])

    def _fronts(self, step: Fronts, fronts: Array, flat: Array) -> Array:
        xp, (count, s), whitens, gains = self._xp, step.padded.shape, [], []
        fronts = fronts.reshape(count, s + step.boundary.shape[1], -1)
        for part in _parts(step, xp is np):
            front, padding = fronts[part], step.padded[part][:, :, None] * np.eye(s, dtype=bool)
            pivots = front[:, :s, :s] + padding
            if xp is not np:  # the derivative rule reads both triangles
                pivots = xp.tril(pivots) + xp.tril(pivots, -1).mT
            root = linalg.cholesky(pivots)
            whiten = linalg.lower_inverse(root)
            side = front[:, s:, :s] @ whiten.mT
            self.logdet += 2 * xp.log(xp.diagonal(root, axis1=1, axis2=2)).sum()
            whitens.append(whiten)
            gains.append(side @ whiten)
            flat = _added(flat, _targets(step, part), front[:, s:, s:] - side @ side.mT)
        self._steps.append((xp.concatenate(whitens), xp.concatenate(gains)))
        return flat

    def _slotted(self, vectors: Array) -> Array:
        xp = namespace(vectors) if self._xp is np else jnp
        zeros = xp.zeros((len(vectors), self._plan.slots), self._dtype)
        if xp is np and len(vectors) == 1:  # one index is twice as quick
            return _put(zeros[0], self._plan.slot, vectors[0])[None]
        return _put(zeros, (slice(None), self._plan.slot), vectors)

    def solve(self, right: Array) -> Array:
        at_once = max(1, _CACHED // self._plan.slots)
        if len(right) <= at_once or not on_host(right):
            return self._solve(right)
        solved = np.empty(right.shape)
        for start in range(0, len(right), at_once):
            solved[start : start + at_once] = self._solve(right[start : start + at_once])
        return solved

    def _solve(self, right: Array) -> Array:
        x, rows = self._slotted(right), len(right)
        for (step, slots, _), (whiten, gain) in zip(self._spans, self._steps, strict=True):
            if isinstance(step, Round):
                moved, solved = gain * -x[:, None, slots], x[:, slots] * whiten
            else:
                solved = x[:, slots].reshape(rows, *step.padded.shape).swapaxes(0, 1)
                moved = -(solved @ gain.mT).swapaxes(0, 1)
                solved = (solved @ whiten.mT @ whiten).swapaxes(0, 1).reshape(rows, -1)
            x = _added_to_columns(_put(x, (slice(None), slots), solved), step.boundary, moved)
        return self._back(x)

    def sample(self, noise: Array) -> Array:
        """From independent standard normals to draws with the covariance H⁻¹."""
        x, rows = self._slotted(noise), len(noise)
        for (step, slots, _), (whiten, _) in zip(self._spans, self._steps, strict=True):
            if isinstance(step, Round):
                drawn = x[:, slots] * whiten**0.5
            else:
                drawn = x[:, slots].reshape(rows, *step.padded.shape).swapaxes(0, 1)
                drawn = (drawn @ whiten).swapaxes(0, 1).reshape(rows, -1)
            x = _put(x, (slice(None), slots), drawn)
        return self._back(x)

    def _back(self, x: Array) -> Array:
        for (step, slots, _), (_, gain) in zip(self._spans[::-1], self._steps[::-1], strict=True):
            later = _columns(x, step.boundary)
            if isinstance(step, Round):
                back = namespace(later).einsum("jc,rjc->rc", gain, later)
            else:
                back = (later.swapaxes(0, 1) @ gain).swapaxes(0, 1).reshape(len(x), -1)
            x = _put(x, (slice(None), slots), x[:, slots] - back)
        return _columns(x, self._plan.slot)

    @cached_property
    def selected_inverse(self) -> Array:
        """H⁻¹ at the matrix's own entries."""
        return take(self._inverse(), self._plan.positions)

    def _inverse(self) -> Array:
        """H⁻¹ wherever the factor is not zero."""
        xp, flat = self._xp, self._workspace(zero=False)
        pairs = zip(self._spans[::-1], self._steps[::-1], strict=True)
        for (step, _, numbers), (whiten, gain) in pairs:
            if isinstance(step, Round):
                flat = _put(flat, numbers, 0)  # padding reads these
                later, degree = take(flat, step.targets), np.arange(len(gain))
                high, low = np.maximum.outer(degree, degree), np.minimum.outer(degree, degree)
                side = -xp.einsum("ijc,jc->ic", later[high * (high + 1) // 2 + low], gain)
                pivot_block = whiten - (side * gain).sum(axis=0)
                flat = _put(flat, numbers, xp.concatenate([pivot_block, side.ravel()]))
                continue
            for part in _parts(step, xp is np):
                later = take(flat, _targets(step, part))
                side = -(later @ gain[part])
                pivot_block = whiten[part].mT @ whiten[part] - gain[part].mT @ side
                start = numbers.start + part.start * (step.numbers // len(gain))
                flat = _put_fronts(flat, start, pivot_block, side, later)
        return flat

    def sum_variances(self, loads: Any) -> np.ndarray:
        """The diagonal of A·H⁻¹·A′ for a sparse A. For NumPy arrays.

        The rounds keep A sparse. What then lies within one front is read from the inverse.
        """
        from scipy import sparse  # slow to import

        loads, size = sparse.csr_array(loads), self._plan.slots
        count, variance = loads.shape[0], np.zeros(loads.shape[0])
        loads = sparse.csr_array(
            (loads.data, self._plan.slot[loads.indices], loads.indptr), (count, size)
        )
        for (step, slots, _), (reciprocal, gain) in zip(self._spans, self._steps, strict=True):
            if isinstance(step, Round):
                pivot_loads, pivots = loads[:, slots], np.arange(step.slots)
                variance += pivot_loads.multiply(pivot_loads) @ reciprocal
                columns = np.vstack([slots.start + pivots, step.boundary])
                cells = np.tile(pivots, len(columns)), columns.ravel()
                weights = np.append(np.ones(step.slots), gain)
                loads = loads - pivot_loads @ sparse.csr_array((weights, cells), (step.slots, size))
        counts = np.diff(loads.indptr)
        spanning = counts > _FEW_LOADS
        if counts.any():
            flat, locator = self._inverse(), Locator(self._plan)
        for width in np.unique(counts[~spanning & (counts > 0)]):
            sums, (one, other) = np.flatnonzero(counts == width), np.tril_indices(width)
            for some in np.array_split(sums, 1 + len(sums) * len(one) // _NUMBERS_AT_ONCE):
                entries = loads.indptr[some, None] + np.arange(width)
                slot, weight = loads.indices[entries].astype(np.int64), loads.data[entries]
                places = locator.position(slot[:, one], slot[:, other])
                inside = (places >= 0).all(axis=1)
                products = weight[:, one] * weight[:, other] * flat[places]
                variance[some] += inside * (products @ (1 + (one != other)))
                spanning[some] = ~inside
        sums = np.flatnonzero(spanning)
        for start in range(0, len(sums), at_once := 1 + _NUMBERS_AT_ONCE // size):
            some = sums[start : start + at_once]
            right = loads[some].toarray()[:, self._plan.slot]
            variance[some] += np.einsum("ij,ij->i", right, self.solve(right))
        return variance


def _targets(step: Fronts, part: slice) -> Array:
    return step.rows[part][:, :, None] + step.columns[part][:, None, :]


def _put_fronts(flat: Array, start: int, pivot_block: Array, side: Array, later: Array) -> Array:
    (count, b, s), xp = side.shape, namespace(flat)
    span = slice(start, start + count * (s + b) ** 2)
    if xp is not np:
        return _put(flat, span, xp.block([[pivot_block, side.mT], [side, later]]).ravel())
    front = flat[span].reshape(count, s + b, s + b)
    front[:, :s, :s], front[:, :s, s:], front[:, s:, :s] = pivot_block, side.mT, side
    front[:, s:, s:] = later
    return flat
