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
    """Normal claims of variance `within` (σ²), whose mean is N(`mean`, `between`) (μ, τ²)."""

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
        """Young's (6.9)."""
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
    """Poisson counts whose mean is gamma, with `shape` (α) and `rate` (β)."""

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
        """Young's (7.5) and Lemma 7.4."""
        lift, shift = jnp.exp(t / weight), s + weight * jnp.expm1(t / weight)
        shift = only_if(shift < self.rate, shift)
        mean = self.shape / (self.rate - shift)
        variance = mean / (self.rate - shift)
        log_mass = -self.shape * jnp.log1p(-shift / self.rate)
        spread = lift * (lift * variance + mean / weight)
        return Tilted(log_mass, mean, variance, lift * mean, spread, lift * variance, mean)


class BinomialBeta(Risk):
    """A proportion of `weight` trials, whose probability is Beta(a, b)."""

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
    """Gamma amounts of variance `dispersion`·θ², whose mean θ is inverse gamma.

    The prior's mean is scale / (shape − 1), so the shape must exceed 1.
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
