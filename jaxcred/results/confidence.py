"""Confidence levels and tolerances, as users give them."""

from numbers import Real

import numpy as np
from scipy.special import ndtri

from jaxcred.tables.errors import JaxcredError, quoted


def normal_quantile(alpha: float) -> float:
    if np.ndim(alpha) or np.asarray(alpha).dtype.kind not in "iuf" or not 0 < alpha < 1:
        raise JaxcredError(
            f"alpha is {quoted(alpha)}, but it must lie between 0 and 1, such as 0.05."
        )
    return -float(ndtri(alpha / 2))


def check_fraction(name: str, value: object, example: float) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise JaxcredError(
            f"The {name} is {quoted(value)}, but it must lie between 0 and 1, such as {example}."
        )
