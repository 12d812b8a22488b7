"""`s(x)`: a cubic regression spline, as a line that is fixed and a curve that is random.

The curve's effects are independent, and their sum of squares is its roughness ∫f″². So the variance
that the fit estimates is the smoothing (Wood, 2017, section 5.8). `Spline` serves any term whose
parts are such curves or surfaces.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FixedTerm

from jaxcred.engine import Design, Fitted, Term, effect_covariances
from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.expression import Expression
from jaxcred.formulas.penalised import KNOTS
from jaxcred.formulas.syntax import Call
from jaxcred.tables import limits
from jaxcred.tables.columns import folded
from jaxcred.terms.new_points import BeyondKnots, overshoot
from jaxcred.terms.structured import Basis, Belief, Structured, distinct_points
from jaxcred.terms.term import Intervals, Margin, Rows

LEAST_VALUES = 4
_MOST_CODED = 4096  # distinct points: beyond, the columns are stored for every row


def _cardinal(knots: np.ndarray) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def spline_columns(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The natural cubic spline that is 1 at each knot, continued in a line beyond the last."""
    curves, inside = _cardinal(knots), values.clip(knots[0], knots[-1])
    return curves(inside) + (values - inside)[:, None] * curves(inside, 1)


def spline_basis(values: np.ndarray, count: int, weights: np.ndarray | None = None) -> Basis:
    """Curves on `count` knots whose effects' sum of squares is ∫f″², and which hold no line.

    Over the rows' `values`, with these `weights`, the curves are orthogonal to every line, and
    their squares add up to 1 on average. The term's variance is then the curve's own.
    """
    codes, points = distinct_points(values[:, None])
    distinct, shares = points[:, 0], np.bincount(codes, weights)
    shares = shares / shares.sum()
    knots = np.quantile(distinct, np.linspace(0, 1, count))
    gaps, bends = np.diff(knots), _cardinal(knots)(knots[1:-1], 2)
    overlap = (
        np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    )
    mixing = np.linalg.pinv(np.linalg.cholesky(overlap).T @ bends)
    roots, mean = np.sqrt(shares)[:, None], shares @ distinct
    sd = np.sqrt(shares @ (distinct - mean) ** 2)
    line = np.vander((distinct - mean) / sd, 2)
    curves = spline_columns(knots, distinct) @ mixing
    slopes = np.linalg.lstsq(roots * line, roots * curves)[0]
    mixing -= np.vander((knots - mean) / sd, 2) @ slopes
    return Basis("", knots[:, None], 1.0, mixing / np.linalg.norm(roots * (curves - line @ slopes)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Spline(Structured):
    """A smooth. For a tariff's table, `unpenalised` must hold the product of all its inputs."""

    axis = "numbers"
    line_df: ClassVar[int] = 1  # what a part's `edf` counts for the term's unpenalised part
    # How many of its inputs it bends in. Any other multiplies the curve, or chooses among curves.
    dimensions: ClassVar[int] = 1

    k: int | None = None

    @staticmethod
    def read_knots(call: Call, most: int) -> int | None:
        """The option `k`. mgcv's `bs="cr"` is allowed, since it names these very splines."""
        call.word("bs", ("cr",))
        if ((k := call.whole_number("k", 3)) or 0) > most:
            raise call.source.refusal(f"k is over the limit of {most}")
        return k

    def nearest_fitted(self, points: np.ndarray) -> np.ndarray:
        """Each point, moved into the range of the knots."""
        return points.clip(*self.basis.points[[0, -1]])

    def all_weights(self, points: np.ndarray) -> np.ndarray:
        """Each point's weights on the effects of all the parts."""
        return np.hstack([part.weights(points)[0] for part in self.parts()])

    def curves(self, seen: np.ndarray, encoding: Encoding) -> dict[str, np.ndarray]:
        """For a plot: each curve's label, and its points among those `seen`."""
        return {"": seen}

    def origin(self, points: np.ndarray, seen: np.ndarray, share: np.ndarray) -> tuple[Any, Any]:
        """For a plot: the points and weights of the average from which these points are drawn."""
        return seen, share

    def design(self, codes: np.ndarray, weights: np.ndarray, is_exact: bool) -> Design:
        if len(weights) > max(_MOST_CODED, len(codes) // 2):
            return Design(np.asfortranarray(weights[codes]))
        return super().design(codes, weights, is_exact)

    def _overshoot(self, points: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """What the variance at these points has gained since the nearest end of the knots.

        It grows with the square of the distance. Premiums leave it out, or they would not continue
        in a line but run away.
        """
        there, near = self.all_weights(points), self.all_weights(self.nearest_fitted(points))
        return overshoot(there, near, cov)

    def new_points(self, rows: Rows, fitted_rows: Rows, raw: Any) -> BeyondKnots | None:
        codes, points = distinct_points(self.coordinates(rows))
        if self.part or np.array_equal(near := self.nearest_fitted(points), points):
            return None
        return BeyondKnots(codes, self.all_weights(points), self.all_weights(near))

    def held_variance(self, rows: Rows, cov: Callable[[], np.ndarray]) -> np.ndarray | None:
        points = self.coordinates(rows)
        beyond = (points != self.nearest_fitted(points)).any(axis=1)
        if not beyond.any():
            return None
        added = np.zeros(len(points))
        added[beyond] = -self._overshoot(points[beyond], cov())
        return added

    def priced_weights(self, points: np.ndarray, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        return self.all_weights(points), -self._overshoot(points, belief.cov)

    def wald_intervals(
        self, fitted: Fitted, k: int, prior: Term, entries: np.ndarray, margin: Margin
    ) -> Intervals:
        """With `edf`: each direction spends the share of its variance that the data remove."""
        variances = super().wald_intervals(fitted, k, prior, entries, margin)["variance"]
        left = np.linalg.eigvalsh(effect_covariances(fitted.model, True, *fitted[1:])[0][k][0])
        if not variances[0]:
            spent = np.array([0, 0, len(left) * (variances[2] > 0)])
        else:
            ratios = np.minimum(variances / variances[0], 1e100)
            odds = np.maximum(1 / left - 1, 0) * ratios[:, None]
            spent = (odds / (1 + odds)).sum(axis=1)
        return {"variance": variances, "edf": self.line_df + spent}

    def singularity(self, triangle: np.ndarray) -> str:
        return "a variance of zero, so it is a straight line"


class Smooth(Spline):
    calls = ("s",)
    usage = "s(age), or s(age, k=10) with k at least 3"

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        call.expect(1, options=("k", "bs"))
        inputs, k = call.inputs(), cls.read_knots(call, limits.BASIS_COLUMNS)
        return [cls(text=call.text(), inputs=inputs, k=k, unpenalised=(call.arguments[0],))]

    def as_fixed(self, constrained: Collection[str]) -> FixedTerm | None:
        """A basis of rising curves, whose roughness is penalised."""
        (factor,) = self.inputs[0].factors
        is_name = factor.eval_method.value == "lookup"
        names = {self.text, *Expression(factor.expr, is_name).columns}
        if not any(folded(name) in constrained for name in names):
            return None
        inside = f"`{factor.expr}`" if is_name and not factor.expr.isidentifier() else factor
        text = f"s({inside}{f', k={self.k}' if self.k else ''})"
        return FixedTerm([Factor(text, eval_method="python")])

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> list[Basis]:
        least = max(self.k or 0, LEAST_VALUES)
        points = self.checked_points(coordinates, least, "lower k, or " * (least > LEAST_VALUES))
        return [spline_basis(coordinates[:, 0], self.k or min(KNOTS, len(points)))]

    def weights(self, points: np.ndarray, raw: Any = None) -> tuple[np.ndarray, None]:
        return spline_columns(self.basis.points[:, 0], points[:, 0]) @ self.basis.mixing, None
