"""An elimination cut into pieces of one shape, so that a traced factor is a few short loops.

The rounds become chunks of single pivots. The fronts' unknowns are put in the order of a walk
through their tree and cut into tiles, and a pair of tiles is either dense or zero.
All the numbers lie in one flat array: the chunks' first, then the tiles'.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcred.engine.cholesky.elimination import Elimination, Fronts, Round
from jaxcred.solvers.drivers import Array

_FEW_STEPS = 2  # so few compile as quickly one by one
_NARROWEST, _WIDEST = 32, 1024  # of a chunk
_SMALL_TILE, _LARGE_TILE = 16, 32


class Chunks(NamedTuple):
    """Rounds of one degree. A chunk's numbers are its diagonal, and a row for each neighbour.

    Padding holds zeros, and so may point anywhere.
    """

    boundary: Int[Array, "chunks degree width"]  # the neighbours' slots
    targets: Int[Array, "chunks pairs width"]  # where the update's lower triangle goes

    @property
    def slots(self) -> int:
        return len(self.boundary) * self.boundary.shape[2]

    @property
    def numbers(self) -> int:
        return self.boundary.size + self.slots


class Tiles(NamedTuple):
    """The lower triangle, by columns. Each column's tiles start with the one on the diagonal."""

    padded: Bool[Array, "columns side"]
    tile_spans: Int[Array, "columns 2"]
    pair_spans: Int[Array, "columns 2"]
    row: Int[Array, " tiles"]
    # Two tiles of a column, and the tile that their product updates.
    pairs: Int[Array, "pairs 3"]
    longest: Int[Array, " rows"]  # the rows of the longest column, whose count sizes a buffer


class Tiling(NamedTuple):
    slot: Int[Array, " unknowns"]
    chunks: tuple[Chunks, ...]
    tiles: Tiles
    positions: Int[Array, " entries"]  # of the matrix's entries, among the numbers
    ones: Int[Array, " padding"]  # the diagonal's positions in the slots that no unknown has


def with_tiling(elimination: Elimination) -> Elimination:
    """Ready for a traced factor, which a fit in NumPy need not pay for. For NumPy arrays."""
    if len(elimination.steps) <= _FEW_STEPS or elimination.tiling is not None:
        return elimination
    spans = list(elimination.spans())
    moved = np.zeros(elimination.slots, np.int64)  # each old slot's new one
    groups, start = _chunked([(s, slots) for s, slots, _ in spans if isinstance(s, Round)], moved)
    fronts = _fronts([(s, slots) for s, slots, _ in spans if isinstance(s, Fronts)])
    tiles = _tiled(fronts, moved, start)
    boundaries = [np.where(boundary < 0, -1, moved[boundary]) for boundary in groups]
    locator, slot = _Locator(boundaries, tiles), moved[elimination.slot]

    chunks = []
    for boundary in boundaries:
        one, other = (boundary[:, side] for side in np.tril_indices(boundary.shape[1]))
        is_real, targets = (one >= 0) & (other >= 0), np.zeros(one.shape, np.int64)
        targets[is_real] = locator.position(one[is_real], other[is_real])
        chunks.append(Chunks(np.maximum(boundary, 0), targets))
    empty = np.flatnonzero(np.bincount(slot, minlength=start + tiles.padded.size) == 0)
    positions, ones = locator.position(*slot[elimination.entries]), locator.position(empty, empty)
    return elimination._replace(tiling=Tiling(slot, tuple(chunks), tiles, positions, ones))


def _chunked(rounds: list[tuple[Round, slice]], moved: np.ndarray) -> tuple[list[np.ndarray], int]:
    """Each group's neighbours by old slot, or −1; and the count of new slots. Fills `moved`."""
    degrees = np.maximum.accumulate([len(step.boundary) for step, _ in rounds] or [0])
    classes = np.searchsorted([2, 4], degrees)
    groups, start = [], 0
    for _, places in groupby(range(len(rounds)), classes.__getitem__):
        members = [rounds[place] for place in places]
        degree = max(1, *(len(step.boundary) for step, _ in members))
        usual = sum(step.slots for step, _ in members) // (4 * len(members))
        width, parts = int(np.clip(usual, _NARROWEST, _WIDEST)), []
        for step, slots in members:
            pivots = np.arange(slots.start, slots.stop)
            boundary = np.where(step.boundary == pivots, -1, step.boundary)
            padding = (0, degree - len(boundary)), (0, -step.slots % width)
            parts.append(np.pad(boundary, padding, constant_values=-1))
            moved[slots], start = start + np.arange(step.slots), start + parts[-1].shape[1]
        groups.append(np.hstack(parts).reshape(degree, -1, width).swapaxes(0, 1))
    return groups, start


class _Front(NamedTuple):
    pivots: np.ndarray
    later: np.ndarray
    parent: int  # −1 for a root


