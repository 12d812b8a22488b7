"""The density of each term's standardised effects u, and its derivatives.

For a law other than the normal, the coordinates are u, the spread Λ, and the law's own parameters.
"""

from typing import Any

import jax.numpy as jnp

from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.special import LOG_2PI, Partials, partials, stirling_error
from jaxcred.models.specification import Grouping, Parameters, Term
from jaxcred.solvers.drivers import Array, rowwise


def law_partials(
    term: Term,
    grouping: Grouping,
    at: Parameters,
    k: int,
    effects: Array,
    wanted: tuple,
    claims: Array | None = None,
    linearised: bool = False,
) -> Partials:
    """Of each level's log-density, plus ½ log 2π, as Laplace's formula has it.

    For Poisson-gamma that formula is Stirling's, so with each level's `claims` it is made exact.
    """
    point = (effects[:, 0], at.roots[k][0, 0], *(at.shapes[k] if at.shapes else ()))
    static: Any = {"wanted": wanted, "linearised": linearised}
    return _law_partials(term.law, point, grouping.present, claims, **static)


@rowwise
def _law_partials(
    law: Law, point: tuple, present: Array, claims: Array | None, *, wanted: tuple, linearised: bool
) -> Partials:
    def log_prob(effects: Array, spread: Array, *raw: Array) -> Array:
        own = law.log_probs(spread * effects, law.variance_at(spread), raw)
        own += jnp.log(spread) + LOG_2PI / 2
        own += 0 if claims is None else stirling_error(spread**-2 + claims)
        # A level without data is given the normal law, under which it adds exactly nothing.
        return jnp.where(present, own, -(effects**2) / 2)

    if not linearised:
        return partials(log_prob, point, wanted)

    def quasi(effects: Array, spread: Array, *raw: Array) -> Array:
        """With the saddlepoint's normalising constant in place of the law's own."""
        zero, variance = jnp.zeros_like(spread), law.variance_at(spread)
        error = law.log_probs(zero, variance, raw) - jnp.log(law.curvature(zero, variance, raw)) / 2
        return log_prob(effects, spread, *raw) - present * error

    def bend(_: Array, spread: Array, *raw: Array) -> Array:
        """At the effects v as they are, whatever the spread."""
        own = spread**2 * law.curvature(point[0] * point[1], law.variance_at(spread), raw)
        return -jnp.where(present, own, 1)

    first = [(j,) for j in range(len(point))]
    bends = {(0, 0, *key): slope for key, slope in partials(bend, point, first[1:]).items()}
    return partials(quasi, point, first) | bends
