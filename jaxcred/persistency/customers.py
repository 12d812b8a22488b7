"""What one customer, known by a posterior, brings at a price; and the price that is best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcred._warnings import issue
from jaxcred.bayes.posteriors import Certain, Posterior
from jaxcred.bayes.validity import Check, has_failed, is_traced, only_if
from jaxcred.persistency.functions import Exponential, Linear, Logistic, Persistency
from jaxcred.solvers.roots import falling_root

UNBOUNDED = (
    "The problem is unbounded, so no finite price is best: the risk's tail is too heavy for the "
    "moment generating function at sensitivity·(1 - own_weight), or the persistency does not fall "
    "smoothly to 0 as the price rises"
)
_MARGINS = 2.0 ** np.arange(-12, 24, 0.5)


class NegativePersistencyWarning(UserWarning):
    """The persistency is negative for over 0.01% of customers, who then count as negative business.

    A `Linear` function does that at large gaps. The probability is the result's `negative`.
    """


class Outcome(NamedTuple):
    """What a price or a rule brings for each unit of today's business: the terms of Young's (3.1).

    Attributes
    ----------
    gain : array
        UG, the expected underwriting gain, in the price's money. Those who leave bring none.
    business : array
        B, the expected business kept. Above 1, it includes new business.
    negative : array
        The probability that the persistency is negative, as a `Linear` one can be.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> outcome = persistency.evaluate(risk, keep, intercept=550, slope=0.5, weight=1)
    >>> round(float(outcome.gain), 1), round(float(outcome.business), 2)
    (45.4, 0.91)
    """

    gain: Array
    business: Array
    negative: Array


class Bounds(NamedTuple):
    """The least and the greatest price allowed. None is no bound."""

    low: Any = None
    high: Any = None

    def clip(self, price: Array) -> Array:
        """The best allowed price, if the value rises to one peak at `price`."""
        price = price if self.low is None else jnp.maximum(price, self.low)
        return price if self.high is None else jnp.minimum(price, self.high)

    def checks(self) -> list[Check]:
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        ordered = (low <= high) & (low < np.inf) & (high > -np.inf)
        return [(ordered, "bounds must be (low, high), with low at most high")]


FREE = Bounds()


def report(result: Any, negative: Array | None, explain: Callable[[], None]) -> Any:
    """The result, unless it is known to have failed: then `explain` raises the reason."""
    if has_failed(result):
        explain()
    worst = (
        0 if negative is None or is_traced(negative) else np.max(np.asarray(negative), initial=0)
    )
    if worst > 1e-4:
        message = (
            f"The persistency turns negative with probability {worst:.2g}, so the result counts "
            "negative business: use an exponential or logistic persistency."
        )
        issue(message, NegativePersistencyWarning, stacklevel=3)
    return result


class Tilting(NamedTuple):
    """Customers with an exponential persistency, for whom two numbers say everything."""

    rate: Array
    break_even: Array  # the price at which those who stay cost what they pay
    log_business: Array  # at that price

    def best(self, volume_value: Array, bounds: Bounds = FREE) -> Array:
        return bounds.clip(1 / self.rate - volume_value + self.break_even)  # Theorem 5.1

    def outcome(self, price: Array) -> Outcome:
        margin = price - self.break_even
        business = jnp.exp(self.log_business - self.rate * margin)
        return Outcome(business * margin, business, jnp.zeros_like(business))


class Sloping(NamedTuple):
    """A customer with a linear persistency: base·(top − rate·price + on_mean·θ)."""

    law: Posterior
    base: Array
    top: Array
    rate: Array
    on_mean: Array

    def best(self, volume_value: Array, bounds: Bounds = FREE) -> Array:
        mean = self.law.mean
        price = ((self.top + self.on_mean * mean) / self.rate + mean - volume_value) / 2
        return only_if((self.on_mean == 0) | jnp.isfinite(self.law.variance), bounds.clip(price))

    def outcome(self, price: Array) -> Outcome:
        mean, left = self.law.mean, self.top - self.rate * price
        business = self.base * (left + self.on_mean * mean)
        flat = self.on_mean == 0
        selection = self.base * self.on_mean * jnp.where(flat, 0, self.law.variance)
        law, edge = jax.lax.stop_gradient((self.law, -left / jnp.where(flat, 1, self.on_mean)))
        negative = jnp.where(flat, left < 0, law.raw_cdf(edge))
        return Outcome(business * (price - mean) - selection, business, negative)


class LogOdds(NamedTuple):
    """A customer of known cost, whose log-odds of staying are `top − rate·price`."""

    cost: Array
    ceiling: Array
    top: Array
    rate: Array

    def best(self, volume_value: Array, bounds: Bounds = FREE) -> Array:
        """At the best price the log-odds y solve eʸ + y = top − rate·(cost − h) − 1."""
        right = self.top - self.rate * (self.cost - volume_value) - 1
        y = jnp.where(right > 1, jnp.log(jnp.maximum(right, 1)), right)
        for _ in range(6):  # Newton's steps from above, where the error is at most 1
            odds = jnp.exp(y)
            y -= (odds + y - right) / (odds + 1)
        return bounds.clip((self.top - y) / self.rate)

    def outcome(self, price: Array) -> Outcome:
        business = self.ceiling * jax.nn.sigmoid(self.top - self.rate * price)
        return Outcome(business * (price - self.cost), business, jnp.zeros_like(business))


class Crowd(NamedTuple):
    """Quadrature points for θ and x̄, for any persistency. `weights` has their joint shape."""

    keep: Persistency
    means: Array
    observed: Array
    weights: Array
    heavy: Array  # whether θ's tail is heavier than every exponential

    def average(self, values: Array) -> Array:
        return jnp.sum(self.weights * values)

    @property
    def reach(self) -> Array:
        mean = self.average(self.means)
        return jax.lax.stop_gradient(
            self.keep.price_reach(mean, self.average(abs(self.means - mean)))
        )

    def kept(self, price: Array) -> Array:
        return self.weights * self.keep.at(price, self.means, self.observed)

    def value(self, price: Array, volume_value: Array) -> Array:
        """UG + h·B, Young's (3.2)."""
        return jnp.sum(self.kept(price) * (price + volume_value - self.means))

    def outcome(self, price: Array) -> Outcome:
        kept = self.kept(price)
        outcome = Outcome(jnp.sum(kept * (price - self.means)), kept.sum(), self.average(kept < 0))
        return only_if(self.is_finite(price), outcome)

    def is_finite(self, price: Array, power: int = 1) -> Array:
        """Whether this moment exists. Quadrature gives a finite sum even where it does not."""
        terms = jnp.abs(self.kept(price)) * (jnp.abs(price - self.means) + self.size) ** power
        remote = self.weights < jnp.finfo(terms.dtype).eps ** 1.5
        mean, seen = self.average(self.means), self.average(self.observed)
        far = self.keep.at(self.average(price), mean + 1e8 * self.size, seen)
        settled = jnp.sum(terms * remote) <= 1e-4 * terms.sum()
        return settled & jnp.isfinite(terms.sum()) & ~(self.heavy & jnp.isinf(far))

    @property
    def size(self) -> Array:
        return self.average(jnp.abs(self.means))

    def best(
        self,
        volume_value: Array,
        bounds: Bounds = FREE,
        single_peak: bool = False,
        shape: Any = 0.0,
    ) -> Array:
        """The best level for the price `level + shape`, where `shape` has a mean of 0."""
        keep, reach, mean = self.keep, self.reach, self.average(self.means)
        if keep.relative:  # such a gap has no meaning below a price of 0
            bounds = bounds._replace(low=bounds.clip(1e-6 * self.size - jnp.min(shape)))
        start, step = bounds.clip(mean - volume_value), reach
        if not (single_peak and isinstance(keep, Logistic) and keep.is_straight):
            start, step = self._near_highest_peak(start, volume_value, bounds.high, shape)

        def slope(level: Array) -> Array:
            price = bounds.clip(level) + shape
            _, change = jax.jvp(lambda x: self.value(price + x, volume_value), (0 * level,), (one,))
            total = jnp.abs(self.kept(price)).sum()
            rising = jnp.where(total == 0, -1, change / jnp.where(total == 0, 1, total))
            # A bound that binds is then the root, and passes on its own derivative.
            return jax.tree.map(lambda end: (end - level) / reach, bounds).clip(rising)

        one = jnp.ones_like(mean)
        level = bounds.clip(falling_root(slope, start, step))
        sold = jnp.abs(self.kept(level + shape)).sum() > jnp.finfo(mean.dtype).eps ** 2
        if bounds.low is not None:
            sold |= level <= bounds.low + 1e-6 * reach
        return only_if(self.is_finite(level + shape) & sold, level)

    def _near_highest_peak(
        self, start: Array, volume_value: Array, high: Array | None, shape: Any
    ) -> tuple[Array, Array]:
        """A start and a step. Some loyal customers among many fickle ones make a second peak."""
        margins = self.reach * jnp.asarray(_MARGINS, start.dtype)
        steps = margins / 4
        if high is not None:
            room = high - start
            even = jnp.linspace(0, jnp.minimum(room, margins[-2]), 33)
            margins = jnp.minimum(jnp.append(even, margins), room)
            steps = jnp.maximum(jnp.minimum(margins / 4, room / 64), steps[0])
        values = jax.lax.map(lambda m: self.value(start + m + shape, volume_value), margins)
        top = jnp.nan_to_num(jax.lax.stop_gradient(values), nan=-jnp.inf).argmax()
        return only_if(top < len(margins) - 1, (start + margins[top], steps[top]))


