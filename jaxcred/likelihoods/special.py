"""Differences of special functions that stay accurate where their terms cancel."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

LOG_2PI = math.log(2 * math.pi)
Partials = dict[tuple[int, ...], Array]
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that acts on each element alone."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def stirling_error(x: Array) -> Array:
    """log Γ(x) − [(x − ½) log x − x + ½ log 2π]."""
    return _stirling(0, jnp.asarray(x))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stirling(order: int, x: Array) -> Array:
    """A derivative of `stirling_error`: Stirling's series, taken at x + 8 if x is small.

    Each order has its own short formula, where nested autodiff would take minutes to compile.
    """
    high = jnp.where(x < 8, x + 8, x)
    series = [c * math.prod(range(-2 * k - order, -2 * k)) for k, c in enumerate(_SERIES)]
    steps = x[..., None] + jnp.arange(8, dtype=x.dtype)
    if order == 0:
        main = (x + 7.5) * jnp.log(high) - (x - 0.5) * jnp.log(x) - 8
        shift = main - jnp.log(jnp.prod(steps, axis=-1))
    else:
        sign = (-1) ** order
        tail = (x**-order - high**-order) / 2 - jnp.sum(steps**-order, axis=-1)
        lead = jnp.log(high / x)
        if order > 1:
            lead = sign * math.factorial(order - 2) * (high ** (1 - order) - x ** (1 - order))
        shift = lead - sign * math.factorial(order - 1) * tail
    return _polynomial(high**-2, series) * high ** (-1 - order) + jnp.where(x < 8, shift, 0)


@_stirling.defjvp
def _stirling_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _stirling(order, *primals), _stirling(order + 1, *primals) * tangents[0]


def log_gamma(x: Array) -> Array:
    return (x - 0.5) * jnp.log(x) - x + LOG_2PI / 2 + stirling_error(x)


def partials(
    function: Callable[..., Array], point: Sequence[Array], wanted: Iterable[tuple[int, ...]]
) -> Partials:
    """Mixed derivatives of a function that acts on each row alone, with all the lower ones.

    A key lists the arguments that were differentiated, in order: (0, 0, 1) is ∂³/∂x₀²∂x₁.
    """

    def along(lower: Callable[[list], Partials], j: int, at: list) -> Partials:
        values, slopes = jax.jvp(
            lambda x: lower([*at[:j], x, *at[j + 1 :]]), (at[j],), (jnp.ones_like(at[j]),)
        )
        return {tuple(sorted((*key, j))): slope for key, slope in slopes.items()} | values

    wanted = list(wanted)
    if len(wanted) > 1 and all(len(key) == 1 for key in wanted):  # one trace serves for all
        return _first_partials(function, point, [j for (j,) in wanted])
    found: Partials = {}
    for key in sorted(wanted, key=len, reverse=True):
        if tuple(sorted(key)) not in found:
            chain: Callable[[list], Partials] = lambda at: {(): function(*at)}  # noqa: E731
            for j in key:
                chain = partial(along, chain, j)
            found = chain(list(point)) | found
    return found


def _first_partials(
    function: Callable[..., Array], point: Sequence[Array], moving: list[int]
) -> Partials:
    def at(*values: Array) -> Array:
        moved = dict(zip(moving, values, strict=True))
        return function(*(moved.get(j, x) for j, x in enumerate(point)))

    def along(direction: Array) -> tuple[Array, Array]:
        varied = [point[j] for j in moving]
        return jax.jvp(
            at, varied, [jnp.full_like(x, d) for x, d in zip(varied, direction, strict=True)]
        )

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving), dtype=point[0].dtype))
    return {(): value} | {(j,): slope for j, slope in zip(moving, slopes, strict=True)}


def log_rising(a: Array, count: Array) -> Array:
    """log[Γ(a + count) / (Γ(a) a^count)], which tends to 0 as `a` grows."""
    main = a * log1p_minus_x(count / a) + (count - 0.5) * jnp.log1p(count / a)
    return main + stirling_error(a + count) - stirling_error(a)


@jax.custom_jvp
def expm1_minus_x(x: Array) -> Array:
    series = x**2 * _polynomial(x, [1 / math.factorial(k) for k in range(2, 9)])
    return jnp.where(jnp.abs(x) < 0.01, series, jnp.expm1(x) - x)


@jax.custom_jvp
def quick_expm1(x: Array) -> Array:
    """exp(x) − 1, to 14 digits. XLA's own takes several times as long as an exponential."""
    series = x * _polynomial(x, [1 / math.factorial(k) for k in range(1, 10)])
    return jnp.where(jnp.abs(x) < 0.1, series, jnp.exp(x) - 1)


@jax.custom_jvp
def log1p_minus_x(x: Array) -> Array:
    series = x**2 * _polynomial(x, [(-1) ** (k + 1) / k for k in range(2, 10)])
    return jnp.where(jnp.abs(x) < 0.01, series, jnp.log1p(x) - x)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp x), by the series of atanh, which XLA runs several times as fast as a log.

    Its higher derivatives are far shorter than those of JAX's own, and share one exponential.
    """
    small = jnp.exp(-jnp.abs(x))
    z = small / (2 + small)
    return jnp.where(x >= 0, x, 0) + 2 * z * _polynomial(z * z, [1 / k for k in range(1, 35, 2)])


@jax.custom_jvp
def _logistic(x: Array) -> tuple[Array, Array]:
    """With its complement, each to full precision."""
    small = jnp.exp(-jnp.abs(x))
    large = 1 / (1 + small)
    return jnp.where(x >= 0, large, small * large), jnp.where(x >= 0, small * large, large)


@_logistic.defjvp
def _logistic_jvp(primals: tuple, tangents: tuple) -> tuple:
    share, rest = _logistic(*primals)
    change = tangents[0] * share * rest
    return (share, rest), (change, -change)


softplus.defjvps(lambda change, _, x: change * _logistic(x)[0])
quick_expm1.defjvps(lambda change, _, x: change * jnp.exp(x))
expm1_minus_x.defjvps(lambda change, _, x: change * jnp.expm1(x))
log1p_minus_x.defjvps(lambda change, _, x: -change * x / (1 + x))
