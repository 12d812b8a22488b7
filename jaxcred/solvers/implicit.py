"""Derivatives of a solution by the implicit function theorem, of any order and in any mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Solution = TypeVar("Solution")


def implicit(
    equation: Callable[[Solution, Any], Solution],
    solve: Callable[[Solution, Any, Solution], Solution],
    solution: Solution,
    inputs: Any,
) -> Solution:
    """Return `solution`, differentiable as the root of `equation(·, inputs)`.

    `solve(x, inputs, b)` returns `(−∂equation/∂x)⁻¹ b`, and must itself be differentiable. Find
    the solution from `stop_gradient(inputs)`. Neither function may close over a traced value.
    Unlike `lax.custom_root`, this traces nothing until a derivative is asked for.
    """

    @jax.custom_jvp
    def root(solution: Solution, inputs: Any) -> Solution:
        return solution

    def root_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        x, given = root(*primals), primals[1]
        leaves, tree = jax.tree.flatten(given)
        changes = jax.tree.leaves(tangents[1])
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        if not moving:
            return x, jax.tree.map(jnp.zeros_like, x)

        def at(*values: Any) -> Solution:
            moved = dict(zip(moving, values, strict=True))
            merged = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
            return equation(x, jax.tree.unflatten(tree, merged))

        _, push = jax.jvp(at, [leaves[i] for i in moving], [changes[i] for i in moving])
        return x, solve(x, given, push)

    root.defjvp(root_jvp, symbolic_zeros=True)
    return root(jax.lax.stop_gradient(solution), inputs)
