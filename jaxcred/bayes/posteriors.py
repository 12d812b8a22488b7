"""Distributions of a risk's mean θ: what every posterior offers, and the four conjugate ones."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float

from jaxcred.bayes.trees import Node, aligned, as_float, each_risk
from jaxcred.bayes.validity import defined, inside_unit, is_traced, only_if, require
from jaxcred.likelihoods.special import derivative, expm1_minus_x
from jaxcred.solvers.adaptive import PANELS, quantile
from jaxcred.solvers.quadrature import stretched_trapezoid
from jaxcred.solvers.roots import falling_root

NO_ESSCHER = (
    "The Esscher premium does not exist, because the posterior's tail is too heavy for its moment "
    "generating function to be finite at this t"
)
_STEPS, _LOG_STEPS = stretched_trapezoid(128, 600.0)


class Points(NamedTuple):
    """A quadrature rule: E f(θ) is Σ weights · f(means)."""

    means: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]


def as_points(means: Array, log_masses: Array) -> Points:
    """A normalised rule, without points so remote that a function might overflow there."""
    weights = jax.nn.softmax(log_masses)
    remote = weights < jnp.finfo(weights.dtype).eps ** 3
    return Points(jnp.where(remote, means[weights.argmax()], means), jnp.where(remote, 0, weights))


@partial(jax.jit, static_argnums=0)
def _call(method: str, law: Posterior, *args: Any) -> Any:
    (law, *rest), _ = aligned((law, *args))
    return getattr(law, method)(*rest)


@partial(jax.jit, static_argnums=0)
def call_each(method: str, law: Posterior, *args: Any) -> Any:
    return each_risk(lambda law, *rest: getattr(law, method)(*rest), law, *args)


class Posterior(Node):
    """The distribution of a risk's true mean θ, as `Risk.posterior` and `Risk.prior` give it.

    It is a pytree, with one element for each risk, and its methods' arguments broadcast against the
    risks. Bad input, or a quantity that does not exist, raises a `ValueError`, or gives NaN under
    `jit` or `grad`. The internal methods serve pricing: they take one risk, and give NaN for an
    error.

    Attributes
    ----------
    mean : array
        The Bayesian premium, for one unit of weight.
    variance : array
        The variance of θ. One that does not exist is infinite.
    z : array
        The credibility factor: the weight of the observed mean in the best linear premium.

    Examples
    --------
    >>> from jaxcred import bayes
    >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
    >>> float(posterior.mean), float(posterior.variance), float(posterior.z)
    (2.0, 0.5, 0.5)
    """

    mean: Any
    variance: Any
    z: Any
    _closed = False  # whether `raw_log_mgf` is a formula that broadcasts
    single_peak = True  # whether the density is known to have only one

    def log_mgf(self, t: ArrayLike) -> Array:
        """The log of the moment generating function of the true mean, log E exp(tθ).

        Parameters
        ----------
        t : float or array
            In the reciprocal of θ's unit. A gamma posterior needs t below its rate, and an inverse
            gamma needs t ≤ 0.

        Returns
        -------
        array
            One value for each risk.

        Examples
        --------
        >>> from jaxcred import bayes
        >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
        >>> round(float(posterior.log_mgf(0.3)), 3)
        0.624
        """
        call = _call if self._closed else call_each
        return defined(call("raw_log_mgf", self, as_float(t)), self._no_esscher())

    def esscher(self, t: ArrayLike) -> Array:
        """The Esscher premium E[θ exp(tθ)] / E exp(tθ): the mean, loaded for the doubt about θ.

        It is the slope of `log_mgf`, and at t = 0 it is `mean`.

        Parameters
        ----------
        t : float or array
            The loading, in the reciprocal of θ's unit. A gamma posterior needs t below its rate,
            and an inverse gamma needs t ≤ 0.

        Returns
        -------
        array
            Each risk's premium, for one unit of weight.

        Examples
        --------
        >>> from jaxcred import bayes
        >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
        >>> round(float(posterior.esscher(0.3)), 3)
        2.162
        """
        call = _call if self._closed else call_each
        return defined(call("raw_esscher", self, as_float(t)), self._no_esscher())

    def log_density(self, mean: ArrayLike) -> Array:
        """The log of the true mean's density.

        Parameters
        ----------
        mean : float or array
            The values of θ at which to evaluate it.

        Returns
        -------
        array
            The log-density, which is −∞ outside the support.

        Examples
        --------
        >>> from jaxcred import bayes
        >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
        >>> round(float(posterior.log_density(2.0)), 3)
        -0.583
        """
        return call_each("raw_log_density", self, as_float(mean))

    def cdf(self, mean: ArrayLike) -> Array:
        """The probability that the true mean is at most a given value.

        Parameters
        ----------
        mean : float or array
            That value of θ.

        Returns
        -------
        array
            Each risk's probability.

        Examples
        --------
        >>> from jaxcred import bayes
        >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
        >>> round(float(posterior.cdf(2.0)), 3)
        0.547
        """
        return call_each("raw_cdf", self, as_float(mean))

    def quantile(self, probability: ArrayLike) -> Array:
        """The value below which the true mean lies with a given probability.

        Parameters
        ----------
        probability : float or array
            Strictly between 0 and 1.

        Returns
        -------
        array
            Each risk's quantile of θ.

        Examples
        --------
        >>> from jaxcred import bayes
        >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
        >>> round(float(posterior.quantile(0.5)), 3)
        1.917
        """
        probability = as_float(probability)
        valid = require(inside_unit("The probability", probability))
        return call_each("raw_quantile", self, only_if(valid, probability))

    def interval(self, confidence: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The credible interval for the true mean, with equal tails.

        The prior is taken as known. For the groups of a fit, `fit.premiums(alpha=...)` also allows
        for the error in its estimates.

        Parameters
        ----------
        confidence : float or array, default 0.9
            The probability that the interval holds θ.

        Returns
        -------
        low, high : array
            Each risk's ends.

        Examples
        --------
        >>> from jaxcred import bayes
        >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
        >>> [round(float(end), 2) for end in posterior.interval(0.9)]
        [1.0, 3.29]
        """
        level = as_float(confidence)
        tail = (1 - only_if(require(inside_unit("The confidence", level)), level)) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def _no_esscher(self) -> str:
        return NO_ESSCHER

    def raw_esscher(self, t: Array) -> Array:
        """Internal: `esscher`, or NaN where it does not exist."""
        return derivative(self.raw_log_mgf)(t)

    def raw_log_mgf(self, t: Array) -> Array:
        """Internal: `log_mgf`, or NaN where it is infinite."""
        return special.logsumexp(self.masses(t)[1]) - special.logsumexp(self.masses(0 * t)[1])

    def points(self) -> Points:
        """Internal: a quadrature rule for expectations under this distribution."""
        return as_points(*self.masses(jnp.zeros_like(self.z)))

    def is_heavy(self, typical: Array) -> Array:
        """Internal: whether the upper tail is heavier than every exponential.

        `typical` is a value near which θ often lies.
        """
        return jnp.array(False)

    def masses(self, t: Array) -> tuple[Array, Array]:
        """Internal: points and log masses of the density × exp(tθ), up to a factor free of t."""
        raise NotImplementedError

    def raw_log_density(self, mean: Array) -> Array:
        """Internal: `log_density`, at one mean."""
        raise NotImplementedError

    def raw_cdf(self, mean: Array) -> Array:
        """Internal: `cdf`, at one mean."""
        raise NotImplementedError

    def raw_quantile(self, probability: Array) -> Array:
        """Internal: `quantile`, at one probability."""
        raise NotImplementedError


