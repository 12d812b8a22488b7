"""Priors, of a term's standardised effects u or of the coefficients β.

A prior takes an array (levels, q), whose levels are independent. β is one level.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.special import LOG_2PI, Partials, partials, stirling_error
from jaxcred.solvers.drivers import Array, namespace, rowwise

SECOND_ORDER = ((0, 0),)


class PriorDerivatives(NamedTuple):
    """A log-density around one point. It includes ½ log 2π for each effect, as Laplace's has."""

    log_density: Float[Array, " levels"]
    score: Float[Array, "levels q"]
    precision: Array  # minus the Hessian: diagonals (levels, q) or blocks (levels, q, q); or one
    partials: Partials | None = None  # all that were wanted, or None if the density is quadratic


class Prior(Protocol):
    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        """One call gives them all, since a compiled law does. `wanted` is as in `partials`."""


def with_precision(blocks: Float[Array, "levels q q"], precision: Array) -> Array:
    """The blocks of a curvature, plus a prior's."""
    if precision.ndim == 3:
        return blocks + precision
    width = blocks.shape[1]
    unit = 1 if width == 1 else namespace(blocks).eye(width, dtype=blocks.dtype)
    return blocks + precision[:, :, None] * unit


class StandardNormal(NamedTuple):
    """log p(u) = −½‖u‖²."""

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        return PriorDerivatives(-(u * u).sum(axis=1) / 2, -u, np.ones((1, 1), u.dtype))


class Ridge(NamedTuple):
    """log p(β) = −½ Σ precision·(β − centre)². A faint one keeps a runaway coefficient finite."""

    centre: Float[Array, " p"]
    precision: Float[Array, " p"]

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        gap = u - self.centre
        return PriorDerivatives(
            -(gap**2) @ self.precision / 2, -self.precision * gap, self.precision[None]
        )


class Quadratic(NamedTuple):
    """log p(β) = score′d − ½ d′·precision·d, with d = β − centre: a penalty on its active set."""

    centre: Float[Array, " p"]
    score: Float[Array, " p"]
    precision: Float[Array, "p p"]

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        gap = u - self.centre
        pull = gap @ self.precision
        log_density = (gap * (self.score - pull / 2)).sum(axis=1)
        return PriorDerivatives(log_density, self.score - pull, self.precision[None])


class LawPrior(NamedTuple):
    """A conjugate law or a user's, of v = spread·u.

    The coordinates of its `partials` are u, the spread, and the law's own parameters. For
    Poisson-gamma, Laplace's formula is Stirling's, so each level's `claims` make it exact.
    """

    law: Law
    spread: Array
    raw: Sequence[Array]  # the law's own parameters, unconstrained
    present: Bool[Array, " levels"]
    claims: Array | None = None
    linearised: bool = False  # for the extended quasi-likelihood

    def derivatives(self, u: Array, wanted: tuple = SECOND_ORDER) -> PriorDerivatives:
        point = (u[:, 0], self.spread, *self.raw)
        static: Any = {"wanted": wanted, "linearised": self.linearised}
        each = _law_partials(self.law, point, self.present, self.claims, **static)
        precision = -each[0, 0][:, None] if (0, 0) in each else None
        return PriorDerivatives(each[()], each[0,][:, None], precision, each)


@rowwise
def _law_partials(
    law: Law, point: tuple, present: Array, claims: Array | None, *, wanted: tuple, linearised: bool
) -> Partials:
    def log_prob(effects: Array, spread: Array, *raw: Array) -> Array:
        value = law.log_probs(spread * effects, law.variance_at(spread), raw)
        value += jnp.log(spread) + LOG_2PI / 2
        value += 0 if claims is None else stirling_error(spread**-2 + claims)
        # A level without data is given the normal law, under which it adds exactly nothing.
        sharpness = law.sharpness(raw)
        return jnp.where(present, value, (jnp.log(sharpness) - sharpness * effects**2) / 2)

    if not linearised:
        return partials(log_prob, point, wanted)

    def quasi(effects: Array, spread: Array, *raw: Array) -> Array:
        """With the saddlepoint's normalising constant in place of the law's own."""
        peak = law.peak(variance := law.variance_at(spread))
        error = law.log_probs(peak, variance, raw) - jnp.log(law.curvature(peak, variance, raw)) / 2
        return log_prob(effects, spread, *raw) - present * error

    def second(_: Array, spread: Array, *raw: Array) -> Array:
        """∂²/∂u², with the effects as far from the peak as they are, whatever the spread."""
        variance = law.variance_at(spread)
        effects = point[0] * point[1] + law.peak(variance) - law.peak(law.variance_at(point[1]))
        precision = spread**2 * law.curvature(effects, variance, raw)
        return -jnp.where(present, precision, 1)

    first = [(j,) for j in range(len(point))]
    higher = {(0, 0, *key): slope for key, slope in partials(second, point, first[1:]).items()}
    return partials(quasi, point, first) | higher
