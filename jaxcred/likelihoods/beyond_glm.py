"""The built-in families that are no exponential families: each a log-density in its mean."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxcred.likelihoods import tails
from jaxcred.likelihoods.family import AMOUNTS, COUNTS, TRIALS, Family, Nature, Parameter
from jaxcred.likelihoods.special import LOG_2PI, log_gamma, log_rising
from jaxcred.likelihoods.tails import LogTails, Tails

_POSITIVE = (0.0, jnp.inf, False)


def _negative_binomial_1(y: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    size = mean / dispersion
    claims = log_rising(size, y) + y * jnp.log(mean) - gammaln(y + 1)
    return weight * (claims - (y + size) * jnp.log1p(dispersion))


def _negative_binomial_1_variance(mean: Array, weight: Array, dispersion: Array) -> Array:
    return mean * (1 + dispersion) / weight


def _draw_negative_binomial_1(key: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    first, second = jax.random.split(key)
    rate = dispersion * jax.random.gamma(first, weight * mean / dispersion, dtype=mean.dtype)
    return jax.random.poisson(second, rate).astype(mean.dtype) / weight


def _negative_binomial_1_tails(
    biased: int, x: Array, mean: Array, weight: Array, dispersion: Array
) -> LogTails:
    return tails.negative_binomial_tails(x - biased, dispersion, mean / dispersion + biased)


def _beta(y: Array, mean: Array, weight: Array, precision: Array) -> Array:
    total = weight * precision
    a, b = total * mean, total * (1 - mean)
    norm = log_gamma(total) - log_gamma(a) - log_gamma(b)
    return (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y) + norm


def _beta_variance(mean: Array, weight: Array, precision: Array) -> Array:
    return mean * (1 - mean) / (1 + weight * precision)


def _draw_beta(key: Array, mean: Array, weight: Array, precision: Array) -> Array:
    total, limits = weight * precision, jnp.finfo(mean.dtype)
    drawn = jax.random.beta(key, total * mean, total * (1 - mean), dtype=mean.dtype)
    return jnp.clip(drawn, limits.tiny, 1 - limits.epsneg)  # a draw can round to an end


def _beta_tails(biased: int, x: Array, mean: Array, weight: Array, precision: Array) -> LogTails:
    total = weight * precision
    return tails.beta_tails(x / (1 - x), total * mean + biased, total * (1 - mean))


def _beta_binomial(y: Array, mean: Array, weight: Array, precision: Array) -> Array:
    """The binomial's log-density, and terms that vanish as the precision grows."""
    wins, losses = weight * y, weight * (1 - y)
    ways = gammaln(weight + 1) - gammaln(wins + 1) - gammaln(losses + 1)
    spread = log_rising(precision * mean, wins) + log_rising(precision * (1 - mean), losses)
    binomial = ways + wins * jnp.log(mean) + losses * jnp.log1p(-mean)
    return binomial + spread - log_rising(precision, weight)


def _beta_binomial_variance(mean: Array, weight: Array, precision: Array) -> Array:
    return mean * (1 - mean) * (precision + weight) / ((precision + 1) * weight)


def _draw_beta_binomial(key: Array, mean: Array, weight: Array, precision: Array) -> Array:
    first, second = jax.random.split(key)
    chance = _draw_beta(first, mean, jnp.ones_like(mean), precision)
    return jax.random.binomial(second, weight, chance, dtype=mean.dtype) / weight


def _log_variance(weight: Array, dispersion: Array) -> Array:
    """Var(log y), which is the dispersion at weight 1. The weight divides Var(y)."""
    return jnp.log1p(jnp.expm1(dispersion) / weight)


def _lognormal(y: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    spread = _log_variance(weight, dispersion)
    gap = jnp.log(y) - jnp.log(mean) + spread / 2
    return -(gap**2 / spread + LOG_2PI + jnp.log(spread)) / 2 - jnp.log(y)


def _lognormal_variance(mean: Array, weight: Array, dispersion: Array) -> Array:
    return mean**2 * jnp.expm1(dispersion) / weight


def _lognormal_information(mean: Array, weight: Array, dispersion: Array) -> Array:
    return 1 / (mean**2 * _log_variance(weight, dispersion))


def _draw_lognormal(key: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    spread, noise = (
        _log_variance(weight, dispersion),
        jax.random.normal(key, mean.shape, mean.dtype),
    )
    return mean * jnp.exp(jnp.sqrt(spread) * noise - spread / 2)


def _lognormal_tails(
    biased: int, x: Array, mean: Array, weight: Array, dispersion: Array
) -> LogTails:
    spread = _log_variance(weight, dispersion)
    return tails.normal_tails((jnp.log(x / mean) + (0.5 - biased) * spread) / jnp.sqrt(spread))


def _pareto(y: Array, mean: Array, weight: Array, shape: Array) -> Array:
    scale = mean * (shape - 1)
    return weight * (jnp.log(shape / scale) - (shape + 1) * jnp.log1p(y / scale))


def _pareto_variance(mean: Array, weight: Array, shape: Array) -> Array:
    finite = mean**2 * shape / (jnp.where(shape > 2, shape - 2, 1) * weight)
    return jnp.where(shape > 2, finite, jnp.inf)


def _pareto_information(mean: Array, weight: Array, shape: Array) -> Array:
    return weight * shape / ((shape + 2) * mean**2)


def _draw_pareto(key: Array, mean: Array, weight: Array, shape: Array) -> Array:
    noise = jax.random.exponential(key, mean.shape, mean.dtype)
    return mean * (shape - 1) * jnp.expm1(noise / shape)


def _pareto_tails(biased: int, x: Array, mean: Array, weight: Array, shape: Array) -> LogTails:
    ratio = x / (mean * (shape - 1))
    above = (jnp.log1p(shape * ratio) if biased else 0) - shape * jnp.log1p(ratio)
    return tails.log_complement(above), above


NEGATIVE_BINOMIAL_1 = Family(
    _negative_binomial_1,
    extra={"dispersion": 1.0},
    name="negative_binomial_1",
    support=(0.0, jnp.inf),
    variance=_negative_binomial_1_variance,
    sample=_draw_negative_binomial_1,
)._replace(nature=COUNTS, tails=Tails.with_bias(_negative_binomial_1_tails))
BETA = Family(
    _beta,
    "logit",
    {"precision": 5.0},
    name="beta",
    support=(0.0, 1.0, False),
    variance=_beta_variance,
    sample=_draw_beta,
)._replace(nature=AMOUNTS, tails=Tails.with_bias(_beta_tails))
BETA_BINOMIAL = Family(
    _beta_binomial,
    "logit",
    name="beta_binomial",
    support=(0.0, 1.0),
    variance=_beta_binomial_variance,
    sample=_draw_beta_binomial,
)._replace(nature=TRIALS, parameters=(Parameter("precision", 5.0, may_be_infinite=True),))
LOGNORMAL = Family(
    _lognormal,
    extra={"dispersion": 1.0},
    name="lognormal",
    support=_POSITIVE,
    variance=_lognormal_variance,
    sample=_draw_lognormal,
)._replace(
    nature=AMOUNTS, information=_lognormal_information, tails=Tails.with_bias(_lognormal_tails)
)
PARETO = Family(
    _pareto,
    extra={"shape": 3.0},
    bounds={"shape": (1.0, None)},  # or there is no mean
    name="pareto",
    support=_POSITIVE,
    variance=_pareto_variance,
    sample=_draw_pareto,
)._replace(
    nature=Nature("amounts", has_zeros=False, repeats=True),
    information=_pareto_information,
    tails=Tails.with_bias(_pareto_tails),
)