def _grid(peak: Array, curvature: Array) -> tuple[Array, Array]:
    """Points and log widths around a peak on a logarithmic scale."""
    peak, width = jax.lax.stop_gradient((peak, jax.lax.rsqrt(jnp.maximum(curvature, 1))))
    steps, log_steps = (jnp.asarray(part, peak.dtype) for part in (_STEPS, _LOG_STEPS))
    return peak + width * steps, log_steps + jnp.log(width)


def _with_tails(masses: Array, u: Array, widths: Array) -> Array:
    """A grid's log masses, with all that lies beyond each end added to that end.

    A tiny shape has mass beyond any grid. There the density of u falls exponentially, at the rate
    that the last two points show.
    """
    ends, inner = np.array([0, -1]), np.array([1, -2])
    heights = masses - widths
    rate = (heights[inner] - heights[ends]) / jnp.abs(u[inner] - u[ends])
    beyond = heights[ends] - jnp.log(jnp.where(rate > 0, rate, 1))
    return masses.at[ends].set(jnp.logaddexp(masses[ends] - jnp.log(2.0), beyond))


def _bounded(u: Array) -> Array:
    """A logarithm cut to where its exponential can still be squared."""
    limit = 0.3 * jnp.log(jnp.finfo(u.dtype).max)
    return jnp.clip(u, -limit, limit)


