"""`correlated(x, y | g, using="name")`: a user's correlation function, or a known matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.syntax import Call
from jaxcred.likelihoods.correlations import GIVEN, Correlation
from jaxcred.solvers import linalg
from jaxcred.tables.columns import places
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.terms.process import Process
from jaxcred.terms.structured import Basis
from jaxcred.terms.term import RandomTerm, Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlated(Process):
    calls = ("correlated",)
    usage = 'correlated(x, y | g, using="name")'
    given_as = "python"

    given: Any = None

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        call.expect(None, groups=(0, 1), options=("using",))
        inputs, using = call.inputs(), call.word("using")
        return [
            cls(text=call.text(g), inputs=inputs, columns=g, using=using) for g in call.groups()
        ]

    @property
    def claimed_columns(self) -> list[str]:
        return [*self.columns, *self.input_names]

    def bound(self, correlations: Mapping[str, Any]) -> RandomTerm:
        if not isinstance(self.look_up(correlations, "correlation"), pd.DataFrame):
            return self
        if len(self.inputs) > 1:
            raise JaxcredError(f"{quoted(self.text)} has a matrix, which takes one column.")
        return self.recast(KnownMatrix, inputs=[], label=str(self.inputs[0]))

    def checked(self, given: Any) -> Any:
        return checked_matrix(self.using, given)

    def with_given(self, correlations: Mapping[str, Any]) -> Self:
        return replace(self, given=correlations[self.using])

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> list[Basis]:
        points = self.checked_points(coordinates, 2)
        self.check_size(len(points), "round the values")
        return [Basis(self.using, points)]

    @property
    def remedy_in_update(self) -> str:
        return "fit all the rows again, with fewer values"

    @property
    def correlation(self) -> Correlation:
        return self.given


class KnownMatrix(Correlated):
    """The points are places in the matrix, which a row finds by its label."""

    @property
    def correlation(self) -> Correlation:
        return GIVEN

    @property
    def points(self) -> np.ndarray:
        return self.between(None, self.basis.points, self.basis.points)

    def between(self, raw: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.given.to_numpy(float)[np.ix_(left[:, 0].astype(int), right[:, 0].astype(int))]

    def varies_by_label(self, correlations: Mapping[str, Any]) -> bool:
        return bool(np.ptp(np.diagonal(correlations[self.using])))

    def coordinates(self, rows: Rows) -> np.ndarray:
        if self.label not in rows.frame:
            return self.at_typical_label(rows, np.diagonal(self.given))
        name = str(self.label)
        return places(self.given.index, rows.frame[name], name, "the matrix")[:, None]

    def effect_labels(self) -> list:
        return self.given.index[self.basis.points[:, 0].astype(int)].tolist()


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
