"""`s(x, by=f)`: a curve for each level of a factor, or a coefficient that varies smoothly with x.

For a factor, each level is a part: its curve has its own knots and its own smoothing, just as if
its rows were fitted alone. For a number w, a row's effect is w·f(x). Either way the fixed terms `f`
and `f:x` carry the lines (Hastie and Tibshirani, 1993).
"""

from typing import Any, Self

import numpy as np

from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.penalised import KNOTS
from jaxcred.formulas.syntax import Call
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.smooth import LEAST_VALUES, Spline, spline_basis, spline_columns
from jaxcred.terms.structured import Basis
from jaxcred.terms.term import Rows


class SmoothBy(Spline):
    calls = ("s",)
    usage = "s(age, by=sex)"

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        call.expect(1, options=("k", "bs", "by"))
        (x,), by = call.arguments, call.options.get("by", "")
        inputs, k = call.inputs(by), cls.read_knots(call, limits.BASIS_COLUMNS)
        return [cls(text=f"s({x}, by={by})", inputs=inputs, k=k, unpenalised=(by, f"{by}:{x}"))]

    @property
    def _is_by_level(self) -> bool:
        return len(self.bases) > 1

    def _levels(self, encoding: Encoding) -> list | None:
        labels = encoding.labels.get(self.input_names[1])
        return None if labels is None else labels.tolist()

    def check_inputs(self, encoding: Encoding) -> None:
        (x, by), levels = self.input_names, self._levels(encoding)
        if x in encoding.labels or len(encoding.names) != 1 + len(levels or [by]):
            raise JaxcredError(
                f"{quoted(self.text)} needs one column of numbers, and then a factor or one more "
                f"column of numbers, but has {listing(encoding.names)}: convert them."
            )
        if levels is not None and not 2 <= len(levels) <= limits.RANDOM_EFFECTS:
            raise JaxcredError(
                f"{quoted(self.text)} takes from 2 levels to the limit of {limits.RANDOM_EFFECTS}, "
                f"but {quoted(by)} has {len(levels):,}: use s({x}), with random slopes if the "
                "levels are many."
            )

    def coordinates(self, rows: Rows) -> np.ndarray:
        encoded = rows.effects[self.index]
        if not encoded.blocks:
            return encoded.matrix()
        (x,), ((_, codes, indicators),) = encoded.dense.values(), encoded.blocks
        return np.column_stack([x, indicators.argmax(axis=1)[codes]])

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> list[Basis]:
        (x, by), levels = coordinates.T, self._levels(encoding)
        if levels is None:
            return [self._basis(x[by != 0], "rows where it is not 0", by[by != 0] ** 2)]
        return [self._basis(x[by == j], f"rows of {quoted(each)}") for j, each in enumerate(levels)]

    def _basis(self, x: np.ndarray, rows: str, weights: np.ndarray | None = None) -> Basis:
        count, least = len(np.unique(x)), max(self.k or 0, LEAST_VALUES)
        if count < least:
            raise JaxcredError(
                f"{quoted(self.text)} needs at least {least} distinct values for each curve, but "
                f"the {rows} have {count}: {'lower k, ' * (least > LEAST_VALUES)}merge levels, or "
                "use an ordinary term."
            )
        basis = spline_basis(x, self.k or min(KNOTS, count), weights)
        # The variance is that of w·f(x), so it does not depend on the units of w.
        size = 1.0 if weights is None else np.sqrt(weights.mean())
        return basis._replace(mixing=np.asarray(basis.mixing) / size)

    def part_labels(self, encoding: Encoding) -> list[str]:
        return [str(level) for level in self._levels(encoding) or [""]]

    def weights(self, points: np.ndarray, raw: Any = None) -> tuple[np.ndarray, None]:
        (x, by), basis = points.T, self.basis
        multiple = by == self.part if self._is_by_level else by
        return multiple[:, None] * (spline_columns(basis.points[:, 0], x) @ basis.mixing), None

    def nearest_fitted(self, points: np.ndarray) -> np.ndarray:
        (x, by), ends = points.T, np.array([basis.points[[0, -1], 0] for basis in self.bases])
        return np.column_stack([x.clip(*ends[by.astype(int) if self._is_by_level else 0].T), by])

    def curves(self, seen: np.ndarray, encoding: Encoding) -> dict[str, np.ndarray]:
        if not self._is_by_level:
            return {"": np.column_stack([seen[:, 0], np.ones(len(seen))])}
        return {name: seen[seen[:, 1] == j] for j, name in enumerate(self.part_labels(encoding))}

    def origin(self, points: np.ndarray, seen: np.ndarray, share: np.ndarray) -> tuple[Any, Any]:
        """A coefficient is drawn as what 1 of the number adds to none."""
        return (seen, share) if self._is_by_level else (points * [1, 0], np.eye(len(points)))
