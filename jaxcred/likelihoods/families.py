"""The built-in families. Weights are prior weights, as in R's `glm`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import Array

from jaxcred.likelihoods import tails, tweedie
from jaxcred.likelihoods.beyond_glm import (
    BETA,
    BETA_BINOMIAL,
    LOGNORMAL,
    NEGATIVE_BINOMIAL_1,
    PARETO,
)
from jaxcred.likelihoods.family import (
    AMOUNTS,
    COUNTS,
    DISPERSED,
    TRIALS,
    End,
    Family,
    Nature,
    Parameter,
    Support,
    kernel_family,
)
from jaxcred.likelihoods.kernels import Kernel
from jaxcred.likelihoods.layers import Bound, with_bounds
from jaxcred.likelihoods.links import IDENTITY, LOG, LOGIT, Link
from jaxcred.likelihoods.names import named_family
from jaxcred.likelihoods.own_code import current
from jaxcred.likelihoods.special import LOG_2PI, log_rising, softplus, stirling_error
from jaxcred.likelihoods.tails import LogTails, Tails
from jaxcred.likelihoods.zeros import with_zeros

_COUNTS = Support(0.0, math.inf)
_AMOUNTS = Support(0.0, math.inf, closed=False)
_PROPORTIONS = Support(0.0, 1.0)


def _normal(y: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    return -weight * (y - mean) ** 2 / (2 * dispersion)


def _normal_constant(y: Array, weight: Array, dispersion: Array) -> Array:
    return -(LOG_2PI + jnp.log(dispersion / weight)) / 2


def _draw_normal(key: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    return mean + jnp.sqrt(dispersion / weight) * jax.random.normal(key, mean.shape, mean.dtype)


def _normal_tails(x: Array, mean: Array, weight: Array, dispersion: Array) -> LogTails:
    return tails.normal_tails((x - mean) * jnp.sqrt(weight / dispersion))


def _poisson(y: Array, log_mean: Array, weight: Array) -> Array:
    return weight * (y * log_mean - jnp.exp(log_mean))


def _poisson_constant(y: Array, weight: Array) -> Array:
    return -weight * gammaln(y + 1)


def _draw_poisson(key: Array, mean: Array, weight: Array) -> Array:
    return jax.random.poisson(key, weight * mean).astype(mean.dtype) / weight


def _poisson_tails(biased: int, x: Array, mean: Array, weight: Array) -> LogTails:
    return tails.poisson_tails(x - biased, mean)


def _binomial(y: Array, log_odds: Array, weight: Array) -> Array:
    return weight * (y * log_odds - softplus(log_odds))


def _binomial_constant(y: Array, weight: Array) -> Array:
    return gammaln(weight + 1) - gammaln(weight * y + 1) - gammaln(weight * (1 - y) + 1)


def _draw_binomial(key: Array, mean: Array, weight: Array) -> Array:
    return jax.random.binomial(key, weight, mean, dtype=mean.dtype) / weight


def _gamma(y: Array, log_mean: Array, weight: Array, dispersion: Array) -> Array:
    return -weight / dispersion * (y * jnp.exp(-log_mean) + log_mean)


def _gamma_constant(y: Array, weight: Array, dispersion: Array) -> Array:
    shape = weight / dispersion
    return (shape - 1) * jnp.log(y) + shape + (jnp.log(shape) - LOG_2PI) / 2 - stirling_error(shape)


def _draw_gamma(key: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    shape = weight / dispersion
    return mean / shape * jax.random.gamma(key, shape, mean.shape, mean.dtype)


def _gamma_tails(biased: int, x: Array, mean: Array, weight: Array, dispersion: Array) -> LogTails:
    shape = weight / dispersion
    return tails.gamma_tails(shape * x / mean, shape + biased)


def _inverse_gaussian(y: Array, log_mean: Array, weight: Array, dispersion: Array) -> Array:
    reciprocal = jnp.exp(-log_mean)
    return weight / dispersion * reciprocal * (1 - y * reciprocal / 2)


def _inverse_gaussian_constant(y: Array, weight: Array, dispersion: Array) -> Array:
    return -(weight / (dispersion * y) + LOG_2PI + jnp.log(dispersion / weight * y**3)) / 2


def _draw_inverse_gaussian(key: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    shape = weight / dispersion
    return shape * jax.random.wald(key, mean / shape, dtype=mean.dtype)


def _negative_binomial(y: Array, log_mean: Array, weight: Array, shape: Array) -> Array:
    return weight * (y * log_mean - (y + shape) * softplus(log_mean - jnp.log(shape)))


def _negative_binomial_constant(y: Array, weight: Array, shape: Array) -> Array:
    return weight * (log_rising(shape, y) - gammaln(y + 1))


def _draw_negative_binomial(key: Array, mean: Array, weight: Array, shape: Array) -> Array:
    first, second = jax.random.split(key)
    return _draw_poisson(second, _draw_gamma(first, mean, weight, 1 / shape), weight)


def _negative_binomial_tails(
    biased: int, x: Array, mean: Array, weight: Array, shape: Array
) -> LogTails:
    return tails.negative_binomial_tails(x - biased, mean / shape, shape + biased)


def _quasi_poisson(y: Array, log_mean: Array, weight: Array, dispersion: Array) -> Array:
    return _poisson(y, log_mean, weight / dispersion)


def _quasi_poisson_constant(y: Array, weight: Array, dispersion: Array) -> Array:
    return weight / dispersion * (y - xlogy(y, jnp.where(y > 0, y, 1))) - jnp.log(dispersion) / 2


def _draw_quasi_poisson(key: Array, mean: Array, weight: Array, dispersion: Array) -> Array:
    return _draw_poisson(key, mean, weight / dispersion)


def _quasi_binomial(y: Array, log_odds: Array, weight: Array, dispersion: Array) -> Array:
    return _binomial(y, log_odds, weight / dispersion)


def _quasi_binomial_constant(y: Array, weight: Array, dispersion: Array) -> Array:
    inside = jnp.where((y > 0) & (y < 1), y, 0.5)
    best = jnp.where(inside == y, xlogy(inside, inside) + xlog1py(1 - inside, -inside), 0)
    return -weight / dispersion * best - jnp.log(dispersion) / 2


def _family(name: str, nature: Nature, kernel: Kernel, **options: Any) -> Family:
    return kernel_family(kernel, kernel.link, nature=nature, name=name, **options)


NORMAL = _family(
    "normal", AMOUNTS, Kernel(IDENTITY, _normal, _normal_constant), sample=_draw_normal, **DISPERSED
)
POISSON = _family(
    "poisson",
    COUNTS,
    Kernel(LOG, _poisson, _poisson_constant),
    support=_COUNTS,
    sample=_draw_poisson,
)
BINOMIAL = _family(
    "binomial",
    TRIALS,
    Kernel(LOGIT, _binomial, _binomial_constant),
    support=_PROPORTIONS,
    sample=_draw_binomial,
)
GAMMA = _family(
    "gamma",
    AMOUNTS,
    Kernel(LOG, _gamma, _gamma_constant),
    support=_AMOUNTS,
    sample=_draw_gamma,
    **DISPERSED,
)
INVERSE_GAUSSIAN = _family(
    "inverse_gaussian",
    AMOUNTS,
    Kernel(LOG, _inverse_gaussian, _inverse_gaussian_constant),
    support=_AMOUNTS,
    sample=_draw_inverse_gaussian,
    **DISPERSED,
)
NEGATIVE_BINOMIAL = _family(
    "negative_binomial",
    COUNTS,
    Kernel(LOG, _negative_binomial, _negative_binomial_constant, sparse=True),
    extra={"shape": 1.0},
    support=_COUNTS,
    sample=_draw_negative_binomial,
)
NEGATIVE_BINOMIAL.parameters = (Parameter("shape", 1.0, may_be_infinite=True),)  # Poisson
TWEEDIE = _family(
    "tweedie",
    AMOUNTS._replace(has_zeros=True),
    Kernel(LOG, tweedie.varying, tweedie.constant, sparse=True, series=True),
    extra={"power": 1.5, "dispersion": 1.0},
    bounds={"power": (1.0, 2.0)},
    dispersion="dispersion",
    support=_COUNTS,
    sample=tweedie.draw,
)
# Towards a power of 1 the density becomes spikes. Near 2, a gamma, the series has 1 / (2 − power)
# terms, whose digits cancel.
TWEEDIE.parameters = (
    TWEEDIE.parameters[0]._replace(ends=(End(is_unbounded=True), End(reached_at=1.9995))),
    TWEEDIE.parameters[1],
)
QUASI_POISSON = _family(
    "quasi_poisson",
    COUNTS,
    Kernel(LOG, _quasi_poisson, _quasi_poisson_constant),
    quasi=True,
    support=_COUNTS,
    sample=_draw_quasi_poisson,
    **DISPERSED,
)
QUASI_BINOMIAL = _family(
    "quasi_binomial",
    TRIALS,
    Kernel(LOGIT, _quasi_binomial, _quasi_binomial_constant),
    quasi=True,
    support=_PROPORTIONS,
    **DISPERSED,
)
NORMAL.tails = Tails(_normal_tails)
POISSON.tails = Tails.with_bias(_poisson_tails)
GAMMA.tails = Tails.with_bias(_gamma_tails)
NEGATIVE_BINOMIAL.tails = Tails.with_bias(_negative_binomial_tails)

FAMILIES = {
    family.name: family
    for family in (
        *(NORMAL, POISSON, BINOMIAL, GAMMA, INVERSE_GAUSSIAN),
        *(NEGATIVE_BINOMIAL, TWEEDIE, QUASI_POISSON, QUASI_BINOMIAL),
        *(NEGATIVE_BINOMIAL_1, BETA, BETA_BINOMIAL, LOGNORMAL, PARETO),
    )
}
_SPELLINGS = {name.replace("_", ""): family for name, family in FAMILIES.items()} | {
    "gaussian": NORMAL,
    "nbinom2": NEGATIVE_BINOMIAL,
    "negbin": NEGATIVE_BINOMIAL,
    "negativebinomial2": NEGATIVE_BINOMIAL,
    "nbinom1": NEGATIVE_BINOMIAL_1,
    "betafamily": BETA,
    "lomax": PARETO,
    "pareto2": PARETO,
}


def as_family(family: str | Family, link: str | Link | None = None, **fixed: float) -> Family:
    """A family by name, with another link or with some of its own parameters held.

    Parameters
    ----------
    family : str or Family
        A built-in name such as "poisson", or a made one such as "zero_inflated(poisson)" or
        "censored(gamma, above=limit)". Case, spaces and underscores do not count, but in a column.
    link : str or Link, optional
        By default the family's usual one.
    **fixed : float
        Values at which to hold its parameters.

    Returns
    -------
    Family

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.family("tweedie", power=1.6)
    Family(tweedie, link=log, power=1.6)
    """
    if not isinstance(family, Family):
        found = named_family(str(family), _SPELLINGS)
        if found is None:
            raise ValueError(
                f"Unknown family {family!r}: choose from {', '.join(FAMILIES)}, put one of them in "
                "zero_inflated(), hurdle(), truncated() or censored(), or pass a Family."
            )
        family = found
    return current(family.with_link(link).fix(**fixed))


def zero_inflated(family: str | Family) -> Family:
    """A response that is 0 with the probability `zero`, and otherwise comes from `family`.

    The formula describes the mean of `family`, and predictions are (1 − `zero`) times that.

    Parameters
    ----------
    family : str or Family
        Any that has a density.

    Returns
    -------
    Family
        With the link and the parameters of `family`, and `zero`.

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.zero_inflated("poisson")
    Family(zero_inflated(poisson), link=log)
    """
    return with_zeros("zero_inflated", as_family(family))


def hurdle(family: str | Family) -> Family:
    """A response that is 0 with the probability `zero`, and otherwise a non-zero one of `family`.

    The formula describes the mean of `family` with its own zeros. Predictions are E[y].

    Parameters
    ----------
    family : str or Family
        Any that has a density.

    Returns
    -------
    Family
        With the link and the parameters of `family`, and `zero`.

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.hurdle("poisson")
    Family(hurdle(poisson), link=log)
    """
    return with_zeros("hurdle", as_family(family))


def truncated(family: str | Family, *, below: Bound = None, above: Bound = None) -> Family:
    """A family whose responses outside some bounds were never reported, as under a deductible.

    The response is the ground-up loss, and the formula describes its mean before truncation.
    Predictions are E[Y | below < Y ≤ above], at the bounds of the rows that are predicted.

    Parameters
    ----------
    family : str or Family
        The ground-up family: any that has a density.
    below : str or float, optional
        Only responses above this are seen. A column's name or a number, in the response's units.
    above : str or float, optional
        Only responses up to this are seen. Without either bound, just the zeros are left out.

    Returns
    -------
    Family
        With the link and the parameters of `family`, all estimated by maximum likelihood.

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.truncated("gamma", below="deductible")
    Family(truncated(gamma, below='deductible'), link=log)
    """
    if below is None and above is None:
        return with_zeros("truncated", as_family(family))
    return with_bounds("truncated", as_family(family), below, above)


def censored(family: str | Family, *, below: Bound = None, above: Bound = None) -> Family:
    """A family whose responses beyond a bound are recorded at it, as under a policy limit.

    Such a row counts by the chance of reaching its bound. The formula describes the ground-up mean.
    Predictions are of the response as it is recorded, such as E[min(Y, above)], at the bounds of
    the rows that are predicted.

    Parameters
    ----------
    family : str or Family
        The ground-up family: any that has a density, or one from `truncated`.
    below : str or float, optional
        A response at this bound means "this or less". A column's name or a number, in the
        response's units.
    above : str or float, optional
        A response at this bound means "this or more". A row without a limit has `inf`.

    Returns
    -------
    Family
        With the link and the parameters of `family`, all estimated by maximum likelihood.

    Examples
    --------
    >>> import jaxcred as jc
    >>> jc.censored("poisson", above=4)
    Family(censored(poisson, above=4), link=log)
    """
    return with_bounds("censored", as_family(family), below, above)


def is_kind(family: Family, *kinds: Family) -> bool:
    """Whether `family` is one of these built-in ones, with any link or fixed values."""
    return any(family.nature == kind.nature and family.log_prob == kind.log_prob for kind in kinds)


def is_built_in(family: Family) -> bool:
    """Whether `as_family` makes it again from its name, link and fixed values."""
    return is_kind(family.innermost, *FAMILIES.values())


family = as_family  # its public name
