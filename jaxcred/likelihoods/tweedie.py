"""The Tweedie density for 1 < power < 2: a Poisson number of gamma claims."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcred.likelihoods.special import log_gamma

_TERMS = 28
_STEEPEST = 7  # of a claim's shapes, beyond which the polynomial's terms could overflow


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
    counts = jnp.arange(_TERMS, dtype=amount.dtype)

    def log_sizes(count: Array) -> Array:
        """Each term's logarithm where the peak is 1."""
        size = count * shape[..., None]
        return size * jnp.log(shape)[..., None] - log_gamma(count + 1) - log_gamma(size)

    def around_peak() -> Array:
        count = first[..., None] + stride[..., None] * counts
        return logsumexp(count * ((1 + shape) * log_peak)[..., None] + log_sizes(count), axis=-1)

    def from_one() -> Array:
        """Where no row has many claims, all share their log-gammas, and the sum is a polynomial."""
        slope, sizes = (1 + shape) * log_peak, jnp.exp(log_sizes(counts + 1))
        return slope + jnp.log(jnp.polyval(sizes[::-1], jnp.exp(slope), unroll=4))

    few = jnp.all((first == 1) & (stride == 1)) & (shape < _STEEPEST)
    shared = amount.dtype == "float64" and not shape.ndim
    total = jax.lax.cond(few, from_one, around_peak) if shared else around_peak()
    return jnp.where(y > 0, total + jnp.log(stride / amount), 0)


def draw(key: Array, mean: Array, weight: Array, power: Array, dispersion: Array) -> Array:
    first, second = jax.random.split(key)
    rate = weight / dispersion * mean ** (2 - power) / (2 - power)
    shape = (2 - power) / (power - 1)
    count = jax.random.poisson(first, rate).astype(mean.dtype)
    total = jax.random.gamma(second, jnp.maximum(count, 1) * shape, dtype=mean.dtype)
    return jnp.where(count > 0, total * mean / (rate * shape), 0)
