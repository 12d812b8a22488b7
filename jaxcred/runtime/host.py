"""Runs the engine's compiled pieces for NumPy arrays: see `solvers.drivers`."""

import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcred.runtime import progress
from jaxcred.runtime.compiled import MEDIUM, executable
from jaxcred.runtime.padding import aligned
from jaxcred.solvers.settings import table_settings

# Rows go through in chunks of a few sizes, so that no program depends on a table's own size.
_SIZES = (1024, 4096, 8192, 16_384, 24_576, 49_152, 98_304)
# The threads are ours to deal out, so XLA is not to split a chunk again.
_OPTIONS = MEDIUM | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

_used: set[int] = set()
_buffers = threading.local()
_worker = threading.local()
_inside_map = contextvars.ContextVar("inside map", default=False)


@functools.cache
def _workers() -> ThreadPoolExecutor:
    # It starts threads only as they are needed.
    return ThreadPoolExecutor(64, "jaxcred", initializer=_keep_table_settings)


def _keep_table_settings() -> None:
    """For a worker thread's whole life: entering them for each pass would slow a fit by 7%."""
    _worker.settings = table_settings()
    _worker.settings.__enter__()


@functools.cache
def _processor() -> Any:
    """A CPU that runs a program on the calling thread.

    The chunks are too small to be worth a journey to an accelerator, or even to another thread.
    JAX's own client hands each program over, and only a global setting would change that.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    except (ImportError, TypeError):  # jaxlib does not promise to keep it
        return jax.local_devices(backend="cpu")[0]


@functools.cache
def _keep_freed_memory() -> None:
    """glibc keeps freed blocks up to the largest size that it has unmapped, at most 32 MB.

    Otherwise it hands each pass's columns back to the system, and fetching them takes longer than
    filling them.
    """
    np.empty(31_000_000, np.uint8)


class Runner:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        _keep_freed_memory()

    def report(self, activity: str) -> None:
        progress.report(activity)

    def map(self, function: Callable, items: Sequence) -> list:
        helpers = 0 if _inside_map.get() else min(self.threads, len(items)) - 1
        if helpers < 1:
            return [function(item) for item in items]
        results, turns = [None] * len(items), itertools.count()

        def work() -> None:
            _inside_map.set(True)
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

        size = _chunk_size(count)
        shapes = tuple([((size,) * leaf.ndim, leaf.dtype) for leaf in leaves])
        program = executable(function, tree, static, shapes, _OPTIONS, _processor())

        def chunk(start: int) -> tuple[list, Any]:
            found = program(*_chunks(leaves, start, size))
            columns, layout = jax.tree.flatten(found)
            return [np.asarray(column)[: count - start] for column in columns], layout

        if count <= size:
            columns, layout = chunk(0)
            return layout.unflatten(columns)
        starts = range(0, count, size)
        chunks = self.map(chunk, starts) if size > _SIZES[3] else [chunk(start) for start in starts]
        return chunks[0][1].unflatten(
            map(np.concatenate, zip(*(c for c, _ in chunks), strict=True))
        )


def _chunk_size(count: int) -> int:
    """The least size that holds the rows, unless a size already in use comes near."""
    least = next((size for size in _SIZES if size >= count), _SIZES[-1])
    if least not in _used:
        near = [size for size in sorted(_used) if count / 4 <= size <= 3 * count]
        least = next((size for size in near if size >= count), max(near, default=least))
        least = _SIZES[0] if count <= 3 * _SIZES[0] else least
    _used.add(least)
    return least


def _chunks(leaves: list[np.ndarray], start: int, size: int) -> Iterator[np.ndarray]:
    """In this thread's buffers, which JAX reads in place. A short chunk repeats its last row."""
    for place, leaf in enumerate(leaves):
        if leaf.ndim:
            name, part = (place, size, leaf.dtype), leaf[start : start + size]
            leaf = vars(_buffers).get(name)  # type: ignore[call-overload]
            if leaf is None:
                leaf = vars(_buffers)[name] = aligned((size,), part.dtype)  # type: ignore[index]
            leaf[: len(part)], leaf[len(part) :] = part, part[-1] if len(part) else 1
        yield leaf
