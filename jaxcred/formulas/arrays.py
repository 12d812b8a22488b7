"""A sample as the padded arrays that the solvers take, and coefficients back under their names."""

from functools import partial

import jax
import numpy as np

from jaxcred.formulas.encoding import Encoded
from jaxcred.formulas.response import Measures
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import CHUNK, Coded, Design
from jaxcred.runtime.padding import aligned, bucket, pad

to_device = partial(jax.device_put, may_alias=True)


def padded_rows(measures: Measures, family: Family) -> Rows:
    size = bucket(len(measures.y))
    y, weights = pad(measures.y, size), pad(measures.weights, size)
    offset, exposure = pad(measures.offset, size), None
    if (measures.exposure != 1).any():
        if family.link == LOG:
            with np.errstate(divide="ignore"):
                offset[: len(measures.y)] += np.log(measures.exposure)
        else:
            exposure = pad(measures.exposure, size, 1)
    return Rows(*to_device((y, weights, offset, exposure)))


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

        self._intercept = self.names.index("Intercept") if names[:1] == ["Intercept"] else None
        self._centres = np.zeros(len(kept))
        for i in self._dense:
            if self._intercept is not None and self._rank[i] != self._intercept:
                self._centres[self._rank[i]] = fitted.dense[i].mean()

    def design(self, encoded: Encoded, size: int) -> Design:
        """The design with `size` rows, of which those past the sample's are padding."""
        dense = aligned((size, len(self._dense)))
        # Writing a column at a time would pull the whole matrix through the cache for each.
        for start in range(0, encoded.size if self._dense else 0, 4 * CHUNK):
            part = slice(start, min(start + 4 * CHUNK, encoded.size))
            for j, i in enumerate(self._dense):
                np.subtract(encoded.dense[i][part], self._centres[self._rank[i]], dense[part, j])
        coded = []
        for block in encoded.blocks:
            table = block.table[:, [i in self._rank for i in block.positions]]
            if table.size:
                padded = pad(block.codes, size), pad(table, bucket(len(table), "cells"))
                coded.append(Coded(*to_device(padded)))
        return Design(to_device(dense), tuple(coded))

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
