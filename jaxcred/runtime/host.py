"""Runs the engine's compiled pieces for NumPy arrays: see `solvers.drivers`."""

import contextvars
import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcred.runtime import progress
from jaxcred.runtime.compiled import MEDIUM, executable

# Rows go through in chunks of just two sizes, so that no program depends on a table's size.
_FEW, _MANY = 1024, 16_384

_inside_map = contextvars.ContextVar("inside map", default=False)


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(64, "jaxcred")  # it starts threads only as they are needed


@functools.cache
def _processor() -> Any:
    """The chunks are too small to be worth a journey to an accelerator."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


class Runner:
    def __init__(self, threads: int) -> None:
        self.threads = threads

    def report(self, activity: str) -> None:
        progress.report(activity)

    def map(self, function: Callable, items: Sequence) -> list:
        helpers = 0 if _inside_map.get() else min(self.threads, len(items)) - 1
        if helpers < 1:
            return [function(item) for item in items]
        results, turns = [None] * len(items), itertools.count()

        def work() -> None:
            _inside_map.set(True)
            with jax.enable_x64(True):
                while (turn := next(turns)) < len(items):
                    results[turn] = function(items[turn])

        jobs = [_workers().submit(contextvars.copy_context().run, work) for _ in range(helpers)]
        try:
            contextvars.copy_context().run(work)
        finally:
            turns = itertools.count(len(items))  # after an error or Ctrl-C, the others stop too
        for job in jobs:
            job.result()
        return results

    def run(self, function: Callable, by_row: bool, leaves: list, tree: Any, static: dict) -> Any:
        leaves = [np.asarray(leaf) for leaf in leaves]
        count = max([len(leaf) for leaf in leaves if leaf.ndim], default=None)
        if not by_row or count is None:
            shapes = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
            program = executable(function, tree, static, shapes, MEDIUM, _processor())
            return jax.tree.map(np.asarray, program(*leaves))

        size = _FEW if count <= 4 * _FEW else _MANY
        shapes = tuple([((size,) * leaf.ndim, leaf.dtype) for leaf in leaves])
        program = executable(function, tree, static, shapes, MEDIUM, _processor())

        def chunk(start: int) -> tuple[list, Any]:
            found = program(*[_chunk(leaf, start, size) if leaf.ndim else leaf for leaf in leaves])
            columns, layout = jax.tree.flatten(found)
            return [np.asarray(column)[: count - start] for column in columns], layout

        if count <= size:
            columns, layout = chunk(0)
            return layout.unflatten(columns)
        starts = range(0, count, size)
        chunks = self.map(chunk, starts) if size == _MANY else [chunk(start) for start in starts]
        return chunks[0][1].unflatten(
            map(np.concatenate, zip(*(c for c, _ in chunks), strict=True))
        )


def _chunk(column: np.ndarray, start: int, size: int) -> np.ndarray:
    """A short chunk repeats its last row, so that every row is a valid one."""
    part = column[start : start + size]
    if len(part) == size:
        return part
    padded = np.empty(size, column.dtype)
    padded[: len(part)], padded[len(part) :] = part, part[-1] if len(part) else 1
    return padded
