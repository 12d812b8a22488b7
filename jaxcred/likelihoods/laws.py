"""Laws of a random effect v, which is added to the linear predictor.

The conjugate laws have the kernel a₁θ − a₂b(θ) of Nelder and Verrall's (3.3), and their
`variance` is 1 / a₂. For the normal and gamma laws that is the variance of the effect or its
multiplier; in general it is Var(u) / E[V(u)], so that Z = k / (k + φ / variance).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxcred.likelihoods import families
from jaxcred.likelihoods.family import Extra, Family, Parameter, declared_parameters
from jaxcred.likelihoods.links import INVERSE, LOG, LOGIT
from jaxcred.likelihoods.own_code import Call, current
from jaxcred.likelihoods.special import (
    LOG_2PI,
    derivative,
    expm1_minus_x,
    log1p_minus_x,
    stirling_error,
)
from jaxcred.likelihoods.vectors import entries, entry_bounds, taking_vectors, vector_sizes
from jaxcred.solvers.drivers import Array, namespace, program


@jax.tree_util.register_static
@dataclass(frozen=True)
class Law:
    """A random effect's law, from the log-density of one effect.

    The effect is added to the linear predictor. It lies around 0, and shrinks to 0 with
    `variance`, which the fit estimates.

    Parameters
    ----------
    log_prob : callable
        `log_prob(effect, variance, **extra)`, in `jax.numpy` and with all its constants.
    name : str, default "custom"
        For summaries and errors.
    sample : callable, optional
        `sample(key, variance, shape, **extra)` draws effects. By default the density is inverted.
    extra : dict, optional
        Start values of the law's own parameters, numbers or vectors, which the fit estimates too.
    bounds : dict, optional
        `(low, high)` by parameter, where None is no bound. By default a number is positive, and
        the entries of a vector are unbounded.

    Attributes
    ----------
    parameters : tuple
        The `name`, `start`, `low` and `high` of each number in `extra`.

    Examples
    --------
    >>> from jax.scipy import stats
    >>> import jaxcred as jc
    >>> def student(effect, variance, df):
    ...     return stats.t.logpdf(effect, df, scale=variance**0.5)
    >>> jc.Law(student, "student", extra={"df": 5.0}).extra
    {'df': 5.0}
    """

    log_prob: Callable[..., Array]
    name: str = "custom"
    sample: Callable[..., Array] | None = None
    _: KW_ONLY
    extra: Mapping[str, Any] = field(default_factory=dict, compare=False)
    bounds: Mapping[str, tuple] = field(default_factory=dict, compare=False)
    parameters: tuple[Parameter, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        sizes = vector_sizes(self.extra)
        vars(self).update(
            parameters=declared_parameters(self.extra, self.bounds, None),
            log_prob=taking_vectors(self.log_prob, sizes),
            sample=taking_vectors(self.sample, sizes),
            extra=entries(self.extra),
            bounds=entry_bounds(self.extra, self.bounds),
        )

    def constrained(self, raw: Sequence[Array] | Array | None) -> Extra:
        """Internal: the parameters by name, from unconstrained values or else at their start."""
        if raw is None:
            return {p.name: jnp.asarray(p.start) for p in self.parameters}
        return {p.name: p.constrain(raw[i]) for i, p in enumerate(self.parameters)}

    def log_probs(self, effects: Array, variance: Array, raw: Any = None) -> Array:
        """Internal: `log_prob` of each effect. `raw` holds the law's parameters, unconstrained."""

        def one(effect: Array) -> Array:
            value = jnp.asarray(self.log_prob(effect, variance, **self.constrained(raw)))
            if value.shape:
                raise ValueError(
                    f"The log-density of the {self.name} law returned shape {value.shape}: "
                    "it must return one number for one effect."
                )
            return value.astype(effect.dtype)

        return jnp.vectorize(one)(effects)

    def curvature(self, effects: Array, variance: Array, raw: Any = None) -> Array:
        """Internal: minus the second derivative of `log_probs` in each effect."""
        return -derivative(derivative(lambda at: self.log_probs(at, variance, raw)))(effects)

    def calls_to_trace(self) -> list[Call]:
        """Internal: how to trace the law's functions, so that a change in them is seen."""

        def density(effect: Array, variance: Array, *raw: Array) -> Array:
            return self.log_probs(effect, variance, raw)

        def draw(variance: Array, *raw: Array) -> Array:
            sample: Any = self.sample
            return sample(jax.random.key(0), variance, (2,), **self.constrained(raw))

        count = len(self.parameters)
        return [(self.log_prob, 2 + count, density), (self.sample, 1 + count, draw)]

    @property
    def replaces_intercept(self) -> bool:
        """Internal: whether the law's one parameter, unconstrained, is the model's intercept."""
        return self.log_prob is _free_beta

    @property
    def has_units(self) -> bool:
        """Internal: whether the effect is in the response's units, as under the inverse link."""
        return isinstance(self.log_prob, _Around) and self.log_prob.function is _reciprocal

    def around(self, mean: float) -> Law:
        """Internal: the law for responses of this mean, which matters only if it `has_units`."""
        return canonical_inverse_gamma(mean) if self.has_units else self

    def sharpness(self, raw: Any) -> Any:
        """Internal: the peak's curvature in units of 1 / spread²: 1, but for the free beta."""
        if not self.replaces_intercept:
            return 1.0
        return 1 / namespace(raw[0]).cosh(raw[0] / 2) ** 2  # 4·mean·(1 − mean)

    def peak(self, variance: Array) -> Array:
        """Internal: the law's mode, which is taken to be 0 but for the inverse gamma."""
        return -jnp.log1p(variance) if self.log_prob is _inverse_gamma else 0 * variance

    def variance_at(self, spread: Array) -> Array:
        """Internal: the `variance` at which the peak is as wide as a normal of sd `spread`."""
        if self in (NORMAL, GAMMA):
            return spread**2
        return _unit_variance(self, namespace(spread).ones((), spread.dtype)) * spread**2


