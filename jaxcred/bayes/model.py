"""Any family with any prior, by quadrature."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike

from jaxcred.bayes.claims import form_of
from jaxcred.bayes.posteriors import Points, Posterior, as_points, call_each
from jaxcred.bayes.risk import Risk
from jaxcred.bayes.trees import as_float
from jaxcred.bayes.user_function import UserFunction
from jaxcred.bayes.validity import Check, defined, only_if, require
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import varying_at
from jaxcred.solvers import adaptive

_SMOOTH_PANELS = 14
_NO_MEAN = (
    "The posterior has no mean that quadrature can find: check that log_prior is a log-density of "
    "the mean, that it allows the observed claims, and that its tails are not too heavy"
)


class Model(Risk):
    """A risk with any family of claims and any prior, whose posterior is found by quadrature.

    Each new `Model` compiles anew, so make it once. Its posterior's `z` is Bühlmann's factor, the
    weight of `observed` in the best linear premium. An integral that diverges is refused. A
    separate peak narrower than about 0.1% of its position can be missed.

    Parameters
    ----------
    family : str or Family
        The distribution of the mean claim over `weight` periods, given the true mean. It may have
        neither `columns` nor `expectation`.
    log_prior : callable
        `log_prior(mean, *params)` is the log-density of the true mean itself, whatever the family's
        link. It need not be normalised, and is −∞ or NaN outside its support. Write it with
        `jax.numpy`, on the log scale: `log(pdf(x))` underflows, and hides a heavy tail.
    params : sequence of float or array, default ()
        The prior's parameters, which may differ from risk to risk.
    extra : dict, optional
        Values of the family's parameters, such as `{"dispersion": 250}`. By default each has its
        fixed or start value, which is 1 for the normal and the gamma's dispersion.
    smooth : bool, default False
        A promise that the posterior is smooth with one peak, for 142 points in place of 482.

    Attributes
    ----------
    form, panels : object
        Internal: the kind of family, and the size of the quadrature.

    Examples
    --------
    >>> from jaxcred import bayes
    >>> def lognormal(mean, centre, variance):
    ...     return -((jnp.log(mean) - centre) ** 2) / (2 * variance) - jnp.log(mean)
    >>> risk = bayes.Model("poisson", lognormal, params=(0.3, 0.25))
    >>> round(float(risk.posterior(observed=2.5, weight=2).mean), 2)
    1.92
    """

    static_names = ("family", "log_prior", "form", "panels")
    unshown: ClassVar[tuple[str, ...]] = ("form", "panels")

    def __init__(
        self,
        family: str | Family,
        log_prior: Callable[..., ArrayLike],
        params: Sequence[ArrayLike] = (),
        *,
        extra: Mapping[str, ArrayLike] | None = None,
        smooth: bool = False,
    ) -> None:
        if not callable(log_prior):
            raise ValueError("log_prior must be a function that gives the log-density of a mean.")
        self.family = as_family(family)
        if reason := self.family.why_not_plain():
            raise ValueError(
                f"A risk is known only by its mean claim and weight, but {reason}: write the "
                "density in terms of the expected response alone."
            )
        unknown = set(extra or {}) - set(self.family.extra)
        if unknown:
            raise ValueError(f"The {self.family.name} family has no {min(unknown)!r}.")
        self.params = tuple(map(as_float, params))
        self.log_prior = UserFunction(log_prior, [0.5] * (1 + len(self.params)))
        self.extra = {k: as_float(v) for k, v in (self.family.extra | dict(extra or {})).items()}
        self.form = form_of(self.family)
        self.panels = _SMOOTH_PANELS if smooth else adaptive.PANELS
        require(*self.checks())

    def checks(self) -> list[Check]:
        return [
            (
                (self.extra[name] > low) & (self.extra[name] < high),
                f"{name} must lie strictly between {low:g} and {high:g}",
            )
            for name, _, low, high, *_ in self.family.parameters
        ]

    def experience_checks(self, observed: Any, weight: Any) -> list[Check]:
        checks = super().experience_checks(observed, weight)
        if self.family.kernel is not None or self.family.quasi:
            return checks
        # The terms that hold the mean do not show that an observation is impossible.
        y, size = jax.lax.stop_gradient(jnp.broadcast_arrays(observed, weight))
        densities = (self.family.log_probs(y, y * share, size, self.extra) for share in (1, 0.9))
        impossible = functools.reduce(jnp.logical_and, map(jnp.isneginf, densities))
        message = (
            f"The {self.family.name} family's density is 0 at this observed mean, as where it "
            "takes only whole counts: write a density of the mean claim over `weight` periods"
        )
        return [*checks, (~impossible | (y == 0) | (size == 0), message)]

    def log_likelihood(self, mean: Array, observed: Array, weight: Array) -> Array:
        """Internal: the experience's log-likelihood, up to terms that are free of the mean."""
        return varying_at(self.family, observed, mean, weight, self.extra)

    def family_extra(self) -> Extra:
        return self.extra

    def log_prior_at(self, mean: Array) -> Array:
        def one(at: Array) -> Array:
            return jnp.asarray(self.log_prior(at, *self.params), mean.dtype).reshape(())

        return jnp.vectorize(one)(mean)

    def log_prior_total(self, like: Array) -> Array:
        return logsumexp(self.raw_prior(like).masses(jnp.zeros_like(like))[1])

    def update(self, observed: Array, weight: Array) -> Numerical:
        return Numerical(self, observed, weight)


