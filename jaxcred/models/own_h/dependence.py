"""The variables that arrays depend on, and the pairs of them that meet in a Hessian."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxcred.engine import TooDense

Marks = Any  # a sparse matrix of truth values, elements × variables; or None, for no variable


def selection(rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> Marks:
    """The matrix that is true at these places."""
    cells = np.ravel(rows), np.ravel(columns)
    return sparse.csr_array((np.ones(len(cells[0]), bool), cells), (height, width))


class Dependence:
    """`size` variables come first, and then any that stand for several others.

    `TooDense` is raised as soon as the Hessian is seen to have over `most` entries.
    """

    def __init__(self, size: int, most: int) -> None:
        self._size, self._most, self._width = size, most, 0
        self._definitions: list[tuple[np.ndarray, Marks]] = []
        self._pairs: dict[tuple[int, int], tuple[Marks, Marks]] = {}
        self.variables = self.undefined(size)

    def undefined(self, count: int) -> Marks:
        """New variables, one for each of `count` elements."""
        self._width += count
        places = np.arange(count)
        return selection(places, self._width - count + places, count, self._width)

    def define(self, variables: Marks, marks: Marks) -> None:
        """Let each of the new `variables` stand for those of its row in `marks`."""
        self._definitions.append((variables.indices, marks))

    def stand_ins(self, marks: Marks) -> Marks:
        """One new variable for each row, so that copying a long sum's marks costs little."""
        variables = self.undefined(marks.shape[0])
        self.define(variables, marks)
        return variables

    def none(self, count: int) -> Marks:
        return sparse.csr_array((count, self._width), dtype=bool)

    def _widened(self, marks: Marks) -> Marks:
        parts = marks.data, marks.indices, marks.indptr
        return sparse.csr_array(parts, (marks.shape[0], self._width))

    def stacked(self, parts: Sequence[Marks]) -> Marks:
        return sparse.vstack(list(map(self._widened, parts)), "csr")

    def union(self, parts: Sequence[Marks]) -> Marks:
        distinct = list({id(part): part for part in parts if part is not None}.values())
        if len(distinct) < 2:
            return distinct[0] if distinct else None
        return sum(map(self._widened, distinct[1:]), self._widened(distinct[0]))

    def pair(self, left: Marks, right: Marks) -> None:
        """Record that each element's `left` variables are multiplied by its `right` ones."""
        if left is not None and right is not None:
            self._pairs[id(left), id(right)] = left, right

    def curved(self, marks: Marks) -> Marks:
        """Record that each element goes through a function that is not linear."""
        self.pair(marks, marks)
        return marks

    def pattern(self) -> Marks:
        """The Hessian's entries in both triangles, with the whole diagonal."""
        size = self._size
        found = self._widened(selection(np.arange(size), np.arange(size), self._width, size))
        for left, right in self._pairs.values():
            found = found + self._product(self._widened(left).T.tocsr(), self._widened(right))
        found = found + found.T
        meanings = self._meanings(np.flatnonzero(np.diff(found.indptr)), found.diagonal())
        return self._product(self._product(meanings.T.tocsr(), found), meanings)

    def _meanings(self, used: np.ndarray, is_squared: np.ndarray) -> Marks:
        """For each variable in use, the first `size` variables that it stands for."""
        size, width = self._size, self._width
        defined = self.none(width)
        for variables, marks in self._definitions:
            rows = selection(variables, np.arange(len(variables)), width, len(variables))
            defined = defined + rows @ self._widened(marks)
        direct, indirect = defined[size:, :size], defined[size:, size:]
        reached = selection(used, used, width, width)
        found, waiting = reached[:, :size], reached[:, size:]
        pieces, count = [], 0
        while waiting.nnz:
            pieces.append(self._product(waiting, direct).tocoo())
            waiting, count = self._product(waiting, indirect), count + pieces[-1].nnz
            if count > found.nnz or not waiting.nnz:  # a long recursion has many small pieces
                rows, columns = np.hstack([piece.coords for piece in pieces])
                found, pieces, count = found + selection(rows, columns, width, size), [], 0
                # The square of what rests on k variables joins all k of them.
                widest = int(np.diff(found.indptr)[is_squared].max())
                if found.nnz > 2 * self._most or widest**2 > self._most:
                    raise TooDense
        return found

    def _product(self, left: Marks, right: Marks) -> Marks:
        """By blocks of rows, so that one which is too dense is given up early."""
        if left.nnz * int(np.diff(right.indptr).max(initial=0)) <= self._most:
            return left @ right
        work = np.cumsum(left.astype(float) @ np.diff(right.indptr))
        cuts = np.flatnonzero(np.diff(work // self._most)) + 1
        blocks, count = [], 0
        for start, stop in zip([0, *cuts], [*cuts, left.shape[0]], strict=True):
            blocks.append(left[start:stop] @ right)
            if (count := count + blocks[-1].nnz) > 2 * self._most:
                raise TooDense
        return sparse.vstack(blocks, "csr")
