"""The four conjugate pairs, whose posterior mean is z·observed + (1 − z)·the prior's mean."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcred.bayes import posteriors
from jaxcred.bayes.claims import Form
from jaxcred.bayes.risk import Risk, Tilted
from jaxcred.bayes.trees import as_float
from jaxcred.bayes.validity import Check, finite, not_negative, only_if, positive, require
from jaxcred.likelihoods.families import BINOMIAL, GAMMA, NORMAL, POISSON
from jaxcred.likelihoods.family import Extra


class NormalNormal(Risk):
    """Normal claims whose true mean is normal too.

    At weight n the credibility factor is nτ² / (nτ² + σ²), as in Bühlmann's model.

    Parameters
    ----------
    mean : float or array
        The prior's mean μ, which is the collective premium.
    between : float or array
        The variance τ² of the true means between risks.
    within : float or array
        The variance σ² of the claims about the true mean, for one unit of weight.

    Examples
    --------
    >>> from jaxcred import bayes
    >>> posterior = bayes.NormalNormal(mean=1000, between=250, within=750).posterior(1200, 3)
    >>> float(posterior.mean), float(posterior.z)
    (1100.0, 0.5)
    """

    family, form = NORMAL, Form("real", "constant")

    def __init__(self, mean: ArrayLike, between: ArrayLike, within: ArrayLike) -> None:
        self.mean, self.between, self.within = map(as_float, (mean, between, within))
        require(*self.checks())

    def checks(self) -> list[Check]:
        return [
            finite("mean", self.mean),
            not_negative("The variance between", self.between),
            not_negative("The variance within", self.within),
        ]

    def family_extra(self) -> Extra:
        return {"dispersion": jnp.maximum(self.within, jnp.finfo(self.within.dtype).tiny ** 0.25)}

    def update(self, observed: Array, weight: Array) -> posteriors.Normal:
        total = weight * self.between + self.within
        safe = jnp.where(total == 0, 1, total)
        z, rest = weight * self.between / safe, jnp.where(total == 0, 1, self.within / safe)
        return posteriors.Normal(z * observed + rest * self.mean, rest * self.between, z)

    def tilted(self, s: Array, t: Array, weight: Array) -> Tilted:
        """Internal: the tilted moments in closed form, by Young's (6.9)."""
        noise, between = self.within / weight, self.between
        mean = self.mean + between * (s + t)
        log_mass = (self.mean + mean) * (s + t) / 2 + noise * t**2 / 2
        seen = mean + noise * t
        return Tilted(log_mass, mean, between, seen, between + noise, between, self.within)


class KnownCost(NormalNormal):
    """A risk whose expected claims are given, so that experience teaches nothing."""

    def __init__(self, cost: ArrayLike) -> None:
        super().__init__(cost, 0.0, 0.0)

    def update(self, observed: Array, weight: Array) -> posteriors.Certain:
        return posteriors.Certain(self.mean + 0 * observed)


class PoissonGamma(Risk):
    """Poisson claim counts whose true frequency is gamma.

    The prior's mean is α / β, and at an exposure of n the credibility factor is n / (n + β).

    Parameters
    ----------
    shape : float or array
        The gamma's shape α, which counts as so many earlier claims. It must be positive.
    rate : float or array
        The gamma's rate β, which counts as so much earlier exposure. It must be positive.

    Examples
    --------
    >>> from jaxcred import bayes
    >>> risk = bayes.PoissonGamma(shape=3, rate=2)
    >>> float(risk.posterior(observed=5 / 2, weight=2).mean)  # 5 claims in 2 years
    2.0
    """

    family, form = POISSON, Form("positive", "linear")

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        self.shape, self.rate = as_float(shape), as_float(rate)
        require(*self.checks())

    def checks(self) -> list[Check]:
        return [positive("shape", self.shape), positive("rate", self.rate)]

    def update(self, observed: Array, weight: Array) -> posteriors.Gamma:
        rate = self.rate + weight
        return posteriors.Gamma(self.shape + weight * observed, rate, weight / rate)

    def tilted(self, s: Array, t: Array, weight: Array) -> Tilted:
        """Internal: the tilted moments in closed form, by Young's (7.5) and Lemma 7.4."""
        lift, shift = jnp.exp(t / weight), s + weight * jnp.expm1(t / weight)
        shift = only_if(shift < self.rate, shift)
        mean = self.shape / (self.rate - shift)
        variance = mean / (self.rate - shift)
        log_mass = -self.shape * jnp.log1p(-shift / self.rate)
        spread = lift * (lift * variance + mean / weight)
        return Tilted(log_mass, mean, variance, lift * mean, spread, lift * variance, mean)


class BinomialBeta(Risk):
    """A proportion of `weight` trials, whose true probability is Beta(a, b).

    The prior's mean is a / (a + b), and after n trials the credibility factor is n / (n + a + b).

    Parameters
    ----------
    a, b : float or array
        The beta's shapes, which count as so many earlier trials with a claim and without one. Both
        must be positive.

    Examples
    --------
    >>> from jaxcred import bayes
    >>> posterior = bayes.BinomialBeta(a=2, b=8).posterior(observed=4 / 10, weight=10)
    >>> round(float(posterior.mean), 3), float(posterior.z)
    (0.3, 0.5)
    """

    family, form = BINOMIAL, Form("unit", "quadratic")

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a, self.b = as_float(a), as_float(b)
        require(*self.checks())

    def checks(self) -> list[Check]:
        return [positive("a", self.a), positive("b", self.b)]

    def update(self, observed: Array, weight: Array) -> posteriors.Beta:
        z = weight / (weight + self.a + self.b)
        return posteriors.Beta(self.a + weight * observed, self.b + weight * (1 - observed), z)


class GammaInverseGamma(Risk):
    """Gamma claim amounts whose true mean θ is inverse gamma.

    The prior's mean is scale / (α − 1), and after n claims the credibility factor is n / (n + φ(α −
    1)). The tail is heavy: the Esscher premium exists only at t ≤ 0.

    Parameters
    ----------
    shape : float or array
        The inverse gamma's shape α. It must exceed 1, or the prior has no mean.
    scale : float or array
        The inverse gamma's scale, in the amounts' money.
    dispersion : float or array, default 1
        φ, where one amount has the variance φ·θ². At 1 the amounts are exponential.

    Examples
    --------
    >>> from jaxcred import bayes
    >>> posterior = bayes.GammaInverseGamma(shape=5, scale=4000).posterior(1500, weight=4)
    >>> float(posterior.mean), float(posterior.z)
    (1250.0, 0.5)
    """

    family, form = GAMMA, Form("positive", "square")

    def __init__(self, shape: ArrayLike, scale: ArrayLike, dispersion: ArrayLike = 1.0) -> None:
        self.shape, self.scale, self.dispersion = map(as_float, (shape, scale, dispersion))
        require(*self.checks())

    def checks(self) -> list[Check]:
        return [
            positive("shape", self.shape),
            (self.shape > 1, "shape must exceed 1, or the prior has no mean"),
            positive("scale", self.scale),
            positive("dispersion", self.dispersion),
        ]

    def family_extra(self) -> Extra:
        return {"dispersion": self.dispersion}

    def update(self, observed: Array, weight: Array) -> posteriors.InverseGamma:
        evidence = weight / self.dispersion
        shape = self.shape + evidence
        return posteriors.InverseGamma(
            shape, self.scale + evidence * observed, evidence / (shape - 1)
        )
