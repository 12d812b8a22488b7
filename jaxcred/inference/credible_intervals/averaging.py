"""Posteriors averaged over the variances, under a flat prior on each standard deviation.

The parameters' space is crossed by one line for each parameter. The first line gives the parts of a
mixture, and each other line moves and widens those parts by as much as it does at the estimates.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxcred.inference.credible_intervals.mixtures import Mixture, Moments

_GAP = 1.2  # between nodes, in standard errors
_NEGLIGIBLE = 7.0  # a fall in log weight
_MOST = 16  # nodes on each side: with two groups the posterior's tail never ends
_VANISHED = 200.0  # a tenth of the response's spread, over that of a dispersion held at its limit
_CLEAR = 4.0  # standard errors between a spread and zero
_POINTS, _TAILS = 1000, 3  # of the lattice, and the degrees of freedom that spread it


class Visit(NamedTuple):
    """What is known with the parameters held at one point."""

    value: float  # the log-likelihood, with the coefficients integrated out
    moments: Moments
    carry: Any = None


Visitor = Callable[[np.ndarray, Visit], Visit]  # of a point, and the visit to a neighbour


def average(
    visit: Visitor,
    centre: Visit,
    estimates: np.ndarray,
    cov: np.ndarray,
    spreads: Sequence[int],
    is_costly: bool = False,
) -> Mixture:
    """`spreads` are the places of the standard deviations, with the one that matters most first.

    The other parameters are taken as normal, with the covariance `cov`. If a visit `is_costly`, a
    later line gets few nodes where that will do, since only its mean and variance count.
    """
    order = [*spreads, *(j for j in range(len(estimates)) if j not in spreads)]
    # Along each line the earlier parameters stay, and the later ones follow.
    lines = np.linalg.cholesky(cov[np.ix_(order, order)])[np.argsort(order)].T if order else ()
    mixtures: list[Mixture] = []
    for j, line in zip(order, lines, strict=True):
        few = is_costly and mixtures and j in spreads
        if few and (nodes := _three_nodes(visit, centre, estimates, line, j)):
            weights, visits = nodes
        elif j in spreads:
            weights, visits = _along_spread(visit, centre, estimates, line, j)
        else:
            visits = [visit(estimates + side * line, centre) for side in (-1, 1)]
            visits = [found if _is_sound(found) else centre for found in visits]
            weights = np.full(2, 0.5)
        parts = zip(*(found.moments for found in visits), strict=True)
        mixtures.append(Mixture(weights, Moments(*map(np.array, parts))))
        if len(mixtures) > 1:
            mixtures = [_widened(mixtures[0], mixtures[1], centre.moments)]
    return (
        mixtures[0] if order else Mixture(np.ones(1), Moments(*np.array(centre.moments)[:, None]))
    )


def average_with_noise(
    visit: Visitor,
    centre: Visit,
    estimates: np.ndarray,
    cov: np.ndarray,
    spreads: Sequence[int],
    j: int,
    vanished: bool,
) -> Mixture:
    """As `average`, where the parameter `j` is the logarithm of a dispersion.

    Beside effects that can pass through every row it is hardly known, and may have `vanished`. A
    true mean's variance is then proportional to it, so its root is one more standard deviation.
    A visit must carry the likelihood's `gradient`.
    """
    if not (vanished or cov[j, j] > 0.1):
        return average(visit, centre, estimates, cov, spreads)
    is_noise = np.arange(len(estimates)) == j
    error = _VANISHED if vanished else np.sqrt(cov[j, j]) / 2
    cov = cov - np.outer(cov[j], cov[j]) / cov[j, j]  # given the dispersion

    # The other variances give way as the dispersion grows, nearly in proportion to it.
    moved = visit(estimates + is_noise * 2 * np.log(1 + error), centre)
    slopes = (moved.carry.gradient - centre.carry.gradient)[-len(estimates) :]
    follow = cov @ slopes / ((1 + error) ** 2 - 1)

    def by_root(point: np.ndarray, near: Visit) -> Visit:
        noise = estimates + 2 * np.log(abs(point[j]))
        return visit(np.where(is_noise, noise, point + follow * (point[j] ** 2 - 1)), near)

    cov = np.where(is_noise | is_noise[:, None], np.diag(is_noise * error**2), cov)
    return average(by_root, centre, np.where(is_noise, 1, estimates), cov, [j, *spreads])


def average_jointly(
    visit: Visitor, centre: Visit, estimates: np.ndarray, cov: np.ndarray, spreads: Sequence[int]
) -> Mixture:
    """As `average`, over all of a few parameters at once: for visits that cost next to nothing.

    The points are a golden-ratio lattice, spread as Student's distribution and then reweighted.
    """
    count, ratio = len(estimates), 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (count + 1))
    lattice = (0.5 + np.outer(np.arange(_POINTS), ratio ** -np.arange(1, count + 1))) % 1
    scores = stdtrit(_TAILS, lattice)
    points = estimates + scores @ np.linalg.cholesky(cov).T
    kept = (points * np.where(estimates < 0, -1, 1))[:, list(spreads)].min(axis=1) >= 0
    visits = [visit(point, centre) for point in points[kept]]
    logs = (_TAILS + 1) / 2 * np.log1p(scores[kept] ** 2 / _TAILS).sum(axis=1)
    logs += [found.value for found in visits]
    used = np.flatnonzero(logs > np.nanmax(logs) - _NEGLIGIBLE)
    weights, parts = np.exp(logs[used] - logs[used].max()), (visits[i].moments for i in used)
    return Mixture(weights / weights.sum(), Moments(*map(np.array, zip(*parts, strict=True))))


def _widened(main: Mixture, other: Mixture, centre: Moments) -> Mixture:
    mean, variance, third = main.parts
    more = other.variance - centre.variance
    variance = np.where(more >= 0, variance + more, variance * other.variance / centre.variance)
    return main._replace(parts=Moments(mean + other.mean - centre.mean, variance, third))


def _is_sound(found: Visit) -> bool:
    return bool(np.isfinite(found.value))


def _three_nodes(
    visit: Visitor, centre: Visit, estimates: np.ndarray, line: np.ndarray, j: int
) -> tuple[np.ndarray, list[Visit]] | None:
    """Gauss-Hermite's rule in log sd, or None unless the posterior is close to normal there."""
    share = line[j] / estimates[j]
    if abs(share) > 1 / _CLEAR:
        return None
    scores = np.sqrt(3) * np.array([0, -1, 1])
    moves = np.expm1(share * scores[1:]) / share
    visits = [centre, *(visit(estimates + move * line, centre) for move in moves)]
    # The posterior over the normal that the rule integrates. sd is flat, so log sd has a Jacobian.
    logs = np.array([each.value - centre.value for each in visits]) + share * scores + scores**2 / 2
    if not abs(logs).max() < 0.75:
        return None
    weights = np.array([4, 1, 1]) * np.exp(logs)
    return weights / weights.sum(), visits


