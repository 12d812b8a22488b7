"""Differences of special functions that stay accurate where their terms cancel."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

LOG_2PI = math.log(2 * math.pi)


def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that acts on each element alone."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def stirling_error(x: Array) -> Array:
    """log Γ(x) − [(x − ½) log x − x + ½ log 2π].

    Its derivatives are far cheaper to compile and to run than the polygamma functions.
    """
    small = x < 8
    low = jnp.where(small, x, 1)
    high = jnp.where(small, x + 8, x)
    series = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
    pair = low * (low + 7)
    rising = pair * (pair + 6) * (pair + 10) * (pair + 12)  # x (x + 1) … (x + 7)
    shift = (low + 7.5) * jnp.log(low + 8) - (low - 0.5) * jnp.log(low) - 8 - jnp.log(rising)
    return _polynomial((1 / high) ** 2, series) / high + jnp.where(small, shift, 0)


def log_gamma(x: Array) -> Array:
    return (x - 0.5) * jnp.log(x) - x + LOG_2PI / 2 + stirling_error(x)


def log_rising(a: Array, count: Array) -> Array:
    """log[Γ(a + count) / (Γ(a) a^count)], which tends to 0 as `a` grows."""
    main = (a + count - 0.5) * jnp.log1p(count / a) - count
    return main + stirling_error(a + count) - stirling_error(a)


@jax.custom_jvp
def expm1_minus_x(x: Array) -> Array:
    series = x**2 * _polynomial(x, [1 / math.factorial(k) for k in range(2, 9)])
    return jnp.where(jnp.abs(x) < 0.01, series, jnp.expm1(x) - x)


@jax.custom_jvp
def log1p_minus_x(x: Array) -> Array:
    series = x**2 * _polynomial(x, [(-1) ** (k + 1) / k for k in range(2, 10)])
    return jnp.where(jnp.abs(x) < 0.01, series, jnp.log1p(x) - x)


expm1_minus_x.defjvps(lambda change, _, x: change * jnp.expm1(x))
log1p_minus_x.defjvps(lambda change, _, x: -change * x / (1 + x))
