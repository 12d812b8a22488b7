"""A family's own parameters as a stretch of the solver's unconstrained vector."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.likelihoods.family import Extra, Family, Parameter


def free_parameters(family: Family, held: Collection[str] = ()) -> list[Parameter]:
    return [p for p in family.parameters if p.name not in held and p.name not in dict(family.fixed)]


def unpack_extra(family: Family, raw: Array, held: Extra) -> Extra:
    """Every own parameter by name: the free ones from `raw`, the others as fixed or held."""
    fixed = {name: jnp.asarray(value, raw.dtype) for name, value in family.fixed}
    free = {p.name: p.constrain(raw[i]) for i, p in enumerate(free_parameters(family, held))}
    return fixed | held | free


def pack_extra(family: Family, extra: Extra, held: Collection[str], like: Array) -> Array:
    raw = [p.unconstrain(extra[p.name]) for p in free_parameters(family, held)]
    return jnp.array(raw, like.dtype)


def extra_errors(family: Family, raw: Array, held: Extra, variances: Array) -> Extra:
    """The free parameters' standard errors, by the delta method."""
    _, slopes = jax.jvp(lambda at: unpack_extra(family, at, held), (raw,), (jnp.ones_like(raw),))
    free = enumerate(free_parameters(family, held))
    return {p.name: jnp.abs(slopes[p.name]) * jnp.sqrt(variances[i]) for i, p in free}
