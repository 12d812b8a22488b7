"""The variances of sums over rows of their predictors, where a sum may span many levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from jaxcred.models.design import sums
from jaxcred.models.mixed.blocks import Blocks, Stack
from jaxcred.models.mixed.elimination import Factored
from jaxcred.models.mixed.hierarchical import Side
from jaxcred.solvers import linalg

_NUMBERS_AT_ONCE = 4_000_000


def _sparse(blocks: Stack, rows: Any, columns: Any, levels: tuple[int, int]) -> Any:
    """The matrix that has each block at a pair of levels."""
    _, a, b = blocks.shape
    row = np.broadcast_to(rows[:, None, None] * a + np.arange(a)[:, None], blocks.shape)
    column = np.broadcast_to(columns[:, None, None] * b + np.arange(b), blocks.shape)
    cells = row.ravel(), column.ravel()
    return sparse.csr_array((blocks.ravel(), cells), (levels[0] * a, levels[1] * b))


def _loads(side: Side, root: Any, weight: np.ndarray, unit: np.ndarray, count: int) -> Any:
    """Each sum's slopes in one term's standardised effects."""
    group = 0 if side.group is None else side.group
    pairs, codes = np.unique(unit.astype(np.int64) * side.levels + group, return_inverse=True)
    summed = sums(side.Z, weight, codes, len(pairs))
    summed = summed if root is None else summed @ root
    return _sparse(summed[:, None], *np.divmod(pairs, side.levels), (count, side.levels))


def sum_variances(
    own: Sequence[Side],
    roots: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    unit: np.ndarray,
    blocks: Blocks,
    factored: Factored,
    plan: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Var Σ weight·η over each unit's rows: given β, and in all.

    `blocks` are H's, and `own` ends with β. The slopes are carried through H's own elimination, so
    they stay as sparse as the data.
    """
    count, rest = int(unit.max()) + 1, range(plan.eliminated, len(own))
    loads = [
        _loads(side, root, weights[side.predictor], unit, count)
        for side, root in zip(own, [*roots, None], strict=True)
    ]

    def placed(stack: Stack, a: int, b: int) -> Any:
        first, second = (None, np.arange(len(stack))) if a == b else plan.link(a, b)
        first = np.arange(len(stack)) if first is None else first
        second = np.zeros(len(stack), int) if second is None else second
        return _sparse(stack, first, second, (own[a].levels, own[b].levels))

    upper = [[placed(blocks[a, b], a, b) if a <= b else None for b in rest] for a in rest]
    left, variance = sparse.bmat(upper).toarray(), np.zeros(count)
    for a, (whiten, sides) in enumerate(factored.steps):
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
