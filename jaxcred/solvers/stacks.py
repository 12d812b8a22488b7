"""LAPACK on stacks of matrices, without the deadlock.

On the CPU, jaxlib hands a large stack to its thread pool and waits on one of that pool's threads.
Once as many such calls run together as there are cores, none can finish. A small stack runs in
place, so large ones go through here in small parts, under any depth of `vmap`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

# jaxlib's threshold is 200,000 operations. An eigendecomposition takes about 10 n³ of them.
_IN_PLACE = 200_000 // 12


def in_turns(function: Callable[..., Any], *matrices: Array) -> Any:
    """`function` of matrices with the same leading axes. Autodiff sees a constant."""

    @custom_vmap
    def stacked(*stacks: Array) -> Any:
        work = max(stack.shape[1] * stack.shape[2] * min(stack.shape[1:]) for stack in stacks)
        part = max(1, _IN_PLACE // max(work, 1))
        if len(stacks[0]) <= part:
            return function(*stacks)
        padding = -len(stacks[0]) % part
        parts = [jnp.pad(s, [(0, padding), (0, 0), (0, 0)], "edge") for s in stacks]

        def in_parts(*whole: Array) -> Any:
            split = [stack.reshape(-1, part, *stack.shape[1:]) for stack in whole]
            found = jax.lax.map(lambda each: function(*each), split)
            return jax.tree.map(lambda x: x.reshape(len(whole[0]), *x.shape[2:]), found)

        found = jax.lax.platform_dependent(*parts, cpu=in_parts, default=function)
        return jax.tree.map(lambda x: x[: len(stacks[0])], found)

    @stacked.def_vmap
    def _(size: int, batched: list[bool], *stacks: Array) -> tuple[Any, Any]:
        pairs = zip(stacks, batched, strict=True)
        found = flattened(*(s if b else jnp.broadcast_to(s, (size, *s.shape)) for s, b in pairs))
        return found, jax.tree.map(lambda _: True, found)

    def flattened(*stacks: Array) -> Any:
        leading = stacks[0].shape[:-2]
        count = math.prod(leading)
        found = stacked(*(stack.reshape(count, *stack.shape[-2:]) for stack in stacks))
        return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), found)

    return flattened(*jax.lax.stop_gradient(matrices))