def _nearly_normal_cdf(deviations: Array, skewness: Array) -> Array:
    """Cornish and Fisher's first correction. Its error is of the order of the skewness squared."""
    deviations = jnp.clip(deviations, -40, 40)
    return special.ndtr(deviations - skewness / 6 * (deviations**2 - 1))


def _is_huge(shape: Array) -> Array:
    """Whether rounding costs an incomplete gamma function more than that correction misses."""
    return shape > 0.2 * jnp.finfo(shape.dtype).eps ** -0.5


def _gamma_share(shape: Array, x: Array, above: bool = False) -> Array:
    """The share of a gamma of scale 1 that lies below x, or above it."""
    huge, sign = _is_huge(shape), -1 if above else 1
    function = special.gammaincc if above else special.gammainc
    nearly = _nearly_normal_cdf(sign * (x - shape) / shape**0.5, sign * 2 / shape**0.5)
    return jnp.where(huge, nearly, function(jnp.where(huge, 1, shape), jnp.where(huge, 1, x)))


def _gamma_quantile(shape: Array, probability: Array) -> Array:
    def short(u: Array) -> Array:
        return probability - _gamma_share(shape, jnp.exp(u))

    return jnp.exp(falling_root(short, jnp.log(shape), jax.lax.rsqrt(1 + shape)))


def safe_sqrt(value: Array) -> Array:
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


class Normal(Posterior):
    _closed = True

    def __init__(self, mean: Array, variance: Array, z: Array) -> None:
        self.mean, self.variance, self.z = mean, variance, z

    def raw_log_mgf(self, t: Array) -> Array:
        return self.mean * t + self.variance * t**2 / 2  # Young's (6.4)

    def points(self) -> Points:
        steps = jnp.linspace(-13, 13, len(_STEPS), dtype=self.mean.dtype)
        return as_points(self.mean + safe_sqrt(self.variance) * steps, -(steps**2) / 2)

    def raw_log_density(self, mean: Array) -> Array:
        return stats.norm.logpdf(mean, self.mean, jnp.sqrt(self.variance))

    def raw_cdf(self, mean: Array) -> Array:
        spread = special.ndtr((mean - self.mean) / safe_sqrt(self.variance))
        return jnp.where(self.variance == 0, mean >= self.mean, spread)

    def raw_quantile(self, probability: Array) -> Array:
        return self.mean + safe_sqrt(self.variance) * special.ndtri(probability)


class Certain(Normal):
    """A mean that is known."""

    def __init__(self, mean: Array) -> None:
        super().__init__(mean, jnp.zeros_like(mean), jnp.zeros_like(mean))

    def points(self) -> Points:
        return Points(self.mean[None], jnp.ones(1, self.mean.dtype))


class Gamma(Posterior):
    _closed = True

    def __init__(self, shape: Array, rate: Array, z: Array) -> None:
        self.shape, self.rate, self.z = shape, rate, z

    @property
    def mean(self) -> Array:
        return self.shape / self.rate

    @property
    def variance(self) -> Array:
        return self.mean / self.rate

    def _no_esscher(self) -> str:
        limit = "" if is_traced(self.rate) else f", {np.min(np.asarray(self.rate)):g}"
        return f"{NO_ESSCHER}: t must be below the prior's rate plus the weight{limit}"

    def raw_log_mgf(self, t: Array) -> Array:
        return only_if(t < self.rate, -self.shape * jnp.log1p(-t / self.rate))

    def points(self) -> Points:
        # Under a shape of 1, the mean comes from θ near 1 / rate, far above the mean itself.
        u, widths = _grid(-jnp.log(jnp.minimum(self.shape, 1)), self.shape)
        masses = widths - self.shape * (expm1_minus_x(_bounded(u)) + _bounded(u) - u)
        return as_points(self.mean * jnp.exp(_bounded(u)), _with_tails(masses, u, widths))

    def raw_log_density(self, mean: Array) -> Array:
        return stats.gamma.logpdf(mean, self.shape, scale=1 / self.rate)

    def raw_cdf(self, mean: Array) -> Array:
        return _gamma_share(self.shape, self.rate * jnp.maximum(mean, 0))

    def raw_quantile(self, probability: Array) -> Array:
        return _gamma_quantile(self.shape, probability) / self.rate


