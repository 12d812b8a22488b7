"""Link functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.special import logit, ndtr, ndtri
from jaxtyping import Array

from jaxcred.likelihoods.own_code import Call


@jax.tree_util.register_static
@dataclass(frozen=True)
class Link:
    """A monotone map from the mean to the linear predictor, and its inverse.

    Parameters
    ----------
    forward : callable
        From the mean to the linear predictor, in `jax.numpy`, on each element of an array.
    inverse : callable
        From the linear predictor to the mean, also on each element.
    name : str, default "custom"
        For summaries and errors.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxcred as jc
    >>> jc.family("poisson", jc.Link(jnp.log2, jnp.exp2, "log2"))
    Family(poisson, link=log2)
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    name: str = "custom"

    def calls_to_trace(self) -> list[Call]:
        """Internal: how to trace the link's two functions, so that a change in them is seen."""
        return [(self.forward, 1, self.forward), (self.inverse, 1, self.inverse)]

    def __reduce__(self) -> tuple:
        """A built-in link is pickled by its name."""
        if LINKS.get(self.name) == self:
            return as_link, (self.name,)
        return Link, (self.forward, self.inverse, self.name)


def _inside_unit(probability: Array) -> Array:
    """Keeps a log-density and its derivatives finite."""
    precision = jnp.finfo(probability.dtype)
    return jnp.clip(probability, precision.tiny**0.12, 1 - precision.eps)


IDENTITY = Link(lambda mean: mean, lambda eta: eta, "identity")
LOG = Link(jnp.log, jnp.exp, "log")
LOGIT = Link(logit, lambda eta: _inside_unit(jax.nn.sigmoid(eta)), "logit")
PROBIT = Link(ndtri, lambda eta: _inside_unit(ndtr(eta)), "probit")
CLOGLOG = Link(
    lambda mean: jnp.log(-jnp.log1p(-mean)),
    lambda eta: _inside_unit(-jnp.expm1(-jnp.exp(jnp.minimum(eta, 4)))),
    "cloglog",
)
INVERSE = Link(jnp.reciprocal, jnp.reciprocal, "inverse")
INVERSE_SQUARED = Link(lambda mean: mean**-2, jax.lax.rsqrt, "inverse_squared")
SQRT = Link(jnp.sqrt, jnp.square, "sqrt")

LINKS = {
    link.name: link
    for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, INVERSE_SQUARED, SQRT)
}
_SPELLINGS = {"1/mu^2": "inverse_squared", "square_root": "sqrt", "reciprocal": "inverse"}


def as_link(link: str | Link) -> Link:
    if isinstance(link, Link):
        return link
    name = str(link).strip().lower().replace("-", "_")
    found = LINKS.get(_SPELLINGS.get(name, name))
    if found is None:
        raise ValueError(f"Unknown link {link!r}: choose from {', '.join(LINKS)}, or pass a Link.")
    return found
