"""A sample as the arrays that the solvers take, and coefficients back under their names."""

from typing import Any

import numpy as np

from jaxcred.engine import Coded, Design
from jaxcred.formulas.encoding import Encoded
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.model_data import ModelData
from jaxcred.model_frame.parts import family_columns
from jaxcred.model_frame.response import Measures


def sample_rows(data: ModelData) -> Rows:
    """The rows that count."""
    frame = data.sample.frame
    rows = _measured(data.sample.measures, data.family)
    if data.sample.complement is not None:
        rows = rows._replace(offset=rows.offset + data.sample.complement)
    return rows._replace(columns=family_columns(data.family, frame, frame) or None)


def _measured(measures: Measures, family: Family) -> Rows:
    y, weights, offset = (
        np.ascontiguousarray(getattr(measures, n), float) for n in ("y", "weights", "offset")
    )
    if (measures.exposure == 1).all():
        return Rows(y, weights, offset)
    if family.link == LOG:
        return Rows(y, weights, offset + np.log(measures.exposure))
    return Rows(y, weights, offset, np.ascontiguousarray(measures.exposure, float))


class Coefficients:
    """The solver's coordinates: dense columns first and centred, and no aliased column.

    Centring keeps a calendar year and its square apart in the normal equations.
    """

    def __init__(self, names: list[str], fitted: Encoded, aliased: list[str]) -> None:
        dropped = set(aliased)
        kept = [i for i, name in enumerate(names) if name not in dropped]
        self._rank = {position: rank for rank, position in enumerate(kept)}
        self.names, self.aliased = [names[i] for i in kept], aliased
        self._dense = [i for i in fitted.dense if i in self._rank]
        coded = [i for block in fitted.blocks for i in block.positions if i in self._rank]
        self.order = np.array([self._rank[i] for i in self._dense + coded], int)
        # The estimates by name are `named(solved) + origin`, and `solved` has `width` entries.
        self.width, self.origin = len(kept), np.zeros(len(kept))

        self._intercept = self.names.index("Intercept") if names[:1] == ["Intercept"] else None
        self._centres = np.zeros(len(kept))
        for i in self._dense:
            if self._intercept is not None and self._rank[i] != self._intercept:
                self._centres[self._rank[i]] = fitted.dense[i].mean()

    @property
    def dense_columns(self) -> list[tuple[int, float]]:
        """For each dense column of `design`: its position in the encoding, and its centre."""
        return [(i, self._centres[self._rank[i]]) for i in self._dense]

    def design(self, encoded: Encoded) -> Design:
        dense = np.empty((encoded.size, len(self._dense)), order="F")
        for j, i in enumerate(self._dense):
            np.subtract(encoded.dense[i], self._centres[self._rank[i]], dense[:, j])
        coded = []
        for block in encoded.blocks:
            table = block.table[:, [i in self._rank for i in block.positions]]
            if table.size:
                coded.append(Coded(block.codes.astype(np.intp), np.ascontiguousarray(table)))
        return Design(dense, tuple(coded))

    def offset(self, encoded: Encoded) -> Any:
        """X·origin."""
        return 0.0

    def named(self, solved: np.ndarray) -> np.ndarray:
        """Coefficients in the order of `names`, along the first axis."""
        return self._recentre(np.asarray(solved)[np.argsort(self.order)], -1)

    def solved(self, named: np.ndarray) -> np.ndarray:
        """The inverse of `named`."""
        return self._recentre(np.array(named, float), 1)[self.order]

    def named_covariance(self, solved: np.ndarray) -> np.ndarray:
        return self.named(self.named(solved).T)

    def solved_covariance(self, named: np.ndarray) -> np.ndarray:
        return self.solved(self.solved(named).T)

    def _recentre(self, values: np.ndarray, sign: int) -> np.ndarray:
        centred = np.flatnonzero(self._centres)
        if len(centred):
            values[self._intercept] += sign * np.tensordot(
                self._centres[centred], values[centred], 1
            )
        return values
