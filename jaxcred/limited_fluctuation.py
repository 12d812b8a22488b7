"""The classical standards: how many claims keep an average within a tolerance of its mean.

All rest on the normal approximation. A bad input raises a ValueError, or gives NaN under `jit`.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import erf, erfinv
from jaxtyping import Array, ArrayLike

__all__ = ["partial", "probability", "standard"]

_KINDS = ("frequency", "severity", "pure_premium")


def probability(
    claims: ArrayLike,
    tolerance: ArrayLike,
    *,
    kind: str = "frequency",
    cv: ArrayLike | None = None,
    dispersion: ArrayLike = 1.0,
) -> Array:
    """The chance that experience lies within a tolerance of its true mean.

    For n expected Poisson claims it is 2Φ(k√n) − 1, by the normal approximation. It is the inverse
    of `standard`.

    Parameters
    ----------
    claims : float or array
        The expected number of claims, n.
    tolerance : float or array
        The distance k from the mean, as a share of it: 0.05 is 5%.
    kind : {"frequency", "severity", "pure_premium"}, default "frequency"
        What is estimated: the number of claims, their mean size, or their total.
    cv : float or array, optional
        The coefficient of variation of one claim's size. A severity and a pure premium need it, and
        a frequency refuses it.
    dispersion : float or array, default 1
        The claim count's variance over its mean: 1 for a Poisson count, 1 − θ for a binomial one
        with claim probability θ, and above 1 for a negative binomial one.

    Returns
    -------
    array
        The probability, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> from jaxcred import limited_fluctuation
    >>> round(float(limited_fluctuation.probability(100, 0.05)), 4)
    0.3829
    """
    claims = _checked("claims", claims, lambda n: n >= 0, "0 or more")
    spread = _relative_variance(kind, cv, dispersion)
    reach = _fraction("tolerance", tolerance) * _root(
        claims / jnp.where(spread == 0, 1, 2 * spread)
    )
    return jnp.where((spread == 0) & (reach > 0), 1, erf(reach))


def standard(
    confidence: ArrayLike,
    tolerance: ArrayLike,
    *,
    kind: str = "frequency",
    cv: ArrayLike | None = None,
    dispersion: ArrayLike = 1.0,
    frequency: ArrayLike | None = None,
) -> Array:
    """The classical standard for full credibility: the expected claims that experience needs.

    With y the normal quantile at (1 + confidence) / 2, let n₀ = (y / k)². The standard is
    n₀·dispersion for a frequency, n₀·cv² for a severity, and their sum for a pure premium.

    Parameters
    ----------
    confidence : float or array
        The chance with which the experience must lie within the tolerance: 0.9 is 90%.
    tolerance : float or array
        The distance k from the mean, as a share of it: 0.05 is 5%.
    kind : {"frequency", "severity", "pure_premium"}, default "frequency"
        What is estimated: the number of claims, their mean size, or their total.
    cv : float or array, optional
        The coefficient of variation of one claim's size. A severity and a pure premium need it, and
        a frequency refuses it.
    dispersion : float or array, default 1
        The claim count's variance over its mean: 1 for a Poisson count, 1 − θ for a binomial one
        with claim probability θ, and above 1 for a negative binomial one.
    frequency : float or array, optional
        The expected claims for one unit of exposure. With it, the standard is in units of exposure.

    Returns
    -------
    array
        The expected claims, or the exposure, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> from jaxcred import limited_fluctuation
    >>> round(float(limited_fluctuation.standard(0.9, 0.05)))
    1082
    >>> round(float(limited_fluctuation.standard(0.9, 0.05, kind="pure_premium", cv=2)))
    5411
    """
    quantile_squared = 2 * erfinv(_fraction("confidence", confidence)) ** 2
    claims = quantile_squared / _fraction("tolerance", tolerance) ** 2
    claims *= _relative_variance(kind, cv, dispersion)
    return claims if frequency is None else claims / _positive("frequency", frequency)


def partial(claims: ArrayLike, standard: ArrayLike) -> Array:
    """The partial credibility factor by the square-root rule, min(1, √(claims / standard)).

    Parameters
    ----------
    claims : float or array
        The size of the experience, in claims or in exposure.
    standard : float or array
        The size that gives full credibility, in the same units.

    Returns
    -------
    array
        The weight z of the experience. The complement gets 1 − z.

    Examples
    --------
    >>> from jaxcred import limited_fluctuation
    >>> round(float(limited_fluctuation.partial(300, standard=1082)), 3)
    0.527
    """
    claims = _checked("claims", claims, lambda n: n >= 0, "0 or more")
    return jnp.minimum(_root(claims / _positive("standard", standard)), 1)


def _relative_variance(kind: str, cv: ArrayLike | None, dispersion: ArrayLike) -> Array:
    """The estimate's squared coefficient of variation, times the expected claims."""
    if kind not in _KINDS:
        raise ValueError(f"Unknown kind {kind!r}: choose from {', '.join(_KINDS)}.")
    dispersion = _positive("dispersion", dispersion)
    if kind == "frequency":
        if cv is not None:
            raise ValueError(
                'cv has no part in a frequency: pass kind="severity" or "pure_premium".'
            )
        return dispersion
    if cv is None:
        raise ValueError(
            f"The {kind} standard needs cv, the claim size's coefficient of variation."
        )
    cv = _checked("cv", cv, lambda c: (c >= 0) & (c < jnp.inf), "finite and 0 or more")
    return cv**2 + dispersion * (kind == "pure_premium")


def _root(value: Array) -> Array:
    """The square root, with a slope of 0 in place of ∞ at 0."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def _fraction(name: str, value: ArrayLike) -> Array:
    return _checked(name, value, lambda x: (x > 0) & (x < 1), "between 0 and 1 (0.1 is 10%)")


def _positive(name: str, value: ArrayLike) -> Array:
    return _checked(name, value, lambda x: (x > 0) & (x < jnp.inf), "finite and above 0")


def _checked(name: str, value: ArrayLike, test: Callable[[Array], Array], needed: str) -> Array:
    value = jnp.asarray(value) * 1.0
    valid = test(value)
    if not isinstance(valid, jax.core.Tracer) and not valid.all():
        shown = jax.lax.stop_gradient(value).ravel()[jnp.argmin(valid)]
        raise ValueError(f"{name} is {shown:g}, but it must be {needed}.")
    return value * jnp.where(valid, 1, jnp.nan)
