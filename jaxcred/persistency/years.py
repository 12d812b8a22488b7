"""Several renewals of one cohort, with a trend in claims and a discount (Young's §8).

Who is left in a year depends on all the earlier prices, so the expectation is over claim
histories: a fixed set of Sobol points, which makes it a smooth function of the rule.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.bayes.risk import Risk
from jaxcred.bayes.trees import aligned, as_float
from jaxcred.bayes.user_function import UserFunction
from jaxcred.bayes.validity import Check, finite, has_failed, only_if, positive, require
from jaxcred.persistency.book import Book
from jaxcred.persistency.customers import is_tilting, report
from jaxcred.persistency.functions import Keep, Logistic
from jaxcred.persistency.population import Population
from jaxcred.persistency.rules import best_rule
from jaxcred.solvers.ascent import optax_maximum

YearlyRule = Callable[[Any, Array, Array], Array]  # (params, year, observed) -> price
Structure = Callable[[Book], Array]
_STEADINESS = 1e4  # the weight of a squared miss in volume, against the gain


class Plan(NamedTuple):
    """A yearly rule's parameters, and what they bring for each unit of today's business.

    `project` and `best_plan` return it.

    Attributes
    ----------
    params : pytree
        The rule's parameters. The default rule's are a dict of each year's `intercept` and `slope`.
    gain : array of shape (years,)
        Each year's expected underwriting gain, in that year's money.
    business : array of shape (years,)
        The share of today's business that is left after each renewal.
    present_value : array
        The sum of the gains, discounted to year 0.
    negative : array
        The probability that some year's persistency is negative.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> params = {"intercept": 550.0, "slope": 0.5}
    >>> plan = persistency.project(risk, keep, params, weight=1, years=2)
    >>> [round(share, 2) for share in plan.business.tolist()]
    [0.91, 0.84]
    """

    params: Any
    gain: Float[Array, " years"]
    business: Float[Array, " years"]
    present_value: Array
    negative: Array


def linear_rule(params: dict[str, Array], year: Array, observed: Array) -> Array:
    return params["intercept"][year] + params["slope"][year] * observed


class Cohort(NamedTuple):
    everyone: Population
    trend: Any
    interest: Any

    def checks(self, pricing: bool) -> list[Check]:
        rates = [positive("1 + trend", 1 + self.trend), positive("1 + interest", 1 + self.interest)]
        return [*self.everyone.checks(pricing), *rates]

    def explain(self) -> NoReturn:
        require(*self.checks(False))
        raise ValueError(
            "The projection is unbounded, or rests on a few extreme claim histories: follow fewer "
            "years, use more paths, or use a logistic persistency."
        )

    def discounts(self, years: int) -> Array:
        return (1 + self.interest) ** -jnp.arange(years, dtype=self.interest.dtype)

    def histories(self, years: int, paths: int, seed: int) -> tuple[Array, Array, Array]:
        """True means (paths,), observed means at each renewal (years, paths), and weights."""
        from scipy.stats import qmc

        risk, _, weight = self.everyone
        draws = qmc.Sobol(years + 1, seed=seed).random_base2(max(paths - 1, 1).bit_length())
        draws = jnp.asarray(draws.T, weight.dtype)
        prior = risk.raw_prior(weight).points()
        prior = jax.tree.map(lambda part: part[jnp.argsort(prior.means)], prior)
        # Draw from flatter weights: the tail is rare, but it may be most of those who stay.
        chances = jax.lax.stop_gradient(prior.weights) ** 0.75
        ladder = jnp.cumsum(chances)
        which = jnp.searchsorted(ladder, draws[0] * ladder[-1])

        def claims(weight: Array, draws: Array) -> tuple[Array, Array]:
            values, chances = risk.claims(weight).outcomes(prior)
            ladder = jnp.cumsum(chances, axis=1)[which]
            picked = (ladder < draws[..., None] * ladder[:, -1:]).sum(axis=-1)
            chance = chances[which, picked]
            return values[which, picked], (chance / jax.lax.stop_gradient(chance)).prod(axis=0)

        past, first = claims(weight, draws[1:2])
        later, second = claims(jnp.ones_like(weight), draws[2:])
        totals = jnp.cumsum(jnp.concatenate([weight * past, later]), axis=0)
        weights = prior.weights[which] / chances[which] * first * second
        observed = totals / (weight + jnp.arange(years, dtype=weight.dtype))[:, None]
        return prior.means[which], observed, weights / weights.sum()

    def follow(self, histories: tuple, rule: YearlyRule, params: Any) -> tuple[Plan, Book, Array]:
        """The plan, the book after each renewal, and whether their sums can be trusted."""
        (risk, keep, weight), (means, observed, weights) = self.everyone, histories
        years = jnp.arange(len(observed))
        growth = (1 + self.trend) ** years.astype(weight.dtype)
        prices = jax.vmap(jax.vmap(rule, (None, None, 0)), (None, 0, 0))(params, years, observed)
        yearly = keep.after(weight + years[:, None].astype(weight.dtype))
        yearly = yearly._replace(price_unit=keep.price_unit * growth[:, None])
        stays = yearly.at(prices, means, observed)
        kept = weights * jnp.cumprod(stays, axis=0)
        gain, business = growth * (kept * (prices - means)).sum(axis=1), kept.sum(axis=1)
        negative = weights @ (stays < 0).any(axis=0)
        plan = Plan(params, gain, business, self.discounts(len(years)) @ gain, negative)
        shares = kept / business[:, None]
        mean, noise = shares @ means, risk.claims(jnp.ones_like(weight)).variance(means)
        books = Book(mean, jnp.sum(shares * (means - mean[:, None]) ** 2, axis=1), shares @ noise)

        trusted = (jnp.abs(kept).max(axis=1) <= 0.02 * jnp.abs(kept).sum(axis=1)).all()
        last = risk.raw_posterior(weights @ means, weight + len(years) - 1)
        if is_tilting(keep):
            t = keep.straight().on_mean * growth.sum()
            return plan, books, trusted & jnp.isfinite(last.raw_esscher(t))
        typical = weights @ jnp.abs(means)
        far = keep.at(weights @ prices[0], 1e8 * typical, typical)
        return plan, books, trusted & ~(last.is_heavy(typical) & jnp.isinf(far))


def _cohort(risk: Risk, keep: Keep, weight: ArrayLike, years: int, *rates: ArrayLike) -> Cohort:
    if not isinstance(years, int) or years < 1:
        raise ValueError(f"years must be a whole number of at least 1, not {years!r}.")
    cohort = Cohort(Population.of(risk, keep, weight), *map(as_float, rates))
    if any(map(jnp.ndim, jax.tree.leaves(cohort))):
        raise ValueError("A plan is for one kind of risk: use jax.vmap for several.")
    return cohort


def project(
    risk: Risk,
    keep: Keep,
    params: Any,
    weight: ArrayLike,
    years: int,
    *,
    rule: YearlyRule = linear_rule,
    trend: ArrayLike = 0.0,
    interest: ArrayLike = 0.0,
    paths: int = 2**14,
    seed: int = 0,
) -> Plan:
    """Follow one cohort through several renewals under a given rule (Young's §8).

    A plan is for one kind of risk: use `jax.vmap` for several.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    params : pytree
        The rule's parameters. The default rule takes a dict with `intercept` and `slope`, each one
        number or one for each year.
    weight : float
        The periods of experience that each risk has at the first renewal. Each year adds one.
    years : int
        The number of renewals.
    rule : callable, optional
        `rule(params, year, observed)` is the price in year 0, 1, …, given the mean claim so far.
        Both are in year 0's money. By default it is `params["intercept"][year] +
        params["slope"][year] * observed`.
    trend : float, default 0
        The yearly growth of claims, prices and anchors: 0.05 is 5%.
    interest : float, default 0
        The yearly rate at which gains are discounted: 0.03 is 3%.
    paths : int, default 16384
        The number of quasi-random claim histories, rounded up to a power of 2. The default gives
        about three digits.
    seed : int, default 0
        The seed that scrambles the histories.

    Returns
    -------
    Plan
        Each year's `gain` and `business`, and the gains' `present_value`.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> params = {"intercept": 550.0, "slope": 0.5}
    >>> plan = persistency.project(risk, keep, params, weight=1, years=2, interest=0.03)
    >>> round(float(plan.present_value))
    85
    """
    cohort = _cohort(risk, keep, weight, years, trend, interest)
    plan, _ = _project(cohort, *_with_rule(params, rule, years), (years, paths, seed))
    return report(plan, plan.negative, cohort.explain)


def project_book(
    risk: Risk,
    keep: Keep,
    params: Any,
    weight: ArrayLike,
    years: int,
    *,
    rule: YearlyRule = linear_rule,
    trend: ArrayLike = 0.0,
    paths: int = 2**14,
    seed: int = 0,
) -> Book:
    """The moments of the risks that are left after each renewal under a given rule.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    params : pytree
        The rule's parameters. The default rule takes a dict with `intercept` and `slope`, each one
        number or one for each year.
    weight : float
        The periods of experience that each risk has at the first renewal. Each year adds one.
    years : int
        The number of renewals.
    rule : callable, optional
        `rule(params, year, observed)` is the price in year 0, 1, …, given the mean claim so far.
        Both are in year 0's money. By default it is `params["intercept"][year] +
        params["slope"][year] * observed`.
    trend : float, default 0
        The yearly growth of claims, prices and anchors: 0.05 is 5%.
    paths : int, default 16384
        The number of quasi-random claim histories, rounded up to a power of 2. The default gives
        about three digits.
    seed : int, default 0
        The seed that scrambles the histories.

    Returns
    -------
    Book
        The stayers' `mean`, `variance`, `process_variance` and `total_variance`, each with one
        element for each year, in year 0's money.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> flat = {"intercept": 1050.0, "slope": 0.0}
    >>> persistency.project_book(risk, keep, flat, weight=1, years=2).variance.shape
    (2,)
    """
    cohort = _cohort(risk, keep, weight, years, trend, 0.0)
    plan, books = _project(cohort, *_with_rule(params, rule, years), (years, paths, seed))
    return report(books, plan.negative, cohort.explain)


def _with_rule(params: Any, rule: YearlyRule, years: int) -> tuple[Any, YearlyRule]:
    """The parameters as arrays, and the rule as it stands now."""
    if rule is linear_rule:
        names = "intercept", "slope"
        return {name: jnp.broadcast_to(as_float(params[name]), years) for name in names}, rule
    params = jax.tree.map(as_float, params)
    return params, UserFunction(rule, [params, 0, 0.5])


@functools.partial(jax.jit, static_argnums=(2, 3))
def _project(cohort: Cohort, params: Any, rule: YearlyRule, sampling: tuple) -> tuple[Plan, Book]:
    cohort, _ = aligned(cohort)
    plan, books, trusted = cohort.follow(cohort.histories(*sampling), rule, params)
    return only_if(require(*cohort.checks(False)) & trusted, (plan, books))


def best_plan(
    risk: Risk,
    keep: Keep,
    weight: ArrayLike,
    years: int,
    volume_value: ArrayLike = 0.0,
    *,
    stable: ArrayLike | None = None,
    structure: Structure | None = None,
    rule: YearlyRule = linear_rule,
    start: Any = None,
    trend: ArrayLike = 0.0,
    interest: ArrayLike = 0.0,
    optimiser: Any = None,
    steps: int = 2000,
    paths: int = 2**14,
    seed: int = 0,
) -> Plan:
    """The yearly premium rule that is best over several renewals of one cohort.

    It maximises the present value of UG + h·B, the expected gain plus the worth of the business
    kept. `project` evaluates a rule that you give.

    Parameters
    ----------
    risk : bayes.Risk
        The law of the claims, and the prior of each risk's true mean.
    keep : Persistency or callable
        The share of business kept at each gap. A plain function of the gap stands for
        `Custom(function)`.
    weight : float
        The periods of experience that each risk has at the first renewal. Each year adds one.
    years : int
        The number of renewals.
    volume_value : float, default 0
        Young's h: what a unit of business is worth in each year beyond its gain. It is discounted,
        and does not grow with `trend`.
    stable : float, optional
        The share of the volume to keep each year: 1.0 holds it level, and 0.9 keeps 90%. The
        present value then chooses among the rules that do so.
    structure : callable, optional
        `structure(book)` is the present worth of the `Book` that the last renewal leaves. It is
        added to the objective, as in `lambda book: -2 * book.variance`.
    rule : callable, optional
        `rule(params, year, observed)` is the price in year 0, 1, …, given the mean claim so far.
        Both are in year 0's money. By default it is `params["intercept"][year] +
        params["slope"][year] * observed`.
    start : pytree, optional
        A first guess at the rule's parameters, which your own `rule` needs. By default it is
        `best_rule`'s answer for one year.
    trend : float, default 0
        The yearly growth of claims, prices and anchors: 0.05 is 5%.
    interest : float, default 0
        The yearly rate at which gains are discounted: 0.03 is 3%.
    optimiser : optax.GradientTransformation, optional
        By default L-BFGS.
    steps : int, default 2000
        The most steps that the optimiser may take.
    paths : int, default 16384
        The number of quasi-random claim histories, rounded up to a power of 2. The default gives
        about three digits.
    seed : int, default 0
        The seed that scrambles the histories.

    Returns
    -------
    Plan
        The best `params`, each year's `gain` and `business`, and the gains' `present_value`.

    Examples
    --------
    >>> from jaxcred import bayes, persistency
    >>> risk = bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> plan = persistency.best_plan(risk, keep, weight=1, years=2, stable=0.9, paths=1024)
    >>> [round(share, 2) for share in plan.business.tolist()]
    [0.9, 0.81]
    """
    cohort, h = _cohort(risk, keep, weight, years, trend, interest), as_float(volume_value)
    stable, keep = as_float(stable), cohort.everyone.keep
    checks = [*cohort.checks(True), finite("volume_value", h)]
    if stable is not None:
        ceiling = keep.ceiling if isinstance(keep, Logistic) else jnp.inf
        message = "stable is not attainable: it must lie between 0 and the persistency's ceiling"
        checks.append(((stable > 0) & (stable < ceiling), message))
    valid = require(*checks)
    if start is None:
        if rule is not linear_rule:
            raise ValueError("Your own rule needs start, a first guess at its parameters.")
        start = best_rule(risk, keep, weight, h, min_business=stable)._asdict()
    start, rule = _with_rule(start, rule, years)
    if structure is not None:
        structure = UserFunction(structure, [Book(*jnp.ones(3))])
    sampling = (years, paths, seed)
    plan = _best_plan(cohort, h, stable, start, rule, sampling, optimiser, steps, structure)
    if has_failed(plan):
        raise ValueError(
            "No best plan was found: the present value may be unbounded or the stable volume out "
            "of reach, so follow fewer years, or else give more steps or a better start."
        )
    return report(only_if(valid, plan), plan.negative, lambda: None)


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7, 8))
def _best_plan(
    cohort: Cohort,
    volume_value: Array,
    stable: Array | None,
    start: Any,
    rule: YearlyRule,
    sampling: tuple,
    optimiser: Any,
    steps: int,
    structure: Structure | None,
) -> Plan:
    (cohort, h, stable), _ = aligned((cohort, volume_value, stable))
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, h.dtype), start)
    histories, discounts = cohort.histories(*sampling), cohort.discounts(sampling[0])

    def misses(plan: Plan) -> Array:
        before = jnp.append(1, plan.business[:-1])
        return (
            jnp.zeros_like(before) if stable is None else jnp.log(plan.business / before / stable)
        )

    first, *_ = cohort.follow(histories, rule, start)
    mean = histories[2] @ histories[0]
    reach = cohort.everyone.keep.price_reach(mean, histories[2] @ jnp.abs(histories[0] - mean))
    size = discounts @ (jnp.abs(first.gain) + (reach + jnp.abs(h)) * jnp.abs(first.business))

    def objective(params: Any) -> Array:
        plan, books, _ = cohort.follow(histories, rule, params)
        value = plan.present_value + h * (discounts @ plan.business)
        if structure is not None:
            value += structure(Book(*(moment[-1] for moment in books)))
        return value / jax.lax.stop_gradient(size) - _STEADINESS * jnp.sum(misses(plan) ** 2)

    best = optax_maximum(objective, start, optimiser, steps)
    plan, _, trusted = cohort.follow(histories, rule, best)
    return only_if(trusted, plan)
