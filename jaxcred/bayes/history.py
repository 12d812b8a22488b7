"""A risk whose mean claim does not say all that its claims do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcred.bayes.model import Model
from jaxcred.bayes.risk import Risk
from jaxcred.bayes.validity import Check
from jaxcred.likelihoods.special import derivative

_NODES = np.polynomial.chebyshev.chebpts1(25)


class History(Model):
    """A `Model` with the likelihood of each risk's own rows, as a Chebyshev series in η.

    Outside the exponential family the mean claim is not sufficient, and a density of whole counts
    cannot even be evaluated at it. The series holds on `centre ± reach`. Beyond that the
    likelihood goes on falling as at the edge: linearly in η below, and in the mean above.
    """

    unshown = (*Model.unshown, "series")

    def __init__(
        self,
        model: Model,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        span: tuple[np.ndarray, np.ndarray],
        experience: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """`log_likelihood(eta)` is each risk's, and `experience` its mean claim and weight."""
        vars(self).update(vars(model))
        (self.centre, self.reach), (self.observed, self.weight) = span, experience
        for _ in range(12):  # a link may lead out of the means that the family allows
            ends = log_likelihood(self.centre - self.reach) + log_likelihood(
                self.centre + self.reach
            )
            if np.isfinite(ends).all():
                break
            self.reach = np.where(np.isfinite(ends), self.reach, 0.7 * self.reach)
        values = np.array([log_likelihood(self.centre + self.reach * x) for x in _NODES])
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, len(_NODES) - 1))
        self.series = tuple(inverse @ (values - values[len(_NODES) // 2]))

    def experience_checks(self, observed: Any, weight: Any) -> list[Check]:
        def is_near(one: Any, other: Any) -> Any:
            return abs(one - other) <= 1e-5 * abs(other)

        is_fitted_experience = is_near(observed, self.observed) & is_near(weight, self.weight)
        message = (
            "These risks hold the likelihood of their fitted rows, so they take no other observed "
            "mean or weight: give new rows to the fit's update"
        )
        return [
            *Risk.experience_checks(self, observed, weight),
            (is_fitted_experience | (weight == 0), message),
        ]

    def log_likelihood(self, mean: Array, observed: Array, weight: Array) -> Array:
        link = self.family.link
        eta = link.forward(mean)
        edge = jnp.clip(eta, self.centre - self.reach, self.centre + self.reach)
        value, slope = jax.jvp(self._series_at, (edge,), (jnp.ones_like(edge),))
        by_mean = (mean - link.inverse(edge)) / derivative(link.inverse)(edge)
        distance = jnp.where(
            eta == edge, 0, jnp.where(mean > link.inverse(edge), by_mean, eta - edge)
        )
        return value + jnp.minimum(slope * distance, 0)

    def _series_at(self, eta: Array) -> Array:
        """Clenshaw's recurrence."""
        x = (eta - self.centre) / self.reach
        last = before = jnp.zeros_like(x)
        for coefficient in self.series[:0:-1]:
            last, before = coefficient + 2 * x * last - before, last
        return self.series[0] + x * last - before
