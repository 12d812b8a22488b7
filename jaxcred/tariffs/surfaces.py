"""A smooth or a map as a function of its coordinates, which needs none of the fit's rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.engine.cholesky.sparse import field_factor
from jaxcred.engine.fields import FieldPrior
from jaxcred.fitted.pieces import NODES_AT_ONCE
from jaxcred.fitted.problem import correlated_variance
from jaxcred.formulas.syntax import Structure
from jaxcred.likelihoods.correlations import correlation_root
from jaxcred.regression.mixed.reduced_maps import far_variance
from jaxcred.regression.mixed.shared_effects import (
    contrast_variances,
    difference_variances,
    effect_moments,
    node_moments,
)
from jaxcred.runtime.padding import pad
from jaxcred.runtime.precision import in_float64
from jaxcred.tariffs.keys import Learned
from jaxcred.terms.correlated import Basis, Placed, distinct_points
from jaxcred.terms.extent import warn_outside
from jaxcred.terms.nodes import Nodes

_NUMBERS_AT_ONCE = 4_000_000


class Surface(NamedTuple):
    """A part of log(premium): log E[exp(effect)] at a row's coordinates. The names are saved."""

    expressions: list[Learned]
    placed: Placed
    raw: np.ndarray  # the correlation's parameters
    variance: float
    mean: np.ndarray  # the posterior of the effects
    cov: np.ndarray  # of a large map, two rows: the variances, and each place's information
    key: int | None = None  # a map's. A smooth shares the keys of its line.
    carried: Sequence[float] = ()  # a reduced map's `carried_range`

    @classmethod
    def of(cls, fit: Any, k: int) -> "Surface":
        data, factor = fit.data, fit.factors[k]
        encoding = data.effects[factor.terms[0]]
        fitted = (encoding.expressions[term.factors[0].expr] for term in encoding.terms)
        expressions = [Learned.like(each, data.sample.frame, data.legacy) for each in fitted]
        given = np.asarray(fit.fitted.at.shapes[k]), correlated_variance(fit.fitted, k)
        if factor.nodes is not None:
            mean, variances = node_moments(fit, k)
            cov = np.array([variances, fit.predictor.posterior.node_information(k)])
            return cls(expressions, factor.placed, *given, mean, cov)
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

    def logs_at(self, points: np.ndarray) -> np.ndarray:
        if not self.placed.basis.sparse:
            return np.concatenate([self.logs(*self.weights(part)) for part in self.pieces(points)])
        parts = np.array_split(points, 1 + len(points) // max(len(self.mean), NODES_AT_ONCE))
        return np.concatenate([self._sparse_logs(part) for part in parts])

    def _sparse_logs(self, points: np.ndarray) -> np.ndarray:
        """A new place's variance is the map's alone, plus its neighbours' from other terms."""
        mean, (variances, information) = self.mean, self.cov
        nodes = Nodes(self.placed, np.zeros(len(mean), np.intp), self.placed.basis.points)
        codes, field = nodes.extended(np.zeros(len(points), np.intp), points)
        if codes.max() >= len(mean):
            prior = FieldPrior(field, self.placed.correlation, self.raw)
            factor = field_factor(prior, pad(information, prior.size))
            alone = self.variance * factor.selected_inverse()[0, 0].ravel()
            others = prior.continued(variances - alone[: len(mean)])[:, 0]
            mean, variances = prior.continued(mean)[:, 0], np.maximum(alone + others, 0)
        return (mean + variances / 2)[codes]

    @in_float64
    def at(self, _: Sequence[np.ndarray], frame: pd.DataFrame) -> np.ndarray:
        """NaN where a coordinate is missing."""
        coordinates = self.coordinates(frame)
        known, found = np.isfinite(coordinates).all(axis=1), np.full(len(frame), np.nan)
        if known.any():
            placed, rows = self.placed, frame.index[known]
            warn_outside(placed.structure, placed.basis.points, coordinates[known], rows)
            codes, points = distinct_points(coordinates[known])
            found[known] = self.logs_at(points)[codes]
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
    if surface.placed.basis.sparse:
        return np.array([surface.logs_at(points), difference_variances(fit, k, points, base)])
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
