"""The diagonal of A·H⁻¹·A′ for a sparse A: the variances of sums that span many levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxcred.engine.cholesky.blocks import Stack
from jaxcred.engine.cholesky.plan import Plan

_NUMBERS_AT_ONCE = 1_000_000
_LOOK_UP_COST = 12  # of one scattered entry, in entries of a whole row


def block_sparse(blocks: Stack, rows: Any, columns: Any, levels: tuple[int, int]) -> Any:
    """The matrix that has each block at a pair of levels."""
    _, a, b = blocks.shape
    row = np.broadcast_to(rows[:, None, None] * a + np.arange(a)[:, None], blocks.shape)
    column = np.broadcast_to(columns[:, None, None] * b + np.arange(b), blocks.shape)
    cells = row.ravel(), column.ravel()
    return sparse.csr_array((blocks.ravel(), cells), (levels[0] * a, levels[1] * b))


def eliminated_loads(
    plan: Plan, steps: Sequence[tuple[Stack, dict[int, Stack]]], levels: list[int], loads: list[Any]
) -> tuple[np.ndarray, list[Any]]:
    """Takes the loads through H's elimination level by level, which keeps them sparse.

    Returns the variance that those terms give, and the loads that are left on the others. The last
    are β's, which come back dense.
    """
    *loads, beta = loads
    variance, beta = np.zeros(beta.shape[0]), beta.toarray()
    for a, (whiten, sides) in enumerate(steps):
        each = np.arange(len(whiten))
        white = loads[a] @ block_sparse(whiten.mT, each, each, (levels[a], levels[a]))
        variance += white.multiply(white) @ np.ones(white.shape[1])
        for b, side in sides.items():
            if b == len(loads):
                beta = beta - white @ side.reshape(white.shape[1], beta.shape[1])
                continue
            first, second = plan.pairs(a, b)
            pairs = each if first is None else first, 0 * each if second is None else second
            loads[b] = loads[b] - white @ block_sparse(side, *pairs, (levels[a], levels[b]))
    return variance, [*loads[len(steps) :], beta]


def quadratic_forms(rows: Any, matrix: np.ndarray) -> np.ndarray:
    """a′Ma for each row a of a CSR array. A short row looks up only the entries that it meets."""
    counts, forms = np.diff(rows.indptr), np.zeros(rows.shape[0])
    is_long = counts > len(matrix) // _LOOK_UP_COST
    for width in np.unique(counts[~is_long & (counts > 0)]):
        alike = np.flatnonzero(counts == width)
        for some in np.array_split(alike, 1 + len(alike) * width**2 // _NUMBERS_AT_ONCE):
            entries = rows.indptr[some, None] + np.arange(width)
            column, weight = rows.indices[entries].astype(np.intp), rows.data[entries]
            met = matrix.take(column[:, :, None] * len(matrix) + column[:, None, :])
            forms[some] = np.einsum("ri,ri->r", np.einsum("rij,rj->ri", met, weight), weight)
    long = np.flatnonzero(is_long)
    for some in np.array_split(long, 1 + len(long) * len(matrix) // _NUMBERS_AT_ONCE):
        part = rows[some]
        forms[some] = np.einsum("ij,ij->i", part @ matrix, part.toarray())
    return forms
