"""Warnings that one thread can hold back without silencing the others.

`warnings.catch_warnings` swaps the whole process's filters and handler. Where two threads overlap,
the last one out restores the other's, and every later warning is lost.
"""

import contextlib
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def issue(message: str, category: type[Warning], stacklevel: int) -> None:
    if (messages := _held.get()) is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    else:
        messages.append(message)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """The library's own warnings in this thread go to the list, and not to the user."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextlib.contextmanager
def ignoring(pattern: str) -> Iterator[None]:
    """Hide one message of another package, by adding a filter and removing only that filter."""
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(pattern), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the user has reset the filters meanwhile
            filters.remove(entry)
