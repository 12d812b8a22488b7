"""The penalties and constraints of a fit, as data."""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.solvers.drivers import Array, namespace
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

    def weighted(self, weights: Array) -> Kinks:
        """The kinks, with each term's weight as its rows' slopes. For either driver."""
        xp, (_, _, below, above) = namespace(weights, self.kinks.at), self.kinks
        for term, weight in zip(self.terms, weights, strict=True):
            is_in_term = xp.isin(xp.arange(len(below)), term.rows)
            below, above = xp.where(is_in_term, -weight, below), xp.where(is_in_term, weight, above)
        return self.kinks._replace(below=below, above=above)

    def precision(self, weights: Array) -> Any:
        """Of the penalty's quadratic part, or None without one. For either driver."""
        xp, pairs = namespace(weights, self.kinks.at), zip(self.terms, weights, strict=True)
        smooths = [(term, weight) for term, weight in pairs if term.roughness is not None]
        if self.ridge is None and not smooths:
            return None
        width = self.kinks.matrix.shape[1]
        precision = xp.diag(xp.zeros(width, weights.dtype) if self.ridge is None else self.ridge)
        for term, weight in smooths:
            placed = (xp.arange(width)[:, None] == term.columns).astype(weights.dtype)
            precision += placed @ (weight * term.roughness) @ placed.T
        return precision

    def cost(self, weights: Array, beta: Array) -> Array:
        """The penalty at coefficients that meet the constraints."""
        precision = self.precision(weights)
        quadratic = 0 if precision is None else beta @ precision @ beta / 2
        return self.weighted(weights).cost(beta) + quadratic
