"""What every kind of risk offers: a posterior, and the joint law of its mean and its claims."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.bayes.claims import Claims, Form
from jaxcred.bayes.posteriors import Posterior, as_points
from jaxcred.bayes.trees import Node, aligned, as_float
from jaxcred.bayes.validity import Check, not_negative, only_if, require
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.special import derivative
from jaxcred.solvers.adaptive import PANELS, find_panels, panel_rule


class Joint(NamedTuple):
    """A quadrature rule for the true mean θ and the observed mean x̄ together."""

    means: Float[Array, "means 1"]
    observed: Float[Array, "means nodes"]
    weights: Float[Array, "means nodes"]


class Tilted(NamedTuple):
    """The moments of θ and x̄ when their joint density is multiplied by exp(sθ + t·x̄)."""

    log_mass: Array
    mean: Array
    variance: Array
    observed: Array
    observed_variance: Array
    covariance: Array
    process_variance: Array  # E Var(X | θ) for one unit of weight


class Risk(Node):
    """A family of claims and a prior for their mean θ: the base of the conjugate pairs and `Model`.

    Make one of those, and call `posterior` or `prior`. A risk is a pytree, so `jit`, `vmap` and
    `grad` pass through it. Its parameters broadcast, with one element for each risk. It computes in
    its inputs' dtype, which is float32 unless JAX's float64 is on. Bad input raises a `ValueError`,
    or gives NaN under `jit` or `grad`. The internal methods serve pricing, and give NaN in place of
    an error.

    Attributes
    ----------
    family : Family
        The distribution of the claims, given θ.

    Examples
    --------
    >>> from jaxcred import bayes
    >>> risks = bayes.PoissonGamma(shape=3, rate=np.array([2.0, 6.0]))
    >>> isinstance(risks, bayes.Risk)
    True
    >>> risks.prior.mean.tolist()
    [1.5, 0.5]
    """

    family: Family
    form: Form  # the mean's domain, and the kind of variance function
    panels = PANELS  # how many the adaptive quadrature uses

    def posterior(self, observed: ArrayLike, weight: ArrayLike) -> Posterior:
        """The distribution of the risk's true mean, given its experience.

        Parameters
        ----------
        observed : float or array
            The mean claim for one unit of weight, such as the claim count over the exposure.
        weight : float or array
            The periods, or units of exposure, behind `observed`. At 0 the posterior is the prior.

        Returns
        -------
        Posterior
            Its `mean` is the Bayesian premium, and `z` the credibility factor.

        Examples
        --------
        >>> from jaxcred import bayes
        >>> posterior = bayes.PoissonGamma(shape=3, rate=2).posterior(observed=2.5, weight=2)
        >>> float(posterior.mean), float(posterior.z)
        (2.0, 0.5)
        """
        observed, weight = as_float(observed), as_float(weight)
        require(*self.experience_checks(observed, weight))
        return _posterior(self._current(), observed, weight)

    @property
    def prior(self) -> Posterior:
        """The distribution of the risk's true mean before any experience, as a `Posterior`."""
        return self.posterior(0.0, 0.0)

    def experience_checks(self, observed: Any, weight: Any) -> list[Check]:
        """Internal: `checks`, and what a mean claim and its weight must satisfy in this family."""
        low, high, closed = self.family.support
        if np.isinf(low) and self.form.domain != "real":
            low, high = 0.0, 1.0 if self.form.domain == "unit" else high
        inside = (observed >= low if closed else observed > low) & (observed <= high)
        span = f"{'[' if closed and low > -np.inf else '('}{low:g}, {high:g}"
        message = f"observed must be a mean claim in {span}{']' if high < np.inf else ')'}"
        known = inside & (abs(observed) < np.inf)
        return [*self.checks(), not_negative("weight", weight), (known | (weight == 0), message)]

    def raw_posterior(self, observed: Array, weight: Array) -> Posterior:
        """Internal: `posterior`, for inputs of one dtype and shape."""
        valid = require(*self.experience_checks(observed, weight))
        unseen = (weight == 0) & ~jnp.isfinite(observed)
        return self.update(*only_if(valid, (jnp.where(unseen, 0, observed), weight)))

    def claims(self, weight: Array) -> Claims:
        """Internal: the law of the mean claim over `weight` periods, given the true mean."""
        return Claims(self.family, self.form, self.family_extra(), weight)

    def raw_prior(self, like: Array) -> Posterior:
        """Internal: `prior`, in the dtype and shape of `like`."""
        return self.raw_posterior(jnp.zeros_like(like), jnp.zeros_like(like))

    def joint(self, weight: Array) -> Joint:
        """Internal: the joint law of one risk's true mean and mean claim over `weight` periods."""
        prior = self.raw_prior(weight).points()
        observed, chances = self.claims(weight).outcomes(prior)
        return Joint(prior.means[:, None], observed, prior.weights[:, None] * chances)

    def tilted(self, s: Array, t: Array, weight: Array) -> Tilted:
        """Internal: one risk's moments of θ and x̄, under their joint density times exp(sθ + t·x̄).

        The claims must have a formula for their moment generating function.
        """
        claims, domain = self.claims(weight), self.form.domain

        def integrand(mean: Array) -> Array:
            prior = self.log_prior_at(mean)
            return jnp.where(prior > -jnp.inf, prior + s * mean + claims.log_mgf(mean, t), -jnp.inf)

        panels = find_panels(integrand, domain, t.dtype, self.panels)
        means, masses = panel_rule(integrand, domain, panels)
        means, weights = as_points(means, only_if(panels.exists[1], masses))
        observed, spread = jax.jvp(
            derivative(lambda at: claims.log_mgf(means, at)), (t,), (jnp.ones_like(t),)
        )
        mean, seen = weights @ means, weights @ observed
        second = jnp.stack(
            [
                (means - mean) ** 2,
                (observed - seen) ** 2 + spread,
                (means - mean) * (observed - seen),
                self.claims(jnp.ones_like(weight)).variance(means),
            ]
        )
        variance, *rest = second @ weights
        variance = jnp.where(panels.exists[2], variance, jnp.inf)
        return Tilted(logsumexp(masses) - self.log_prior_total(t), mean, variance, seen, *rest)

    def log_prior_at(self, mean: Array) -> Array:
        """Internal: the prior's log-density, up to the constant `log_prior_total`."""
        return self.raw_prior(jnp.zeros((), mean.dtype)).raw_log_density(mean)

    def log_prior_total(self, like: Array) -> Array:
        """Internal: the log of the integral of exp(`log_prior_at`)."""
        return jnp.zeros_like(like)

    def family_extra(self) -> Extra:
        """Internal: the values of the family's parameters, such as its dispersion."""
        return {}

    def checks(self) -> list[Check]:
        """Internal: what the risk's parameters must satisfy."""
        raise NotImplementedError

    def update(self, observed: Array, weight: Array) -> Posterior:
        """Internal: Bayes's rule, for experience that has been checked."""
        raise NotImplementedError


@jax.jit
def _posterior(risk: Risk, observed: Array, weight: Array) -> Posterior:
    (risk, observed, weight), shape = aligned((risk, observed, weight))
    return risk.raw_posterior(jnp.broadcast_to(observed, shape), weight)
