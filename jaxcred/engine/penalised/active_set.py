"""The smooth problem that is left once it is known which kinks the optimum rests on.

Those rows of D say D_A·β = at_A, so β = origin + basis·γ. The other rows have a constant slope.
The fit is then an ordinary one of γ, with the design X·basis, the offset X·origin and a prior.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.design import Coded, Design
from jaxcred.engine.model import Problem
from jaxcred.engine.priors import Quadratic
from jaxcred.solvers.kinked_quadratic import Kinks


class ActiveSet(NamedTuple):
    """γ is β[free]. No row of D may span two of the design's blocks."""

    free: np.ndarray
    basis: np.ndarray
    origin: np.ndarray

    def design(self, full: Design) -> Design:
        ends = np.cumsum([0, full.dense.shape[1], *(block.table.shape[1] for block in full.coded)])
        tables = [full.dense, *(block.table for block in full.coded)]
        for k, table in enumerate(tables):
            kept = slice(*np.searchsorted(self.free, ends[k : k + 2]))
            if kept.stop - kept.start < table.shape[1]:
                tables[k] = table @ self.basis[ends[k] : ends[k + 1], kept]
        blocks = zip(full.coded, tables[1:], strict=True)
        coded = tuple(Coded(block.codes, table) for block, table in blocks if table.size)
        return Design(np.asfortranarray(tables[0]), coded)

    def offset(self, full: Design) -> Any:
        return full.dot(self.origin) if self.origin.any() else 0.0

    def prior(self, beta: np.ndarray, slopes: np.ndarray, precision: Any) -> Quadratic | None:
        """In γ, for the penalty slopes′β + ½β′·precision·β. Its log-density is 0 at `beta`."""
        if precision is None and not slopes.any():
            return None
        if precision is None:
            precision = np.zeros((len(beta),) * 2)
        score = -(slopes + precision @ beta) @ self.basis
        return Quadratic(beta[self.free], score, self.basis.T @ precision @ self.basis)

    def problem(self, full: Problem, prior: Quadratic | None) -> Problem:
        rows = full.rows._replace(offset=full.rows.offset + self.offset(full.design))
        return full._replace(design=self.design(full.design), rows=rows, prior=prior)


def find_active_set(kinks: Kinks, signs: np.ndarray) -> ActiveSet:
    """By elimination, which keeps zeros and ties exact. A row that others imply is skipped."""
    from scipy import sparse  # slow to import

    resting = np.flatnonzero(signs == 0)
    D, width = sparse.csr_array(kinks.matrix[resting]), kinks.matrix.shape[1]
    basis, origin, is_free = np.eye(width), np.zeros(width), np.ones(width, bool)
    for at, start, end in zip(kinks.at[resting], D.indptr, D.indptr[1:], strict=False):
        columns, values = D.indices[start:end], D.data[start:end]
        row = values @ basis[columns]
        pivot = width - 1 - abs(row)[::-1].argmax()
        if abs(row[pivot]) > 1e-9 * abs(values).max():
            moved = np.flatnonzero(basis[:, pivot])
            shares = basis[moved, pivot] / row[pivot]
            origin[moved] += shares * (at - values @ origin[columns])
            basis[moved] -= np.outer(shares, row)
            is_free[pivot] = False
    return ActiveSet(np.flatnonzero(is_free), basis[:, is_free], origin)
