"""`spatial(long, lat)`: a map, whose effects are correlated by their distance over a range.

It is exact, or sparse by Vecchia's approximation, or reduced to `k` centres.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.engine import Fitted
from jaxcred.formulas.encoding import Encoded, Encoding
from jaxcred.formulas.syntax import Call, Miswritten
from jaxcred.likelihoods.correlations import BUILT_IN, correlations
from jaxcred.solvers import linalg
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.notes import Note
from jaxcred.terms.neighbours import nearest_earlier, with_later_places
from jaxcred.terms.new_points import BeyondCentres
from jaxcred.terms.process import Process
from jaxcred.terms.reduced_map import Detail, far_variance
from jaxcred.terms.sparse import Sparse
from jaxcred.terms.structured import Basis, Belief, Structured, distinct_points
from jaxcred.terms.term import Rows, Table

_NEIGHBOURS = 10
# Distances from a map's bounding box, in units of its diagonal.
_FAR, _STRAY = 0.5, 5.0
_BULK = 0.05, 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Spatial(Process):
    calls = ("spatial",)
    usage = 'spatial(long, lat), or spatial(long, lat, kind="matern") with k=300 or neighbours=15'
    axis = "places"

    decay: str = "exponential"
    k: int | None = None
    neighbours: int | None = None

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        call.expect(2, options=("kind", "k", "neighbours", "neighbors"))
        decay, k = call.word("kind", ("exponential", "matern")), call.whole_number("k", 3)
        neighbours = call.whole_number("neighbours", 1) or call.whole_number("neighbors", 1)
        if k and neighbours:
            raise Miswritten
        given: Any = {"decay": decay, "k": k, "neighbours": neighbours}
        return [cls(text=call.text(), inputs=call.inputs(), **given)]

    @property
    def claimed_columns(self) -> list[str]:
        return self.input_names

    def notes(self, table: Table) -> Iterable[str]:
        if not self.has_numbers(rows := table.sample):
            return ()
        places = self.coordinates(rows)
        return [*_stray_notes(self.text, places, rows.frame.index), *self._date_line_notes(places)]

    def _date_line_notes(self, places: np.ndarray) -> list[str]:
        """Longitudes near both 180 and −180, with most of the globe empty between them."""
        for values in np.asarray(places).T:
            listed = np.unique(values)
            if len(listed) > 1 and listed[0] >= -180 and listed[-1] <= 180:
                across = 360 - (listed[-1] - listed[0])
                if across < 30 and np.diff(listed).max() > 180:
                    text = (
                        f"{quoted(self.text)} has longitudes on both sides of 180°, so places "
                        f"{across:.3g}° apart count as {360 - across:.4g}° apart: add 360 to the "
                        "negative ones."
                    )
                    return [Note("date_line", text)]
        return []

    def check_new_rows(self, table: Table, encoded: Encoded, rows: pd.Index) -> None:
        if self.index in table.bases:
            self.with_bases(table.bases[self.index]).warn_outside(encoded.matrix(), rows)

    def warn_outside(self, coordinates: np.ndarray, rows: pd.Index) -> None:
        _warn_outside(self.text, self.basis.points, coordinates, rows)

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> list[Basis]:
        points = self.checked_points(coordinates, 3)
        basis = Basis(self.decay, points, float(np.sqrt(points.var(axis=0).sum())) / 4)
        if self.neighbours or (self.k is None and len(points) > limits.CORRELATED_POINTS):
            return [self._conditioned(basis)]
        self.check_size(size := min(self.k or len(points), len(points)), "leave out k")
        if size == len(points):
            return [basis]
        basis = basis._replace(points=_centres(points, size))
        inverse = linalg.inverse(_at_start(basis, basis.points) + 1e-9 * np.eye(size))
        return [basis._replace(mixing=inverse)]

    def with_bases(self, bases: Sequence[Basis]) -> Structured:
        (basis,) = bases
        kind = SparseMap if basis.sparse else Spatial if basis.mixing is None else ReducedMap
        return self.recast(kind, bases=(basis,))

    def _conditioned(self, basis: Basis) -> Basis:
        """With each place conditioned on its nearest earlier ones."""
        places = len(basis.points)
        count = max(min(self.neighbours or _NEIGHBOURS, places - 1), 1)
        if places * (count + 1) ** 2 > limits.MAP_CELLS:
            raise JaxcredError(
                f"{quoted(self.text)} has {places:,} places with {count:,} neighbours each, over "
                f"the limit of {limits.MAP_CELLS:,} for places × (neighbours + 1)²: round the "
                "coordinates, or give fewer neighbours, as in neighbours=6."
            )
        return basis._replace(sparse=True, neighbours=nearest_earlier(basis.points, count))


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseMap(Sparse, Spatial):
    """Each place's effect depends on those of a few earlier places (Vecchia, 1988)."""

    def moved(self, coordinates: np.ndarray) -> list[Basis]:
        basis, points = self.basis, distinct_points(coordinates)[1]
        if np.array_equal(points, basis.points):
            return [basis]
        assert basis.neighbours is not None
        codes, every = distinct_points(np.vstack([basis.points, coordinates]))
        if len(every) > len(points) or basis.neighbours.shape[1] >= len(basis.points) - 1:
            return [self._conditioned(basis._replace(points=points))]
        # New places come last, so that the fitted ones keep their law.
        neighbours = with_later_places(basis.neighbours, points, pd.unique(codes))
        return [basis._replace(points=points, neighbours=neighbours)]


