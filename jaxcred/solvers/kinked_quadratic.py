"""A quadratic with kinks: the one problem behind a lasso, a fused lasso and linear constraints.

    minimise  ½ x′Hx − b′x + Σⱼ max(belowⱼ·tⱼ, aboveⱼ·tⱼ),    t = Dx − at

The slopes (−λ, λ) give λ|t|, (−∞, 0) the constraint t ≥ 0, and (−∞, ∞) the equation t = 0.

Method: an augmented Lagrangian, whose multipliers ν ← clip(ν + σt, below, above) say exactly which
kinks the solution rests on. Each round is minimised by semismooth Newton steps with an exact line
search. H may be singular and D's rows dependent, as long as H + D′D is definite. For NumPy arrays.
Cost: about ten Cholesky factorisations of H's size, from a warm start.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

_FIRST, _GROWTH, _LAST = 30.0, 100.0, 1e6  # σ, for rows of length 1 where H's diagonal is 1
_SLACK = 1e-9  # the curvature that a row has away from its kink, in Newton's matrix alone
_DENSE = 20_000  # entries of D, below which sparse products cost more than they save


class Kinks(NamedTuple):
    matrix: Any  # D, dense or sparse
    at: np.ndarray
    below: np.ndarray
    above: np.ndarray

    def part(self, rows: np.ndarray) -> "Kinks":
        return Kinks(*(each[rows] for each in self))

    def cost(self, x: np.ndarray) -> float:
        """At a point that meets the constraints."""
        t = self.matrix @ x - self.at
        return float(t @ self.slopes(np.sign(t)))

    def slopes(self, signs: np.ndarray) -> np.ndarray:
        """Each row's slope on that side of its kink, and 0 on the kink."""
        slopes = np.where(signs > 0, self.above, self.below)
        return np.where((signs == 0) | np.isinf(slopes), 0.0, slopes)


class KinkedSolution(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray  # ν, with Hx − b + D′ν = 0
    signs: np.ndarray  # of t: 0 for a row that rests on its kink


class KinkedQuadratic:
    """H and D, scaled once for any b and slopes. `sizes` stands in for H's diagonal."""

    def __init__(self, curvature: np.ndarray, kinks: Kinks, sizes: Any = None) -> None:
        from scipy import sparse  # slow to import

        sizes = np.diag(curvature) if sizes is None else sizes
        self._scale = np.maximum(sizes, 1e-14 * sizes.max(initial=0) or 1) ** -0.5
        self._H = curvature * np.outer(self._scale, self._scale)
        D = kinks.matrix
        if np.prod(D.shape) > _DENSE:
            D = sparse.csr_array(D)
        elif sparse.issparse(D):
            D = D.toarray()
        self._lengths = np.sqrt(((D * self._scale) ** 2).sum(axis=1))
        D = D * self._scale * (1 / self._lengths)[:, None]
        self._D = D.tocsr() if sparse.issparse(D) else D
        self._at = kinks.at / self._lengths

    def solve(
        self, b: np.ndarray, kinks: Kinks, start: KinkedSolution, tol: float = 1e-9
    ) -> KinkedSolution:
        """Only the slopes of `kinks` are read. `tol` is in standard errors."""
        b, x, multipliers = (
            b * self._scale,
            start.x / self._scale,
            start.multipliers * self._lengths,
        )
        below, above, sigma = kinks.below * self._lengths, kinks.above * self._lengths, _FIRST
        tol = max(tol, 1e-13 * abs(b).max(initial=0))
        for _ in range(60):
            x = self._minimise(b, x, multipliers - sigma * self._at, sigma, below, above, tol)
            t = self._D @ x - self._at
            trial = multipliers + sigma * t
            before, multipliers = multipliers, np.clip(trial, below, above)
            if not abs(multipliers - before).max(initial=0) > sigma * tol:
                break
            sigma = min(sigma * _GROWTH, _LAST)
        resting = ((trial > below) & (trial < above)) | (abs(t) <= tol)
        x, signs = self._to_vertex(x, np.where(resting, 0, np.sign(t)).astype(int))
        return KinkedSolution(x * self._scale, multipliers / self._lengths, signs)

    def _with_rows(self, weights: np.ndarray) -> np.ndarray:
        return self._H + (self._D.T * weights) @ self._D

    def _minimise(
        self,
        b: np.ndarray,
        x: np.ndarray,
        shift: np.ndarray,
        sigma: float,
        below: np.ndarray,
        above: np.ndarray,
        tol: float,
    ) -> np.ndarray:
        """The augmented Lagrangian, whose gradient is Hx − b + D′·clip(shift + σDx)."""
        H, D, sides = self._H, self._D, np.full(len(shift) + 1, 2)  # like no real one
        for _ in range(50 + 2 * len(shift)):
            trial = shift + sigma * (D @ x)
            before, sides = sides, (trial >= above).astype(int) - (trial <= below)
            if np.array_equal(before, sides):  # the last step stayed on one quadratic piece
                break
            gradient = H @ x - b + D.T @ np.clip(trial, below, above)
            step = -_solve_definite(self._with_rows(np.where(sides, _SLACK, sigma)), gradient)
            if not -gradient @ step > tol**2 / sigma / 100:
                break
            lengths = D @ step
            given = (trial, sigma * lengths, sigma * lengths**2, below, above)
            x = x + step * _line_minimum(gradient @ step, step @ H @ step, *given)
        return x

    def _to_vertex(self, x: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a segment of points is optimal, the end that rests on the better-known row.

        A lasso of an even number of levels has one, as their median does.
        """
        while signs.any():
            matrix = self._with_rows((signs == 0).astype(float))
            if lapack.dpstrf(matrix, tol=1e-11)[2] == len(x):
                break
            flat = np.linalg.eigh(matrix)[1][:, 0]
            rates = self._D @ flat
            rows = np.flatnonzero((signs != 0) & (abs(rates) > 1e-7))
            if not len(rows):
                break
            steps = (self._at - self._D @ x)[rows] / rates[rows]
            sides = (np.flatnonzero(side) for side in (steps > 0, steps <= 0))
            ends = [side[abs(steps[side]).argmin()] for side in sides if len(side)]
            end = min(ends, key=lambda end: (np.float32(self._lengths[rows[end]]), rows[end]))
            x, signs[rows[end]] = x + steps[end] * flat, 0
        return x, signs


def _solve_definite(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With the least damping that lets the factorisation through."""
    for damping in 10.0 ** np.arange(-11, 4):
        _, solution, failed = lapack.dposv(matrix, right, lower=True)
        if not failed:
            return solution
        matrix = matrix + damping * np.eye(len(right))
    return np.full_like(right, np.nan)


def _line_minimum(
    slope: float,
    curvature: float,
    values: np.ndarray,
    rates: np.ndarray,
    bends: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
) -> float:
    """The root of a rising, piecewise linear slope.

    A row adds its bend to the curvature while its value + rate·α lies between its two slopes.
    """
    moving = bends > 0
    ends = (np.stack([below, above])[:, moving] - values[moving]) / rates[moving]
    times = np.maximum(np.concatenate([[0.0], ends.min(axis=0), ends.max(axis=0)]), 0)
    changes = np.concatenate([[0.0], bends[moving], -bends[moving]])
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    times, curvatures = times[order], curvature + np.maximum(np.cumsum(changes[order]), 0)
    slopes = slope + np.concatenate([[0.0], np.cumsum(curvatures[:-1] * np.diff(times))])
    last = np.count_nonzero(slopes < 0) - 1
    return times[last] - slopes[last] / curvatures[last] if curvatures[last] > 0 else 1.0
