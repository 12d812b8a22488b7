"""Terms whose effects lie at coordinates: `ar1`, `spatial`, `s`, `mrf` and a user's `correlated`.

Each has one variance. Its effects are those at some points, with a correlation between them, and a
row's effect is a weighted sum of those. A large map, a graph and a long panel are sparse instead:
see `nodes`.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.engine.design import Coded, Design, Indicator
from jaxcred.formulas.encoding import check_design_size
from jaxcred.formulas.periods import CALENDARS, find_calendar
from jaxcred.formulas.syntax import Structure
from jaxcred.likelihoods import correlations as known
from jaxcred.likelihoods.correlations import Correlation, correlation_root, correlations
from jaxcred.solvers import linalg
from jaxcred.tables import limits
from jaxcred.tables.columns import cross
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.terms.borders import Borders
from jaxcred.terms.neighbours import nearest_earlier, with_later_places

_KNOTS = 10
_NEIGHBOURS = 10
_DENSE_SERIES = 100_000  # levels × periods²: up to here, dense blocks are as quick
_MOST_CODED = 4096  # distinct values of a smooth: beyond, its columns are stored for every row


class Basis(NamedTuple):
    """What a term learned from the fitted rows. These names are part of the saved format."""

    correlation: str  # a built-in one, the name of the user's, or "" for independent effects
    points: np.ndarray  # (points, coordinates): where the effects lie, or a smooth's knots
    unit: float = 1.0  # the distance that the correlation sees as 1
    mixing: np.ndarray | None = None  # from a smooth's or a reduced map's functions to its effects
    calendar: str = ""  # how the points write periods, if they are no plain numbers
    sparse: bool = False
    neighbours: np.ndarray | None = None  # the places that each of a sparse map's depends on

    @property
    def width(self) -> int:
        return len(self.points) if self.mixing is None else self.mixing.shape[1]

    def scaled(self, points: np.ndarray | None = None) -> np.ndarray:
        points = self.points if points is None else points
        return (
            CALENDARS[self.calendar].checked_count(points) if self.calendar else points
        ) / self.unit


def distinct_points(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the points in order."""
    parts = [pd.factorize(column, sort=True) for column in coordinates.T]
    codes, example = cross((codes for codes, _ in parts), (len(values) for _, values in parts))
    return codes.astype(np.intp), coordinates[example]


def learn(structure: Structure, coordinates: np.ndarray, levels: int) -> Basis:
    (codes, points), name = distinct_points(coordinates), quoted(structure.text)
    least = (
        max(structure.k or 0, 4)
        if structure.kind == "s"
        else 3
        if structure.kind == "spatial"
        else 2
    )
    if len(points) < least:
        raise JaxcredError(
            f"{name} needs at least {least} distinct values, but the rows have {len(points)}: "
            f"{'lower k, or ' * (least > 4)}use an ordinary term."
        )
    if structure.kind == "s":
        return _spline(
            points[:, 0], np.bincount(codes) / len(codes), structure.k or min(_KNOTS, len(points))
        )
    reduced = structure.k is not None and structure.k < len(points)
    size = structure.k if reduced and structure.k else len(points)
    is_map = structure.kind == "spatial"
    large = structure.k is None and size > limits.CORRELATED_POINTS
    sparse = is_map and (large or structure.neighbours is not None)
    sparse |= structure.kind == "ar1" and (large or levels * size**2 > _DENSE_SERIES)
    if not sparse:
        _check_size(structure, size, levels, "leave out k" if is_map else "round the values")
    if structure.kind == "correlated":
        return Basis(structure.using, points)
    if structure.kind == "ar1":
        basis = Basis("alternating", points, calendar=find_calendar(points[:, 0]), sparse=sparse)
        gaps = np.diff(basis.scaled()[:, 0])
        if (gaps == gaps.round()).all() and np.median(gaps) <= 2 and (gaps % 2).any():
            return basis  # only whole gaps allow a negative ρ
        return basis._replace(correlation="fading", unit=float(np.median(gaps)))
    basis = Basis(structure.using, points, float(np.sqrt(points.var(axis=0).sum())) / 4)
    if sparse:
        return _conditioned(structure, basis)
    if not reduced:
        return basis
    basis = basis._replace(points=_centres(points, size))
    return basis._replace(
        mixing=linalg.inverse(_at_start(basis, basis.points) + 1e-9 * np.eye(size))
    )