class Numerical(Posterior):
    """A `Model`'s posterior. Each quantity is integrated when it is asked for.

    An infinite variance is ∞. `z` is Bühlmann's factor, the weight of `observed` in the best
    linear premium; under a prior with no variance, it is taken from the posterior's moments.
    """

    def __init__(self, model: Model, observed: Array, weight: Array) -> None:
        self.model, self.observed, self.weight = model, observed, weight

    @property
    def mean(self) -> Array:
        return defined(call_each("_moments", self)[0], _NO_MEAN)

    @property
    def variance(self) -> Array:
        return defined(call_each("_moments", self)[1], _NO_MEAN)

    @property
    def z(self) -> Array:
        _, variance, noise = call_each("_moments", self)
        prior = self._replace(weight=0 * self.weight)
        _, between, within = call_each("_moments", prior)
        proper = jnp.isfinite(between + within)
        between, within = (jnp.where(proper, part, 1) for part in (between, within))
        linear = self.weight * between / (self.weight * between + within)
        return defined(jnp.where(proper, linear, self.weight * variance / noise), _NO_MEAN)

    @property
    def single_peak(self) -> bool:  # type: ignore[override]
        return self.model.panels == _SMOOTH_PANELS

    def _log_kernel(self, mean: Array) -> Array:
        model, empty = self.model, self.weight == 0
        y = jnp.where(empty, 0.5, self.observed) + 0 * mean
        weight = jnp.where(empty, 1, self.weight) + 0 * mean
        likelihood = model.log_likelihood(jnp.where(empty, y, mean), y, weight)
        return model.log_prior_at(mean) + jnp.where(empty, 0, likelihood)

    def _find(self, log_density: Callable[[Array], Array]) -> adaptive.Panels:
        model = self.model
        return adaptive.find_panels(log_density, model.form.domain, self.weight.dtype, model.panels)

    def _integrate(self, t: Array | float) -> tuple[Array, Array, Array]:
        def tilted(mean: Array) -> Array:
            return self._log_kernel(mean) + t * mean

        panels = self._find(tilted)
        return *adaptive.panel_rule(tilted, self.model.form.domain, panels), panels.exists

    def masses(self, t: Array) -> tuple[Array, Array]:
        return self._integrate(t)[:2]

    def points(self) -> Points:
        means, masses, exists = self._integrate(0.0)
        return as_points(means, only_if(exists[1], masses))

    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the mean of the claims' variance."""
        means, masses, exists = self._integrate(0.0)
        weights = jax.nn.softmax(masses)
        mean = weights @ means
        variance = jnp.where(exists[2], weights @ (means - mean) ** 2, jnp.inf)
        noise = self.model.claims(jnp.ones_like(self.weight)).variance(means)
        return only_if(exists[1], (mean, variance, weights @ noise))

    def raw_log_mgf(self, t: Array) -> Array:
        return self._log_mgfs(t)[0]

    def _log_mgfs(self, t: Array) -> tuple[Array, Array]:
        """The log moment generating function, and whether it has a slope."""
        _, masses, exists = jax.vmap(self._integrate)(jnp.stack([t, jnp.zeros_like(t)]))
        totals = logsumexp(masses, axis=1)
        return totals[0] - totals[1], exists[0, 1]

    def raw_esscher(self, t: Array) -> Array:
        _, slope, exists = jax.jvp(self._log_mgfs, (t,), (jnp.ones_like(t),), has_aux=True)
        return only_if(exists, slope)

    def is_heavy(self, typical: Array) -> Array:
        near, far = self._log_kernel(jnp.stack([typical, 1e10 * jnp.abs(typical)]))
        return far - near > -1e6

    def raw_log_density(self, mean: Array) -> Array:
        value = self._log_kernel(mean)
        return jnp.where(jnp.isnan(value), -jnp.inf, value) - logsumexp(self._integrate(0.0)[1])

    def raw_cdf(self, mean: Array) -> Array:
        domain, panels = self.model.form.domain, self._find(self._log_kernel)
        return adaptive.share_below(
            self._log_kernel, domain, panels, adaptive.to_line(domain, mean)
        )

    def raw_quantile(self, probability: Array) -> Array:
        model = self.model
        return adaptive.quantile(self._log_kernel, model.form.domain, probability, model.panels)
