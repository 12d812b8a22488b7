"""A trend in the origins' levels, which random years assume away.

The log levels are a = βt + v, where the v are independent with variance λ. Their estimates have the
covariance λI + φQ⁻¹, where Q is their information once the pattern is eliminated. In Q's
eigenvectors that is a weighted regression through 0, with λ by Paule and Mandel's moment equation.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr

_STEEPEST = 20.0  # the log of the last origin's level over the first's


class Trend(NamedTuple):
    growth: float  # from one origin to the next
    p_value: float


def level_trend(
    paid: np.ndarray, seen: np.ndarray, sizes: np.ndarray, times: np.ndarray, scale: float
) -> Trend | None:
    """`paid` has no negative cell and no empty period. None if the triangle cannot tell."""
    times = times - times.mean()

    def means(slope: float) -> np.ndarray:
        exposed = (sizes * np.exp(slope * times))[:, None] * seen
        return exposed * paid.sum(0) / exposed.sum(0)

    def score(slope: float) -> float:
        return times @ (paid - means(slope)).sum(1)

    bound = _STEEPEST / max(np.ptp(times), 1)
    if not score(-bound) > 0 > score(bound):
        return None
    slope = brentq(score, -bound, bound)
    fitted = means(slope)
    information, axes = np.linalg.eigh(np.diag(fitted.sum(1)) - fitted / fitted.sum(0) @ fitted.T)
    is_known = information > 1e-9 * information[-1]
    information, axes = information[is_known], axes[:, is_known]
    if (freedom := len(information) - 1) < 1:
        return None
    x = axes.T @ times
    levels = slope * x + axes.T @ (paid - fitted).sum(1) / information
    noise = max(scale, 1e-12 * paid.max()) / information

    def regression(variance: float) -> tuple[float, float, float]:
        """The slope, its standard error, and Pearson's statistic less its expected value."""
        weights = 1 / (noise + variance)
        beta = (weights * x) @ levels / (weights @ x**2)
        return beta, (weights @ x**2) ** -0.5, weights @ (levels - beta * x) ** 2 - freedom

    variance = 0.0
    if regression(0)[2] > 0:
        variance = brentq(lambda value: regression(value)[2], 0, 2 * levels @ levels, xtol=1e-18)
    beta, error, _ = regression(variance)
    return Trend(float(np.expm1(beta)), float(2 * stdtr(freedom, -abs(beta) / error)))
