"""Persistency functions: the share of business kept, given how far the price exceeds an anchor."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcred.bayes.trees import Node, as_float
from jaxcred.bayes.user_function import UserFunction
from jaxcred.bayes.validity import Check, finite, positive

Market = ArrayLike | Callable[..., ArrayLike] | None


class Straight(NamedTuple):
    """A gap times its sensitivity, as rate·(price − level) − on_mean·θ − on_observed·x̄."""

    rate: Array
    level: Array
    on_mean: Array
    on_observed: Array


class MarketRule(Node):
    """The market's price as a function of a customer's experience: Young's d_market(x̄), in §4."""

    static_names = ("function", "takes_weight")

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        parameters = inspect.signature(function).parameters.values()
        positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        self.takes_weight = (
            sum(p.default is p.empty and p.kind in positional for p in parameters) > 1
        )
        self.function, self.weight = UserFunction(function, [0.5] * (1 + self.takes_weight)), 1.0

    def __call__(self, observed: ArrayLike) -> Array:
        experience = (observed, self.weight)[: 1 + self.takes_weight]
        return jnp.vectorize(self.function)(*experience)


class Records(NamedTuple):
    """The renewals that a persistency function was estimated on."""

    anchor: str  # the column that the gap was measured from
    least_gap: float
    greatest_gap: float


class Persistency(Node):
    """The share of business kept at each price: the base of every persistency function.

    Make an `Exponential`, `Linear`, `Logistic` or `Custom`, and call it with a gap to get that
    share. The gap, Young's Δ, is the price less an anchor, or with `relative=True` their ratio less
    1. The anchor is the `market` price if that is given. Otherwise it is the claims that the
    customer anticipates, (1 − c)·θ + c·x̄, where θ is the true mean, x̄ the observed mean and c is
    `own_weight`. A persistency is a pytree, whose parameters broadcast with one element for each
    risk. They are checked when used.

    Attributes
    ----------
    own_weight : float or array
        The weight c of the observed mean in the anticipated claims.
    market : float, array, callable or None
        The price that customers compare with: a number for each risk, or a function of their
        experience.
    relative : bool
        Whether the gap is a ratio less 1.
    price_unit : float
        Internal: the customer's money for one unit of price.

    Examples
    --------
    >>> from jaxcred import persistency
    >>> keep = persistency.Exponential(base=0.9, sensitivity=0.004)
    >>> round(float(keep(50.0)), 3)
    0.737
    """

    __slots__ = ("records",)  # outside the pytree, so that no compiled program depends on it
    records: Records

    static_names: ClassVar[tuple[str, ...]] = ("relative",)
    unshown = ("price_unit",)

    def __init__(self, own_weight: ArrayLike, market: Market, relative: bool) -> None:
        self.own_weight = as_float(own_weight)
        self.market: Any = MarketRule(market) if callable(market) else as_float(market)
        self.relative = bool(relative)
        self.price_unit = 1.0

    def __call__(self, gap: ArrayLike) -> Array:
        raise NotImplementedError

    def gap(self, price: ArrayLike, mean: ArrayLike, observed: ArrayLike) -> Array:
        """How far a price exceeds one customer's anchor: Young's Δ.

        Parameters
        ----------
        price : float or array
            The price offered.
        mean, observed : float or array
            The customer's true mean claim θ, and observed mean claim x̄.

        Returns
        -------
        array
            The gap in money, or with `relative=True` as a share of the anchor.

        Examples
        --------
        >>> from jaxcred import persistency
        >>> keep = persistency.Exponential(0.9, 0.004, own_weight=0.5)
        >>> float(keep.gap(price=550.0, mean=500.0, observed=400.0))
        100.0
        """
        anchor = (1 - self.own_weight) * mean + self.own_weight * observed
        market = self.market(observed) if self.has_market_rule else self.market
        anchor = jnp.asarray(anchor if market is None else market + 0 * anchor)
        if not self.relative:
            return jnp.asarray(self.price_unit * (price - anchor))
        # To someone who anticipates no claims, any price is very high.
        return jnp.divide(price, jnp.maximum(anchor, jnp.finfo(anchor.dtype).tiny ** 0.2)) - 1

    def at(self, price: ArrayLike, mean: ArrayLike, observed: ArrayLike) -> Array:
        """The share of such customers that is kept at a price: the function at their `gap`.

        Parameters
        ----------
        price : float or array
            The price offered.
        mean, observed : float or array
            The customer's true mean claim θ, and observed mean claim x̄.

        Returns
        -------
        array
            The persistency.

        Examples
        --------
        >>> from jaxcred import persistency
        >>> keep = persistency.Exponential(0.9, 0.004, own_weight=0.5)
        >>> round(float(keep.at(price=550.0, mean=500.0, observed=400.0)), 3)
        0.603
        """
        return self(self.gap(price, mean, observed))

    @property
    def has_market_rule(self) -> bool:
        """Internal: whether the market's price is a function of the customer's experience."""
        return isinstance(self.market, MarketRule)

    def after(self, weight: ArrayLike) -> Self:
        """Internal: a copy for customers with this much experience, for a market's rule to read."""
        if not self.has_market_rule:
            return self
        return self._replace(market=self.market._replace(weight=weight))

    def quoted(self, observed: ArrayLike, weight: ArrayLike) -> Self:
        """Internal: a copy with the price that a market's rule quotes for this experience."""
        if not self.has_market_rule:
            return self
        return self._replace(market=self.after(weight).market(observed))

    @property
    def is_straight(self) -> bool:
        """Internal: whether the gap is linear in the price, θ and x̄."""
        return not self.has_market_rule and (not self.relative or self.market is not None)

    def price_reach(self, mean: Array, spread: Array) -> Array:
        """Internal: a change of price of about the size that matters to these customers."""
        reach = spread + jnp.abs(mean) / 100
        return jnp.where(reach > 0, reach, 1)

    def checks(self, pricing: bool) -> list[Check]:
        """Internal: what the parameters must satisfy. `pricing` adds what a best price needs."""
        share = (self.own_weight >= 0) & (self.own_weight <= 1)
        checks = [(share, "own_weight must lie between 0 and 1")]
        if self.market is not None and not self.has_market_rule:
            checks.append((positive if self.relative else finite)("The market price", self.market))
        return checks


