"""Garrido and Zhou's full credibility, on the scale of the linear predictor."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike

from jaxcred.likelihoods.links import LOG, Link, as_link
from jaxcred.likelihoods.rows import float_dtype
from jaxcred.likelihoods.special import derivative

__all__ = ["interval", "probability", "sufficient_variance"]

# Stands for a margin that is infinite, as a multiple of the other one.
_FAR = 1e6


def probability(
    link: str | Link, mean: ArrayLike, variance: ArrayLike, tolerance: ArrayLike
) -> Array:
    """The chance that a GLM's estimated mean lies within a tolerance of the true one.

    This is Garrido and Zhou's (3.13), which takes the linear predictor's error as normal.

    Parameters
    ----------
    link : str or Link
        The link g, such as "log".
    mean : float or array
        The expected response. Under the log link it makes no difference.
    variance : float or array
        s², the variance of the linear predictor's error.
    tolerance : float or array
        The distance from the mean, as a share of it: 0.1 is 10%. Outside (0, 1) the result is NaN.

    Returns
    -------
    array
        The probability, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> from jaxcred.models import full_credibility
    >>> round(float(full_credibility.probability("log", 0.2, variance=0.01, tolerance=0.1)), 3)
    0.684
    """
    near, far = _margins(as_link(link), mean, tolerance)
    variance = jnp.asarray(variance, near.dtype)
    exact = (variance == 0) & ~jnp.isnan(near)
    precision = jax.lax.rsqrt(jnp.where(exact, 1, variance))
    return jnp.where(exact, 1, ndtr(near * precision) - ndtr(-far * precision))


def sufficient_variance(
    link: str | Link, mean: ArrayLike, tolerance: ArrayLike, confidence: ArrayLike
) -> Array:
    """The largest variance of the linear predictor at which an estimate is fully credible.

    It is the s² at which `probability` reaches `confidence`.

    Parameters
    ----------
    link : str or Link
        The link g, such as "log".
    mean : float or array
        The expected response. Under the log link it makes no difference.
    tolerance : float or array
        The distance from the mean, as a share of it: 0.1 is 10%. Outside (0, 1) the result is NaN.
    confidence : float or array
        The chance with which the estimate must lie within the tolerance: 0.9 is 90%. Outside (0, 1)
        the result is NaN.

    Returns
    -------
    array
        s², in the shape that the arguments broadcast to.

    Examples
    --------
    >>> from jaxcred.models import full_credibility
    >>> round(float(full_credibility.sufficient_variance("log", 0.2, 0.1, confidence=0.9)), 4)
    0.0037
    """
    near, far = _margins(as_link(link), mean, tolerance)
    confidence = jnp.asarray(confidence, near.dtype)
    confidence = jnp.where((confidence > 0) & (confidence < 1), confidence, jnp.nan)
    ratio = jnp.where(near == 0, 1, far / jnp.where(near == 0, 1, near))

    # The probability is concave in t = near / s, so Newton's steps rise from a lower bound.
    def newton(t: Array, _: None) -> tuple[Array, None]:
        miss, slope = jax.jvp(lambda t: ndtr(-t) + ndtr(-ratio * t), (t,), (jnp.ones_like(t),))
        return t + (1 - confidence - miss) / slope, None

    start = jnp.maximum(ndtri(confidence), ndtri((1 + confidence) / 2) / ratio)
    return (near / jax.lax.scan(newton, start, length=12)[0]) ** 2


def interval(
    link: str | Link, eta: ArrayLike, variance: ArrayLike, confidence: ArrayLike
) -> tuple[Array, Array]:
    """The confidence interval of a GLM's mean, g⁻¹(η ± z·s), with z the normal quantile.

    Parameters
    ----------
    link : str or Link
        The link g, such as "log".
    eta : float or array
        The estimated linear predictor η.
    variance : float or array
        s², the variance of the linear predictor's error.
    confidence : float or array
        The interval's level: 0.9 is 90%. Outside (0, 1) the result is NaN.

    Returns
    -------
    low, high : array
        The ends, in the response's units. An end past the link's domain is infinite.

    Examples
    --------
    >>> from jaxcred.models import full_credibility
    >>> ends = full_credibility.interval("log", np.log(0.2), variance=0.01, confidence=0.9)
    >>> [round(float(end), 3) for end in ends]
    [0.17, 0.236]
    """
    inverse, dtype = as_link(link).inverse, float_dtype(eta, variance, confidence)
    eta, variance, confidence = jnp.broadcast_arrays(
        *(jnp.asarray(value, dtype) for value in (eta, variance, confidence))
    )
    confidence = jnp.where((confidence > 0) & (confidence < 1), confidence, jnp.nan)
    direction = jnp.where(derivative(inverse)(eta) < 0, -1, 1)
    margin = direction * ndtri((1 + confidence) / 2) * jnp.sqrt(variance)

    def end(side: int) -> Array:
        at = eta + side * margin
        value = inverse(at)
        onward = (side * (value - inverse(eta)) >= 0) & ~(derivative(inverse)(at) * direction < 0)
        return jnp.where(onward | jnp.isnan(at), value, side * jnp.inf)

    return end(-1), end(1)


def _margins(link: Link, mean: ArrayLike, tolerance: ArrayLike) -> tuple[Array, Array]:
    """The smaller and the larger of |Q₁| and |Q₂|, (3.12), whichever way the link runs."""
    dtype = float_dtype(mean, tolerance)
    mean, tolerance = jnp.asarray(mean, dtype), jnp.asarray(tolerance, dtype)
    tolerance = jnp.where((tolerance > 0) & (tolerance < 1), tolerance, jnp.nan)
    mean = jnp.ones_like(mean) if link == LOG else mean  # Proposition 3.2

    def margin(edge: Array) -> tuple[Array, Array]:
        # No estimate can pass an edge outside the link's domain, such as a probability over 1.
        inside = jnp.isfinite(link.forward(edge))
        return jnp.abs(link.forward(jnp.where(inside, edge, mean)) - link.forward(mean)), inside

    (below, has_below), (above, has_above) = (margin(mean * (1 + s * tolerance)) for s in (-1, 1))
    below, above = (
        jnp.where(has_below, below, _FAR * above),
        jnp.where(has_above, above, _FAR * below),
    )
    valid = jnp.where(has_below | has_above, 1, jnp.nan)
    return valid * jnp.minimum(below, above), valid * jnp.maximum(below, above)
