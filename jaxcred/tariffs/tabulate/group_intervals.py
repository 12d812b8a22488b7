"""The intervals of a grouping factor's multipliers, from those of its premiums."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcred.fitted.features import require
from jaxcred.inference.mean_intervals import premium_tables
from jaxcred.likelihoods import laws
from jaxcred.runtime.precision import in_float64
from jaxcred.support.exceptions import Unsupported
from jaxcred.tables.errors import held_warnings
from jaxcred.tariffs.table import ALPHAS, SCORES


@in_float64
def log_quantiles(result: Any, group: str, variances: np.ndarray) -> np.ndarray:
    """log(quantile / premium) at `SCORES`, for each level and then for a new one.

    A fit without `premiums(alpha=)`, such as one by moments, gets Wald's from `variances`.
    """
    logs = np.outer(SCORES, np.sqrt(np.maximum(variances, 0)))
    try:
        require(fit := result.description, "intervals")
        with held_warnings():  # the fit has given them
            tables = premium_tables(fit, group, ALPHAS)
    except Unsupported:
        return logs
    ends = [*(table["lower"] for table in tables), *(table["upper"] for table in tables[::-1])]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(np.array(ends) / tables[0]["premium"].to_numpy())
    logs[:, :-1] = np.where(np.isfinite(ratios), ratios, logs[:, :-1])
    logs[:, -1] = _of_law(result.law, float(variances[-1]))
    return logs


def _of_law(law: laws.Law, variance: float) -> np.ndarray:
    """A new level's multiplier follows the random law, with a mean of 1."""
    from scipy.special import gammaincinv, ndtr

    if variance > 0 and law == laws.GAMMA:
        return np.log(np.maximum(gammaincinv(1 / variance, ndtr(SCORES)) * variance, 1e-300))
    if variance > 0 and law == laws.INVERSE_GAMMA:
        return -np.log(gammaincinv(1 / variance + 1, ndtr(-SCORES)) * variance)
    return SCORES * np.sqrt(variance) - variance / 2


def of_product(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The log quantiles of a product of independent multipliers.

    On each side, the distances from the centres add in squares. That is exact for lognormals.
    """
    if len(factors) == 1:
        return factors[0]
    logs, middle = np.array(factors), len(SCORES) // 2
    centres = logs[:, middle - 1 : middle + 1].mean(axis=1, keepdims=True)
    return centres.sum(axis=0) + np.sign(SCORES)[:, None] * np.hypot.reduce(logs - centres, axis=0)
