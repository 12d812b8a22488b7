"""Families made from a family by adding zeros, by taking them away, or both."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcred.likelihoods.family import Extra, Family, Nature, Parameter, Support
from jaxcred.likelihoods.links import IDENTITY
from jaxcred.likelihoods.special import softplus

_ZERO = Parameter("zero", 0.3, 0.0, 1.0)
_MOST_TRIES = 2**16


@dataclass(frozen=True)
class Zeros:
    """The `inner` family without its own zeros if `cuts`, and with new ones if `adds`."""

    inner: Family
    adds: bool
    cuts: bool
    nature: Nature  # the inner family's

    @property
    def maker(self) -> str:
        """What `with_zeros` makes it again from."""
        return "truncated" if not self.adds else "hurdle" if self.cuts else "zero_inflated"

    def split(self, weight: Array, named: Extra) -> tuple[Array, Any, Extra]:
        """The inner family's weight, how often the row counts, and the inner family's keywords."""
        keywords = {name: value for name, value in named.items() if name != "zero" or not self.adds}
        return (
            (jnp.ones_like(weight), weight, keywords)
            if self.nature.repeats
            else (weight, 1, keywords)
        )

    def log_chance_of_zero(self, mean: Array, weight: Array, keywords: Extra) -> Array:
        inner, zero = self.inner, jnp.zeros_like(mean)
        if inner.kernel is not None and inner.nature is not None:  # its constant is 0 there
            return inner.kernel.varying(zero, inner.kernel.link.forward(mean), weight, **keywords)
        if not self.cuts:
            return inner.log_prob(zero, mean, weight, **keywords)
        # JAX's log Γ(1) is not quite 0, and that would swamp a tiny chance of a claim.
        main, rest = (inner.log_probs(zero, mean, weight, keywords, part) for part in (True, False))
        noise = jnp.where(abs(rest) < 16 * jnp.finfo(rest.dtype).eps, rest, 0)
        return main + (rest - jax.lax.stop_gradient(noise))

    def kept(self, mean: Array, weight: Array, named: Extra) -> Any:
        """What the inner density is multiplied by, away from zero."""
        weight, _, keywords = self.split(weight, named)
        share = 1 - named["zero"] if self.adds else 1
        return (
            share / -jnp.expm1(self.log_chance_of_zero(mean, weight, keywords))
            if self.cuts
            else share
        )


@dataclass(frozen=True)
class MadeFunction:
    """One of a made family's functions. Unlike a closure, it can be compared and pickled."""

    function: Callable[..., Array]
    recipe: Any  # the `Zeros` or `Layer`, which the function gets first
    takes: tuple[str, ...]  # of the columns and the weight, for `Family.taken_by`

    def __call__(self, /, *arguments: Any, **named: Any) -> Array:
        return self.function(self.recipe, *arguments, **named)

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.KEYWORD_ONLY
        names = [name for name in self.takes if name.isidentifier() and not iskeyword(name)]
        parameters = [inspect.Parameter(name, kind) for name in names]
        if len(names) < len(self.takes):  # a column such as "policy limit"
            parameters.append(inspect.Parameter("_columns", inspect.Parameter.VAR_KEYWORD))
        return inspect.Signature(parameters)


def _log_prob(zeros: Zeros, y: Array, mean: Array, weight: Array, **named: Array) -> Array:
    dtype = jnp.result_type(float, y, mean, weight)
    y, mean, weight = (jnp.asarray(value, dtype) for value in (y, mean, weight))
    weight, times, keywords = zeros.split(weight, named)
    # The inner density may be NaN at 0, and that would spoil the gradient even where it is unused.
    low, high, _ = zeros.inner.support
    inside = min(max(low, 0) + 1, (max(low, 0) + high) / 2)
    others = zeros.inner.log_prob(jnp.where(y == 0, inside, y), mean, weight, **keywords)
    if zeros.cuts:
        others -= jnp.log(-jnp.expm1(zeros.log_chance_of_zero(mean, weight, keywords)))
    if not zeros.adds:
        return times * others + jnp.where(y == 0, -jnp.inf, 0)
    at_zero, rest = jnp.log(named["zero"]), jnp.log1p(-named["zero"])
    if zeros.nature.has_zeros and not zeros.cuts:
        at_zero += softplus(rest + zeros.log_chance_of_zero(mean, weight, keywords) - at_zero)
    return times * jnp.where(y == 0, at_zero, rest + others)


def _expectation(zeros: Zeros, mean: Array, weight: Any = 1.0, **named: Array) -> Array:
    weight = jnp.asarray(weight, mean.dtype)
    inner_weight, _, keywords = zeros.split(weight, named)
    return zeros.kept(mean, weight, named) * zeros.inner.expected(mean, keywords, inner_weight)


def _variance(zeros: Zeros, mean: Array, weight: Array, **named: Array) -> Array:
    kept, (weight, times, keywords) = zeros.kept(mean, weight, named), zeros.split(weight, named)
    between = (1 - kept) * zeros.inner.expected(mean, keywords, weight) ** 2
    return kept * (zeros.inner.variance(mean, weight, keywords) + between) / times


def _sample(zeros: Zeros, key: Array, mean: Array, weight: Array, **named: Array) -> Array:
    """Where a weight counts repeats, this draws one of them."""
    inner, (first, second, third) = zeros.inner, jax.random.split(key, 3)
    weight, _, keywords = zeros.split(jnp.asarray(weight, mean.dtype), named)

    def draw(key: Array) -> Array:
        assert inner.sample is not None
        drawn = inner.sample(key, mean, weight, **inner.taken_by(inner.sample, keywords))
        return jnp.asarray(drawn, mean.dtype)

    y = draw(first)
    if zeros.cuts and zeros.nature.values == "counts":
        y = _count_from_one(
            lambda at: inner.log_probs(at + 0 * y, mean, weight, keywords), second, y
        )
    elif zeros.cuts:
        y = _draw_again(draw, second, y)
    if not zeros.adds:
        return y
    return jnp.where(jax.random.uniform(third, y.shape, y.dtype) < named["zero"], 0, y)


