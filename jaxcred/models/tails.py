"""Whether amounts have a far heavier tail than a family with Var(y) = φ·mean^power / weight.

It takes both size and evidence: the variance by moments is well above the likelihood's, and
neither chance nor a real effect of the groups explains it. The arrays are NumPy's.
"""

from typing import NamedTuple

import numpy as np

from jaxcred.models.linear.experience import share, summarise
from jaxcred.models.linear.hierarchy import solve_hierarchy

_MUCH = 1.5  # the ratio of the two variances
_CHANCE = 0.05  # a bound on a false alarm's chance, which is ten times the chance itself or more
_SIGNIFICANT = 2.5  # standard errors
_FEWEST = 30  # degrees of freedom


class Groups(NamedTuple):
    codes: np.ndarray
    size: int
    prior: np.ndarray  # each row's mean without its group's effect


def excess_variance(
    y: np.ndarray,
    mean: np.ndarray,
    weight: np.ndarray,
    power: float,
    spent: int,
    groups: Groups | None = None,
) -> float | None:
    """The variance by moments over the likelihood's, or None if the tail gives no alarm.

    `spent` counts the coefficients, and `weight` is divided by any dispersion that varies by row.
    """
    ratio, information = y / mean, weight if power == 2 else weight * mean ** (2 - power)
    claimed = np.flatnonzero(y > 0) if power < 2 else slice(None)
    positive = len(y[claimed])
    if positive - spent < _FEWEST:
        return None
    deviances = information[claimed] * _unit_deviance(ratio[claimed], power)
    scale = deviances.sum() / (positive - spent)
    if power == 2:  # the deviance overstates a gamma's φ
        scale *= np.mean((6 * weight + scale) / (6 * weight + 2 * scale))
    elif power < 2:  # and a Tweedie's far more, if few rows have two claims: then this is its ML
        total = information.sum()
        scale += 2 * (total - information[claimed].sum()) / (2 - power) / (positive - spent)
        claims = information @ ratio + total * (power - 1) / (2 - power)
        scale = min(scale, claims / (positive - spent))
    moments = information @ (ratio - 1) ** 2 / (len(y) - spent)
    if groups is not None:
        moments = np.fmax(moments, _within(y, weight, power, groups))
    if not moments > _MUCH * scale > 1e-12 * information.mean():
        return None

    # Chernoff's bound in an exponential family: P(Y ≥ y) ≤ exp(−deviance / 2φ).
    if (deviances * (ratio[claimed] > 1)).max() / (2 * scale) > np.log(positive / _CHANCE):
        return float(moments / scale)
    if groups is None or power != 2:
        return None
    # A small group's effect swallows its largest claim, so the bound cannot see it.
    found = _unequal_shares(ratio, weight / scale, groups)
    return float(moments / scale) if found > _SIGNIFICANT else None


def _unit_deviance(ratio: np.ndarray, power: float) -> np.ndarray:
    """At a mean of 1."""
    if power == 2:
        return 2 * (ratio - 1 - np.log(ratio))
    return 2 * ((ratio ** (2 - power) - 1) / (2 - power) - (ratio - 1)) / (1 - power)


def _within(y: np.ndarray, weight: np.ndarray, power: float, groups: Groups) -> float:
    """φ from Bühlmann and Straub's variance within groups, which is φ·E[U^power]."""
    codes, count, prior = groups
    experience = summarise(y / prior, codes, count, weight * prior ** (2 - power))
    fit = solve_hierarchy(experience, (), (count,), "ohlsson")
    square = 1 + fit.between[0] / fit.collective**2
    return float(fit.within / (fit.collective**power * square ** (power * (power - 1) / 2)))


def _unequal_shares(ratio: np.ndarray, shape: np.ndarray, groups: Groups) -> float:
    """By how many standard errors Pearson's statistic within groups exceeds the deviance's.

    Gamma claims' shares of their group's total are Dirichlet, whatever the group's effect.
    """

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups.codes, values, groups.size)

    def expected_deviance(shape: np.ndarray) -> np.ndarray:
        """Close to 2k(log k − ψ(k)), for the shape k."""
        return 1 + 1 / (6 * shape + 1)

    shapes, rows = total(shape), total(np.ones(len(shape)))
    several = rows > 1
    if (rows[several] - 1).sum() < _FEWEST:
        return 0.0
    relative = ratio / share(total(shape * ratio), shapes)[groups.codes]
    pearson, deviance = total(shape * (relative - 1) ** 2), total(-2 * shape * np.log(relative))
    scale = 1.0
    for _ in range(6):
        expected = total(expected_deviance(shape / scale)) - expected_deviance(shapes / scale)
        scale = deviance[several].sum() / expected[several].sum()
    kept = shapes / (shapes + scale)
    slope = ((rows - 1) * kept**2).sum() / expected[several].sum()
    gaps = pearson / scale - (rows - 1) * kept - slope * (deviance / scale - expected)
    return float(gaps[several].sum() / np.linalg.norm(gaps[several]))
