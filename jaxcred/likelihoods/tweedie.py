"""The Tweedie density for 1 < power < 2: a Poisson number of gamma claims."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcred.likelihoods.special import log_gamma

_TERMS = 28


def varying(y: Array, log_mean: Array, weight: Array, power: Array, dispersion: Array) -> Array:
    claims = y * jnp.exp((1 - power) * log_mean) / (1 - power)
    return weight / dispersion * (claims - jnp.exp((2 - power) * log_mean) / (2 - power))


def constant(y: Array, weight: Array, power: Array, dispersion: Array) -> Array:
    """The series over the number of claims, summed around its largest term.

    The terms form a bell. Where it is wide, every `stride`-th term stands for its neighbours,
    with an error far below rounding, so the cost is the same for any y.
    """
    amount = jnp.where(y > 0, y, 1)
    shape = jnp.asarray((2 - power) / (power - 1))
    log_scale = jnp.log(dispersion / weight)
    log_peak = (2 - power) * jnp.log(amount) - log_scale - jnp.log(2 - power)

    peak, spread = jax.lax.stop_gradient((jnp.exp(log_peak), power - 1))
    stride = jnp.maximum(1, jnp.floor(0.75 * jnp.sqrt(peak * spread) + 0.25))
    first = jnp.maximum(1, jnp.round(peak) - stride * (_TERMS // 2 - 2))
    slope = (1 + shape) * log_peak + shape * jnp.log(shape)

    def series(first: Array, stride: Array) -> Array:
        count = first[..., None] + stride[..., None] * jnp.arange(_TERMS, dtype=amount.dtype)
        sizes = log_gamma(count + 1) + log_gamma(count * shape[..., None])
        return logsumexp(count * slope[..., None] - sizes, axis=-1)

    # Where no row has many claims, all share their counts, and so their log-gammas.
    one, few = jnp.ones((), amount.dtype), jnp.all((first == 1) & (stride == 1))
    total = jax.lax.cond(few, lambda: series(one, one), lambda: series(first, stride))
    return jnp.where(y > 0, total + jnp.log(stride / amount), 0)


def draw(key: Array, mean: Array, weight: Array, power: Array, dispersion: Array) -> Array:
    first, second = jax.random.split(key)
    rate = weight / dispersion * mean ** (2 - power) / (2 - power)
    shape = (2 - power) / (power - 1)
    count = jax.random.poisson(first, rate).astype(mean.dtype)
    total = jax.random.gamma(second, jnp.maximum(count, 1) * shape, dtype=mean.dtype)
    return jnp.where(count > 0, total * mean / (rate * shape), 0)
