"""A user's h as a pure function of arrays, with what it closes over made into an argument."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.likelihoods.own_code import Digest

UserH = Callable[[Any, Array, Any], Any]  # (params, effect, cluster) -> a number


@dataclass(frozen=True)
class PureH:
    """Two are equal, and share a compiled fit, if one function gave the same operations twice.

    So a fit sees a global that has changed since the last, which `jit` alone would not.
    """

    identity: tuple[int, str]
    source: object = field(compare=False)  # kept alive, so that nothing else gets its `id`
    jaxpr: Any = field(compare=False)

    def __call__(self, flat: Array, captured: list, effect: Array, cluster: Any) -> Array:
        leaves = jax.tree.leaves(cluster)
        return jax.core.eval_jaxpr(self.jaxpr, captured, flat, effect, *leaves)[0]


def purified(
    h: UserH, unravel: Callable, flat: Array, effects: Float[Array, "clusters q"], data: Any
) -> tuple[PureH, list]:
    """`h` of the flat parameters, and the arrays, traced or not, that it closes over."""

    def checked(flat: Array, effect: Array, cluster: Any) -> Array:
        value = h(unravel(flat), effect, cluster)
        if not jnp.isscalar(value):
            got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(
                f"h must return one number for a cluster, not {got}: sum over its rows and effects."
            )
        return jnp.asarray(value, flat.dtype)

    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (effects, data))
    return traced_once(h, checked, flat, *one)


def traced_once(h: UserH, checked: Callable, *examples: Any) -> tuple[PureH, list]:
    """`checked(flat, effects, data)`, which calls `h`, and the arrays that it closes over."""
    traced = jax.make_jaxpr(checked)(*examples)
    digest = Digest(traced, captured=False)
    # A compiled program's key must not keep a tracer alive.
    is_traced = any(isinstance(x, jax.core.Tracer) for x in traced.consts)
    source = object() if is_traced or digest.is_partial or digest.has_rule else h
    return PureH((id(source), digest.text), source, traced.jaxpr), list(traced.consts)
