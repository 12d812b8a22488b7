"""Solves with H by conjugate gradients, from the factor of a matrix close by. For NumPy arrays.

A large map's factorisation costs as much as fifty solves, and its search for the modes needs none.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcred.engine.cholesky.blocks import Blocks, joined, product, spread
from jaxcred.engine.cholesky.factor import Cholesky
from jaxcred.engine.cholesky.plan import Plan
from jaxcred.engine.fields import FieldPrior
from jaxcred.engine.group_sums import sum_by

_MOST_STEPS = 25
_SETTLED = 1e-7  # the last step's share of Newton's decrement

Vector = Sequence[np.ndarray]


def curvature_times(blocks: Blocks, plan: Plan, fields: dict[int, FieldPrior], x: Vector) -> Vector:
    """H·x, where `blocks` hold the diagonals of the fields' precisions."""
    columns = [part[:, :, None] for part in x]
    total = [product(blocks[k, k], column) for k, column in enumerate(columns)]
    for (a, b), block in blocks.items():
        if a < b < len(x):
            first, second = plan.pairs(a, b)
            by_pair = product(block, spread(columns[b], second))
            total[a] += by_pair if first is None else sum_by(by_pair, first, len(x[a]))
            total[b] += joined(block, spread(columns[a], first), second, len(x[b]))
    for k, prior in fields.items():
        total[k][:, 0, 0] += prior.between_times(x[k][:, 0])
    return [part[:, :, 0] for part in total]


def conjugate_gradients(
    times: Callable[[Vector], Vector], near: Cholesky, right: Vector
) -> list[np.ndarray] | None:
    """H⁻¹·right, or None if H is not definite or `near` is too far from it."""

    def dot(one: Vector, other: Vector) -> float:
        return sum(float(np.vdot(a, b)) for a, b in zip(one, other, strict=True))

    def moved(start: Vector, length: Any, along: Vector) -> list[np.ndarray]:
        return [a + length * b for a, b in zip(start, along, strict=True)]

    solution, direction = [0 * part for part in right], near.solve(right)
    size, decrement = dot(right, direction), np.float64(0)
    if size < 1e-20:
        return direction
    for _ in range(_MOST_STEPS):
        change = times(direction)
        length = np.float64(size) / dot(direction, change)
        if not 0 < length < np.inf:
            return None
        solution, decrement = moved(solution, length, direction), decrement + length * size
        if length * size < max(_SETTLED * decrement, 1e-20):
            return solution
        right = moved(right, -length, change)
        steepest, before = near.solve(right), size
        size = dot(right, steepest)
        if size < 1e-20:
            return solution
        direction = moved(steepest, size / before, direction)
    return None
