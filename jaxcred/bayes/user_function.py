"""A user's prior, persistency or premium rule, as the static part of a compiled program."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxcred.likelihoods.own_code import Call, identity


class UserFunction:
    """A function, known by what it computes now.

    `jit` knows a function by its object, and so would miss a change in a table that it reads. Two
    of these are equal only if they hold one function, and it gave both the same trace.
    `examples` are arguments like those that it will get.
    """

    def __init__(self, function: Callable, examples: Sequence) -> None:
        self.function = function
        leaves, self._layout = jax.tree.flatten(tuple(examples))
        self._kinds = tuple((jnp.shape(x), jnp.result_type(x).kind == "f") for x in leaves)
        self._trace = identity(self._untraced())

    def _untraced(self) -> Self:
        """`identity` compares a trace with the last one of an equal owner, so it gets this."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _trace=None)
        return twin

    def current(self) -> Self:
        """A copy that holds the user's function with a fresh trace of it."""
        twin = self._untraced()
        twin._trace = identity(self._untraced())
        return twin

    def calls_to_trace(self) -> list[Call]:
        def call(number: Any) -> Any:
            leaves = [
                jnp.full(shape, number) if is_float else jnp.zeros(shape, int)
                for shape, is_float in self._kinds
            ]
            return self.function(*jax.tree.unflatten(self._layout, leaves))

        return [(self.function, 1, call)]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def _key(self) -> tuple:
        return id(self.function), self._layout, self._kinds, self._trace

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return repr(self.function)