class Parametric(Persistency):
    """`base` (δ) is the persistency at a gap of 0, and `sensitivity` (λ) how fast it falls."""

    def __init__(
        self,
        base: ArrayLike,
        sensitivity: ArrayLike,
        own_weight: ArrayLike = 0.0,
        *,
        market: Market = None,
        relative: bool = False,
    ) -> None:
        self.base, self.sensitivity = as_float(base), as_float(sensitivity)
        super().__init__(own_weight, market, relative)

    def straight(self) -> Straight:
        """Internal: the coefficients of a gap that `is_straight`."""
        rate = self.sensitivity * (1 / self.market if self.relative else self.price_unit)
        if self.market is not None:
            return Straight(rate, self.market, 0 * rate, 0 * rate)
        return Straight(rate, 0 * rate, rate * (1 - self.own_weight), rate * self.own_weight)

    def price_reach(self, mean: Array, spread: Array) -> Array:
        if self.is_straight:
            return 1 / self.straight().rate
        if not self.relative:
            return 1 / (self.sensitivity * self.price_unit)
        return super().price_reach(mean, spread)

    def checks(self, pricing: bool) -> list[Check]:
        falls = self.sensitivity > 0 if pricing else self.sensitivity >= 0
        return [
            positive("base", self.base),
            finite("sensitivity", self.sensitivity),
            (falls, "The sensitivity must be positive, or raising the price would lose nobody"),
            *super().checks(pricing),
        ]


class Exponential(Parametric):
    """Young's persistency, base·exp(−sensitivity·gap). Above 1, it counts new business too.

    The gap is the price less an anchor: see `Persistency`. The best price has a closed form, but a
    risk with a heavy tail may have none.

    Parameters
    ----------
    base : float or array
        δ, the share of business kept at a gap of 0.
    sensitivity : float or array
        λ, the fall in the log of that share for one unit of gap. Pricing needs it positive.
    own_weight : float or array, default 0
        Young's c, from 0 to 1: the weight that customers give their observed mean claim, against
        their true mean, in the claims that they anticipate.
    market : float, array or callable, optional
        The price that customers compare with, in place of the claims that they anticipate: a number
        for each risk, or a function `market(observed)` or `market(observed, weight)` of their
        experience, written with `jax.numpy`.
    relative : bool, default False
        Whether the gap is the price over the anchor, less 1, in place of their difference. Prices
        then stay above 0.

    Examples
    --------
    >>> from jaxcred import persistency
    >>> keep = persistency.Exponential(base=0.9, sensitivity=0.004)
    >>> round(float(keep(50.0)), 3)
    0.737
    """

    def __call__(self, gap: ArrayLike) -> Array:
        return self.base * jnp.exp(-self.sensitivity * as_float(gap))


class Linear(Parametric):
    """Taylor's persistency, base·(1 − sensitivity·gap).

    The gap is the price less an anchor: see `Persistency`. The line is not cut off at 0, and
    turning negative gives a `NegativePersistencyWarning`.

    Parameters
    ----------
    base : float or array
        δ, the share of business kept at a gap of 0.
    sensitivity : float or array
        λ, the part of `base` that is lost for one unit of gap. Pricing needs it positive.
    own_weight : float or array, default 0
        Young's c, from 0 to 1: the weight that customers give their observed mean claim, against
        their true mean, in the claims that they anticipate.
    market : float, array or callable, optional
        The price that customers compare with, in place of the claims that they anticipate: a number
        for each risk, or a function `market(observed)` or `market(observed, weight)` of their
        experience, written with `jax.numpy`.
    relative : bool, default False
        Whether the gap is the price over the anchor, less 1, in place of their difference. Prices
        then stay above 0.

    Examples
    --------
    >>> from jaxcred import persistency
    >>> keep = persistency.Linear(base=0.9, sensitivity=2, market=500, relative=True)
    >>> round(float(keep(0.1)), 3)  # at 10% above the market
    0.72
    """

    def __call__(self, gap: ArrayLike) -> Array:
        return jnp.asarray(self.base * (1 - self.sensitivity * as_float(gap)))


