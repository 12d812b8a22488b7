"""A family's own parameters as a stretch of the solver's unconstrained vector."""

from collections.abc import Collection

from jaxcred.likelihoods.family import Extra, Family, Parameter
from jaxcred.solvers.drivers import Array, namespace


def free_parameters(family: Family, held: Collection[str] = ()) -> list[Parameter]:
    return [p for p in family.parameters if p.name not in held and p.name not in dict(family.fixed)]


def unpack_extra(family: Family, raw: Array, held: Extra, linked: Collection[str] = ()) -> Extra:
    """The own parameters by name, but those `linked` to a formula. The free ones are `raw`."""
    fixed = {name: namespace(raw).asarray(value, raw.dtype) for name, value in family.fixed}
    free = {
        p.name: p.constrain(raw[i]) for i, p in enumerate(free_parameters(family, [*held, *linked]))
    }
    return fixed | held | free


def pack_extra(family: Family, extra: Extra, held: Collection[str], like: Array) -> Array:
    raw = [p.unconstrain(extra[p.name]) for p in free_parameters(family, held)]
    return namespace(like, *raw).array(raw, like.dtype)


def extra_errors(family: Family, raw: Array, held: Collection[str], variances: Array) -> Extra:
    """The free parameters' standard errors, by the delta method."""
    free = enumerate(free_parameters(family, held))
    return {p.name: p.stretch(raw[i]) * namespace(variances).sqrt(variances[i]) for i, p in free}