def moved(structure: Structure, basis: Basis, coordinates: np.ndarray, levels: int) -> Basis:
    """The basis for other rows at the same parameters. An exact one has an effect at each point."""
    if basis.mixing is not None or structure.kind == "mrf":
        return basis
    points = distinct_points(coordinates)[1]
    if not basis.sparse:
        remedy = "fit all the rows again" + ", with fewer values" * (structure.kind == "correlated")
        _check_size(structure, len(points), levels, remedy)
    if basis.neighbours is None or np.array_equal(points, basis.points):
        return basis._replace(points=points)
    codes, every = distinct_points(np.vstack([basis.points, coordinates]))
    if len(every) > len(points) or basis.neighbours.shape[1] >= len(basis.points) - 1:
        return _conditioned(structure, basis._replace(points=points))
    # New places come last, so that the fitted ones keep their law.
    neighbours = with_later_places(basis.neighbours, points, pd.unique(codes))
    return basis._replace(points=points, neighbours=neighbours)


def _conditioned(structure: Structure, basis: Basis) -> Basis:
    """With each place conditioned on its nearest earlier ones."""
    places = len(basis.points)
    count = max(min(structure.neighbours or _NEIGHBOURS, places - 1), 1)
    if places * (count + 1) ** 2 > limits.MAP_CELLS:
        raise JaxcredError(
            f"{quoted(structure.text)} has {places:,} places with {count:,} neighbours each, over "
            f"the limit of {limits.MAP_CELLS:,} for places × (neighbours + 1)²: round the "
            "coordinates, or give fewer neighbours, as in neighbours=6."
        )
    return basis._replace(sparse=True, neighbours=nearest_earlier(basis.points, count))


def _check_size(structure: Structure, size: int, levels: int, remedy: str) -> None:
    if size > limits.CORRELATED_POINTS or levels * size**2 > limits.CORRELATED_CELLS:
        raise JaxcredError(
            f"{quoted(structure.text)} has {size:,} distinct values for each of {levels:,} levels, "
            f"over the limit of {limits.CORRELATED_POINTS:,} values or "
            f"{limits.CORRELATED_CELLS:,} pairs in all: {remedy}."
        )


def _at_start(basis: Basis, points: np.ndarray) -> np.ndarray:
    """Kriging's weights hardly depend on the range, so a reduced map keeps those of one range."""
    return correlations(
        known.BUILT_IN[basis.correlation], np.zeros(1), basis.scaled(points), basis.scaled()
    )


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


