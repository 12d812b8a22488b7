"""The penalties and constraints of a fit, as data."""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.solvers.kinked_quadratic import Kinks


class PenalisedTerm(NamedTuple):
    """The penalty is weight·Σ|t| over its `rows` of the kinks, or weight·½β′·roughness·β."""

    columns: np.ndarray
    rows: np.ndarray
    weight: float | None  # None if the data are to choose it
    roughness: np.ndarray | None = None


class Penalty(NamedTuple):
    kinks: Kinks  # with a sparse matrix. The slopes of the terms' rows follow from their weights.
    terms: tuple[PenalisedTerm, ...]
    ridge: np.ndarray | None = None  # each coefficient's, to keep it from running off

    def weighted(self, weights: np.ndarray) -> Kinks:
        below, above = self.kinks.below.copy(), self.kinks.above.copy()
        for term, weight in zip(self.terms, weights, strict=True):
            below[term.rows], above[term.rows] = -weight, weight
        return self.kinks._replace(below=below, above=above)

    def precision(self, weights: np.ndarray) -> Any:
        """Of the penalty's quadratic part, or None without one."""
        pairs = zip(self.terms, weights, strict=True)
        smooths = [(term, weight) for term, weight in pairs if term.roughness is not None]
        if self.ridge is None and not smooths:
            return None
        width = self.kinks.matrix.shape[1]
        precision = np.diag(np.zeros(width) if self.ridge is None else self.ridge)
        for term, weight in smooths:
            precision[np.ix_(term.columns, term.columns)] += weight * term.roughness
        return precision
