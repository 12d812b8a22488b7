"""A family: the log-density of one observation, a link, and any parameters of its own."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxcred.likelihoods.kernels import Kernel, cumulant_kernel, quasi_log_prob
from jaxcred.likelihoods.links import Link, as_link
from jaxcred.likelihoods.own_code import Call
from jaxcred.likelihoods.special import derivative
from jaxcred.likelihoods.splitting import density_part
from jaxcred.likelihoods.tails import FromSurvival, Tails
from jaxcred.likelihoods.vectors import entries, entry_bounds, taking_vectors, vector_sizes
from jaxcred.solvers.closures import Captured
from jaxcred.solvers.drivers import Array, namespace

Extra = dict[str, Array]
DISPERSED: dict[str, Any] = {"extra": {"dispersion": 1.0}, "dispersion": "dispersion"}


class Support(NamedTuple):
    """The range of the response. `closed` says whether it may lie on a finite end."""

    low: float = -math.inf
    high: float = math.inf
    closed: bool = True


class Nature(NamedTuple):
    """What a log-density does not show."""

    values: str  # whole "counts", the share of successes in "trials", or any "amounts"
    has_zeros: bool  # the density at 0 is a probability
    repeats: bool  # a weight multiplies the log-density


COUNTS, TRIALS = Nature("counts", True, True), Nature("trials", True, False)
AMOUNTS = Nature("amounts", False, False)


class End(NamedTuple):
    """What a family declares of one end of a parameter's range."""

    reached_at: float | None = None  # beyond it the density loses its digits, so a fit stops there
    is_unbounded: bool = False  # the likelihood rises without bound towards it: there is no fit


class Parameter(NamedTuple):
    """A family's own parameter, and its map to and from the whole real line."""

    name: str
    start: float
    low: float = 0.0
    high: float = math.inf
    may_be_infinite: bool = False  # ∞ is a model too, so the map is 1 / raw², which reaches it
    ends: tuple[End, End] = (End(), End())  # the low one, and the high one

    def constrain(self, raw: Array) -> Array:
        xp = namespace(raw)
        if self.may_be_infinite:
            return 1 / (raw**2 + boundary_floor(raw.dtype))
        if math.isinf(self.low):
            return raw if math.isinf(self.high) else self.high - xp.exp(raw)
        if math.isinf(self.high):
            return self.low + xp.exp(raw)
        share = 1 / (1 + np.exp(-raw)) if xp is np else jax.nn.sigmoid(raw)
        return self.low + (self.high - self.low) * share

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        if self.may_be_infinite:
            return xp.sqrt(xp.maximum(1 / value - boundary_floor(value.dtype), 0))
        if math.isinf(self.low):
            return value if math.isinf(self.high) else xp.log(self.high - value)
        above = xp.log(value - self.low)
        return above if math.isinf(self.high) else above - xp.log(self.high - value)

    def stretch(self, raw: Array) -> Array:
        """The size of `constrain`'s slope."""
        value = self.constrain(raw)
        if self.may_be_infinite:
            return 2 * abs(raw) * value**2
        gaps = [abs(value - end) for end in (self.low, self.high) if math.isfinite(end)]
        return math.prod(gaps) / (self.high - self.low if len(gaps) == 2 else 1) + 0 * raw

    @property
    def has_no_bounds(self) -> bool:
        """Whether a search moves it in the user's units, which may be of any size."""
        return math.isinf(self.low) and math.isinf(self.high)

    @property
    def linked(self) -> "Parameter":
        """With the map that a formula's linear predictor goes through."""
        return self._replace(may_be_infinite=False)


def boundary_floor(dtype: Any) -> float:
    """How near a variance may come to 0, where its density cannot be evaluated at 0."""
    return float(np.finfo(dtype).eps) ** 0.6