class ReducedMap(Spatial):
    """The effects lie at centres, and every place is kriged from them with fixed weights."""

    def weights(self, points: np.ndarray, raw: Any = None) -> tuple[np.ndarray, None]:
        return _at_start(self.basis, points) @ self.basis.mixing, None

    def moved(self, coordinates: np.ndarray) -> Sequence[Basis]:
        return self.bases

    def detail(self, fitted: Fitted, k: int, rows: Rows) -> Detail:
        return Detail(fitted, k, self, rows)

    def new_points(self, rows: Rows, fitted_rows: Rows, raw: Any) -> BeyondCentres:
        return BeyondCentres(self.weights(distinct_points(self.coordinates(fitted_rows))[1])[0])

    def priced_weights(self, points: np.ndarray, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        weights = self.weights(points)[0]
        if not belief.carried:  # a tariff that was saved in format 2
            return weights, np.zeros(len(points))
        carried = belief.variance * np.sum((weights @ self.root(belief.raw)) ** 2, axis=1)
        return weights, far_variance(carried, *belief.carried)

    def row_variance(self, cov: pd.DataFrame) -> float:
        return np.inf


def _at_start(basis: Basis, points: np.ndarray) -> np.ndarray:
    """Kriging's weights hardly depend on the range, so a reduced map keeps those of one range."""
    correlation = BUILT_IN[basis.correlation]
    return correlations(correlation, np.zeros(1), basis.scaled(points), basis.scaled())


def _centres(points: np.ndarray, count: int) -> np.ndarray:
    """k-means, started from points that lie far apart."""
    from scipy.cluster.vq import vq  # slow to import

    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    centres = points[chosen]
    for _ in range(10):
        nearest = vq(points, centres)[0]
        sizes = np.bincount(nearest, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(nearest, column, count) for column in points.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return centres


def _distances(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    beyond = np.linalg.norm(points - points.clip(*box), axis=1)
    return beyond / (np.linalg.norm(box[1] - box[0]) or np.inf)


def _rows(labels: pd.Index) -> str:
    shown = listing(labels[:5].tolist(), len(labels))
    return f"Row {shown} lies" if len(labels) == 1 else f"Rows {shown} lie"


def _span(box: np.ndarray) -> str:
    return " by ".join(f"{low:.6g} to {high:.6g}" for low, high in box.T)


def _warn_outside(term: str, fitted: np.ndarray, new: np.ndarray, rows: pd.Index) -> None:
    box = np.array([fitted.min(axis=0), fitted.max(axis=0)])
    if len(far := rows[_distances(box, new) > _FAR]):
        warn(
            f"{_rows(far)} far outside the map {quoted(term)}, which covers "
            f"{_span(box)}, so the map says little there: check the coordinates' units and order."
        )


def _stray_notes(term: str, places: np.ndarray, rows: pd.Index) -> list[str]:
    """Fitted rows far from all the others, as where an unknown place was written as (0, 0)."""
    box = np.quantile(places, _BULK, axis=0)
    if not len(far := rows[_distances(box, places) > _STRAY]):
        return []
    text = (
        f"{_rows(far)} far from the other places of {quoted(term)}, most of which are "
        f"within {_span(box)}: check those coordinates, since they stretch the map."
    )
    return [Note("stray_places", text)]
