"""The setting in which table functions run: float64, whatever JAX's own is, and their threads."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX uses, for the controller to find)
from threadpoolctl import ThreadpoolController

from jaxcred.runtime.forks import refuse_forked
from jaxcred.runtime.host import Runner
from jaxcred.runtime.progress import watching
from jaxcred.solvers.drivers import HOST

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Blas:
    """Holds BLAS to one thread while any call runs, in any thread.

    BLAS's threads spin while they wait, and when they compete with ours for a core, a factorisation
    takes many times as long. What it was allowed is the user's limit, which our threads take over.
    """

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0
        self._allowed: list[tuple[Any, int]] = []

    @functools.cached_property
    def _libraries(self) -> list:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    @contextlib.contextmanager
    def held(self) -> Iterator[int]:
        with self._lock:
            if not self._calls:
                self._allowed = [(library, library.num_threads) for library in self._libraries]
                for library, _ in self._allowed:
                    library.set_num_threads(1)
            self._calls += 1
        try:
            yield min([_cores(), *(count for _, count in self._allowed if count)])
        finally:
            with self._lock:
                self._calls -= 1
                for library, count in () if self._calls else self._allowed:
                    library.set_num_threads(count)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cores or 1, int(given) if given.isdecimal() else 64))


_blas = _Blas()


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Also lets the engine run on NumPy arrays, and shows what a long call is doing."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if HOST.get() is not None:
            with jax.enable_x64(True):
                return function(*args, **kwargs)
        refuse_forked()
        with jax.enable_x64(True), _blas.held() as threads, np.errstate(all="ignore"), watching():
            token = HOST.set(Runner(threads))
            try:
                return function(*args, **kwargs)
            finally:
                HOST.reset(token)

    return wrapped
