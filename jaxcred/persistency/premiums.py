"""The best premium for each risk, given its own experience: alone, or under a book's targets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcred.bayes.conjugate import KnownCost, NormalNormal, PoissonGamma
from jaxcred.bayes.risk import Risk
from jaxcred.bayes.trees import aligned, as_float, each_risk
from jaxcred.bayes.validity import (
    Check,
    defined,
    finite,
    has_failed,
    not_negative,
    only_if,
    positive,
    require,
)
from jaxcred.persistency.customers import UNBOUNDED, Bounds, Outcome, customer, is_tilting, report
from jaxcred.persistency.functions import (
    Exponential,
    Keep,
    Linear,
    Logistic,
    Persistency,
    as_persistency,
)
from jaxcred.persistency.targets import Targets, as_targets, is_met, meet, refuse

Ends = tuple[ArrayLike | None, ArrayLike | None]


class Prices(NamedTuple):
    """A priced book, as `price_book` gives it.

    Attributes
    ----------
    price : array
        Each risk's price, for one unit of size.
    retention : array
        The expected share of each risk that is kept.
    gain : array
        Each risk's expected underwriting gain, for its whole size.
    business : array
        The book's mean retention, weighted by size.
    volume_value : array
        The worth h of a unit of business that the targets imply, or the one given if it meets them.
    negative : array
        Each risk's probability of a negative persistency.

    Examples
    --------
    >>> from jaxcred import persistency
    >>> keep = persistency.Exponential(base=0.9, sensitivity=0.01)
    >>> prices = persistency.price_book(np.array([400.0, 500.0]), keep)
    >>> prices.price.round().tolist(), round(float(prices.business), 3)
    ([500.0, 600.0], 0.331)
    """

    price: Array
    retention: Array
    gain: Array
    business: Array
    volume_value: Array
    negative: Array


class Risks(NamedTuple):
    """Risks with their experience and their persistency."""

    risk: Risk
    keep: Persistency
    observed: Any
    weight: Any
    bounds: Bounds

    def checks(self, pricing: bool) -> list[Check]:
        experience = self.risk.experience_checks(self.observed, self.weight)
        return [*experience, *self.keep.checks(pricing), *self.bounds.checks()]

    def customer(self) -> Any:
        law = self.risk.raw_posterior(self.observed, self.weight)
        unseen = (self.weight == 0) & ~jnp.isfinite(self.observed)
        return customer(self.keep, law, jnp.where(unseen, law.mean, self.observed))

    @property
    def has_formula(self) -> bool:
        if type(self.risk) is KnownCost:
            return type(self.keep) in (Exponential, Linear, Logistic) and self.keep.is_straight
        return is_tilting(self.keep) and type(self.risk) in (NormalNormal, PoissonGamma)

    def each(self, function: Callable, *args: Any) -> Any:
        """`function(risks, *args)` for one risk at a time, unless it is all formulas."""
        if self.has_formula:
            inputs, shape = aligned((self, *args))
            return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), function(*inputs))
        return each_risk(function, self, *args)

    def explain(self, result: Array, pricing: bool, *more: Check) -> NoReturn:
        require(*self.checks(pricing), *more)
        if is_tilting(self.keep) and isinstance(self.risk, PoissonGamma):
            t = self.keep.straight().on_mean  # type: ignore[attr-defined]
            message = (
                "The problem is unbounded, so no finite price is best: the prior's rate plus the "
                "weight must exceed sensitivity·(1 - own_weight)"
            )
            require((self.risk.rate + self.weight > t, message))
        defined(self.risk.posterior(self.observed, self.weight).mean, UNBOUNDED)
        defined(result, UNBOUNDED)
        raise ValueError(f"{UNBOUNDED}.")


def _risks(risk: Any, keep: Keep, observed: Any, weight: Any, bounds: Ends = (None, None)) -> Risks:
    if not isinstance(risk, Risk):
        risk, weight = KnownCost(risk), 0.0 if weight is None else weight
        observed = risk.mean if observed is None else observed
    if observed is None or weight is None:
        raise ValueError("A risk needs its experience: give observed and weight.")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (low, high), with None where there is no bound.")
    observed, weight = as_float(observed), as_float(weight)
    keep = as_persistency(keep).quoted(observed, weight)
    return Risks(risk._current(), keep, observed, weight, Bounds(*map(as_float, bounds)))


def premium(
    risk: Risk,
    keep: Keep,
    observed: ArrayLike,
    weight: ArrayLike,
    volume_value: ArrayLike = 0.0,
    *,
    bounds: Ends = (None, None),
) -> Array:
    """The best price for a risk with this experience, when customers may leave.

    It maximises UG + h·B, the expected gain plus the worth of the business kept. For an exponential
    persistency it is Young's (5.1): 1/λ − h + the Esscher premium at λ(1 − c). Where no finite
    price is best it raises a `ValueError`, or gives NaN under `jit` or `grad`.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    observed : float or array
        The risk's mean claim so far, for one unit of weight.
    weight : float or array
        The periods, or units of exposure, behind `observed`. It is 0 for a new customer.
    volume_value : float or array, default 0
        Young's h: what a unit of business is worth beyond its gain, in the price's money. Raising
        it lowers prices.
    bounds : (low, high), default (None, None)
        Each risk's least and greatest price, with None for no bound. A price at its bound moves
        with the bound under differentiation.

    Returns
    -------
    array
        Each risk's price, for one unit of weight.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> round(float(persistency.premium(risk, keep, observed=1020, weight=1)), 1)
    1110.3
    """
    risks, h = _risks(risk, keep, observed, weight, bounds), as_float(volume_value)
    price, negative = _premium(risks, h)
    return report(price, negative, lambda: risks.explain(price, True, finite("volume_value", h)))


@jax.jit
def _premium(risks: Risks, volume_value: Array) -> tuple[Array, Array | None]:
    def one(risks: Risks, h: Array) -> tuple[Array, Array | None]:
        found = risks.customer()
        price = only_if(require(*risks.checks(True), finite("h", h)), found.best(h, risks.bounds))
        never_negative = is_tilting(risks.keep) or isinstance(risks.keep, Logistic)
        return price, None if never_negative else found.outcome(price).negative

    return risks.each(one, volume_value)


def expected(
    risk: Risk, keep: Keep, price: ArrayLike, observed: ArrayLike, weight: ArrayLike
) -> Outcome:
    """The expected gain and retention of a risk with this experience, at any price.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    price : float or array
        The price offered, for one unit of weight.
    observed : float or array
        The risk's mean claim so far, for one unit of weight.
    weight : float or array
        The periods, or units of exposure, behind `observed`. It is 0 for a new customer.

    Returns
    -------
    Outcome
        The expected `gain` and `business` for each unit of today's business, and the chance
        `negative` of a negative persistency.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> outcome = persistency.expected(risk, keep, price=1100, observed=1020, weight=1)
    >>> round(float(outcome.gain), 1), round(float(outcome.business), 2)
    (59.0, 0.66)
    """
    risks, price = _risks(risk, keep, observed, weight), as_float(price)
    found = _expected(risks, price)
    return report(
        found, found.negative, lambda: risks.explain(found.gain, False, finite("price", price))
    )


@jax.jit
def _expected(risks: Risks, price: Array) -> Outcome:
    def one(risks: Risks, price: Array) -> Outcome:
        return only_if(require(*risks.checks(False)), risks.customer().outcome(price))

    return risks.each(one, price)


def price_book(
    risk: Risk | ArrayLike,
    keep: Keep,
    observed: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    size: ArrayLike = 1.0,
    volume_value: ArrayLike = 0.0,
    *,
    min_gain: ArrayLike | None = None,
    min_business: ArrayLike | None = None,
    severity: ArrayLike = 1.0,
    bounds: Ends = (None, None),
) -> Prices:
    """Each risk's best price, under targets for the book's total gain and mean retention.

    One volume value h serves the whole book, and is moved until the targets are met. Targets that
    cannot be met raise a `ValueError` that gives the attainable range, or give NaN under `jit` or
    `grad`. `jaxcred.price` does the same for a fit or a table.

    Parameters
    ----------
    risk : bayes.Risk or array
        The law of the claims and the prior of their mean. An array stands for costs that are known,
        and needs no `observed` or `weight`.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    observed, weight : float or array, optional
        Each risk's mean claim so far, and the periods or units of exposure behind it.
    size : float or array, default 1
        Each risk's exposure in the coming period.
    volume_value : float, default 0
        Young's h: what a unit of business is worth beyond its gain, in money.
    min_gain : float, optional
        The least total gain of the book, in money.
    min_business : float, optional
        The least mean retention, weighted by size.
    severity : float or array, default 1
        The cost of a claim, where the risks are claim frequencies. Prices, gains, h and the
        persistency are then in money.
    bounds : (low, high), default (None, None)
        Each risk's least and greatest price, with None for no bound. A price at its bound moves
        with the bound under differentiation.

    Returns
    -------
    Prices
        Each risk's `price`, `retention`, `gain` and `negative`, and the book's `business` and
        `volume_value`.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> observed = np.array([980.0, 1020.0])
    >>> prices = persistency.price_book(risk, keep, observed, weight=1, min_business=0.8)
    >>> prices.price.round().tolist(), round(float(prices.volume_value))
    ([1053.0, 1073.0], 37)
    """
    risks = _risks(risk, keep, observed, weight, bounds)
    size, h = as_float(size), as_float(volume_value)
    targets, severity = as_targets(min_gain, min_business), as_float(severity)
    severity = only_if(require(positive("severity", severity)), severity)
    market = None if risks.keep.market is None else risks.keep.market / severity
    risks = risks._replace(
        keep=risks.keep._replace(price_unit=severity, market=market),
        bounds=jax.tree.map(lambda end: end / severity, risks.bounds),
    )
    if any(jnp.ndim(x) for x in jax.tree.leaves((h, targets))):
        raise ValueError(
            "volume_value, min_gain and min_business are each one number for the book."
        )
    prices = _price_book(risks, size, h, targets)

    def solve(h: float, targets: Targets) -> tuple[Array, Array, Array]:
        found = _price_book(risks, size, h, targets)
        return found.gain.sum(), found.business, found.volume_value

    def explain() -> NoReturn:
        require(not_negative("size", size), (jnp.sum(size) > 0, "Some size must be positive"))
        price = _premium(risks, h / severity)[0]
        if targets is None or has_failed(price):
            risks.explain(price, True, finite("volume_value", h))
        refuse(solve, targets)

    return report(prices, prices.negative, explain)


@jax.jit
def _price_book(risks: Risks, size: Array, volume_value: Array, targets: Targets | None) -> Prices:
    (risks, size, h, targets), shape = aligned((risks, size, volume_value, targets))
    size = jnp.broadcast_to(size, shape)
    valid = require(*risks.checks(True), not_negative("size", size), finite("h", h))
    # An exponential persistency needs its integrals only once, whatever h is.
    known = risks.each(Risks.customer) if is_tilting(risks.keep) else None

    def offer(found: Any, h: Array, bounds: Bounds) -> tuple[Array, Outcome]:
        price = found.best(h, bounds)
        return price, found.outcome(price)

    def at(h: Array) -> Prices:
        unit = risks.keep.price_unit
        if known is None:
            offers = risks.each(lambda risks, h: offer(risks.customer(), h, risks.bounds), h / unit)
        else:
            offers = offer(known, h / unit, risks.bounds)
        price, (gain, retention, negative) = only_if(jnp.broadcast_to(valid, shape), offers)
        business = jnp.sum(size * retention) / size.sum()
        return Prices(unit * price, retention, unit * size * gain, business, h, negative)

    def curve(h: Array) -> tuple[Array, Array]:
        found = at(h)
        return found.gain.sum(), found.business

    if targets is not None:
        mean = jnp.mean(jnp.abs(jnp.nan_to_num(risks.observed, posinf=0, neginf=0)))
        h = meet(
            curve, h, jnp.mean(risks.keep.price_unit * risks.keep.price_reach(mean, mean)), targets
        )
    prices = at(h)
    return only_if(is_met(prices.business, targets), prices)
