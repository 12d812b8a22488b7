"""The setting in which table functions run: float64 on the CPU, whatever JAX's own is."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX uses, for the controller to find)
from threadpoolctl import ThreadpoolController

from jaxcred.runtime.forks import refuse_forked
from jaxcred.runtime.host import Runner
from jaxcred.runtime.progress import watching
from jaxcred.solvers.drivers import HOST
from jaxcred.solvers.settings import table_settings, without_mesh
from jaxcred.support.exceptions import TRACED, JaxcredError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Blas:
    """Holds BLAS to one thread. Of calls that overlap, the first sets the limit and lifts it again.

    BLAS's threads spin while they wait, and when they compete with ours for a core, a factorisation
    takes many times as long. What it was allowed is the user's limit, which our threads take over.
    """

    def __init__(self) -> None:
        self._holding = threading.Lock()
        self._allowed: list[int] = []

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def held(self) -> Iterator[int]:
        with contextlib.ExitStack() as stack:
            if self._holding.acquire(blocking=False):
                stack.callback(self._holding.release)
                self._allowed = [
                    library.num_threads for library in self._controller.lib_controllers
                ]
                if max(filter(None, self._allowed), default=1) > 1:
                    stack.enter_context(self._controller.limit(limits=1))
            yield min([_cores(), *filter(None, self._allowed)])


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cores or 1, int(given) if given.isdecimal() else 64))


_blas = _Blas()


def _refuse_traced(function: Callable, arguments: Iterable) -> None:
    for argument in arguments:
        inside = argument.values() if isinstance(argument, dict) else ()
        if any(isinstance(value, jax.core.Tracer) for value in (argument, *inside)):
            raise JaxcredError(TRACED.format(what=f"{function.__name__} was given"))


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Also lets the engine run on NumPy arrays, and shows what a long call is doing."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if HOST.get() is not None:
            with jax.enable_x64(True):
                return function(*args, **kwargs)
        refuse_forked()
        _refuse_traced(function, (*args, *kwargs.values()))
        with table_settings(), _blas.held() as threads, np.errstate(all="ignore"), watching():
            token = HOST.set(Runner(threads))
            try:
                # A table's numbers are known, even inside `jit`.
                with jax.core.eval_context(), without_mesh():
                    return function(*args, **kwargs)
            finally:
                HOST.reset(token)

    return wrapped
