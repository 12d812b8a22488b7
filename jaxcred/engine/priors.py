"""Priors, of a term's standardised effects u or of the coefficients β.

A prior takes an array (levels, q), whose levels are independent. β is one level. Laplace's method
sees a prior through

    G(u, θ) = log p + ½ tr(S·∇²log p) + a′∇log p

where S is the posterior covariance of u, a is the adjoint, and θ are the prior's own parameters.
A prior states log p alone. Autodiff gives the rest, unless it overrides that for speed.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.special import LOG_2PI, Partials, partials, stirling_error
from jaxcred.solvers.drivers import Array, namespace, program, rowwise

SECOND_ORDER = ((0, 0),)


class PriorDerivatives(NamedTuple):
    """A log-density around one point. It includes ½ log 2π for each effect, as Laplace's has."""

    log_density: Float[Array, " levels"]
    score: Float[Array, "levels q"]
    precision: Array  # minus the Hessian: diagonals (levels, q) or blocks (levels, q, q); or one
    partials: Partials | None = None  # a law's derivatives in u and its parameters


class AtModes(NamedTuple):
    """What Laplace's method knows of the effects that one prior covers."""

    u: Float[Array, "levels q"]
    derivatives: PriorDerivatives
    covariance: Float[Array, "levels q q"]  # S
    adjoint: Array | None = None  # a, or None where H does not move with the modes
    between_levels: Callable[[], Array] | None = None  # S at a field's links, which costs more


class Prior(ABC):
    """A log-density. A subclass defines `log_density`, and is a pytree of its attributes.

    Attributes:
        is_quadratic: whether the precision is constant and not negative, which saves work.
        estimated: the names of the attributes that a fit moves.
    """

    is_quadratic: ClassVar[bool] = False
    estimated: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(prior: Prior) -> tuple[tuple, tuple[str, ...]]:
            return tuple(vars(prior).values()), tuple(vars(prior))

        def unflatten(names: tuple[str, ...], values: Sequence) -> Prior:
            prior = object.__new__(cls)
            vars(prior).update(zip(names, values, strict=True))
            return prior

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @abstractmethod
    def log_density(self, u: Float[Array, "levels q"]) -> Float[Array, " levels"]:
        """Each level's log p(u), as a JAX function."""

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        """The log-density, score and precision. A law also gives the `wanted` partials."""
        return _derivatives(self, u)

    def skew(self, at: AtModes) -> Array | None:
        """The slopes of ½ tr(S·∇²log p) in u, or None if they are zero."""
        return None if self.is_quadratic else _skew(self, at.u, at.covariance)

    def parameter_slopes(self, at: AtModes) -> dict[str, Array]:
        """The slopes of G in each of the `estimated` attributes."""
        return _parameter_slopes(self, at.u, at.covariance, at.adjoint) if self.estimated else {}


@program
def _derivatives(prior: Prior, u: Array) -> PriorDerivatives:
    score, change = jax.linearize(jax.grad(lambda at: prior.log_density(at).sum()), u)
    # Levels are independent, so one direction gives a column of every level's block.
    directions = jnp.eye(u.shape[1], dtype=u.dtype)[:, None, :] + jnp.zeros_like(u)
    return PriorDerivatives(prior.log_density(u), score, -jax.vmap(change, 0, 2)(directions))


@program
def _skew(prior: Prior, u: Array, covariance: Array) -> Array:
    return jax.grad(lambda at: -jnp.sum(covariance * _derivatives(prior, at).precision) / 2)(u)


@program
def _parameter_slopes(prior: Prior, u: Array, covariance: Array, adjoint: Array | None) -> dict:
    def height(estimates: dict[str, Array]) -> Array:
        moved = copy.copy(prior)
        vars(moved).update(estimates)
        log_density, score, precision, _ = _derivatives(moved, u)
        through_modes = 0 if adjoint is None else jnp.sum(adjoint * score)
        return log_density.sum() - jnp.sum(covariance * precision) / 2 + through_modes

    return jax.grad(height)({name: getattr(prior, name) for name in prior.estimated})


def with_precision(blocks: Float[Array, "levels q q"], precision: Array) -> Array:
    """The blocks of a curvature, plus a prior's."""
    if precision.ndim == 3:
        return blocks + precision
    width = blocks.shape[1]
    unit = 1 if width == 1 else namespace(blocks).eye(width, dtype=blocks.dtype)
    return blocks + precision[:, :, None] * unit


class StandardNormal(Prior):
    """log p(u) = −½‖u‖²."""

    is_quadratic = True

    def log_density(self, u: Array) -> Array:
        return -(u * u).sum(axis=1) / 2

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        return PriorDerivatives(self.log_density(u), -u, np.ones((1, 1), u.dtype))


