"""The posterior mean of coefficients of which only some have moved.

Model: ℓ(β) = b′β − ½β′Hβ. Each t = d′β, for a row d of D, is 0 with chance 1 − π and otherwise
normal with variance τ². π and τ are uniform on grids of their logarithms.

Method: expectation propagation, with damped parallel updates. It draws no random numbers.
Cost: 25 factorisations of H + D′WD.
"""

from typing import Any

import numpy as np

from jaxcred.solvers.bordered import penalised_matrix

_ROUNDS, _DAMPING = 25, 0.5


def posterior_mean(H: np.ndarray, b: np.ndarray, rows: Any, unit: float) -> np.ndarray:
    """`rows` is D, dense or sparse, and `unit` is the standard error of a typical t."""
    matrix, b, count = penalised_matrix(H, rows, np.full(len(b), unit)), b * unit, rows.shape[0]
    precisions, shifts = np.ones(count), np.zeros(count)

    def moments() -> tuple[np.ndarray, np.ndarray]:
        return matrix.moments(precisions, b + matrix.transposed @ shifts)

    largest = max(16.0, 2 * abs(rows @ moments()[0]).max())
    grids = np.geomspace(0.5 / count, 0.95, 7), np.geomspace(0.5, largest, 9) ** 2
    chance, slab = (grid.reshape(-1, 1) for grid in np.meshgrid(*grids))
    for _ in range(_ROUNDS):
        mean, variances = moments()
        # What the data and the other rows' priors say of each t.
        known = np.maximum(1 / variances - precisions, 1e-12)
        score = (rows @ mean) / variances - shifts
        spread = 1 / (known + 1 / slab)
        moved = np.log(chance) + (np.log(spread / slab) + score**2 * spread) / 2
        evidence = np.logaddexp(moved, np.log1p(-chance))
        weights = np.exp(evidence.sum(axis=1) - evidence.sum(axis=1).max())
        shares = (weights / weights.sum())[:, None] * np.exp(moved - evidence)
        first = (shares * spread).sum(axis=0) * score
        second = (shares * (spread + (spread * score) ** 2)).sum(axis=0) - first**2
        wanted = np.clip(1 / np.maximum(second, 1e-12) - known, 1e-2, 1e6)
        precisions += _DAMPING * (wanted - precisions)
        shifts += _DAMPING * (first * (wanted + known) - score - shifts)
    return unit * moments()[0]
