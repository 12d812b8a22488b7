"""Derivatives of a solution by the implicit function theorem, of any order and in any mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcred.solvers.closures import bindings, bound, hoisted, unbound
from jaxcred.solvers.derivative_rules import pushed, with_derivative
from jaxcred.solvers.linalg import general_inverse

Solution = TypeVar("Solution")


def implicit(
    equation: Callable[[Solution, Any], Solution],
    solve: Callable[[Solution, Any, Solution], Solution],
    solution: Solution,
    inputs: Any,
) -> Solution:
    """Return `solution`, differentiable as the root of `equation(·, inputs)`.

    `solve(x, inputs, b)` returns `(−∂equation/∂x)⁻¹ b`, and must itself be differentiable. Find
    the solution from `stop_gradient(inputs)`. Neither function may close over a traced value,
    except through `closures`. Unlike `lax.custom_root`, this traces nothing until a derivative is
    asked for.
    """
    inputs, call = _with_captured(inputs)

    def tangent(x: Solution, inputs: Any, tangents: list) -> Solution:
        change = pushed(lambda moved: call(lambda at: equation(x, at), moved), inputs, tangents)
        return call(lambda at: solve(x, at, change), inputs)

    return with_derivative(solution, tangent, inputs)


def already(value: Solution, function: Callable[[Any], Solution], inputs: Any) -> Solution:
    """`function(inputs)`, whose `value` a solver's last step has found.

    The function is traced only for a derivative. It may close over what `implicit`'s may.
    """
    inputs, call = _with_captured(inputs)

    def tangent(_: Solution, inputs: Any, tangents: list) -> Solution:
        return pushed(lambda moved: call(function, moved), inputs, tangents)

    return with_derivative(value, tangent, inputs)


def _with_captured(inputs: Any) -> tuple[Any, Callable]:
    """The inputs with the captured values beside them, and a call of a function on such a pair."""
    keys = list(bindings())

    def call(function: Callable, pair: tuple[Any, list]) -> Any:
        with bound(dict(zip(keys, pair[1], strict=True))):
            return function(pair[0])

    return (inputs, list(bindings().values())), call


def root_of(function: Callable, start: Any, find: Callable) -> Any:
    """`find(function, start)`, differentiable in whatever `function` of one array closes over."""
    start = jax.lax.stop_gradient(start)
    pure, traced = hoisted(function, start)
    constants = jax.lax.stop_gradient(traced)
    root = find(lambda x: pure(constants, x), start)

    def solve(x: Any, traced: list, right: Any) -> Any:
        slope = jax.jacfwd(pure, 1)(traced, x)
        return -right / slope if x.ndim == 0 else -general_inverse(slope) @ right

    with unbound():
        return implicit(lambda x, traced: pure(traced, x), solve, root, traced)
