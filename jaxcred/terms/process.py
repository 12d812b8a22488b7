"""A Gaussian process: an effect at each fitted point, with a correlation between any two.

A new point is kriged. With k its correlations with the fitted points, its weights are K⁻¹k, and
they leave the share 1 − k′K⁻¹k of its variance. The cost grows with the cube of the points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.engine import Design, Indicator
from jaxcred.formulas.encoding import check_design_size
from jaxcred.likelihoods.correlations import BUILT_IN, Correlation, correlation_root, correlations
from jaxcred.solvers import linalg
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.terms.new_points import Kriged, NewPoints
from jaxcred.terms.structured import Basis, Structured, distinct_points
from jaxcred.terms.term import Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Process(Structured):
    @property
    def correlation(self) -> Correlation:
        return BUILT_IN[self.basis.correlation]

    @property
    def points(self) -> np.ndarray | None:
        return self.basis.scaled()

    def between(self, raw: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation of each of some points with each of some others."""
        scaled = self.basis.scaled
        return correlations(self.correlation, raw, scaled(left), scaled(right))

    def root(self, raw: Any) -> np.ndarray:
        """The Cholesky factor of K."""
        return np.asarray(correlation_root(self.correlation, raw, self.points))

    def first_spread(self, raw: Any) -> float:
        return float(self.root(raw)[0, 0])

    def weights(self, points: np.ndarray, raw: Any = None) -> tuple[np.ndarray, np.ndarray | None]:
        basis = self.basis
        if np.array_equal(points, basis.points):
            return np.eye(len(points)), None
        check_design_size(len(points), basis.width, basis.width)
        whiten = linalg.lower_inverse(self.root(raw))
        shared = self.between(raw, points, basis.points) @ whiten.T
        blocks = np.array_split(points, -(-len(points) // 256) or 1)
        whole = np.concatenate([np.diagonal(self.between(raw, part, part)) for part in blocks])
        return shared @ whiten, np.maximum(whole - (shared**2).sum(axis=1), 0)

    def design(self, codes: np.ndarray, weights: np.ndarray, is_exact: bool) -> Design:
        if is_exact and self.basis.mixing is None:
            return Design(np.empty((len(codes), 0)), (Indicator(codes, weights),))
        return super().design(codes, weights, is_exact)

    def new_points(self, rows: Rows, fitted_rows: Rows, raw: Any) -> NewPoints | None:
        codes, points = distinct_points(self.coordinates(rows))
        left = self.weights(points, raw)[1]
        return None if left is None else Kriged(codes, self.basis.scaled(points), left)

    def check_size(self, points: int, remedy: str) -> None:
        levels = self.size
        if points > limits.CORRELATED_POINTS or levels * points**2 > limits.CORRELATED_CELLS:
            raise JaxcredError(
                f"{quoted(self.text)} has {points:,} distinct values for each of {levels:,} "
                f"levels, over the limit of {limits.CORRELATED_POINTS:,} values or "
                f"{limits.CORRELATED_CELLS:,} pairs in all: {remedy}."
            )

    @property
    def remedy_in_update(self) -> str:
        """What to do when an update brings too many points."""
        return "fit all the rows again"

    def moved(self, coordinates: np.ndarray) -> Sequence[Basis]:
        points = distinct_points(coordinates)[1]
        if not self.is_sparse:
            self.check_size(len(points), self.remedy_in_update)
        return [self.basis._replace(points=points)]

    def carried(self, before: Self, basis: Any, triangle: Any, raw: Any) -> tuple[Any, Any]:
        if self.is_sparse or self.effects == before.effects:
            return basis, triangle
        root = self.root(raw)
        return basis[0, 0] / before.first_spread(raw) * root, triangle[0, 0] * np.eye(len(root))

    def row_variance(self, cov: pd.DataFrame) -> float:
        return np.diagonal(cov).max()

    def shown(self, parameter: str, value: Any) -> Any:
        unit = self.basis.unit
        if unit == 1:
            return value
        return value * unit if parameter == "range" else value ** (1 / unit)