def _along_spread(
    visit: Visitor, centre: Visit, estimates: np.ndarray, line: np.ndarray, j: int
) -> tuple[np.ndarray, list[Visit]]:
    """The midpoint rule in t, where sd = error·sinh t: even in t, and logarithmic far from zero."""
    size, error = abs(estimates[j]), line[j]
    direction = line / error * (-1 if estimates[j] < 0 else 1)

    def at(spread: float, near: Visit) -> Visit:
        return visit(estimates + (spread - size) * direction, near)

    # Near zero the curvature says little of the width, so see how fast the likelihood falls.
    for _ in range(8 if size < error else 0):
        fall = centre.value - at(size + error, centre).value
        if -1 < fall < 2:
            break
        error *= 2 if fall < 0 else 0.4
    gap = min(0.5, _GAP * error / np.hypot(size, error))
    first, top = int(np.arcsinh(size / error) / gap), -np.inf
    logs, visits = [], list[Visit]()
    for nodes in (range(first, first + _MOST), range(first - 1, max(first - _MOST, -1), -1)):
        near = visits[0] if visits else centre
        for node in nodes:
            near = at(error * np.sinh((node + 0.5) * gap), near)
            if not _is_sound(near):
                break
            logs.append(near.value + np.log(np.cosh((node + 0.5) * gap)))
            visits.append(near)
            top = max(top, logs[-1])
            if logs[-1] < top - _NEGLIGIBLE:
                break
    if not visits:
        return np.ones(1), [centre]
    weights = np.exp(np.array(logs) - top)
    return weights / weights.sum(), visits
