"""Log-densities in two parts, and those that follow from a cumulant or a variance function."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.likelihoods.links import IDENTITY, LOG, LOGIT, Link
from jaxcred.likelihoods.special import derivative
from jaxcred.solvers.closures import closes_over_traced, hoisted, unbound
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.quadrature import tanh_sinh
from jaxcred.solvers.separable import SeparableNewton

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Kernel:
    """A log-density in two parts, so that a solver's loop skips the part without the mean."""

    link: Link
    varying: Callable[..., Array]  # (y, link(mean), weight, **extra), zero at weight 0
    constant: Callable[..., Array]  # (y, weight, **extra)
    sparse: bool = False  # `constant` is zero where y is
    series: bool = False  # `constant` is dear, and dearer for a larger y

    def __call__(self, y: Array, mean: Array, weight: Array, **extra: Array) -> Array:
        dtype = jnp.result_type(float, y, mean, weight)
        y, mean, weight = (jnp.asarray(value, dtype) for value in (y, mean, weight))
        varying = self.varying(y, self.link.forward(mean), weight, **extra)
        return varying + self.constant(y, weight, **extra)


def cumulant_kernel(b: Function, constant: Callable[[Array, Array, Array], Array] | None) -> Kernel:
    """weight·(yθ − b(θ)) / φ + c(y, weight, φ), Nelder and Verrall's (2.1)."""
    cumulant = jnp.vectorize(b)
    canonical = Link(lambda mean: _canonical(cumulant, mean), derivative(cumulant), "canonical")
    if not closes_over_traced(b, 0.5):
        canonical = _built_in_twin(canonical)

    def varying(y: Array, theta: Array, weight: Array, dispersion: Array) -> Array:
        return weight * (y * theta - cumulant(theta)) / dispersion

    def rest(y: Array, weight: Array, dispersion: Array) -> Array:
        if constant is None:
            return jnp.zeros_like(y)
        return jnp.vectorize(lambda y, weight: constant(y, weight, dispersion))(y, weight)

    return Kernel(canonical, varying, rest)


def _built_in_twin(link: Link) -> Link:
    """The built-in link that is the same function, if any: it needs no solver."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        theta = jnp.linspace(-9, 9, 13)
        for known in (LOG, LOGIT, IDENTITY):
            if jnp.allclose(link.inverse(theta), known.inverse(theta), rtol=1e-12, atol=0):
                return known
    return link


def _canonical(b: Function, mean: Array) -> Array:
    """The θ at which b′(θ) is the mean (2.2)."""
    slope, curvature = derivative(b), derivative(derivative(b))
    mean = jnp.asarray(mean, jnp.result_type(float, mean))
    target = jax.lax.stop_gradient(mean)

    def evaluate(theta: Array) -> tuple[Array, Array, Array]:
        gap = target - slope(theta)
        unit = jnp.where(target == 0, 1, target**2) / curvature(theta)
        scale = jnp.maximum(1, 1 / unit)  # so that a small mean is matched to as many digits
        return target * theta - b(theta), gap * scale, gap / curvature(theta)

    tries = jnp.array([0, -1, 1], mean.dtype)
    start = tries[jnp.argmax(jnp.isfinite(b(tries) + jnp.log(curvature(tries))))]
    theta = SeparableNewton(evaluate, mean.shape).solve(jnp.full_like(target, start))
    gap, traced = hoisted(lambda x: mean - slope(x), theta)

    def solve(x: Array, traced: list, right: Array) -> Array:
        return -right / derivative(lambda at: gap(traced, at))(x)

    with unbound():
        return implicit(lambda x, traced: gap(traced, x), solve, theta, traced)


def quasi_log_prob(V: Function) -> Callable[..., Array]:
    """The extended quasi-likelihood of Var(y) = φ·V(mean) / weight (Nelder and Verrall, §5)."""
    variance = jnp.vectorize(V)

    def integral(y: Array, mean: Array) -> Array:
        points, weights = (jnp.asarray(part, mean.dtype) for part in tanh_sinh(61))
        spread = variance(y + (mean - y) * points)
        ratio = jnp.where(spread > 0, points / jnp.where(spread > 0, spread, 1), 0)
        return -((mean - y) ** 2) * (ratio @ weights)

    def plain(y: Array, mean: Array) -> Array:
        """∫ (y − t) / V(t) dt from y to the mean. Its slope in the mean needs no quadrature."""
        return jnp.where(variance(mean) > 0, integral(y, mean), jnp.nan)

    quasi = jax.custom_jvp(plain)
    quasi.defjvps(
        lambda change, _, y, mean: change * derivative(lambda at: integral(at, mean))(y),
        lambda change, _, y, mean: change * (y - mean) / variance(mean),
    )

    def log_prob(y: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
        y, mean = (jnp.asarray(value, jnp.result_type(float, y, mean)) for value in (y, mean))
        # That rule knows nothing of a traced value in V.
        area = plain(y, mean) if closes_over_traced(V, mean.ravel()[0]) else quasi(y, mean)
        return weight * area / dispersion - jnp.log(dispersion) / 2

    return log_prob
