"""Derivatives of a solution by the implicit function theorem, of any order and in any mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

from jaxcred.solvers.drivers import on_host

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
    if on_host(*jax.tree.leaves((solution, inputs))):
        return solution

    @jax.custom_jvp
    def root(solution: Solution, inputs: Any) -> Solution:
        return solution

    def root_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        x, given = root(*primals), primals[1]
        _, push = _jvp(lambda moved: equation(x, moved), given, tangents[1])
        return x, solve(x, given, push)

    root.defjvp(root_jvp, symbolic_zeros=True)
    return root(jax.lax.stop_gradient(solution), inputs)


def already(value: Solution, function: Callable[[Any], Solution], inputs: Any) -> Solution:
    """`function(inputs)`, whose `value` a solver's last step has found.

    The function is traced only for a derivative. It may not close over a traced value.
    """
    if on_host(*jax.tree.leaves((value, inputs))):
        return value

    @jax.custom_jvp
    def known(value: Solution, inputs: Any) -> Solution:
        return value

    known.defjvp(lambda at, change: _jvp(function, at[1], change[1]), symbolic_zeros=True)
    return known(jax.lax.stop_gradient(value), inputs)


def _jvp(function: Callable, inputs: Any, tangents: Any) -> Any:
    """`jax.jvp` in just those inputs that move."""
    leaves, tree = jax.tree.flatten(inputs)
    changes = jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def at(*values: Any) -> Any:
        moved = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(tree, [moved.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(at, [leaves[i] for i in moving], [changes[i] for i in moving])
