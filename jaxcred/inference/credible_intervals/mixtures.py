"""The distribution of each of many true means, as a mixture over the values of the variances."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, ndtr, ndtri, stdtr

_LEAST_SKEW = 0.01  # below this, the log-gamma's quantiles are the normal's to 0.005 sd
_STEPS = 80


class Moments(NamedTuple):
    """As Laplace's method gives them. Where skewed, they stand for a shifted log-gamma law.

    That law is exact for a Poisson-gamma or gamma-inverse gamma posterior on the log scale.
    """

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray  # cumulant


class Mixture(NamedTuple):
    weights: np.ndarray  # of the parts, which add up to one
    parts: Moments  # a row for each part
    freedom: float = np.inf  # if finite, the parts are Student's, and `variance` is their scale²

    @classmethod
    def normal(cls, mean: np.ndarray, variance: np.ndarray) -> "Mixture":
        return cls(np.ones(1), Moments(mean[None], variance[None], 0 * mean[None]))

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.parts.mean

    @property
    def variance(self) -> np.ndarray:
        return self.weights @ (self.parts.variance + (self.parts.mean - self.mean) ** 2)

    def cdf(self, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Of the means numbered `which`."""
        mean, variance, third = (part[:, which] for part in self.parts)
        score, skew = (x - mean) / np.sqrt(variance), np.clip(third / variance**1.5, -10, 10)
        if np.isfinite(self.freedom):
            return self.weights @ stdtr(self.freedom, score)
        found = ndtr(score)
        for tail, bent in ((gammainc, skew < -_LEAST_SKEW), (gammaincc, skew > _LEAST_SKEW)):
            own = skew[bent]
            found[bent] = tail(own**-2, own**-2 * np.exp(-own * (score[bent] + own / 2)))
        return self.weights @ found

    def interval(self, alpha: float, positive: np.ndarray | bool = False) -> np.ndarray:
        """The two ends, with equal tails. Where `positive`, given that the mean is above zero."""
        count = self.parts.mean.shape[1]
        cut, which = np.zeros(count), np.flatnonzero(np.broadcast_to(positive, count))
        cut[which] = np.nan_to_num(self.cdf(np.zeros(len(which)), which))
        chances = cut + (1 - cut) * np.array([[alpha / 2], [1 - alpha / 2]])
        return self._quantiles(chances.ravel(), np.tile(np.arange(count), 2)).reshape(2, count)

    def _quantiles(self, chances: np.ndarray, which: np.ndarray) -> np.ndarray:
        """By secants on the normal scale, where the cdf is nearly straight, within a bracket."""
        goal, sd = ndtri(chances), np.sqrt(self.variance)[which]
        found = self.mean[which] + goal * sd
        open_ = np.flatnonzero(np.isfinite(found) & (sd > 0))
        x, slope = found[open_], 1 / sd[open_]
        low, high, last, missed = (np.full(len(x), v) for v in (-np.inf, np.inf, np.nan, np.nan))
        for step in range(_STEPS):
            miss = ndtri(np.clip(self.cdf(x, which[open_]), 0, 1)) - goal[open_]
            low, high = np.where(miss < 0, x, low), np.where(miss > 0, x, high)
            slope = (miss - missed) / (x - last) if step else slope
            reach = sd[open_] * 2.0**step
            trial = x - np.clip(miss / slope, -reach, reach)
            safe = np.where(np.isfinite(high - low), (low + high) / 2, x - np.sign(miss) * reach)
            trial, going = np.where((low < trial) & (trial < high), trial, safe), abs(miss) > 1e-7
            found[open_] = x
            open_, x, last, missed, low, high = (
                part[going] for part in (open_, trial, x, miss, low, high)
            )
            if not len(open_):
                break
        return found
