"""Terms with too many effects for a dense covariance: large maps, graphs and long panels.

The engine takes such a term's effects as the nodes of a Markov field. A node is a place of a map,
an area of a graph, or a period in which a level of `ar1` has rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.engine import Field, FieldPrior, conditionals, field_factor
from jaxcred.runtime.padding import pad
from jaxcred.terms.neighbours import surrounding
from jaxcred.terms.structured import Basis, Belief, Structured, distinct_points
from jaxcred.terms.term import Rows, Table, Weights

NODES_AT_ONCE = 25_000  # new ones, in one piece of a prediction


class Nodes:
    """From the fitted rows' `level` and `coordinates`. Nodes go by level, and then by point."""

    def __init__(self, basis: Basis, level: np.ndarray, coordinates: np.ndarray) -> None:
        self._basis, width, point = basis, basis.width, distinct_points(coordinates)[0]
        cells, self.codes = np.unique(level * np.int64(width) + point, return_inverse=True)
        if len(cells) == 1:  # the engine takes a term with one level for a dense one
            cells = np.append(cells, cells + width)
        self.level, self.point = np.divmod(cells, width)

    def __len__(self) -> int:
        return len(self.level)

    @cached_property
    def field(self) -> Field:
        return conditionals(self._neighbours, self._basis.scaled()[self.point])

    @property
    def _neighbours(self) -> np.ndarray:
        if self._basis.neighbours is not None:
            return self._basis.neighbours
        follows = np.diff(self.level, prepend=-1) == 0
        return np.where(follows, np.arange(len(self)) - 1, -1)[:, None]

    def extended(self, level: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, Field]:
        """Each row's node, and the field with any new nodes after the fitted ones.

        A new node is conditioned on fitted ones alone, and so leaves their law as it is: a place
        on those around it, and a period on those just before and after it.
        """
        basis, count = self._basis, len(self)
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Sparse(Structured):
    is_sparse = True

    nodes: Any = None  # `Nodes`, or another class that has their `codes`, `field` and `extended`

    def on_rows(self, table: Table) -> Self:
        level, coordinates = self.levels.codes[table.live], self.coordinates(table.sample)
        return replace(self, nodes=Nodes(self.basis, level, coordinates))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.nodes), 1

    @property
    def points(self) -> None:
        return None

    def first_spread(self, raw: Any) -> float:
        return 1.0

    def fitted_levels(self, live: np.ndarray) -> tuple[np.ndarray, Field]:
        return self.nodes.codes, self.nodes.field

    def engine_levels(self, codes: np.ndarray, rows: Rows) -> tuple[np.ndarray, Field]:
        return self.nodes.extended(codes, self.coordinates(rows))

    def designs(self, rows: Rows, raw: Any = None) -> list[Weights]:
        return [(None, None)]

    def new_points(self, rows: Rows, fitted_rows: Rows, raw: Any) -> None:
        """A new point is one more node of the field."""

    @property
    def points_at_once(self) -> int:
        """A new node costs little more than a fitted one."""
        return max(len(self.nodes), NODES_AT_ONCE)

    def piece_numbers(self, rows: Rows) -> np.ndarray | None:
        return super().piece_numbers(rows) if self.is_shared else None

    def every_cell(self) -> tuple[np.ndarray, Field]:
        return np.arange(len(self.nodes))[None], self.nodes.field

    def covariance_table(self, cov: np.ndarray, raw: np.ndarray | None) -> pd.DataFrame:
        """Just the variance, since the whole matrix would be huge."""
        return pd.DataFrame(cov.item(), ["variance"], ["variance"])

    def log_means(self, points: np.ndarray, belief: Belief) -> np.ndarray:
        pieces = np.array_split(points, 1 + len(points) // max(len(belief.mean), NODES_AT_ONCE))
        return np.concatenate([self._log_means(piece, belief) for piece in pieces])

    def _log_means(self, points: np.ndarray, belief: Belief) -> np.ndarray:
        """A new place's variance is the map's alone, plus its neighbours' from other terms."""
        mean, (variances, information) = belief.mean, belief.cov
        nodes = Nodes(self.basis, np.zeros(len(mean), np.intp), self.basis.points)
        codes, field = nodes.extended(np.zeros(len(points), np.intp), points)
        if codes.max() >= len(mean):
            prior = FieldPrior(field, self.correlation, belief.raw)
            factor = field_factor(prior, pad(information, prior.size))
            alone = belief.variance * factor.selected_inverse()[0, 0].ravel()
            others = prior.continued(variances - alone[: len(mean)])[:, 0]
            mean, variances = prior.continued(mean)[:, 0], np.maximum(alone + others, 0)
        return (mean + variances / 2)[codes]