@jax.tree_util.register_static
class Family:
    """A response distribution, from the log-density of one observation.

    Parameters
    ----------
    log_prob : callable
        `log_prob(y, mean, weight, **extra)`, in `jax.numpy`, returns one number for one row.
    link : str or Link, default "log"
        The map from the mean to the linear predictor.
    extra : dict, optional
        Start values of the family's own parameters, which every fit estimates. A vector `cuts`
        reaches the functions whole, and is reported as `cuts[0]`, `cuts[1]`, …
    bounds : dict, optional
        `(low, high)` by parameter, where None is no bound. By default a number is positive, and
        the entries of a vector are unbounded.
    name : str, optional
        For summaries and errors. By default that of `log_prob`.
    support : tuple, optional
        `(low, high)` of the response, for input checks. A third entry of False leaves out the ends.
    dispersion : str, optional
        The name of the parameter φ, if the variance is φ·V(mean) / weight.
    variance : callable, optional
        `variance(mean, weight, **extra)`. An exponential family needs none.
    sample : callable, optional
        `sample(key, mean, weight, **extra)` draws one response for each mean. By default the
        density is inverted.
    columns : iterable of str, optional
        Columns of the table that `log_prob` also gets by keyword, as do the other functions if
        they take them.
    expectation : callable, optional
        `expectation(mean, **extra)`, if the expected response is not `mean`.
    log_survival : callable, optional
        `log_survival(y, mean, weight, **extra)` is log P(Y > y), for `censored` and `truncated`.
        By default the density is integrated, which is slower and needs it to be smooth.

    Attributes
    ----------
    name : str
        As in summaries.
    link : Link
        The link in use.
    fixed : tuple of (str, float)
        The parameters that `fix` holds, with their values.
    log_prob, sample, expectation, support, dispersion, columns : object
        As they were given.
    quasi : bool
        Whether there is only a mean and a variance, so that a fit has no log-likelihood.
    parameters, given_variance, kernel, nature, excluded, information, zeros, layer, tails : object
        Internal: the parameters' ranges, and what is known of the density beyond `log_prob`.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxcred as jc
    >>> def exponential(y, mean, weight):
    ...     return weight * (-y / mean - jnp.log(mean))
    >>> jc.Family(exponential, support=(0, jnp.inf))
    Family(exponential, link=log)
    """

    def __init__(
        self,
        log_prob: Callable[..., Array],
        link: str | Link = "log",
        extra: Mapping[str, ArrayLike] | None = None,
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        name: str | None = None,
        support: tuple = (),
        dispersion: str | None = None,
        variance: Callable[..., Array] | None = None,
        sample: Callable[..., Array] | None = None,
        columns: Iterable[str] = (),
        expectation: Callable[..., Array] | None = None,
        log_survival: Callable[..., Array] | None = None,
    ) -> None:
        self.name = name or getattr(log_prob, "__name__", "custom")
        sizes = vector_sizes(extra or {})
        log_prob, variance, sample, expectation, log_survival = (
            taking_vectors(function, sizes)
            for function in (log_prob, variance, sample, expectation, log_survival)
        )
        self.log_prob = log_prob
        self.link = as_link(link)
        self.parameters = declared_parameters(extra or {}, bounds or {}, dispersion)
        self.fixed: tuple[tuple[str, float], ...] = ()
        self.support = Support(*support)
        self.dispersion = dispersion
        self.sample, self.expectation = sample, expectation
        self.columns = (columns,) if isinstance(columns, str) else tuple(columns)
        self.given_variance = variance  # None: it follows from the log-density
        self.kernel: Kernel | None = None  # the log-density in two parts, if it is known so
        self.quasi = False  # only a mean and a variance: there is no true likelihood
        self.nature: Nature | None = None  # unknown for a user's family
        self.excluded: tuple[float, ...] = ()  # values in `support` that the response never takes
        self.information: Callable[..., Array] | None = None  # Fisher's, if far from 1 / variance
        self.zeros: Any = None  # the `Zeros` of a family that is made from another
        self.layer: Any = None  # the `Layer` of one that is censored, or truncated at bounds
        self.tails: Tails | None = None  # its distribution function, if that needs no integration
        if log_survival is not None:
            self.tails = Tails(FromSurvival(log_survival))

    @staticmethod
    def from_cumulant(
        b: Callable[[Array], Array],
        *,
        link: str | Link | None = None,
        dispersion: float | None = 1.0,
        constant: Callable[[Array, Array, Array], Array] | None = None,
        name: str = "exponential",
        **options: Any,
    ) -> "Family":
        """The exponential family with the cumulant function b(θ).

        Parameters
        ----------
        b : callable
            `b(theta)`, whose slope is the mean.
        link : str or Link, optional
            By default the canonical one.
        dispersion : float or None, default 1.0
            The value at which φ is held. None estimates it.
        constant : callable, optional
            `constant(y, weight, dispersion)`, the log-density's term without θ. If it is left out,
            the family is a quasi-likelihood: it has estimates but no log-likelihood.
        name : str, default "exponential"
            For summaries and errors.
        **options
            Further keywords of `Family`, such as `support` and `sample`.

        Returns
        -------
        Family

        Examples
        --------
        >>> import jax.numpy as jnp
        >>> import jaxcred as jc
        >>> jc.Family.from_cumulant(jnp.exp, name="counts")
        Family(counts, link=log, dispersion=1)
        """
        kernel = cumulant_kernel(b, constant)
        family = kernel_family(
            kernel, link or kernel.link, constant is None, name=name, **DISPERSED, **options
        )
        return family if dispersion is None else family.fix(dispersion=dispersion)

    @staticmethod
    def from_variance(
        V: Callable[[Array], Array],
        link: str | Link = "log",
        *,
        name: str = "quasi",
        **options: Any,
    ) -> "Family":
        """The quasi-likelihood of Var(y) = φ·V(mean) / weight.

        Parameters
        ----------
        V : callable
            The variance function, `V(mean)`.
        link : str or Link, default "log"
            The map from the mean to the linear predictor.
        name : str, default "quasi"
            For summaries and errors.
        **options
            Further keywords of `Family`, such as `support` and `sample`.

        Returns
        -------
        Family
            Its fits have no log-likelihood, and mixed models fit it by pseudo-likelihood.

        Examples
        --------
        >>> import jaxcred as jc
        >>> jc.Family.from_variance(lambda mean: mean**1.5)
        Family(quasi, link=log)
        """

        def variance(mean: Array, weight: Array, dispersion: Array) -> Array:
            return dispersion * V(mean) / weight

        made = Family(quasi_log_prob(V), link, name=name, variance=variance, **DISPERSED, **options)
        return made._replace(quasi=True)

    @property
    def extra(self) -> dict[str, float]:
        """Each own parameter's fixed value, or else its start value."""
        fixed = {k: v.values[0] if isinstance(v, Captured) else v for k, v in self.fixed}
        return {p.name: p.start for p in self.parameters} | fixed

    def with_link(self, link: str | Link | None) -> "Family":
        """A copy of this family under another link.

        Parameters
        ----------
        link : str, Link or None
            None keeps the present one.

        Returns
        -------
        Family

        Examples
        --------
        >>> import jaxcred as jc
        >>> jc.family("gamma").with_link("inverse")
        Family(gamma, link=inverse)
        """
        return self if link is None else self._replace(link=as_link(link))

    def fix(self, **values: Any) -> "Family":
        """A copy of this family with some of its parameters held at the given values.

        Parameters
        ----------
        **values : float or array
            By the parameter's name. A vector is held whole, or by an entry such as "cuts[0]". For
            a fit on arrays a value may be traced, and the fit is then differentiable in it.

        Returns
        -------
        Family

        Examples
        --------
        >>> import jaxcred as jc
        >>> jc.family("tweedie").fix(power=1.6)
        Family(tweedie, link=log, power=1.6)
        """
        known, values = {p.name: p for p in self.parameters}, entries(values)
        for name in values:
            if name not in known:
                names = ", ".join(known) or "none"
                raise ValueError(f"The {self.name} family has no {name!r}. It has: {names}.")
        fixed: dict[str, Any] = dict(self.fixed)
        for name, value in values.items():
            if isinstance(value, jax.core.Tracer):
                fixed[name] = Captured([value])
            else:
                _check_inside(known[name], value)
                fixed[name] = float(value)
        return self._replace(fixed=tuple(sorted(fixed.items())))

    def log_probs(
        self, y: Array, mean: Array, weight: Array, extra: Extra, varying: bool | None = None
    ) -> Array:
        """`log_prob` of each observation in arrays that broadcast together.

        Parameters
        ----------
        y, mean, weight : array
            The responses, their means and their prior weights.
        extra : dict
            The family's own parameters and columns, by name.
        varying : bool, optional
            True gives only the terms that hold the mean, and False only the others.

        Returns
        -------
        array
            One log-density for each observation.

        Examples
        --------
        >>> logs = jc.family("poisson").log_probs(jnp.arange(3.0), 2.0, 1.0, {})
        >>> [round(chance, 3) for chance in jnp.exp(logs).tolist()]
        [0.135, 0.271, 0.271]
        """
        if lacking := [name for name in self.columns if name not in extra]:
            raise ValueError(
                f"The {self.name} family reads the column {lacking[0]!r}, which only a table has: "
                "fit it with glm, glmm or hglm."
            )
        if self.layer is not None and varying is not None:
            return self.layer.log_probs(y, mean, weight, extra, varying)

        def one(y: Array, mean: Array, weight: Array, /, **keywords: Array) -> Array:
            def density(mean: Array) -> Array:
                value = jnp.asarray(self.log_prob(y, mean, weight, **keywords))
                if value.shape:
                    raise ValueError(
                        f"The log-density of the {self.name} family returned shape {value.shape} "
                        "for row 0, as it would for every row: it must return one number for one "
                        "row."
                    )
                return value.astype(mean.dtype)

            return density(mean) if varying is None else density_part(density, mean, varying)

        return each_row(one, y, mean, weight, **extra)

    def variance(self, mean: Array, weight: Array, extra: Extra) -> Array:
        """Var(y). In an exponential family it is 1 / the information about the mean.

        Parameters
        ----------
        mean, weight : array
            The means and the prior weights.
        extra : dict
            The family's own parameters and columns, by name.

        Returns
        -------
        array
            In the response's units, squared.

        Examples
        --------
        >>> mean, extra = jnp.array([10.0]), {"dispersion": 0.5}
        >>> round(jc.family("gamma").variance(mean, jnp.ones(1), extra).item(), 2)
        50.0
        """
        if self.given_variance is not None:
            return each_row(
                self.given_variance, mean, weight, **self.taken_by(self.given_variance, extra)
            )

        def curvature(y: Array) -> Array:
            score = derivative(lambda at: self.log_probs(y, at, weight, extra, True))
            return derivative(score)(mean)

        return -1 / self.at_typical_response(curvature, mean, weight, extra)

    def at_typical_response(
        self, function: Callable[[Array], Array], mean: Array, weight: Array, extra: Extra
    ) -> Array:
        """Internal: `function(y)` at y = mean, or for whole counts between the two beside it."""
        if self.kernel is not None:
            return function(mean)
        is_whole = jnp.isneginf(self.log_probs(mean, mean, weight, extra))
        low = jnp.where(is_whole, jnp.floor(mean), mean)
        below, above = jax.vmap(function)(jnp.stack([low, low + is_whole]))
        return below + jnp.where(is_whole, (mean - low) * (above - below), 0)

    def expected(self, mean: Array, extra: Extra, weight: Array = 1.0) -> Array:
        """E[y], which is `mean` unless the family has zeros, bounds or an `expectation`.

        Parameters
        ----------
        mean : array
            The means that the formula describes.
        extra : dict
            The family's own parameters and columns, by name.
        weight : array, default 1.0
            The prior weights.

        Returns
        -------
        array
            In the response's units.

        Examples
        --------
        >>> at_least_one = jc.truncated("poisson")
        >>> round(at_least_one.expected(jnp.array([2.0]), {}).item(), 3)
        2.313
        """
        if self.expectation is None:
            return mean
        named = self.taken_by(self.expectation, extra)
        if self.expects_weight:
            named["weight"] = weight
        return each_row(self.expectation, mean, **named)

    @property
    def expects_weight(self) -> bool:
        """Internal: whether the expected response depends on the weight."""
        function = self.expectation
        return function is not None and "weight" in inspect.signature(function).parameters

    @property
    def innermost(self) -> "Family":
        """Internal: the family that this one is made from, or else itself."""
        recipe = self.zeros or self.layer
        return self if recipe is None else recipe.inner.innermost

    @property
    def is_beyond_glm(self) -> bool:
        """Internal: whether it is known to be no exponential family, so rows cannot be pooled."""
        return self.nature is not None and self.kernel is None

    def why_not_plain(self) -> str | None:
        """Internal: what this family needs beyond each row's mean, in words for a refusal."""
        if self.columns:
            return f"the {self.name} family reads the column {self.columns[0]!r}"
        if self.expectation is not None:
            return f"the expected response of the {self.name} family is not its `mean`"
        return None

    def taken_by(self, function: Callable, named: Extra) -> Extra:
        """Internal: `named`, without the columns that this function of the family does not take."""
        if not self.columns:
            return dict(named)
        known = inspect.signature(function).parameters
        every = any(p.kind == p.VAR_KEYWORD for p in known.values())
        return {k: v for k, v in named.items() if every or k in known or k not in self.columns}

    @property
    def expected_columns(self) -> list[str]:
        """Internal: the columns that a prediction needs."""
        return (
            list(self.taken_by(self.expectation, dict.fromkeys(self.columns)))
            if self.expectation
            else []
        )

    def calls_to_trace(self) -> list[Call]:
        """Internal: how to trace the family's functions, so that a change in them is seen."""
        names = [*self.extra, *self.columns]

        def call(held: Any, method: Callable, count: int) -> Call:
            def one(*numbers: Array) -> Array:
                return method(*numbers[:count], dict(zip(names, numbers[count:], strict=True)))

            return held, count + len(names), one

        def draw(mean: Array, weight: Array, named: Extra) -> Array:
            sample: Any = self.sample
            return sample(
                jax.random.key(0), mean[None], weight[None], **self.taken_by(sample, named)
            )

        if self.layer is not None:  # whose own code, though long to trace, never changes
            return [*self.link.calls_to_trace(), *self.layer.inner.calls_to_trace()]

        def tail(y: Array, mean: Array, weight: Array, named: Extra) -> Array:
            given: Any = self.tails and self.tails.of_response
            return given(y, mean, weight, **self.taken_by(given.log_survival, named))

        return [
            *self.link.calls_to_trace(),
            call(self.tails, tail, 3),
            call(self.log_prob, self.log_probs, 3),
            call(self.given_variance, self.variance, 2),
            call(self.expectation, lambda mean, w, named: self.expected(mean, named, w), 2),
            call(self.sample, draw, 2),
        ]

    def _replace(self, **changes: Any) -> "Family":
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.log_prob, self.link, self.fixed))

    def __repr__(self) -> str:
        fixed = "".join(f", {name}={value:g}" for name, value in self.fixed)
        return f"Family({self.name}, link={self.link.name}{fixed})"