@program
def _unit_variance(law: Law, one: Array) -> Array:
    ratio = law.curvature(0 * one, one)
    return jnp.where(ratio > 0, ratio, 1)


def _gamma_constant(variance: Array) -> Array:
    return -(LOG_2PI + jnp.log(variance)) / 2 - stirling_error(1 / variance)


def _normal(effect: Array, variance: Array) -> Array:
    return -(effect**2 / variance + LOG_2PI + jnp.log(variance)) / 2


def _draw_normal(key: Array, variance: Array, shape: tuple[int, ...]) -> Array:
    return jnp.sqrt(variance) * jax.random.normal(key, shape, variance.dtype)


def _gamma(effect: Array, variance: Array) -> Array:
    return _gamma_constant(variance) - expm1_minus_x(effect) / variance


def _draw_gamma(key: Array, variance: Array, shape: tuple[int, ...], more: float = 0) -> Array:
    return jax.random.loggamma(key, 1 / variance + more, shape, variance.dtype) + jnp.log(variance)


def _inverse_gamma(effect: Array, variance: Array) -> Array:
    return _gamma(-effect, variance) - effect


def _draw_inverse_gamma(key: Array, variance: Array, shape: tuple[int, ...]) -> Array:
    return -_draw_gamma(key, variance, shape, more=1)


NORMAL = Law(_normal, "normal", _draw_normal)
GAMMA = Law(_gamma, "gamma", _draw_gamma)  # v = log u, where u has mean 1
INVERSE_GAMMA = Law(_inverse_gamma, "inverse_gamma", _draw_inverse_gamma)  # also v = log u


@dataclass(frozen=True)
class _Around:
    """A function at a given mean. Unlike a closure, it can be compared and pickled."""

    function: Callable[..., Array]
    mean: float

    def __call__(self, *arguments: Any) -> Array:
        return self.function(self.mean, *arguments)