def _fronts(steps: list[tuple[Fronts, slice]]) -> list[_Front]:
    """Without their padding, and each after its descendants, which lie together."""
    bare = []
    for step, slots in steps:
        grid = np.arange(slots.start, slots.stop).reshape(step.padded.shape)
        for pivots, padded, later in zip(grid, step.padded, step.boundary, strict=True):
            bare.append((pivots[~padded], later[later >= slots.stop]))
    firsts = np.array([pivots[0] for pivots, _ in bare])
    parents = [int(np.searchsorted(firsts, b[0], "right")) - 1 if len(b) else -1 for _, b in bare]
    children: dict[int, list[int]] = {}
    for front, parent in enumerate(parents):
        children.setdefault(parent, []).append(front)
    order, waiting = [], list(children.get(-1, ()))
    while waiting:
        order.append(waiting.pop())
        waiting += children.get(order[-1], ())
    turn = {front: place for place, front in enumerate(reversed(order))} | {-1: -1}
    return [_Front(*bare[front], turn[parents[front]]) for front in reversed(order)]


def _tiled(fronts: list[_Front], moved: np.ndarray, origin: int) -> Tiles:
    """Fills `moved` for the fronts' unknowns, from the slot `origin` on."""
    sizes = np.array([[len(front.pivots), len(front.later)] for front in fronts]).reshape(-1, 2)
    is_large = sizes[:, 0] @ sizes.sum(axis=1) > 5 * _LARGE_TILE * sizes[:, 0].sum()
    side = _LARGE_TILE if is_large else _SMALL_TILE
    # Pivots that the same descendant touches first lie together, so that it touches few tiles.
    touched = np.full(len(moved), len(fronts))
    for place in reversed(range(len(fronts))):
        touched[fronts[place].later] = place
    start, used = 0, []
    for place, front in enumerate(fronts):
        # To share a tile with any front but a child or a sibling would join distant branches.
        if place and fronts[place - 1].parent not in (place, front.parent):
            start += -start % side
        used.append(start + np.arange(len(front.pivots)))
        moved[front.pivots[np.argsort(touched[front.pivots], kind="stable")]] = origin + used[-1]
        start += len(front.pivots)
    count = max(1, -(-start // side))
    padded = np.ones(count * side, bool)
    below: list[set[int]] = [set() for _ in range(count)]
    for front, slots in zip(fronts, used, strict=True):
        padded[slots] = False
        reached = np.append(slots, moved[front.later] - origin) // side
        below[slots[0] // side].update(reached.tolist())
    columns = []
    for j, rows in enumerate(below):
        rows.discard(j)
        columns.append(np.array([j, *sorted(rows)]))
        if rows:
            below[min(rows)] |= rows

    lengths, row = np.array([len(column) for column in columns]), np.concatenate(columns)
    tile_spans, keys = _spans(lengths), np.repeat(np.arange(count), lengths) * count + row
    triangle, counts = np.array(np.tril_indices(lengths.max())), lengths * (lengths - 1) // 2
    pair_spans = _spans(counts)
    within = np.arange(counts.sum()) - np.repeat(pair_spans[:, 0], counts)
    one, other = triangle[:, within] + np.repeat(tile_spans[:, 0] + 1, counts)
    pairs = np.column_stack([one, other, np.searchsorted(keys, row[other] * count + row[one])])
    longest = columns[lengths.argmax()]
    return Tiles(padded.reshape(count, side), tile_spans, pair_spans, row, pairs, longest)


def _spans(lengths: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])


class _Locator:
    """Finds entries of the lower triangle by their new slots. The factor must have them."""

    def __init__(self, boundaries: list[np.ndarray], tiles: Tiles) -> None:
        (self._columns, self._side), lengths = tiles.padded.shape, np.diff(tiles.tile_spans)[:, 0]
        self._tiles = np.repeat(np.arange(self._columns), lengths) * self._columns + tiles.row
        self._size = sum(b[:, 0].size for b in boundaries) + tiles.padded.size
        self._slots = self._numbers = 0
        keys = [np.zeros(0, np.int64)]
        for boundary in boundaries:
            pivots = self._slots + np.arange(boundary[:, 0].size).reshape(len(boundary), 1, -1)
            rows = np.concatenate([pivots, boundary], axis=1)
            keys.append(np.where(rows < 0, -1, pivots * self._size + rows).ravel())
            self._slots, self._numbers = self._slots + pivots.size, self._numbers + rows.size
        self._order = np.argsort(np.concatenate(keys))
        self._keys = np.concatenate(keys)[self._order]

    def position(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        low, high, side = np.minimum(one, other), np.maximum(one, other), self._side
        (column, j), (row, i) = (np.divmod(slot - self._slots, side) for slot in (low, high))
        tile = np.searchsorted(self._tiles, column * self._columns + row)
        found, early = self._numbers + (tile * side + i) * side + j, low < self._slots
        keys = low[early] * self._size + high[early]
        found[early] = self._order[np.searchsorted(self._keys, keys)]
        return found
