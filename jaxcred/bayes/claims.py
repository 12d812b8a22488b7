"""The distribution of a risk's observed mean claim x̄, given its true mean θ.

An exponential family is determined by its variance function, so it needs no density here: one
made from a cumulant, a variance function or a log-density without its constants serves as well.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.bayes.posteriors import Points, safe_sqrt
from jaxcred.bayes.validity import is_traced, only_if
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.own_code import cached_while_current
from jaxcred.likelihoods.special import derivative
from jaxcred.solvers.quadrature import stretched_trapezoid

_PROBES = np.array([0.25, 0.5, 0.75, 1.7, -0.7])  # means at which a family is examined
_GAUSS_NODES, _DENSITY_NODES = 40, 128
Table = Float[Array, "means nodes"]


class Form(NamedTuple):
    """What kind of family this is."""

    domain: str  # of the mean: "real", "positive" or "unit"
    variance: str  # "constant", "linear", "square", "power", "quadratic" or "other"


def _examine(family: Family, extra: dict, means: Array) -> tuple[Array, Array, Array]:
    """The variances, whether each mean is allowed, and whether the score is a GLM's."""
    ones = jnp.ones_like(means)
    variances = family.variance(means, ones, extra)
    allowed = (variances > 0) & jnp.isfinite(family.log_probs(means, means, ones, extra))
    score = derivative(lambda at: family.log_probs(0.5 * means, at, ones, extra))(means)
    return variances, allowed, jnp.abs(2 * score * variances / means + 1)[:3].max() < 1e-4


@cached_while_current
def form_of(family: Family) -> Form:
    low, high, _ = family.support
    with jax.enable_x64(True):
        traced = jax.jit(functools.partial(_examine, family, family.extra)).trace(_PROBES)
        if len(traced.jaxpr.in_avals) > 1 or is_traced(traced.jaxpr.consts):
            # The density closes over a traced value. Quadrature will find where it is NaN.
            positive = low >= 0 or (family.quasi and family.link.name == "log")
            return Form("unit" if high <= 1 else "positive" if positive else "real", "other")
        examine = traced.lower().compile()
        variances, allowed, exponential = map(np.asarray, examine(_PROBES))

    # A variance function such as μ² allows negative means that its author did not intend.
    if low < 0 and allowed[4] and not (family.quasi and family.link.name == "log"):
        domain = "real"
    else:
        domain = "unit" if high <= 1 or (allowed[1] and not allowed[3]) else "positive"
    means, variances = _PROBES[:4][allowed[:4]], variances[:4][allowed[:4]]
    if not (exponential and allowed[:3].all()):
        return Form(domain, "other")
    powers = np.diff(np.log(variances)) / np.diff(np.log(means))
    if np.ptp(powers) < 1e-10:
        whole = {0: "constant", 1: "linear", 2: "square"}
        return Form(domain, whole.get(round(powers[0], 9), "power"))
    slopes = np.diff(variances / means) / np.diff(means)
    return Form(domain, "quadratic" if np.ptp(slopes) < 1e-7 * abs(slopes[0]) else "other")


