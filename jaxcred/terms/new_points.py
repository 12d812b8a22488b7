"""What a term's new rows owe to the parameters, for a prediction that JAX traces.

A table's prediction works these out once, at the estimates. A traced one must follow a refit: the
weights of a new place depend on the range, and the variances on the posterior.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcred.engine import Coded, Design, Fitted
from jaxcred.likelihoods.correlations import correlation_root, correlations
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array


class NewPoints(Protocol):
    """A pytree of arrays, which one term has made for some new rows."""

    def at(
        self, fitted: Fitted, k: int, Z: Design, cov: Callable[[], Array]
    ) -> tuple[Design, Float[Array, " n"]]:
        """The term `k`'s design in place of `Z`, and what a premium adds to each row's variance.

        `cov` gives the posterior covariance of the effects of all the term's parts.
        """
        ...


class Kriged(NamedTuple):
    """Points of a Gaussian process that the fitted rows lack."""

    codes: Int[Array, " n"]
    points: Float[Array, "points coordinates"]  # as the correlation sees them
    left: Float[Array, " points"]  # the share of σ² that the weights leave, at the estimates

    def at(self, fitted: Fitted, k: int, Z: Design, cov: Callable) -> tuple[Design, Array]:
        correlation, raw = fitted.model.terms[k].correlation, fitted.at.shapes[k]
        assert correlation is not None
        known, left = fitted.problem.groupings[k].points, self.left
        root = correlation_root(correlation, raw, known)
        if correlation.parameters:
            whiten, singly = linalg.lower_inverse(root), self.points[:, None]
            shared = correlations(correlation, raw, self.points, known) @ whiten.T
            whole = jax.vmap(lambda point: correlations(correlation, raw, point, point))(singly)
            left = jnp.maximum(whole[:, 0, 0] - (shared**2).sum(axis=1), 0)
            Z = Design(Z.dense, (Coded(self.codes, shared @ whiten),))
        return Z, (fitted.at.roots[k][0, 0] / root[0, 0]) ** 2 * left[self.codes]


class BeyondKnots(NamedTuple):
    """Points of a smooth, whose variance stays that of the nearest end of the knots."""

    codes: Int[Array, " n"]
    there: Float[Array, "points effects"]  # each point's weights
    near: Float[Array, "points effects"]  # those of the nearest point within the knots

    def at(self, fitted: Fitted, k: int, Z: Design, cov: Callable) -> tuple[Design, Array]:
        return Z, -overshoot(self.there, self.near, cov())[self.codes]


def overshoot(there: Array, near: Array, cov: Array) -> Array:
    """How much more variance the points with the weights `there` have than those `near`."""
    return (((there - near) @ cov) * (there + near)).sum(axis=1)


class BeyondCentres(NamedTuple):
    """Places of a reduced map, which regain their prior variance as in `far_variance`."""

    fitted_weights: Float[Array, "places centres"]

    def at(self, fitted: Fitted, k: int, Z: Design, cov: Callable) -> tuple[Design, Array]:
        ((codes, weights),), root = Z.coded, fitted.at.roots[k]
        new, known = (((each @ root) ** 2).sum(axis=1) for each in (weights, self.fitted_weights))
        least = jnp.where(known.min() > 0, known.min(), 1)
        return Z, (known.mean() * jnp.clip(1 - new / least, 0, 1))[codes]