class Beta(Posterior):
    def __init__(self, a: Array, b: Array, z: Array) -> None:
        self.a, self.b, self.z = a, b, z

    @property
    def mean(self) -> Array:
        return self.a / (self.a + self.b)

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.mean) / (self.a + self.b + 1)

    def masses(self, t: Array) -> tuple[Array, Array]:
        # Under a shape of 1 the log-odds have a plateau, and the grid belongs at its edge.
        a, b = jnp.maximum(self.a, 1), jnp.maximum(self.b, 1)
        root = jnp.sqrt((a + b - t) ** 2 + 4 * a * t)
        odds = a * (a + b + t + root) / (b * (a + b - t + root))
        u, widths = _grid(jnp.log(odds), root * odds / (1 + odds) ** 2)
        means = jax.nn.sigmoid(u)
        # Measured from the mean, so that large a and b do not cancel.
        centre = jax.lax.stop_gradient(jnp.log(a / b))
        up, down = (jax.nn.softplus(sign * centre) - jax.nn.softplus(sign * u) for sign in (-1, 1))
        return means, _with_tails(widths + self.a * up + self.b * down + t * means, u, widths)

    def raw_log_density(self, mean: Array) -> Array:
        return stats.beta.logpdf(mean, self.a, self.b)

    def raw_cdf(self, mean: Array) -> Array:
        least, spread = jnp.minimum(self.a, self.b), jnp.sqrt(self.variance)
        huge = _is_huge(least) | (least > 2e5)  # JAX's continued fraction stops too soon there
        skewness = 2 * (1 - 2 * self.mean) / (self.a + self.b + 2) / spread
        a, b = (jnp.where(huge, 1, shape) for shape in (self.a, self.b))
        exact = special.betainc(a, b, jnp.clip(mean, 0, 1))
        return jnp.where(huge, _nearly_normal_cdf((mean - self.mean) / spread, skewness), exact)

    def raw_quantile(self, probability: Array) -> Array:
        # JAX's incomplete beta function has no slope in a or b, so integrate the density.
        def log_kernel(mean: Array) -> Array:
            return (self.a - 1) * jnp.log(mean) + (self.b - 1) * jnp.log1p(-mean)

        return quantile(log_kernel, "unit", probability, PANELS)


class InverseGamma(Posterior):
    """The posterior of gamma amounts' mean. A moment that does not exist is infinite."""

    def __init__(self, shape: Array, scale: Array, z: Array) -> None:
        self.shape, self.scale, self.z = shape, scale, z

    @property
    def mean(self) -> Array:
        return self.scale / jnp.maximum(self.shape - 1, 0)

    @property
    def variance(self) -> Array:
        return self.mean**2 / jnp.maximum(self.shape - 2, 0)

    def _no_esscher(self) -> str:
        return f"{NO_ESSCHER}: an inverse gamma's is infinite for every t above 0"

    def is_heavy(self, typical: Array) -> Array:
        return jnp.array(True)

    def raw_esscher(self, t: Array) -> Array:
        value = super().raw_esscher(t)
        exact = value + jax.lax.stop_gradient(self.mean - value)  # the tail is long at t = 0
        return only_if((t < 0) | (self.shape > 1), jnp.where(t == 0, exact, value))

    def masses(self, t: Array) -> tuple[Array, Array]:
        unit = jax.lax.stop_gradient(self.scale / self.shape)
        root = jnp.sqrt(self.shape**2 - 4 * t * self.scale)
        u, widths = _grid(jnp.log(2 * self.shape / (self.shape + root)), root)
        means = unit * jnp.exp(_bounded(u))
        masses = widths - self.shape * u - self.scale / unit * jnp.expm1(-_bounded(u)) + t * means
        return means, only_if(t <= 0, jnp.where(u < _bounded(u), -jnp.inf, masses))

    def raw_log_density(self, mean: Array) -> Array:
        inverse = stats.gamma.logpdf(1 / mean, self.shape, scale=1 / self.scale)
        return jnp.where(mean > 0, inverse - 2 * jnp.log(mean), -jnp.inf)

    def raw_cdf(self, mean: Array) -> Array:
        return _gamma_share(self.shape, self.scale / jnp.maximum(mean, 0), above=True)

    def raw_quantile(self, probability: Array) -> Array:
        return self.scale / _gamma_quantile(self.shape, 1 - probability)
