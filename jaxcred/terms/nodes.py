"""The effects of a sparse term, as the levels of the engine's Markov field.

A node is a place of a map, an area of a graph, or a period in which a level of `ar1` has rows.
"""

from functools import cached_property

import numpy as np

from jaxcred.engine.fields import Field, conditionals
from jaxcred.terms.borders import Borders
from jaxcred.terms.correlated import Placed, distinct_points
from jaxcred.terms.neighbours import surrounding


class Nodes:
    """`level` and `coordinates` are the fitted rows'. Nodes go by level, and then by point."""

    def __init__(self, placed: Placed, level: np.ndarray, coordinates: np.ndarray) -> None:
        self._placed, width = placed, placed.basis.width
        if isinstance(placed.own, Borders):
            cells, self.codes = np.arange(width), coordinates[:, 0].astype(np.intp)
        else:
            point = distinct_points(coordinates)[0]
            cells, self.codes = np.unique(level * np.int64(width) + point, return_inverse=True)
        if len(cells) == 1:  # the engine takes a term with one level for a dense one
            cells = np.append(cells, cells + width)
        self.level, self.point = np.divmod(cells, width)

    def __len__(self) -> int:
        return len(self.level)

    @cached_property
    def field(self) -> Field:
        placed = self._placed
        if isinstance(placed.own, Borders):
            return placed.own.graph(placed.structure.text)
        return conditionals(self._neighbours, placed.basis.scaled()[self.point])

    @property
    def _neighbours(self) -> np.ndarray:
        if self._placed.basis.neighbours is not None:
            return self._placed.basis.neighbours
        follows = np.diff(self.level, prepend=-1) == 0
        return np.where(follows, np.arange(len(self)) - 1, -1)[:, None]

    def extended(self, level: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, Field]:
        """Each row's node, and the field with any new nodes after the fitted ones.

        A new node is conditioned on fitted ones alone, and so leaves their law as it is: a place
        on those around it, and a period on those just before and after it.
        """
        basis, count = self._placed.basis, len(self)
        if isinstance(self._placed.own, Borders):
            return coordinates[:, 0].astype(np.intp), self.field
        codes, points = distinct_points(np.vstack([basis.points, coordinates]))
        fitted = self.level * len(points) + codes[self.point]
        cells, cell = np.unique(
            level * np.int64(len(points)) + codes[basis.width :], return_inverse=True
        )
        node = np.searchsorted(fitted, cells)
        new = np.append(fitted, -1)[node] != cells
        if not new.any():
            return node[cell], self.field
        new_level, new_point = np.divmod(cells[new], len(points))
        known, added = basis.scaled()[self.point], basis.scaled(points[new_point])
        if basis.neighbours is None:
            around = np.column_stack([node[new] - 1, node[new]])
            around[np.append(self.level, -1)[around] != new_level[:, None]] = -1
        else:
            around = surrounding(known, added, basis.neighbours.shape[1] + 1)
        neighbours = np.full((count + len(around), around.shape[1]), -1)
        neighbours[:count, : self._neighbours.shape[1]], neighbours[count:] = (
            self._neighbours,
            around,
        )
        node[new] = count + np.arange(len(around))
        return node[cell], conditionals(neighbours, np.vstack([known, added]))