class Logistic(Parametric):
    """A probability of renewal whose log-odds fall in a straight line with the gap.

    The gap is the price less an anchor: see `Persistency`. The curve is bounded, so a heavy tail of
    claims does not make the pricing problem unbounded.

    Parameters
    ----------
    base : float or array
        δ, the share of business kept at a gap of 0. It must be below `ceiling`.
    sensitivity : float or array
        λ, the fall in the log-odds for one unit of gap. Pricing needs it positive.
    own_weight : float or array, default 0
        Young's c, from 0 to 1: the weight that customers give their observed mean claim, against
        their true mean, in the claims that they anticipate.
    ceiling : float or array, default 1
        The limit as the price falls. Above 1 it scales the curve, to allow for new business.
    market : float, array or callable, optional
        The price that customers compare with, in place of the claims that they anticipate: a number
        for each risk, or a function `market(observed)` or `market(observed, weight)` of their
        experience, written with `jax.numpy`.
    relative : bool, default False
        Whether the gap is the price over the anchor, less 1, in place of their difference. Prices
        then stay above 0.

    Examples
    --------
    >>> from jaxcred import persistency
    >>> keep = persistency.Logistic(base=0.85, sensitivity=0.01)
    >>> round(float(keep(50.0)), 3)
    0.775
    """

    def __init__(
        self,
        base: ArrayLike,
        sensitivity: ArrayLike,
        own_weight: ArrayLike = 0.0,
        *,
        ceiling: ArrayLike = 1.0,
        market: Market = None,
        relative: bool = False,
    ) -> None:
        super().__init__(base, sensitivity, own_weight, market=market, relative=relative)
        self.ceiling = as_float(ceiling)

    @property
    def log_odds(self) -> Array:
        """Internal: the log-odds of staying at a gap of 0, as a share of the ceiling."""
        return jnp.log(self.base) - jnp.log(self.ceiling - self.base)

    def __call__(self, gap: ArrayLike) -> Array:
        return self.ceiling * jax.nn.sigmoid(self.log_odds - self.sensitivity * as_float(gap))

    def checks(self, pricing: bool) -> list[Check]:
        message = "A logistic persistency's base must be below its ceiling, which is 1 by default"
        return [*super().checks(pricing), (self.base < self.ceiling, message)]


class Custom(Persistency):
    """A persistency function that you write.

    The gap is the price less an anchor: see `Persistency`.

    Parameters
    ----------
    function : callable
        `function(gap, *params)` is the share of business kept at one gap. Write it with
        `jax.numpy`. For pricing it must fall smoothly to 0 as the gap grows.
    own_weight : float or array, default 0
        Young's c, from 0 to 1: the weight that customers give their observed mean claim, against
        their true mean, in the claims that they anticipate.
    params : sequence of float or array, default ()
        The function's parameters, which may differ from risk to risk.
    market : float, array or callable, optional
        The price that customers compare with, in place of the claims that they anticipate: a number
        for each risk, or a function `market(observed)` or `market(observed, weight)` of their
        experience, written with `jax.numpy`.
    relative : bool, default False
        Whether the gap is the price over the anchor, less 1, in place of their difference. Prices
        then stay above 0.

    Examples
    --------
    >>> from jaxcred import persistency
    >>> def probit(gap, spread):
    ...     return jax.scipy.special.ndtr(1 - gap / spread)
    >>> keep = persistency.Custom(probit, params=(100.0,))
    >>> round(float(keep(50.0)), 3)
    0.691
    """

    static_names = ("relative", "function")

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        own_weight: ArrayLike = 0.0,
        params: Sequence[ArrayLike] = (),
        *,
        market: Market = None,
        relative: bool = False,
    ) -> None:
        self.params = tuple(map(as_float, params))
        self.function = UserFunction(function, [0.5] * (1 + len(self.params)))
        super().__init__(own_weight, market, relative)

    def __call__(self, gap: ArrayLike) -> Array:
        return jnp.vectorize(self.function)(as_float(gap), *self.params)


Keep = Persistency | Callable[[Array], ArrayLike]


def as_persistency(keep: Keep) -> Persistency:
    """A plain function of the gap stands for `Custom(function)`."""
    if isinstance(keep, Persistency):
        return keep._current()
    if not callable(keep):
        raise ValueError(
            "keep must be a persistency function, such as Exponential(base, sensitivity, "
            f"own_weight), not {type(keep).__name__}."
        )
    return Custom(keep)
