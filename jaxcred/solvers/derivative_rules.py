"""A value with a rule for its derivatives, which no transformation can lose.

`jax.custom_jvp` would do, but reverse mode through `lax.scan` replaces it by its body, so that a
second derivative is then silently zero or wrong. A primitive is never replaced.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Value = TypeVar("Value")
Leaves = Sequence[Any]


@dataclass(eq=False, repr=False)
class _Rule:
    """On leaves. A tangent of None is zero."""

    tangents: Callable[[Leaves, Leaves, Leaves], Leaves]  # of the values, inputs and their tangents
    count: int  # of the values, which lead the operands

    def __repr__(self) -> str:
        return "rule"  # two traces of one function must print alike


def with_derivative(value: Value, rule: Callable[[Value, Any, Any], Value], inputs: Any) -> Value:
    """`value`, whose tangent is `rule(value, inputs, tangents)` to any order and in any mode.

    `tangents` is a list with an entry for each leaf of `inputs`, and None for a leaf that does not
    move. The rule is traced only when a derivative is asked for. It must be differentiable itself,
    and may not close over a traced value.
    """
    leaves, tree = jax.tree.flatten(inputs)
    traced = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)}
    if not traced:
        return value
    values, layout = jax.tree.flatten(jax.lax.stop_gradient(value))
    order = {key: place for place, key in enumerate(traced)}
    places = [order.get(id(leaf)) for leaf in leaves]
    constants = [
        leaf if place is None else None for leaf, place in zip(leaves, places, strict=True)
    ]

    def on_leaves(values: Leaves, operands: Leaves, tangents: Leaves) -> Leaves:
        pairs = zip(constants, places, strict=True)
        every = [constant if place is None else operands[place] for constant, place in pairs]
        changes = [None if place is None else tangents[place] for place in places]
        return jax.tree.leaves(
            rule(jax.tree.unflatten(layout, values), jax.tree.unflatten(tree, every), changes)
        )

    operands = *values, *traced.values()
    return jax.tree.unflatten(layout, _ruled.bind(*operands, rule=_Rule(on_leaves, len(values))))


def pushed(function: Callable[[Any], Value], inputs: Any, tangents: Leaves) -> Value:
    """The tangent of `function(inputs)`, from just those leaves that move."""
    leaves, tree = jax.tree.flatten(inputs)
    moving = [i for i, tangent in enumerate(tangents) if tangent is not None]

    def at(*values: Any) -> Any:
        moved = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(at, [leaves[i] for i in moving], [tangents[i] for i in moving])[1]


def _jvp(primals: Leaves, tangents: Leaves, *, rule: _Rule) -> tuple[Leaves, Leaves]:
    values = _ruled.bind(*primals, rule=rule)
    moving = [
        None if type(tangent) is ad.Zero or tangent.dtype == jax.dtypes.float0 else tangent
        for tangent in tangents[rule.count :]
    ]
    if all(tangent is None for tangent in moving):
        return values, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return values, rule.tangents(values, primals[rule.count :], moving)


def _batch(axis: Any, operands: Leaves, dims: Leaves, *, rule: _Rule) -> tuple[Leaves, Leaves]:
    count = rule.count
    if all(dim is None for dim in dims):
        return _ruled.bind(*operands, rule=rule), [None] * count
    values = [
        jnp.broadcast_to(x, (axis.size, *jnp.shape(x))) if dim is None else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(operands[:count], dims, strict=False)
    ]
    axes, name = list(dims[count:]), axis.name if isinstance(axis.name, str | int) else None

    def on_leaves(values: Leaves, operands: Leaves, tangents: Leaves) -> Leaves:
        mapped = jax.vmap(rule.tangents, (0, axes, axes), axis_name=name)
        return mapped(list(values), list(operands), list(tangents))

    return _ruled.bind(*values, *operands[count:], rule=_Rule(on_leaves, count)), [0] * count


def _identity(*operands: Any, rule: _Rule) -> Leaves:
    return list(operands[: rule.count])


_ruled = Primitive("with_derivative")
_ruled.multiple_results = True
_ruled.def_impl(_identity)
_ruled.def_abstract_eval(_identity)
mlir.register_lowering(
    _ruled, lambda _, *operands, rule: _identity(*operands, rule=rule), cacheable=False
)
ad.primitive_jvps[_ruled] = _jvp
batching.fancy_primitive_batchers[_ruled] = _batch
