"""Intervals for the true actual over expected, of a book or of its parts.

A total of few or skewed claims is far from normal, and the fewer the claims that happened, the
smaller is the variance that they show. So the total gets a gamma distribution, with half a typical
claim added. For counts that is close to Jeffreys's interval for a Poisson mean, Gamma(n + ½).
"""

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from jaxcred.results.confidence import normal_quantile
from jaxcred.validation.scores import Validation


def balance_intervals(check: Validation, table: pd.DataFrame | None, alpha: float) -> np.ndarray:
    """The lower and the upper ends, for the rows of `lift` or `by`, or else for the whole book."""
    quantile, whole = normal_quantile(alpha), [check.balance, check.balance_error, check.expected]
    columns = ["balance", "std err", "expected"]
    balance, error, expected = np.array(whole) if table is None else table[columns].to_numpy().T
    wald = np.array([balance - quantile * error, balance + quantile * error])
    if check.outcomes.y.min() < 0 or not (check.actual > 0 and np.all(expected > 0)):
        return wald
    half = (check.balance_error * check.expected) ** 2 / check.actual / 2 / expected
    mean, variance = balance + half, error**2 + 2 * half**2
    with np.errstate(divide="ignore", invalid="ignore"):
        shape = mean**2 / variance
        lower, upper = (gammaincinv(shape, p) * mean / shape for p in (alpha / 2, 1 - alpha / 2))
    return np.where(variance > 0, [np.minimum(lower, balance), np.maximum(upper, balance)], wald)
