"""Traced values that a user's function closes over, made into inputs like any other.

An implicit derivative is traced later than the fit, from the inputs that were named to it. A value
that reaches the equations only through a closure would count as a constant there, and get a wrong
derivative. So such a function is traced once, and reads those values through a `Captured`, which
each derivative rule sets to its own inputs.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp

Bindings = Mapping["Captured", list]
_bindings: ContextVar[Bindings] = ContextVar("captured values", default={})  # noqa: B039


class Captured:
    """Some traced values."""

    def __init__(self, values: Sequence) -> None:
        self.first = list(values)

    @property
    def values(self) -> list:
        return _bindings.get().get(self, self.first)

    def __format__(self, _: str) -> str:
        return "traced"


def bindings() -> Bindings:
    """The values that the fit in progress has captured."""
    return _bindings.get()


@contextlib.contextmanager
def bound(values: Bindings) -> Iterator[None]:
    token = _bindings.set({**_bindings.get(), **values})
    try:
        yield
    finally:
        _bindings.reset(token)


@contextlib.contextmanager
def as_constants() -> Iterator[None]:
    """For a search, whose steps no derivative goes through. It also serves as a decorator."""
    with bound({key: jax.lax.stop_gradient(values) for key, values in bindings().items()}):
        yield


@contextlib.contextmanager
def unbound() -> Iterator[None]:
    """For code that calls no `Closure`. A program that `jit` keeps must not hold their values."""
    token = _bindings.set({})
    try:
        yield
    finally:
        _bindings.reset(token)


def hoisted(function: Callable, *examples: Any, **named: Any) -> tuple[Callable, list]:
    """`pure(traced, *args, **named)` for arguments like these, and what it closes over traced."""
    closed, shapes = jax.make_jaxpr(lambda a, k: function(*a, **k), return_shape=True)(
        examples, named
    )
    jaxpr, layout = closed.jaxpr, jax.tree.structure(shapes)
    constants = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    types = [aval.dtype for aval in closed.in_avals]

    def pure(traced: list, *args: Any, **named: Any) -> Any:
        rest = iter(traced)
        consts = [next(rest) if constant is None else constant for constant in constants]
        leaves = map(jnp.asarray, jax.tree.leaves((args, named)), types)
        return jax.tree.unflatten(layout, jax.core.eval_jaxpr(jaxpr, consts, *leaves))

    return pure, [c for c in closed.consts if isinstance(c, jax.core.Tracer)]


def closes_over_traced(function: Callable, *examples: Any) -> bool:
    return bool(hoisted(function, *examples)[1])


class Closure(Captured):
    """A function of numbers that closes over traced values. It acts on each element of arrays."""

    def __init__(self, function: Callable, pure: Callable, values: Sequence) -> None:
        super().__init__(values)
        self._pure, self.__signature__ = pure, inspect.signature(function)

    def __call__(self, *args: Any, **named: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, named))

        def one(*numbers: Any) -> Any:
            args, named = jax.tree.unflatten(tree, numbers)
            return self._pure(self.values, *args, **named)

        return jnp.vectorize(one)(*leaves)