class Claims(NamedTuple):
    """x̄ over `weight` units, for one risk."""

    family: Family
    form: Form
    extra: Extra
    weight: Array

    def _coefficients(self) -> tuple[Array, Array]:
        """(c, p) of the variance c·θ^p, or (c, d) of the quadratic one, c·θ + d·θ²."""
        means = jnp.array([0.25, 0.5], self.weight.dtype)
        first, second = self.family.variance(means, self.weight + 0 * means, self.extra)
        if self.form.variance == "quadratic":
            return 8 * first - 2 * second, 8 * second - 16 * first
        whole = {"constant": 0.0, "linear": 1.0, "square": 2.0}
        power = whole.get(self.form.variance, jnp.log2(second / first))
        return second * 2**power, jnp.asarray(power, means.dtype)

    def variance(self, mean: Array) -> Array:
        if self.form.variance == "other":
            return self.family.variance(mean, self.weight + 0 * mean, self.extra)
        c, d = self._coefficients()
        if self.form.variance == "quadratic":
            return mean * (c + d * mean)
        whole = {"constant": 0 * mean + 1, "linear": mean, "square": mean * mean}
        return c * whole.get(self.form.variance, mean**d)

    def log_mgf(self, mean: Array, t: Array) -> Array:
        """log E exp(t·x̄), which may be infinite. A variance of the form "other" has no formula."""
        c, d = self._coefficients()
        match self.form.variance:
            case "constant":
                return mean * t + c * t**2 / 2
            case "linear":
                return mean * jnp.expm1(c * t) / c
            case "square":
                value = -jnp.log1p(-c * mean * t) / c
            case "quadratic":
                value = -jnp.log1p(-d / c * mean * jnp.expm1(c * t)) / d
            case _:
                exponent = (2 - d) / (1 - d) * jnp.log1p((1 - d) * c * mean ** (d - 1) * t)
                value = mean ** (2 - d) / (c * (2 - d)) * jnp.expm1(exponent)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def outcomes(self, prior: Points) -> tuple[Table, Table]:
        """Values of x̄ and their probabilities, at each of the prior's points."""
        # Not vmap: two batched LAPACK calls at once can deadlock XLA's CPU thread pool.
        gauss = jax.lax.map(self._gauss, prior.means)
        if self.form.variance not in ("power", "other"):
            return gauss
        spare = ((0, 0), (0, _DENSITY_NODES - _GAUSS_NODES))
        rules = [(jnp.pad(gauss[0], spare, "edge"), jnp.pad(gauss[1], spare))]
        # Four moments are all there is to go by unless the density adds up to 1.
        probes = jnp.asarray(_PROBES, prior.means.dtype)
        errors = [jnp.where(_examine(self.family, self.extra, probes)[2], 1e-3, jnp.inf)]
        for counts in () if self.family.quasi else (False, True):
            values, masses = jax.vmap(functools.partial(self._by_density, counts))(prior.means)
            total = masses.sum(axis=1, keepdims=True)
            rules.append((values, masses / jnp.where(total > 0, total, 1)))
            errors.append(prior.weights @ jnp.abs(total[:, 0] - 1))
        misses = jnp.nan_to_num(jnp.stack(errors), nan=1)
        chosen = jax.tree.map(lambda *parts: jnp.stack(parts)[misses.argmin()], *rules)
        return only_if(misses.min() < 2e-3, chosen)

    def _gauss(self, mean: Array) -> tuple[Array, Array]:
        """Gauss's rule, from the orthogonal polynomials of a quadratic variance function.

        For any other exponential family it has the first four moments right.
        """
        variance, slope = self.variance(mean), derivative(self.variance)(mean)
        bend = derivative(derivative(self.variance))(mean) / 2
        order = jnp.arange(_GAUSS_NODES, dtype=mean.dtype)
        eps = jnp.finfo(mean.dtype).eps
        growth = 1 + order[:-1] * bend
        live = jnp.append(True, growth > 100 * eps)  # a binomial has few outcomes
        unit = jax.lax.stop_gradient(safe_sqrt(variance) + jnp.abs(slope))
        unit = jnp.where(unit > 0, unit, 1)
        beside = safe_sqrt(jnp.where(live[1:], order[1:] * growth * variance, 0)) / unit
        diagonal = jnp.where(live & (variance > 0), order * slope / unit, order * 1e2 * np.pi)
        matrix = jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
        steps, vectors = jnp.linalg.eigh(matrix)
        remote = vectors[0] ** 2 < eps**1.8
        values = mean + jnp.where(remote, 0, unit * steps)
        if self.form.domain != "real":
            values = jnp.clip(values, 0, 1 if self.form.domain == "unit" else None)
        return values, jnp.where(remote, 0, vectors[0] ** 2)

    def _by_density(self, counts: bool, mean: Array) -> tuple[Array, Array]:
        """The density on whole numbers, or on a continuum with perhaps an atom at 0."""
        centre, variance = jax.lax.stop_gradient((mean, jnp.abs(self.variance(mean))))
        rule = stretched_trapezoid(_DENSITY_NODES, 100.0)
        steps, widths = (jnp.asarray(part, mean.dtype) for part in rule)
        if counts:
            first = jnp.maximum(jnp.round(centre) - _DENSITY_NODES // 2, 0)
            values, widths = first + jnp.arange(_DENSITY_NODES), 0 * widths
        elif self.form.domain == "real":
            values, widths = centre + jnp.sqrt(variance) * steps, widths + jnp.log(variance) / 2
        else:
            spread = jnp.log1p(variance / centre**2)
            width = jnp.sqrt(jnp.minimum(spread, 1))
            logs = jnp.log(centre) + spread - width**2 + jnp.clip(width * steps, -60, 25)
            values, widths = (
                jnp.exp(logs).at[0].set(0),
                (widths + logs + jnp.log(width)).at[0].set(0),
            )

        def density(values: Array) -> Array:
            return self.family.log_probs(values, mean, self.weight, self.extra) + widths

        rough = jax.lax.stop_gradient(density(values))
        live = jnp.isfinite(rough) & (rough > 2 * np.log(jnp.finfo(mean.dtype).eps))
        values = jnp.where(live, values, centre)
        return values, jnp.exp(jnp.where(live, density(values), -jnp.inf))
