"""Confidence levels and tolerances, as users give them."""

from numbers import Real

from scipy.special import ndtri

from jaxcred.tables.errors import JaxcredError, quoted


def normal_quantile(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise JaxcredError(f"alpha is {alpha}, but it must lie between 0 and 1, such as 0.05.")
    return float(ndtri(1 - alpha / 2))


def check_fraction(name: str, value: object, example: float) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise JaxcredError(
            f"The {name} is {quoted(value)}, but it must lie between 0 and 1, such as {example}."
        )