def each_row(function: Callable[..., Array], /, *columns: Array, **named: Array) -> Array:
    """A function of one row's numbers, applied to arrays that broadcast together."""
    by_row = [name for name, value in named.items() if jnp.ndim(value)]

    def one(*values: Array) -> Array:
        of_row = dict(zip(by_row, values[len(columns) :], strict=True))
        return function(*values[: len(columns)], **(named | of_row))

    return jnp.vectorize(one)(*columns, *(named[name] for name in by_row))


def kernel_family(
    kernel: Kernel,
    link: str | Link,
    quasi: bool = False,
    nature: Nature | None = None,
    **options: Any,
) -> Family:
    return Family(kernel, link, **options)._replace(kernel=kernel, quasi=quasi, nature=nature)


def declared_parameters(
    extra: Mapping[str, Any], bounds: Mapping[str, tuple], dispersion: str | None
) -> tuple[Parameter, ...]:
    """A `Parameter` for each number in `extra`, and for each entry of a vector there."""
    extra, bounds = entries(extra), entry_bounds(extra, bounds)
    unknown = {*bounds, *([dispersion] if dispersion else [])} - set(extra)
    if unknown:
        raise ValueError(f"Give a start value in `extra` for {', '.join(sorted(unknown))}.")
    parameters = []
    for name, start in extra.items():
        low, high = bounds.get(name, (0.0, None))
        ends = (-math.inf if low is None else low, math.inf if high is None else high)
        parameters.append(Parameter(name, float(start), *ends))
        _check_inside(parameters[-1], start)
    return tuple(parameters)


def _check_inside(parameter: Parameter, value: float) -> None:
    if not parameter.low < value < parameter.high:
        raise ValueError(
            f"{parameter.name} is {value}, but it must lie strictly between its bounds "
            f"{parameter.low:g} and {parameter.high:g}."
        )
