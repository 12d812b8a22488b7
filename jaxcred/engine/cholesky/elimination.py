"""The order in which a sparse Cholesky factor takes its unknowns, and where each number lies.

First go rounds of unknowns that have few neighbours and do not touch: a chain halves in each. The
rest are ordered by minimum degree and merged into dense fronts. Fronts of one height in the
elimination tree are padded to one shape, so either driver needs only a few stacked products.

Reference: Liu (1992), The multifrontal method for sparse matrix solution.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcred.solvers.drivers import Array

_ONE_FRONT = 128  # so few unknowns are left to one dense matrix
_DEGREES = (2, 3, 4, 6, 8)  # up to which a round may take an unknown
_WORTH_A_ROUND = 0.08  # of the unknowns that are left
_FLOPS_PER_MOVE = 200  # as costly as moving one number from a front to its parent
_FRONT_COST = 1000  # in such moves
_PADDING, _FREE_PADDING = 1.15, 100_000  # a batch's numbers over its fronts' own, and beyond that


class Round(NamedTuple):
    """Single pivots. Its numbers are the diagonal, and then a row for each neighbour."""

    boundary: Int[Array, "degree count"]  # the neighbours' slots, padded with the pivot's own
    targets: Int[Array, "pairs count"]  # where each entry of the update's lower triangle goes

    @property
    def slots(self) -> int:
        return self.boundary.shape[1]

    @property
    def numbers(self) -> int:
        return self.boundary.size + self.slots


class Fronts(NamedTuple):
    """A stack of square matrices: some pivots, and then the later unknowns that they touch."""

    padded: Bool[Array, "count pivots"]
    boundary: Int[Array, "count later"]  # slots, padded with the first pivot's
    rows: Int[Array, "count later"]  # the update's entry (i, j) goes to rows[i] + columns[j]
    columns: Int[Array, "count later"]

    @property
    def slots(self) -> int:
        return self.padded.size

    @property
    def numbers(self) -> int:
        return len(self.padded) * (self.padded.shape[1] + self.boundary.shape[1]) ** 2


class Elimination(NamedTuple):
    """The steps take consecutive slots of a vector, and consecutive numbers of one flat array."""

    slot: Int[Array, " unknowns"]
    steps: tuple[Round | Fronts, ...]
    entries: Int[Array, "2 entries"] = None  # the matrix's, as two unknowns each
    positions: Int[Array, " entries"] = None  # of those, among the numbers
    tiling: Any = None  # see `with_tiling`

    def spans(self) -> Iterator[tuple[Any, slice, slice]]:
        """Each step, with its slots and its numbers."""
        slot = number = 0
        for step in self.steps:
            yield step, slice(slot, slot + step.slots), slice(number, number + step.numbers)
            slot, number = slot + step.slots, number + step.numbers

    @property
    def slots(self) -> int:
        return sum(step.slots for step in self.steps)

    @property
    def numbers(self) -> int:
        return sum(step.numbers for step in self.steps)


class TooDense(ValueError):
    """The factor would hold more numbers than the limit."""


class Locator:
    """Finds the factor's entries by their slots."""

    def __init__(self, elimination: Elimination) -> None:
        self._size = size = elimination.slots
        self.owner, self.origin, self.stride = (np.zeros(size, np.int64) for _ in range(3))
        keys, places = [], []
        for step, slots, numbers in elimination.spans():
            boundary = step.boundary.T if isinstance(step, Round) else step.boundary
            count, later = boundary.shape
            pivots = step.slots // count
            front, column = np.divmod(np.arange(step.slots), pivots)
            self.owner[slots] = slots.start + front * pivots
            spacing = 1 if isinstance(step, Round) else (pivots + later) ** 2
            self.origin[slots] = numbers.start + front * spacing + column
            self.stride[slots] = count if isinstance(step, Round) else pivots + later
            owners = self.owner[slots][::pivots, None]
            keys.append((owners * size + boundary)[boundary != owners])
            places.append(pivots + np.nonzero(boundary != owners)[1])
        self._keys = np.concatenate([*keys, [size * size]])
        self._places = np.concatenate([*places, [-1]])

    def row(self, pivot: np.ndarray, slot: np.ndarray) -> np.ndarray:
        """The slot's row in the pivot's front, or −1 if it has none."""
        owner = self.owner[pivot]
        keys = owner * self._size + slot
        at = np.searchsorted(self._keys, keys)
        outside = np.where(self._keys[at] == keys, self._places[at], -1)
        return np.where(self.owner[slot] == owner, slot - owner, outside)

    def position(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """In the lower triangle, or −1 where the factor is zero."""
        pivot = np.minimum(one, other)
        row = self.row(pivot, np.maximum(one, other))
        return np.where(row < 0, -1, self.origin[pivot] + row * self.stride[pivot])


def analyse(size: int, entries: np.ndarray, most: float = np.inf) -> Elimination:
    """For a symmetric matrix with these entries, whose factor may hold `most` numbers."""
    edges = distinct_edges(entries[0], entries[1], size)
    rounds, left, edges = _peel(size, edges)
    batches = _batches(_fronts(left, np.searchsorted(left, edges), most))
    slot, start = np.zeros(size, np.intp), 0
    for pivots, _ in rounds:
        slot[pivots], start = start + np.arange(len(pivots)), start + len(pivots)
    for batch in batches:
        width = max(len(pivots) for pivots, _ in batch)
        for pivots, _ in batch:
            slot[pivots], start = start + np.arange(len(pivots)), start + width

    steps: list[Any] = []
    for pivots, neighbours in rounds:
        later = np.sort(np.where(neighbours == pivots, start, slot[neighbours]), axis=0)
        steps.append(Round(np.where(later == start, slot[pivots], later), None))
    for batch in batches:
        counts = np.array([[len(pivots), len(later)] for pivots, later in batch])
        boundary = np.empty((len(batch), counts[:, 1].max()), np.intp)
        for row, (pivots, later) in zip(boundary, batch, strict=True):
            row[: len(later)], row[len(later) :] = np.sort(slot[later]), slot[pivots[0]]
        steps.append(Fronts(np.arange(counts[:, 0].max()) >= counts[:, :1], boundary, None, None))
    bare = Elimination(slot, tuple(steps))
    if bare.numbers > most:
        raise TooDense
    locator = Locator(bare)
    aimed = tuple(_aimed(step, slots, locator) for step, slots, _ in bare.spans())
    return Elimination(slot, aimed, entries, locator.position(*slot[entries]))


def _aimed(step: Round | Fronts, slots: slice, locator: Locator) -> Round | Fronts:
    """With the places of its update. Padding adds zeros, and so may point anywhere."""
    if isinstance(step, Round):
        one, other = np.tril_indices(len(step.boundary))
        return step._replace(targets=locator.position(step.boundary[one], step.boundary[other]))
    parent = step.boundary[:, :1]
    columns = np.where(step.boundary < slots.stop, 0, locator.row(parent, step.boundary))
    rows = locator.origin[locator.owner[parent]] + columns * locator.stride[parent]
    return step._replace(rows=rows, columns=columns)


def distinct_edges(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The distinct pairs off the diagonal, as two rows."""
    keys = np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
    keys = np.sort(keys[first != second])
    return np.array(np.divmod(keys[np.diff(keys, prepend=-1) > 0], size))


def _peel(size: int, edges: np.ndarray) -> tuple[list, np.ndarray, np.ndarray]:
    """The rounds, each as pivots and their neighbours; then the unknowns and edges that stay."""
    left, rounds = np.arange(size), []
    while len(left) > _ONE_FRONT:
        degree = np.bincount(edges.ravel(), minlength=size)
        rank = np.arange(len(left))
        # Every other unknown goes first, which suits a chain. A hash breaks the ties.
        priority = np.zeros(size, np.int64)
        priority[left] = (rank % 2 << 32) + rank * 2654435761 % 2**32
        for limit in _DEGREES:
            chosen = np.zeros(size, bool)
            chosen[left] = degree[left] <= limit
            one, other = edges[:, chosen[edges[0]] & chosen[edges[1]]]
            chosen[np.where(priority[one] < priority[other], other, one)] = False
            if np.count_nonzero(chosen) >= _WORTH_A_ROUND * len(left):
                break
        else:
            break
        pivots, ends = np.flatnonzero(chosen), chosen[edges]
        pivot, neighbour = np.hstack([edges[:, ends[0]], edges[::-1, ends[1]]])
        counts, order = degree[pivots], np.argsort(pivot, kind="stable")
        neighbours = np.tile(pivots, (counts.max(), 1))
        column = np.repeat(np.arange(len(pivots)), counts)
        row = np.arange(len(column)) - (np.cumsum(counts) - counts)[column]
        neighbours[row, column] = neighbour[order]
        one, other = (neighbours[side] for side in np.tril_indices(len(neighbours), -1))
        fill = np.array([one[one != pivots], other[one != pivots]])
        first, second = np.hstack([edges[:, ~(ends[0] | ends[1])], fill])
        edges, left = distinct_edges(first, second, size), left[~chosen[left]]
        rounds.append((pivots, neighbours))
    return rounds, left, edges


def _minimum_degree(size: int, edges: np.ndarray) -> np.ndarray:
    """Each unknown's turn. Hubs, such as a small factor's levels, go last: they slow the search."""
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import spilu

    degree = np.bincount(edges.ravel(), minlength=size)
    hub = degree > max(5 * np.median(degree), 4 * np.sqrt(size))
    one, other = edges[:, ~hub[edges].any(axis=0)]
    links = sparse.coo_array((np.ones(len(one)), (one, other)), (size, size))
    matrix = sparse.csc_matrix(links + links.T + sparse.diags_array(degree + 1.0))
    # SciPy has the ordering only inside a factorisation, so this one drops all that it can.
    options = {"SymmetricMode": True, "DiagPivotThresh": 0}
    turn = spilu(matrix, 1e9, 1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    return np.argsort(np.argsort(turn + size * hub))


def _cost(pivots: int, later: int) -> float:
    flops = 2 * pivots * (pivots**2 + 3 * pivots * later + 2 * later**2)
    return flops / _FLOPS_PER_MOVE / 2 + (pivots + later) ** 2 / 3 + later**2 + _FRONT_COST


def _fronts(left: np.ndarray, edges: np.ndarray, most: float) -> list[list[tuple]]:
    """For each height in the tree, its fronts: the pivots, and the later unknowns."""
    size = len(left)
    if size <= _ONE_FRONT:
        return [[(left, left[:0])]] if size else []
    turn = _minimum_degree(size, edges)
    unknown = left[np.argsort(turn)]
    earlier, later = distinct_edges(turn[edges[0]], turn[edges[1]], size)
    ends = np.searchsorted(earlier, np.arange(size + 1)).tolist()
    neighbours, stored = later.tolist(), 0
    waiting: dict[int, list[tuple[list[int], set[int], int]]] = {}
    heights: dict[int, list[tuple]] = {}

    def close(pivots: list[int], touched: Any, height: int) -> None:
        heights.setdefault(height, []).append((unknown[pivots], unknown[list(touched)]))

    for j in range(size):
        children = sorted(waiting.pop(j, ()), key=lambda child: -len(child[1]))
        touched = set(neighbours[ends[j] : ends[j + 1]]).union(*(child[1] for child in children))
        touched.discard(j)
        pivots, height, count = [j], 0, len(touched)
        for child_pivots, around, tall in children:
            apart = _cost(len(child_pivots), len(around)) + _cost(len(pivots), count)
            if _cost(len(child_pivots) + len(pivots), count) <= apart:
                child_pivots += pivots
                pivots, height = child_pivots, max(height, tall)
            else:
                close(child_pivots, around, tall)
                height = max(height, tall + 1)
        stored += count
        if stored > most or count**2 > most:
            raise TooDense
        if touched:
            waiting.setdefault(min(touched), []).append((pivots, touched, height))
        else:
            close(pivots, (), height)
    return [heights[height] for height in sorted(heights)]


def _batches(heights: list[list[tuple]]) -> list[list[tuple]]:
    """Fronts of one height go together, from the largest down, while the padding stays small."""
    batches: list[list[tuple]] = []
    for fronts in heights:
        batch: list[tuple] = []
        pivots = later = needed = 0
        for front in sorted(fronts, key=lambda front: -len(front[0]) - len(front[1])):
            s, b = map(len, front)
            pivots, later, needed = max(pivots, s), max(later, b), needed + (s + b) ** 2
            if (len(batch) + 1) * (pivots + later) ** 2 > _PADDING * needed + _FREE_PADDING:
                batches.append(batch)
                batch, pivots, later, needed = [], s, b, (s + b) ** 2
            batch.append(front)
        batches.append(batch)
    return batches
