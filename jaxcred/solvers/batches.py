"""How `vmap` runs a batch of searches: in turn on a CPU, and side by side on other devices.

Side by side, every loop runs until its slowest member has ended, and both arms of every `cond`
run. A GPU has the lanes to spare for that. A CPU has not, and one search also stays in its cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap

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
    single = custom_vmap(pure)

    @single.def_vmap
    def _(size: int, batched: list[list[bool]], values: list) -> tuple[Any, Any]:
        moving = [place for place, is_batched in enumerate(batched[0]) if is_batched]

        def member(function: Callable, entries: list) -> Found:
            given = dict(zip(moving, entries, strict=True))
            return function([given.get(place, value) for place, value in enumerate(values)])

        # In turn it is `single` again, so that a further `vmap` comes back to this rule.
        found = jax.lax.platform_dependent(
            [values[place] for place in moving],
            cpu=lambda batch: jax.lax.map(lambda entries: member(single, entries), batch),
            default=jax.vmap(lambda entries: member(pure, entries)),
        )
        return found, jax.tree.map(lambda _: True, found)

    return single(jax.lax.stop_gradient(list(closed.consts)))
