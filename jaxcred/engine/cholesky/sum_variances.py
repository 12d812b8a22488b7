"""The diagonal of A·H⁻¹·A′ for a sparse A: the variances of sums that span many levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from jaxcred.engine.cholesky.blocks import Blocks, Stack
from jaxcred.engine.cholesky.plan import Plan
from jaxcred.solvers import linalg

_NUMBERS_AT_ONCE = 4_000_000


def block_sparse(blocks: Stack, rows: Any, columns: Any, levels: tuple[int, int]) -> Any:
    """The matrix that has each block at a pair of levels."""
    _, a, b = blocks.shape
    row = np.broadcast_to(rows[:, None, None] * a + np.arange(a)[:, None], blocks.shape)
    column = np.broadcast_to(columns[:, None, None] * b + np.arange(b), blocks.shape)
    cells = row.ravel(), column.ravel()
    return sparse.csr_array((blocks.ravel(), cells), (levels[0] * a, levels[1] * b))


def sum_variances(
    plan: Plan, steps: Sequence[tuple[Stack, dict[int, Stack]]], blocks: Blocks, loads: list[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """See `Cholesky.sum_variances`. The loads go through H's elimination, and so stay sparse."""
    count, rest, loads = loads[0].shape[0], range(plan.eliminated, len(loads)), list(loads)

    def placed(stack: Stack, a: int, b: int) -> Any:
        first, second = (None, np.arange(len(stack))) if a == b else plan.pairs(a, b)
        first = np.arange(len(stack)) if first is None else first
        second = np.zeros(len(stack), int) if second is None else second
        return block_sparse(stack, first, second, (len(blocks[a, a]), len(blocks[b, b])))

    upper = [[placed(blocks[a, b], a, b) if a <= b else None for b in rest] for a in rest]
    left, variance = sparse.bmat(upper).toarray(), np.zeros(count)
    for a, (whiten, sides) in enumerate(steps):
        white = loads[a] @ placed(whiten, a, a).T
        variance += np.asarray(white.multiply(white).sum(axis=1)).ravel()
        beside = {b: placed(side, a, b) for b, side in sides.items()}
        for b, side in beside.items():
            loads[b] = loads[b] - white @ side
        joined = sparse.hstack([beside[b] for b in rest], "csr")
        left -= (joined.T @ joined).toarray()

    root = linalg.cholesky(np.triu(left) + np.triu(left, 1).T)
    whiten = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False).T.copy()
    last, width = sparse.hstack([loads[b] for b in rest], "csr"), loads[-1].shape[1]
    size, from_beta = max(1, _NUMBERS_AT_ONCE // len(root)), np.zeros(count)
    for first in range(0, count, size):
        squares = (last[first : first + size] @ whiten) ** 2
        variance[first : first + size] += squares[:, : len(root) - width].sum(axis=1)
        from_beta[first : first + size] = squares[:, len(root) - width :].sum(axis=1)
    return variance, variance + from_beta
