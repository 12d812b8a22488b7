"""All the risks of one kind, before their claims are seen, priced by a rule a + b·x̄."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcred.bayes.risk import Risk, Tilted
from jaxcred.bayes.trees import as_float
from jaxcred.bayes.validity import Check, finite, only_if, positive, require
from jaxcred.persistency.customers import Crowd, Outcome, Tilting, is_tilting
from jaxcred.persistency.functions import Keep, as_persistency
from jaxcred.solvers.roots import falling_root, local_maximum

Solver = Callable[[Array], tuple[Array, Array, Outcome]]  # h -> intercept, slope and outcome
_UNBOUNDED = (
    "The problem is unbounded: the expected gain is not finite, because the risk's tail is too "
    "heavy for the moment generating function that this persistency needs, or has no maximum, "
    "because the persistency does not fall smoothly to 0 as the price rises."
)


class Population(NamedTuple):
    """Each risk has `weight` periods of experience. The methods are for one population."""

    risk: Risk
    keep: Any
    weight: Any

    @classmethod
    def of(cls, risk: Risk, keep: Keep, weight: ArrayLike) -> "Population":
        weight = as_float(weight)
        return cls(risk._current(), as_persistency(keep).after(weight), weight)

    def checks(self, pricing: bool) -> list[Check]:
        return [*self.risk.checks(), *self.keep.checks(pricing), positive("weight", self.weight)]

    def explain(self, pricing: bool, *more: Check) -> NoReturn:
        require(*self.checks(pricing), *more)
        if self.risk.form.variance == "other":
            raise ValueError(
                f"{_UNBOUNDED[:-1]}; or else the family, which is not an exponential one, needs a "
                "log-density of the observed mean that adds up to 1."
            )
        raise ValueError(_UNBOUNDED)

    def explain_rule(self, intercept: Any, slope: Any) -> NoReturn:
        self.explain(False, finite("intercept", intercept), finite("slope", slope))

    @property
    def has_formula(self) -> bool:
        return is_tilting(self.keep) and self.risk.form.variance != "other"

    def stayers(self, slope: Array) -> Tilted:
        """The risks that an exponential persistency keeps. The intercept only scales them."""
        rate, _, on_mean, on_observed = self.keep.straight()
        return self.risk.tilted(on_mean, on_observed - rate * slope, self.weight)

    def tilting(self, slope: Array) -> Tilting:
        """The population as one customer, whose price is the intercept."""
        (rate, level, _, _), stayers = self.keep.straight(), self.stayers(slope)
        break_even = stayers.mean - slope * stayers.observed
        log_business = jnp.log(self.keep.base) + stayers.log_mass - rate * (break_even - level)
        return Tilting(rate, break_even, log_business)

    def crowd(self) -> Crowd:
        means, observed, weights = self.risk.joint(self.weight)
        typical = jnp.sum(weights * jnp.abs(means))
        heavy = self.risk.raw_posterior(typical, self.weight).is_heavy(typical)
        return Crowd(self.keep, means, observed, weights, heavy)

    def outcome(self, intercept: Array, slope: Array) -> Outcome:
        if self.has_formula:
            return self.tilting(slope).outcome(intercept)
        crowd = self.crowd()
        return crowd.outcome(intercept + slope * crowd.observed)

    def solver(self) -> tuple[Solver, Array]:
        """The best rule as a function of h, and a step of h that suits it."""
        return self._exponential_solver() if self.has_formula else self._general_solver()

    def _exponential_solver(self) -> tuple[Solver, Array]:
        def excess(slope: Array) -> Array:
            """The best slope is that of θ's regression on x̄ among those who stay, at any h."""
            stayers = self.stayers(slope)
            spread = stayers.observed_variance
            value = stayers.covariance / jnp.where(spread == 0, 1, spread) - slope
            # Where the integral diverges, a steeper rule drives the large claims away.
            too_steep = (self.risk.form.domain == "real") & (slope > 1)
            return jnp.where(jnp.isnan(value), jnp.where(too_steep, -jnp.inf, jnp.inf), value)

        slope = falling_root(excess, jnp.ones_like(self.weight), 0.25)
        whole = self.tilting(slope)
        return lambda h: (whole.best(h), slope, whole.outcome(whole.best(h))), 1 / whole.rate

    def _general_solver(self) -> tuple[Solver, Array]:
        crowd = self.crowd()
        mean = crowd.average(crowd.means)
        shape = crowd.observed - mean
        spread = crowd.average(shape**2)
        z = jax.lax.stop_gradient(crowd.average(shape * (crowd.means - mean)) / spread)
        # Halfway to the anchor's own slope: a rule that strays far from it loses everybody.
        anchor = z + self.keep.own_weight * (1 - z) if self.keep.market is None else 0
        if self.keep.has_market_rule:
            anchor = crowd.average(shape * self.keep.market(crowd.observed)) / spread
        first = jax.lax.stop_gradient((z + anchor) / 2)

        def solve(h: Array) -> tuple[Array, Array, Outcome]:
            level = crowd.best(h, shape=first * shape)
            price = level + first * shape
            size = jnp.sum(jnp.abs(crowd.kept(price) * (price + h - crowd.means)))
            size = jax.lax.stop_gradient(size)
            level, slope = local_maximum(
                lambda x: crowd.value(x[0] + x[1] * shape, h) / size, jnp.stack([level, first])
            )
            outcome = crowd.outcome(level + slope * shape)
            return only_if(jnp.isfinite(outcome.gain), (level - slope * mean, slope, outcome))

        return solve, crowd.reach
