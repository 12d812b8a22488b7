"""A law with several peaks, as for good and bad risks, gives the likelihood several maxima.

From the usual start, one peak can take every level while the others go unused. So a second search
starts where the law has the mean and the variance of the normal effects of the same model.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.own_code import is_foreign
from jaxcred.solvers.drivers import Array, program
from jaxcred.tables.notes import Note

_GRID = np.sinh(np.linspace(-4, 4, 1601))  # in square roots of the law's `variance`
_VARIANCE = 0.1  # at which its shape is examined
_DEPTH = 1e-3  # of a valley between peaks, in the log-density

SEVERAL_PEAKS = Note(
    "several_peaks",
    "The law of the effects has several peaks, so the likelihood may have several maxima, and each "
    "level's integral is centred on one peak alone. This fit is the best of the starts that were "
    'tried: use method="marginal", and compare its llf with those from other values in start=.',
)


@program
def _log_densities(law: Law, effects: Array, variance: Array, raw: Array | None) -> Array:
    return law.log_probs(effects, variance, raw)


def _on_grid(law: Law, raw: Any = None) -> np.ndarray:
    found = _log_densities(law, _GRID * _VARIANCE**0.5, np.float64(_VARIANCE), raw)
    return np.where(np.isfinite(found), found, -1e300)


def has_several_peaks(law: Law, raw: Any = None) -> bool:
    """Whether a user's law has a valley, at its parameters `raw` or else at their start values."""
    if not is_foreign(law.log_prob):
        return False
    heights = _on_grid(law, raw)
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return bool(((rims - heights > _DEPTH) & (rims > heights.max() - 12)).any())


def matching_start(law: Law, coefficients: dict[str, float], variances: dict[str, float]) -> dict:
    """The `start=` at which the law stands in for normal effects of these variances, by term."""
    chances = softmax(_on_grid(law) + np.log(np.gradient(_GRID)))
    mean = chances @ _GRID
    spread = chances @ (_GRID - mean) ** 2
    start = coefficients | {name: variance / spread for name, variance in variances.items()}
    if "Intercept" in start:
        start["Intercept"] -= mean * sum(start[name] ** 0.5 for name in variances)
    return start
