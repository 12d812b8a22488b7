"""How `vmap` runs a batch of searches: in turn on a CPU, and side by side on other devices.

Side by side, every loop runs until its slowest member has ended, and both arms of every `cond`
run. A GPU has the lanes to spare for that. A CPU has not, and one search also stays in its cache.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Found = TypeVar("Found")


def one_at_a_time(search: Callable[[], Found]) -> Found:
    """`search()`, which may close over traced values. Autodiff sees a constant."""
    closed, shapes = jax.make_jaxpr(search, return_shape=True)()
    jaxpr, layout = closed.jaxpr, jax.tree.structure(shapes)

    # Constants are arguments too: a `cond` with a batch of conditions batches all that it reads.
    def pure(values: list) -> Found:
        return jax.tree.unflatten(layout, jax.core.eval_jaxpr(jaxpr, values))

    if not any(isinstance(value, jax.core.Tracer) for value in closed.consts):
        return pure(closed.consts)
    single = custom_vmap(jax.jit(pure))  # jitted, so that each further use is traced as one step

    @single.def_vmap
    def _(size: int, batched: list[list[bool]], values: list) -> tuple[Any, Any]:
        moving = [place for place, is_batched in enumerate(batched[0]) if is_batched]
        types: list = []

        def in_turn(values: list) -> list:
            def member(entries: list) -> Found:
                # It is `single` again, so that a further `vmap` comes back to this rule.
                given = dict(zip(moving, entries, strict=True))
                return single([given.get(place, value) for place, value in enumerate(values)])

            found = jax.tree.leaves(jax.lax.map(member, [values[place] for place in moving]))
            types[:] = map(jax.typeof, found)
            return found

        def side_by_side(*values: Any) -> list:
            axes = [0 if is_batched else None for is_batched in batched[0]]
            return jax.tree.leaves(jax.vmap(pure, (axes,))(list(values)))

        def on_other_devices(values: list) -> list:
            if jaxpr.effects or not types:
                return side_by_side(*values)
            return _deferred.bind(*values, call=_Call(side_by_side, tuple(types)))

        leaves = jax.lax.platform_dependent(values, cpu=in_turn, default=on_other_devices)
        return jax.tree.unflatten(layout, leaves), jax.tree.unflatten(layout, [True] * len(leaves))

    return single(jax.lax.stop_gradient(list(closed.consts)))


@dataclass(eq=False, repr=False)
class _Call:
    """A function of constants that is traced only if a device needs it, and its results' types.

    Batching a search's loops takes longer than tracing them, and a CPU would discard the work.
    """

    function: Callable[..., list]
    types: tuple

    def __repr__(self) -> str:
        return "call"  # two traces of one function must print alike


def _run(*operands: Any, call: _Call) -> list:
    return call.function(*operands)


def _batch(axis: Any, operands: list, dims: list, *, call: _Call) -> tuple[list, list]:
    mapped = jax.vmap(call.function, tuple(dims), axis_size=axis.size)
    return mapped(*operands), [0] * len(call.types)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(_run)
_deferred.def_abstract_eval(lambda *_, call: call.types)
mlir.register_lowering(_deferred, mlir.lower_fun(_run), cacheable=False)
batching.fancy_primitive_batchers[_deferred] = _batch
