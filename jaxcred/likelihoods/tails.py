"""The tails of the common distributions, in logs, with derivatives of any order in every argument.

JAX's incomplete gamma and beta functions have no higher derivatives in their shapes, and underflow
far out. Here the smaller tail is the density at the bound, times the integral of the density's
ratio to that. On a log or logit scale the ratio is log-concave, so one Gauss-Legendre rule of 32
points is good to about 1e-11 at any shape. Autodiff goes through the sum, with the points held.

Each `*_tails` function takes one row's numbers, and returns (log P(Y ≤ x), log P(Y > x)).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

from jaxcred.likelihoods.special import LOG_2PI, quick_expm1, stirling_error

LogTails = tuple[Array, Array]

NEVER = -1e30  # log 0, but finite, so that its differences and their slopes are no NaN
NEGLIGIBLE = 36.0  # a fall in the log-density beyond which nothing is left to add
_POINTS = 32
_legendre = functools.cache(np.polynomial.legendre.leggauss)


class Tails(NamedTuple):
    """A family's distribution function.

    Attributes
    ----------
    of_response : callable
        `(x, mean, weight, **extra)` gives log P(Y ≤ x) and log P(Y > x), for x inside the support.
    of_total : callable or None
        The same for the size-biased law y·f(y) / E[Y], which gives the mean of a layer.
    """

    of_response: Callable[..., LogTails]
    of_total: Callable[..., LogTails] | None = None

    @staticmethod
    def with_bias(function: Callable[..., LogTails]) -> "Tails":
        """From one function for both, whose first argument is 1 for the size-biased law, or 0."""
        return Tails(_Biased(function, 0), _Biased(function, 1))


@dataclass(frozen=True)
class _Biased:
    """Unlike a `partial`, it equals its pickled copy."""

    function: Callable[..., LogTails]
    biased: int

    def __call__(self, /, *arguments: Array, **named: Array) -> LogTails:
        return self.function(self.biased, *arguments, **named)


@dataclass(frozen=True)
class FromSurvival:
    """Both tails, from a user's `log_survival(y, mean, weight, **extra)`."""

    log_survival: Callable[..., Array]

    def __call__(self, /, *arguments: Array, **named: Array) -> LogTails:
        above = jnp.asarray(self.log_survival(*arguments, **named), arguments[1].dtype)
        return log_complement(above), jnp.maximum(above, NEVER)


def log_complement(log_chance: Array) -> Array:
    """log(1 − exp x), for x ≤ 0."""
    certain, likely = log_chance >= 0, log_chance > -0.7
    near = jnp.log(-jnp.expm1(jnp.where(likely & ~certain, log_chance, -0.5)))
    far = jnp.log1p(-jnp.exp(jnp.where(likely, -1.0, log_chance)))
    return jnp.where(certain, NEVER, jnp.where(likely, near, far))


def both_tails(log_tail: Array, is_upper: Array) -> LogTails:
    """The lower and upper tails, from one of them."""
    other = log_complement(log_tail)
    return jnp.where(is_upper, other, log_tail), jnp.where(is_upper, log_tail, other)


