"""Pytrees whose leaves broadcast together, with one element for each risk."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxcred.bayes.user_function import UserFunction
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.own_code import current


class Node:
    """A pytree of its attributes, except its `static_names`. Subclasses are registered."""

    static_names: ClassVar[tuple[str, ...]] = ()
    unshown: ClassVar[tuple[str, ...]] = ()  # attributes that `repr` leaves out

    def __init_subclass__(cls) -> None:
        def flatten(node: Node) -> tuple[list, tuple]:
            names = tuple(name for name in vars(node) if name not in cls.static_names)
            static = tuple(getattr(node, name) for name in cls.static_names)
            return [getattr(node, name) for name in names], (names, static)

        def unflatten(known: tuple, children: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(known[0] + cls.static_names, (*children, *known[1]), strict=True))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _replace(self, **changes: Any) -> Self:
        """A copy with these attributes changed. Public, and named as a NamedTuple's is."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _current(self) -> Self:
        """A copy for which no compiled program remembers an older self of a user's code."""
        changes: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Node):
                changes[name] = value._current()
            elif isinstance(value, UserFunction):
                changes[name] = value.current()
            elif isinstance(value, Family):
                current(value)
        return self._replace(**changes) if changes else self

    def __repr__(self) -> str:
        shown = (f"{k}={v}" for k, v in vars(self).items() if k[0] != "_" and k not in self.unshown)
        return f"{type(self).__name__}({', '.join(shown)})"


def as_float(value: Any) -> Any:
    """Floating-point numbers. A Python number stays one, so that it follows the arrays' dtype."""
    if value is None:
        return None
    if isinstance(value, int | float):
        return float(value)
    if not isinstance(value, jax.Array):
        value = np.asarray(value)
        if value.dtype == object:  # a list of traced values, or of Python's own numbers
            value = jnp.asarray(value.tolist())
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value * 1.0


def aligned(tree: Any) -> tuple[Any, tuple[int, ...]]:
    """The tree with leaves of one dtype, and the shape that they broadcast to."""
    leaves = jax.tree.leaves(tree)
    dtype = jnp.result_type(float, *leaves)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree), shape


def each_risk(function: Callable, *args: Any, batch: int = 256) -> Any:
    """Apply a function of one risk to all of them, in batches that bound the memory."""
    args, shape = aligned(args)
    if not shape:
        return function(*args)
    leaves, tree = jax.tree.flatten(args)

    def of_leaves(*scalars: Any) -> Any:
        return function(*jax.tree.unflatten(tree, scalars))

    if math.prod(shape) > batch:
        scalars = [jnp.zeros((), leaf.dtype) for leaf in leaves]
        closed, traced = jax.closure_convert(of_leaves, *scalars)
        if not traced:  # a user's function may close over values that are being differentiated
            return _with_slopes_by_risk(closed, shape, batch)(*leaves)
    return _in_batches(of_leaves, shape, batch, *leaves)


def _in_batches(function: Callable, shape: tuple[int, ...], batch: int, *leaves: Any) -> Any:
    size = math.prod(shape)
    varying = {i: jnp.broadcast_to(x, shape).ravel() for i, x in enumerate(leaves) if x.ndim}

    @jax.vmap
    def some(of_one_risk: dict[int, Any]) -> Any:
        return function(*(of_one_risk.get(i, x) for i, x in enumerate(leaves)))

    if size <= batch:
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), some(varying))
    batches = {
        i: jnp.pad(x, (0, -size % batch), "edge").reshape(-1, batch) for i, x in varying.items()
    }
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:size].reshape(shape + x.shape[2:]),
        jax.lax.map(some, batches),
    )


def _with_slopes_by_risk(function: Callable, shape: tuple[int, ...], batch: int) -> Callable:
    """`_in_batches`, whose derivative is made from each risk's own few slopes.

    Reverse mode through the loop over batches would drop a root's implicit derivative, which a
    second derivative needs, and would keep every risk's quadrature points.
    """
    mapped = jax.custom_jvp(functools.partial(_in_batches, function, shape, batch))

    def push(leaves: tuple, tangents: tuple) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_slopes(*scalars: Any) -> tuple[Any, Any]:
            def at(point: Any) -> tuple[Any, Any]:
                moved = dict(zip(moving, point, strict=True))
                return (function(*(moved.get(i, x) for i, x in enumerate(scalars))),) * 2

            return jax.jacfwd(at, has_aux=True)(jnp.stack([scalars[i] for i in moving]))

        slopes, values = _with_slopes_by_risk(with_slopes, shape, batch)(*leaves)
        steps = jnp.stack([jnp.broadcast_to(tangents[i], shape) for i in moving], axis=-1)

        def change(slope: Any) -> Any:
            return jnp.sum(slope * jnp.expand_dims(steps, range(len(shape), slope.ndim - 1)), -1)

        return values, jax.tree.map(change, slopes)

    mapped.defjvp(push, symbolic_zeros=True)
    return mapped