def _beta(mean: Any, effect: Array, variance: Array) -> Array:
    small = jnp.abs(effect) < 1
    near = jnp.where(small, effect, 0)
    loss = jnp.where(
        small,
        log1p_minus_x(mean * jnp.expm1(near)) + mean * expm1_minus_x(near),
        jnp.logaddexp(jnp.log1p(-mean), jnp.log(mean) + effect) - mean * effect,
    )
    errors = stirling_error(jnp.array([1, mean, 1 - mean], effect.dtype) / variance)
    width = LOG_2PI + jnp.log(variance / (mean * (1 - mean)))
    return errors[0] - errors[1] - errors[2] - width / 2 - loss / variance


def _draw_beta(mean: Any, key: Array, variance: Array, shape: tuple[int, ...]) -> Array:
    first, second = jax.random.split(key)
    claims = _draw_gamma(first, variance / mean, shape)
    return claims - _draw_gamma(second, variance / (1 - mean), shape)


def beta(mean: float) -> Law:
    """v = logit u − logit(mean), where u is beta with this mean."""
    return Law(_Around(_beta, mean), "beta", _Around(_draw_beta, mean))


def _free_beta(effect: Array, variance: Array, mean: Array) -> Array:
    return _beta(jnp.asarray(mean, effect.dtype), effect, variance)


def _draw_free_beta(key: Array, variance: Array, shape: tuple[int, ...], mean: Array) -> Array:
    return _draw_beta(mean, key, variance, shape)


def _reciprocal(mean: float, effect: Array, variance: Array) -> Array:
    return _gamma_constant(variance) + math.log(mean) + log1p_minus_x(mean * effect) / variance


def _draw_reciprocal(mean: float, key: Array, variance: Array, shape: tuple[int, ...]) -> Array:
    return jnp.expm1(_draw_gamma(key, variance, shape, more=1)) / mean


def canonical_inverse_gamma(mean: float) -> Law:
    """v = 1 / u − 1 / mean, where u is inverse gamma with this mean: for the inverse link."""
    return Law(_Around(_reciprocal, mean), "inverse_gamma", _Around(_draw_reciprocal, mean))


BETA = beta(0.5)
# The intercept is logit(mean), so that with the effect it makes logit u: Nelder and Verrall's pair.
FREE_BETA = Law(
    _free_beta, "free_beta", _draw_free_beta, extra={"mean": 0.5}, bounds={"mean": (0, 1)}
)
LAWS = {law.name: law for law in (NORMAL, GAMMA, INVERSE_GAMMA, BETA, FREE_BETA)}


def as_law(random: str | Law | Callable, family: Family) -> Law:
    """A law by name, as it enters under this family's link. A function is taken as `log_prob`."""
    if isinstance(random, Law):
        return current(random)
    if callable(random):
        return current(Law(random, getattr(random, "__name__", "custom")))
    name = str(random).strip().lower().replace(".", "_").replace("-", "_").replace(" ", "_")
    name = {"conjugate": _conjugate(family), "gaussian": "normal"}.get(name, name)
    if name not in LAWS:
        names = ", ".join(["conjugate", *LAWS])
        raise ValueError(f"Unknown random law {random!r}: choose from {names}, or pass a Law.")
    if name == "inverse_gamma" and family.link == INVERSE:
        return canonical_inverse_gamma(1.0)
    return LAWS[name]


def _conjugate(family: Family) -> str:
    """The conjugate law's name, or where there is none, that of the law that suits the link."""
    amounts = families.is_kind(family, families.GAMMA, families.INVERSE_GAUSSIAN)
    if amounts and family.link in (LOG, INVERSE):
        return "inverse_gamma"
    if families.is_kind(family, families.NORMAL):
        return "normal"
    return {LOG: "gamma", LOGIT: "beta"}.get(family.link, "normal")