def reach(is_near: Callable[[Array], Array], least: Array, most: Array, steps: int = 10) -> Array:
    """A distance just beyond those at which `is_near` holds, by halving on the log scale."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        near = is_near(middle)
        return jnp.where(near, middle, ends[0]), jnp.where(near, ends[1], middle)

    return jax.lax.fori_loop(0, steps, halve, jax.lax.stop_gradient((least, most)))[1]


def graded_rule(length: Array, scale: Array | float, points: int) -> tuple[Array, Array]:
    """Points and weights on (0, `length`), which thin out almost geometrically beyond `scale`.

    They are Gauss-Legendre's in u, for x = scale·((1 + h·u)⁶⁴ − 1), which needs no exponential.
    """
    roots, weights = (part.astype(length.dtype) for part in _legendre(points))
    rate = jnp.expm1(jnp.log1p(length / scale) / 64)
    growth = step = rate * (roots + 1) / 2
    for _ in range(6):
        growth *= 2 + growth  # (1 + g)² − 1
    return scale * growth, 32 * scale * rate * weights * (1 + growth) / (1 + step)


def _log_integral(log_ratio: Callable[..., Array], *numbers: Array) -> Array:
    """log ∫ exp(log_ratio(x, *numbers)) dx over x > 0, where it falls concavely from 0."""
    held, one = jax.lax.stop_gradient(numbers), jnp.ones_like(numbers[0])
    length = reach(lambda x: log_ratio(x, *held) > -NEGLIGIBLE, 1e-14 * one, 1e12 * one)
    places, weights = graded_rule(length, 3.0, _POINTS)
    terms = weights * jnp.exp(log_ratio(places, *numbers))
    return jnp.log(terms @ np.ones(_POINTS, terms.dtype))  # XLA runs a product faster than a sum


def gamma_tails(x: Array, shape: Array) -> LogTails:
    """Of a gamma of scale 1. In t = log(y / x) the density's ratio is exp(a·t − x·(eᵗ − 1))."""
    is_upper, ratio = x > shape, x / shape

    def log_ratio(distance: Array, x: Array, shape: Array) -> Array:
        t = jnp.where(is_upper, distance, -distance)
        return shape * t - x * quick_expm1(t)

    # log(xᵃ e⁻ˣ / Γ(a)), without the terms that cancel at a large shape
    height = shape * (jnp.log(ratio) + (1 - ratio)) + (jnp.log(shape) - LOG_2PI) / 2
    return both_tails(height - stirling_error(shape) + _log_integral(log_ratio, x, shape), is_upper)


def beta_tails(odds: Array, a: Array, b: Array) -> LogTails:
    """Of a beta, at x = odds / (1 + odds).

    In t = logit y − logit x the density's ratio is exp(a·t) / (1 + x·(eᵗ − 1))^(a + b). It is the
    same with a, x and t swapped for b, 1 − x and −t, and the form is taken that keeps its digits.
    """
    total, share, rest = a + b, odds / (1 + odds), 1 / (1 + odds)
    is_upper = odds * b > a
    # The smaller shape leads, unless the tail is so long that eᵗ would overflow.
    swapped = jnp.where(jnp.where(is_upper, b, a) < 2, is_upper, a > b)

    def log_ratio(distance: Array, lead: Array, total: Array, at: Array) -> Array:
        t = jnp.where(is_upper != swapped, distance, -distance)
        return lead * t - total * jnp.log1p(at * quick_expm1(t))

    area = _log_integral(
        log_ratio, jnp.where(swapped, b, a), total, jnp.where(swapped, rest, share)
    )
    # log(xᵃ (1 − x)ᵇ / B(a, b)), by Stirling's formula and its errors
    height = a * (jnp.log1p(b / a) - jnp.log1p(1 / odds)) + b * (jnp.log1p(a / b) - jnp.log1p(odds))
    errors = stirling_error(jnp.stack([total, a, b]))
    height += (jnp.log(a * b / total) - LOG_2PI) / 2 + errors[0] - errors[1] - errors[2]
    return both_tails(height + area, is_upper)


def normal_tails(x: Array) -> LogTails:
    """Of a standard normal: by erfc, and far out by Laplace's continued fraction."""
    is_upper, edge = x > 0, 7.0 if x.dtype == "float64" else 3.5
    size = jnp.where(is_upper, x, -x)
    near, far = jnp.where(size < edge, size, 0), jnp.where(size < edge, edge, size)
    fraction = far
    for k in range(12, 0, -1):
        fraction = far + k / fraction
    distant = -(far**2 + LOG_2PI) / 2 - jnp.log(fraction)
    tail = jnp.where(size < edge, jnp.log(erfc(near / math.sqrt(2)) / 2), distant)
    return both_tails(tail, is_upper)


def poisson_tails(count: Array, mean: Array) -> LogTails:
    """Of a Poisson, at a whole count from −1 up."""
    above, below = gamma_tails(mean, jnp.maximum(count, 0) + 1)
    return _from_zero(count, below, above)


def negative_binomial_tails(count: Array, odds: Array, shape: Array) -> LogTails:
    """Of a negative binomial with the mean odds·shape, at a whole count from −1 up."""
    above, below = beta_tails(odds, jnp.maximum(count, 0) + 1, shape)
    return _from_zero(count, below, above)


def _from_zero(count: Array, below: Array, above: Array) -> LogTails:
    return jnp.where(count < 0, NEVER, below), jnp.where(count < 0, 0, above)
