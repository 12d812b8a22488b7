"""Fixed quadrature rules, as NumPy constants."""

import itertools

import numpy as np
from scipy.special import roots_hermitenorm

Rule = tuple[np.ndarray, np.ndarray]


def gauss_hermite(nodes: int, dimensions: int = 1) -> Rule:
    """Points (k, dimensions) and log weights for ∫f, where f is close to a standard normal."""
    points, weights = roots_hermitenorm(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
    return points[index], (np.log(weights) + points**2 / 2)[index].sum(axis=1)


def stretched_trapezoid(nodes: int, reach: float) -> Rule:
    """Points (k,) and log weights for ∫f over ±`reach`, where f has a peak of width 1 at 0.

    The points thin out with distance, so skewed and heavy tails are integrated well.
    """
    grid, gap = np.linspace(-1, 1, nodes, retstep=True)
    span = np.arcsinh(reach / 2)
    return 2 * np.sinh(span * grid), np.log(2 * span * gap * np.cosh(span * grid))


def tanh_sinh(nodes: int) -> Rule:
    """Points (k,) and weights for ∫f over (0, 1), where f may be singular at 0."""
    grid, gap = np.linspace(-3.6, 2.8, nodes, retstep=True)
    points = 1 / (1 + np.exp(-np.pi * np.sinh(grid)))
    return points, gap * np.pi * np.cosh(grid) * points * (1 - points)