class Anyone(NamedTuple):
    """One customer with any persistency."""

    crowd: Crowd
    single_peak: bool

    def best(self, volume_value: Array, bounds: Bounds = FREE) -> Array:
        return self.crowd.best(volume_value, bounds, self.single_peak)

    def outcome(self, price: Array) -> Outcome:
        return self.crowd.outcome(price)


def is_tilting(keep: Persistency) -> bool:
    return type(keep) is Exponential and keep.is_straight


def customer(keep: Any, law: Posterior, observed: Array) -> Tilting | Sloping | LogOdds | Anyone:
    """The customer with this posterior and observed mean, in the simplest form that is exact."""
    if is_tilting(keep):
        rate, level, t, on_observed = keep.straight()
        cost = law.raw_esscher(t)
        exponent = law.raw_log_mgf(t) + on_observed * observed - rate * (cost - level)
        return Tilting(rate, cost, jnp.log(keep.base) + exponent)
    if type(keep) is Linear and keep.is_straight:
        rate, level, on_mean, on_observed = keep.straight()
        top = 1 + rate * level + on_observed * observed
        return Sloping(law, keep.base, top, rate, on_mean)
    if type(keep) is Logistic and keep.is_straight and isinstance(law, Certain):
        rate, level, on_mean, on_observed = keep.straight()
        top = keep.log_odds + rate * level + on_mean * law.mean + on_observed * observed
        return LogOdds(law.mean, keep.ceiling, top, rate)
    means, weights = law.points()
    heavy = law.is_heavy(weights @ jnp.abs(means))
    return Anyone(Crowd(keep, means, observed, weights, heavy), law.single_peak)
