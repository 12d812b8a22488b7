"""Fixed terms whose coefficients are penalised: `lasso`, `fused`, and a smooth under a rule.

Their columns come from the transforms in `formulas.penalised`. The classes here say what the
penalty is, and what the fit then reports.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.penalised import roughness, short_name
from jaxcred.tables.errors import plain


@dataclass(frozen=True)
class Penalised:
    """The penalty is a weight times Σ|kinks·β|, or times ½β′·roughness·β."""

    is_rising: ClassVar[bool] = False  # whether each of its columns rises with the number

    text: str
    encoding: Encoding

    @property
    def name(self) -> str:
        """The term's key in `fit.penalties`, with which its coefficients' names start."""
        return short_name(self.text)

    @property
    def weight(self) -> float | None:
        """The formula's, or None for the data to choose."""
        return self.encoding.expressions[self.text].learned("penalty")

    def kinks(self, coefficients: Any) -> Any:
        """The combinations whose sizes are penalised, from a sparse row for each coefficient."""
        return coefficients[:0]

    def roughness(self) -> np.ndarray | None:
        return None

    def summary(self, values: np.ndarray) -> tuple[str, pd.Series, str]:
        """From each level's departure: a table's title, its lines, and how much has moved."""
        raise NotImplementedError


class Lasso(Penalised):
    """Each level departs from 0 only if its experience is worth the penalty (Tibshirani, 1996)."""

    def kinks(self, coefficients: Any) -> Any:
        return coefficients

    def summary(self, values: np.ndarray) -> tuple[str, pd.Series, str]:
        moved = pd.Series(values, self.encoding.labels[self.text])[values != 0]
        return f"Levels that {self.name} moved", moved, f"{len(moved)} of {len(values)} levels"


class Fused(Penalised):
    """Neighbouring values share a rate, unless a step is worth the penalty (Tibshirani, 2005)."""

    def kinks(self, coefficients: Any) -> Any:
        from scipy import sparse  # slow to import

        # A first level without a column is 0, so the next one's coefficient is a step.
        lacks_first = coefficients.shape[0] < len(self.encoding.labels[self.text])
        steps = coefficients[1:] - coefficients[:-1]
        return sparse.vstack([coefficients[: int(lacks_first)], steps])

    def summary(self, values: np.ndarray) -> tuple[str, pd.Series, str]:
        labels = self.encoding.labels[self.text]
        starts = np.flatnonzero(np.diff(values, prepend=np.nan))
        spans = zip(labels[starts], labels[np.append(starts[1:], 0) - 1], strict=True)
        bands = [plain(a) if a == b else f"{plain(a)} to {plain(b)}" for a, b in spans]
        steps = f"{len(starts) - 1} of {len(labels) - 1} steps"
        return f"Bands of {self.name}", pd.Series(values[starts], bands), steps


class RisingSmooth(Penalised):
    """`s(x)` under a constraint, in a basis of rising curves. Its penalty is ∫f″²."""

    is_rising = True

    @property
    def weight(self) -> None:
        return None

    def roughness(self) -> np.ndarray:
        return roughness(self.encoding.expressions[self.text].learned("knots"))
