"""A smooth or a map as a function of its coordinates, which needs none of the fit's rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.applications.tariff.keys import Learned
from jaxcred.formulas.correlated import Basis, Placed, distinct_points
from jaxcred.formulas.extent import warn_outside
from jaxcred.formulas.syntax import Structure
from jaxcred.likelihoods.correlations import correlation_root
from jaxcred.regression.mixed.reduced_maps import far_variance
from jaxcred.regression.mixed.shared_effects import contrast_variances, effect_moments
from jaxcred.regression.problem import correlated_variance
from jaxcred.runtime.precision import in_float64

_NUMBERS_AT_ONCE = 4_000_000


class Surface(NamedTuple):
    """A part of log(premium): log E[exp(effect)] at a row's coordinates. The names are saved."""

    expressions: list[Learned]
    placed: Placed
    raw: np.ndarray  # the correlation's parameters
    variance: float
    mean: np.ndarray  # the posterior of the effects
    cov: np.ndarray
    key: int | None = None  # a map's. A smooth shares the keys of its line.
    carried: Sequence[float] = ()  # a reduced map's `carried_range`

    @classmethod
    def of(cls, fit: Any, k: int) -> "Surface":
        data, factor = fit.data, fit.factors[k]
        encoding = data.effects[factor.terms[0]]
        fitted = (encoding.expressions[term.factors[0].expr] for term in encoding.terms)
        expressions = [Learned.like(each, data.sample.frame, data.legacy) for each in fitted]
        given = np.asarray(fit.fitted.at.shapes[k]), correlated_variance(fit.fitted, k)
        carried = fit.predictor.reduced_maps[k].carried_range if factor.is_reduced_map else ()
        return cls(expressions, factor.placed, *given, *effect_moments(fit, k), None, [*carried])

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.expressions for name in each.columns))

    def coordinates(self, frame: pd.DataFrame) -> np.ndarray:
        return np.hstack([each.basis(frame) for each in self.expressions])

    def weights(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's weights on the effects, and what its variance has beside theirs."""
        table, left = self.placed.weights(points, self.raw)
        if self.placed.correlation is None:
            return table, -self.placed.overshoot(points, self.cov)
        if self.carried:
            root = correlation_root(self.placed.correlation, self.raw, self.placed.inputs)
            carried = self.variance * np.sum((table @ root) ** 2, axis=1)
            return table, far_variance(carried, *self.carried)
        return table, np.zeros(len(points)) if left is None else self.variance * left

    def logs(self, table: np.ndarray, left: np.ndarray) -> np.ndarray:
        return table @ self.mean + (np.sum((table @ self.cov) * table, axis=1) + left) / 2

    def pieces(self, points: np.ndarray) -> list[np.ndarray]:
        return np.array_split(points, 1 + len(points) * len(self.mean) // _NUMBERS_AT_ONCE)

    @in_float64
    def at(self, _: Sequence[np.ndarray], frame: pd.DataFrame) -> np.ndarray:
        """NaN where a coordinate is missing."""
        coordinates = self.coordinates(frame)
        known, found = np.isfinite(coordinates).all(axis=1), np.full(len(frame), np.nan)
        if known.any():
            placed, rows = self.placed, frame.index[known]
            warn_outside(placed.structure, placed.basis.points, coordinates[known], rows)
            codes, points = distinct_points(coordinates[known])
            logs = [self.logs(*self.weights(part)) for part in self.pieces(points)]
            found[known] = np.concatenate(logs)[codes]
        return found

    def state(self) -> dict[str, Any]:
        fields = {k: v for k, v in self._asdict().items() if k != "carried" or v}
        return fields | {
            "expressions": [each.state() for each in self.expressions],
            "placed": [self.placed.structure._asdict(), self.placed.basis._asdict()],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Surface":
        structure, basis = state["placed"]
        return cls(**state)._replace(
            expressions=[Learned(*each) for each in state["expressions"]],
            placed=Placed(Structure(**structure), Basis(**basis), None),
        )


def surfaces_of(fit: Any, kind: str) -> dict[int, Surface]:
    """The mean's terms of one kind, by their place among the fit's factors."""
    return {
        k: Surface.of(fit, k)
        for k, factor in enumerate(fit.factors)
        if factor.placed and factor.placed.structure.kind == kind and not factor.predictor
    }


def map_table(fit: Any, k: int, surface: Surface, places: pd.DataFrame, base: int) -> np.ndarray:
    """The log multiplier of each place, and the variance of its difference from the base's."""
    points, found = surface.coordinates(places), []
    origin, unknown = surface.weights(points[[base]])
    for part in surface.pieces(points):
        table, left = surface.weights(part)
        fixed = np.zeros((len(part), len(fit.coefficients.names)))
        spread = contrast_variances(fit, fixed, {k: table - origin}) + left + unknown
        if reduced := fit.predictor.reduced_maps.get(k):
            spread += reduced.detail(part) + reduced.detail(points[[base]])
        found.append([surface.logs(table, left), spread])
    moments = np.hstack(found)
    moments[1, base] = 0
    return moments
