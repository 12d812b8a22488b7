"""The two ways to run one set of formulas.

Given JAX arrays, the engine traces into one program, which `jit`, `vmap` and `grad` can transform.
Given NumPy arrays, Python steps through the same code, and only the likelihood's own functions
are compiled, by the `Host` that the table layer installs.
"""

import functools
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    Array = Any  # JAX's or NumPy's: a union would not say that a function returns what it is given
else:
    Array = jax.Array

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable)

_ON_HOST = (np.ndarray, np.generic, float, int, type(None))


class Host(Protocol):
    def run(self, function: Callable, by_row: bool, leaves: list, tree: Any, static: dict) -> Any:
        """A JAX function of the flattened arguments, with NumPy arrays as its result."""

    def map(self, function: Callable, items: Sequence) -> list:
        """`function` of each item, perhaps on several threads."""

    def report(self, activity: str) -> None:
        """Say what a long fit is doing."""


HOST: ContextVar[Host | None] = ContextVar("host", default=None)


def on_host(*arrays: Any) -> bool:
    for array in arrays:  # noqa: SIM110  (this is the engine's commonest call)
        if not isinstance(array, _ON_HOST):
            return False
    return True


def namespace(*arrays: Any) -> Any:
    """NumPy or `jax.numpy`."""
    return np if on_host(*arrays) else jnp


def _hosted(function: Function, by_row: bool) -> Function:
    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        host = HOST.get()
        if host is not None:
            leaves, tree = jax.tree.flatten(args)
            if on_host(*leaves):
                return host.run(function, by_row, leaves, tree, static)
        return function(*args, **static)

    return call  # type: ignore[return-value]


def rowwise(function: Function) -> Function:
    """Marks a JAX function that treats each row alone, so one program serves any number of rows.

    Its arrays are columns or scalars, its results are columns, and its keywords are static.
    """
    return _hosted(function, True)


def program(function: Function) -> Function:
    """Marks any other JAX function that the engine calls. Its keywords are static."""
    return _hosted(function, False)


def report(activity: str) -> None:
    host = HOST.get()
    if host is not None:
        host.report(activity)


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State, host: bool
) -> State:
    if not host:
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def scan(step: Callable, state: State, items: tuple, host: bool) -> tuple[State, Any]:
    """`lax.scan` over a tuple of arrays."""
    if not host:
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, items)
    outputs = []
    for item in zip(*items, strict=True):
        state, output = step(state, item)
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs) if outputs else None


def select(flag: Any, chosen: State, other: State) -> State:
    """One of two pytrees."""
    if on_host(flag):
        return chosen if flag else other
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, other)


def branch(flag: Any, chosen: Callable[[], State], other: Callable[[], State]) -> State:
    """The result of one of two functions. Only that one runs, unless `vmap` maps the flag."""
    if on_host(flag):
        return chosen() if flag else other()
    return jax.lax.cond(flag, chosen, other)


def stop_gradient(tree: State) -> State:
    """A pytree as a constant to autodiff. NumPy's arrays stay NumPy's."""
    return tree if on_host(*jax.tree.leaves(tree)) else jax.lax.stop_gradient(tree)
