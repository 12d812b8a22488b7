"""`t2(x, z)`: a smooth surface in two columns of any units (Wood, Scheipl and Faraway, 2013).

Each column's splines split into lines, and curves whose effects are independent. The surface is the
sum of their products. Lines times lines are the fixed terms `x * z`. Each of the other three
products is a part with a variance of its own, so no unit or origin matters.
"""

from typing import Any, Self

import numpy as np

from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.syntax import Call, Miswritten
from jaxcred.terms.smooth import LEAST_VALUES, Spline, spline_basis, spline_columns
from jaxcred.terms.structured import Basis, distinct_points

_KNOTS, _MOST_KNOTS = 6, 30  # for each column
# Each part's functions of x and of z.
_PARTS = [("curves", "lines"), ("lines", "curves"), ("curves", "curves")]


class Tensor(Spline):
    """A basis's `mixing` gives the surface at each pair of knots, and its `points` are the knots.

    Where one column has fewer knots than the other, its last is repeated.
    """

    calls = "t2", "te", "ti", "s"
    usage = "t2(age, power), or t2(age, power, k=6), for a surface"
    line_df = 0
    dimensions = 2

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        if call.name == "s":
            raise Miswritten
        if call.name != "t2":
            offered = f"t2({', '.join(call.arguments)})"
            raise call.source.refusal(
                f"there is no {call.name}: for a smooth surface, use {offered}"
            )
        call.expect(2, options=("k", "bs"))
        (x, z), k = call.arguments, cls.read_knots(call, _MOST_KNOTS)
        return [cls(text=call.text(), inputs=call.inputs(), k=k, unpenalised=(x, z, f"{x}:{z}"))]

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> list[Basis]:
        (x_knots, in_x), (z_knots, in_z) = map(self._margin, coordinates.T)
        most = max(len(x_knots), len(z_knots))
        knots = np.column_stack([np.pad(k, (0, most - len(k)), "edge") for k in (x_knots, z_knots)])
        codes, points = distinct_points(coordinates)
        # Each part's variance is its own, on average over the rows.
        columns = np.sqrt(np.bincount(codes) / len(codes))[:, None] * _products(knots, points)
        mixings = (np.kron(in_x[one], in_z[other]) for one, other in _PARTS)
        return [Basis("", knots, 1.0, each / np.linalg.norm(columns @ each)) for each in mixings]

    def _margin(self, values: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """One column's knots, and the values there of its lines and its curves."""
        count = len(self.checked_points(values[:, None], LEAST_VALUES))
        basis = spline_basis(values, min(self.k or _KNOTS, count))
        knots = basis.points[:, 0]
        lines = np.vander((knots - values.mean()) / values.std(), 2)
        return knots, {"lines": lines, "curves": basis.mixing}

    def part_labels(self, encoding: Encoding) -> list[str]:
        return [*(f"bends in {name}" for name in self.input_names), "bends in both"]

    def weights(self, points: np.ndarray, raw: Any = None) -> tuple[np.ndarray, None]:
        return _products(self.basis.points, points) @ self.basis.mixing, None

    def all_weights(self, points: np.ndarray) -> np.ndarray:
        mixings: Any = [basis.mixing for basis in self.bases]
        return _products(self.basis.points, points) @ np.hstack(mixings)

    def singularity(self, triangle: np.ndarray) -> str:
        """A surface often does without one of its parts, which needs no note."""
        return ""


def _products(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """At each point, the surface that is 1 at each pair of knots and 0 at the others."""
    x, z = (
        spline_columns(np.unique(k), values) for k, values in zip(knots.T, points.T, strict=True)
    )
    return (x[:, :, None] * z[:, None, :]).reshape(len(points), -1)