def _count_from_one(log_prob: Callable[[Any], Array], key: Array, y: Array) -> Array:
    """Replaces each zero by inversion, which is quick however rare a claim is."""
    chance = jax.random.uniform(key, y.shape, y.dtype, maxval=1 - 100 * jnp.finfo(y.dtype).eps)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, left, y = state
        left -= jnp.exp(log_prob(count))
        return count + 1, left, jnp.where((y == 0) & (left <= 0), count, y)

    return _until_no_zero(advance, (jnp.ones((), y.dtype), chance * -jnp.expm1(log_prob(0)), y))


def _draw_again(draw: Callable[[Array], Array], key: Array, y: Array) -> Array:
    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, y = state
        return tries + 1, jnp.where(y == 0, draw(jax.random.fold_in(key, tries)), y)

    return _until_no_zero(advance, (jnp.array(0), y))


def _until_no_zero(advance: Callable, start: tuple) -> Array:
    """The state begins with a counter, and ends with the draws."""
    *_, y = jax.lax.while_loop(lambda s: (s[0] < _MOST_TRIES) & (s[-1] == 0).any(), advance, start)
    return jnp.where(y == 0, jnp.nan, y)


def with_zeros(maker: str, family: Family) -> Family:
    """`maker` is "zero_inflated", "hurdle" or "truncated"."""
    name, adds = f"{maker}({family.name})", maker != "truncated"
    if family.quasi:
        raise ValueError(f"{name} needs a likelihood, and the {family.name} family has none.")
    if "zero" in (*family.extra, *family.columns) and (adds or family.zeros):
        raise ValueError(
            f"In {name}, the inner family already has a `zero`, and the data cannot tell two "
            "chances of a zero apart: start from the family without it."
        )
    nature = family.nature or _examine(family)
    if not (adds or nature.has_zeros):
        raise ValueError(f"{name} has nothing to remove: the {family.name} family is never 0.")
    cuts = maker != "zero_inflated" and nature.has_zeros
    # The link and the fixed values are the made family's alone, so that nested fits compare.
    zeros = Zeros(family._replace(link=IDENTITY, fixed=()), adds, cuts, nature)

    takes = family.columns if cuts else tuple(family.expected_columns)
    if (cuts or family.expects_weight) and not nature.repeats:
        takes += ("weight",)
    support, excluded = _support(family, adds)
    return family._replace(
        name=name,
        log_prob=MadeFunction(_log_prob, zeros, family.columns),
        expectation=MadeFunction(_expectation, zeros, takes),
        given_variance=MadeFunction(_variance, zeros, family.columns),
        sample=family.sample and MadeFunction(_sample, zeros, family.columns),
        parameters=family.parameters + (_ZERO,) * adds,
        support=support,
        excluded=excluded,
        nature=nature._replace(has_zeros=adds),
        zeros=zeros,
        **dict.fromkeys(("kernel", "dispersion", "information", "layer", "tails")),
    )


def _support(family: Family, adds: bool) -> tuple[Support, tuple[float, ...]]:
    """With the values in it that the response cannot take."""
    low, high, closed = family.support
    ends = [] if closed else [end for end in (low, high) if np.isfinite(end)]
    excluded = {*family.excluded, *ends, 0.0} - ({0.0} if adds else set())
    return Support(min(low, 0.0), max(high, 0.0)), tuple(sorted(excluded))


def _examine(family: Family) -> Nature:
    """Whether a user's density at 0 is a probability, and what a weight does, by trying them."""
    low, high, closed = family.support
    logs, step = np.linspace(-40, 25, 2**15, retstep=True)
    amounts, counts = np.exp(logs), np.arange(2.0**12)
    y = np.concatenate([counts, amounts, -amounts])
    mean = max(low, 0) + 0.4 * min(high - max(low, 0), 1)
    for column in (1.0, 1e6, 0.0):  # nothing says what the columns mean
        named = family.extra | dict.fromkeys(family.columns, column)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            once, twice = (
                np.asarray(family.log_probs(y, mean + 0 * y, w, named)) for w in (1.0, 2.0)
            )
        known = np.isfinite(once) & (y >= low) & (y <= high)
        repeats = bool(np.allclose(twice[known], 2 * once[known]))
        if not known[0] or (low == 0 and not closed):
            return Nature("amounts", False, repeats)
        with np.errstate(over="ignore"):
            masses = np.where(known, np.exp(once), 0)
            whole, (above, below) = masses[: len(counts)], masses[len(counts) :].reshape(2, -1)
            above, below = step * above @ amounts, step * below @ amounts
        if abs(whole.sum() - 1) < 1e-5 and repeats:
            return Nature("counts", True, repeats)
        if min(abs(whole.sum() - 1), abs(whole[:2].sum() - 1)) < 1e-5:
            return Nature("amounts", True, repeats)
        for total, has_zeros in ((above, False), (above + below, False), (above + whole[0], True)):
            if abs(total - 1) < 2e-3:
                return Nature("amounts", has_zeros, repeats)
    raise ValueError(
        f"The density of the {family.name} family does not total one, so its chance of a zero is "
        "unknown: include its constants, or if it is never 0, give it support=(0, inf, False)."
    )