def _cardinal(knots: np.ndarray) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def _spline_columns(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The natural cubic spline that is 1 at each knot, continued in a line beyond the last."""
    curves, inside = _cardinal(knots), values.clip(knots[0], knots[-1])
    return curves(inside) + (values - inside)[:, None] * curves(inside, 1)


def _spline(distinct: np.ndarray, shares: np.ndarray, count: int) -> Basis:
    """Effects whose sum of squares is ∫f″², and whose curves hold no line: that is a fixed term."""
    knots = np.quantile(distinct, np.linspace(0, 1, count))
    gaps, bends = np.diff(knots), _cardinal(knots)(knots[1:-1], 2)
    overlap = (
        np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    )
    mixing = np.linalg.pinv(np.linalg.cholesky(overlap).T @ bends)
    weights, mean = np.sqrt(shares)[:, None], shares @ distinct
    sd = np.sqrt(shares @ (distinct - mean) ** 2)
    line = np.vander((distinct - mean) / sd, 2)
    curves = _spline_columns(knots, distinct) @ mixing
    slopes = np.linalg.lstsq(weights * line, weights * curves)[0]
    mixing -= np.vander((knots - mean) / sd, 2) @ slopes
    # The variance is then the curve's own, on average over the rows.
    return Basis(
        "", knots[:, None], 1.0, mixing / np.linalg.norm(weights * (curves - line @ slopes))
    )


class Placed(NamedTuple):
    """A term with all that it learned, and any correlation, matrix or graph of the user's."""

    structure: Structure
    basis: Basis
    own: Correlation | pd.DataFrame | Borders | None

    @property
    def correlation(self) -> Correlation | None:
        if self.own is None:
            return known.BUILT_IN.get(self.basis.correlation)
        return self.own if isinstance(self.own, Correlation) else known.GIVEN

    @property
    def labels(self) -> list:
        """Of its effects."""
        if self.basis.mixing is not None:
            return list(range(1, self.basis.width + 1))
        if isinstance(self.own, Borders):
            return self.own.areas.tolist()
        if isinstance(self.own, pd.DataFrame):
            return self.own.index[self.basis.points[:, 0].astype(int)].tolist()
        return [", ".join(f"{x:.12g}" for x in point) for point in self.basis.points]

    @property
    def inputs(self) -> np.ndarray | None:
        """What the engine's correlation takes."""
        if isinstance(self.own, pd.DataFrame):
            return self._between(np.zeros(0), self.basis.points, self.basis.points)
        return None if self.correlation is None or self.basis.sparse else self.basis.scaled()

    def _between(self, raw: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if isinstance(self.own, pd.DataFrame):
            return self.own.to_numpy(float)[np.ix_(left[:, 0].astype(int), right[:, 0].astype(int))]
        assert self.correlation is not None
        return correlations(
            self.correlation, raw, self.basis.scaled(left), self.basis.scaled(right)
        )

    def design(self, coordinates: np.ndarray, raw: Any = None) -> tuple[Design, np.ndarray | None]:
        """Z, and each row's variance that the fitted effects leave, if the term's own is 1.

        Rows at new points need the correlation's parameters, `raw`.
        """
        codes, points = distinct_points(coordinates)
        table, left = self.weights(points, raw)
        if self.correlation is None and len(table) > _MOST_CODED:
            return Design(np.asfortranarray(table[codes])), None
        block = Indicator if left is None and self.basis.mixing is None else Coded
        design = Design(np.empty((len(codes), 0)), (block(codes, table),))
        return design, None if left is None else left[codes]

    def weights(self, points: np.ndarray, raw: Any = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The same as a plain matrix, with a row for each point."""
        basis = self.basis
        if self.correlation is None:
            return _spline_columns(basis.points[:, 0], points[:, 0]) @ basis.mixing, None
        if basis.mixing is not None:
            return _at_start(basis, points) @ basis.mixing, None
        if np.array_equal(points, basis.points):
            return np.eye(len(points)), None
        check_design_size(len(points), basis.width, basis.width)
        whiten = linalg.lower_inverse(correlation_root(self.correlation, raw, self.inputs))
        shared = self._between(raw, points, basis.points) @ whiten.T  # kriging
        blocks = np.array_split(points, -(-len(points) // 256) or 1)
        own = np.concatenate([np.diagonal(self._between(raw, part, part)) for part in blocks])
        return shared @ whiten, np.maximum(own - (shared**2).sum(axis=1), 0)

    def overshoot(self, points: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """What a smooth's variance at these points has gained since its nearest end.

        It grows with the square of the distance. Premiums leave it out, or they would not continue
        in a line but run away.
        """
        ends = self.basis.points[[0, -1]]
        own, near = (self.weights(each)[0] for each in (points, points.clip(*ends)))
        return np.sum(((own - near) @ cov) * (own + near), axis=1)

    def shown(self, name: str, value: Any) -> Any:
        """A parameter of the correlation, in the coordinates' own units."""
        if self.own is not None or self.basis.unit == 1:
            return value
        return value * self.basis.unit if name == "range" else value ** (1 / self.basis.unit)


def checked_matrix(name: str, matrix: Any) -> Correlation | pd.DataFrame:
    if isinstance(matrix, Correlation):
        return matrix
    if not (
        isinstance(matrix, pd.DataFrame)
        and matrix.index.is_unique
        and set(matrix.index) == set(matrix.columns)
    ):
        raise JaxcredError(
            f"correlations[{quoted(name)}] must be a Correlation, or a DataFrame that has the same "
            "labels as its index and its columns."
        )
    matrix = matrix[matrix.index]
    values = matrix.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    # A label may have no variance, as an island has in a Laplacian's pseudo-inverse.
    diagonal = np.diag(values)
    least = 1e-12 * diagonal.max(initial=0)
    values = values + np.diag(np.where(abs(diagonal) < least, least - diagonal, 0))
    padded = values + 1e-10 * np.diag(np.diag(values))
    if not (np.allclose(values, values.T) and np.isfinite(linalg.cholesky(padded)).all()):
        raise JaxcredError(
            f"The matrix {quoted(name)} must be symmetric and positive semi-definite."
        )
    return pd.DataFrame(values, matrix.index, matrix.index)