@dataclass(frozen=True, eq=False)
class Ridge(Prior):
    """log p(β) = −½ Σ precision·(β − centre)². A faint one keeps a runaway coefficient finite."""

    centre: Float[Array, " p"]
    precision: Float[Array, " p"]
    is_quadratic = True

    def log_density(self, u: Array) -> Array:
        return -((u - self.centre) ** 2) @ self.precision / 2

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        score = self.precision * (self.centre - u)
        return PriorDerivatives(self.log_density(u), score, self.precision[None])


@dataclass(frozen=True, eq=False)
class Quadratic(Prior):
    """log p(β) = score′d − ½ d′·precision·d, with d = β − centre: a penalty on its active set."""

    centre: Float[Array, " p"]
    score: Float[Array, " p"]
    precision: Float[Array, "p p"]
    is_quadratic = True

    def log_density(self, u: Array) -> Array:
        gap = u - self.centre
        return (gap * (self.score - gap @ self.precision / 2)).sum(axis=1)

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        score = self.score - (u - self.centre) @ self.precision
        return PriorDerivatives(self.log_density(u), score, self.precision[None])


@dataclass(frozen=True, eq=False)
class LawPrior(Prior):
    """A conjugate law or a user's, of v = spread·u. One program gives all its derivatives.

    The coordinates of its `partials` are u, the spread, and the law's own parameters. For
    Poisson-gamma, Laplace's formula is Stirling's, so each level's `claims` make it exact.
    """

    law: Law
    spread: Array
    raw: Sequence[Array]  # the law's own parameters, unconstrained
    present: Bool[Array, " levels"]
    claims: Array | None = None
    estimated = ("spread", "raw")

    def log_density(self, u: Array) -> Array:
        return _law_density(self.law, self.present, self.claims, u[:, 0], self.spread, *self.raw)

    def partials(self, point: tuple, wanted: tuple) -> Partials:
        return _law_partials(self.law, point, self.present, self.claims, wanted=wanted)

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        each = self.partials((u[:, 0], self.spread, *self.raw), wanted)
        precision = -each[0, 0][:, None] if (0, 0) in each else None
        return PriorDerivatives(each[()], each[0,][:, None], precision, each)

    def skew(self, at: AtModes) -> Array:
        assert at.derivatives.partials is not None
        return at.covariance[:, 0] * at.derivatives.partials[0, 0, 0][:, None] / 2

    def parameter_slopes(self, at: AtModes) -> dict[str, Array]:
        each, variances, slopes = at.derivatives.partials, at.covariance[:, 0, 0], []
        assert each is not None
        for j in range(1, 2 + len(self.law.parameters)):
            through_modes = 0 if at.adjoint is None else at.adjoint[:, 0] @ each[0, j]
            slopes.append(each[j,].sum() + variances @ each[0, 0, j] / 2 + through_modes)
        return {"spread": slopes[0], "raw": namespace(*slopes).stack(slopes)[1:]}


class QuasiLawPrior(LawPrior):
    """A law in the extended quasi-likelihood's equations, which are no density's derivatives."""

    def partials(self, point: tuple, wanted: tuple) -> Partials:
        return _quasi_partials(self.law, point, self.present)


def _law_density(
    law: Law, present: Array, claims: Array | None, effects: Array, spread: Array, *raw: Array
) -> Array:
    value = law.log_probs(spread * effects, law.variance_at(spread), raw)
    value += jnp.log(spread) + LOG_2PI / 2
    value += 0 if claims is None else stirling_error(spread**-2 + claims)
    # A level without data is given the normal law, under which it adds exactly nothing.
    sharpness = law.sharpness(raw)
    return jnp.where(present, value, (jnp.log(sharpness) - sharpness * effects**2) / 2)


@rowwise
def _law_partials(
    law: Law, point: tuple, present: Array, claims: Array | None, *, wanted: tuple
) -> Partials:
    return partials(lambda *at: _law_density(law, present, claims, *at), point, wanted)


@rowwise
def _quasi_partials(law: Law, point: tuple, present: Array) -> Partials:
    def quasi(effects: Array, spread: Array, *raw: Array) -> Array:
        """With the saddlepoint's normalising constant in place of the law's own."""
        peak = law.peak(variance := law.variance_at(spread))
        error = law.log_probs(peak, variance, raw) - jnp.log(law.curvature(peak, variance, raw)) / 2
        return _law_density(law, present, None, effects, spread, *raw) - present * error

    def second(_: Array, spread: Array, *raw: Array) -> Array:
        """∂²/∂u², with the effects as far from the peak as they are, whatever the spread."""
        variance = law.variance_at(spread)
        effects = point[0] * point[1] + law.peak(variance) - law.peak(law.variance_at(point[1]))
        precision = spread**2 * law.curvature(effects, variance, raw)
        return -jnp.where(present, precision, 1)

    first = [(j,) for j in range(len(point))]
    higher = {(0, 0, *key): slope for key, slope in partials(second, point, first[1:]).items()}
    return partials(quasi, point, first) | higher
