"""Table functions compute in float64, whatever JAX's own setting is."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX uses, for the controller to find)
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_thread_pools = functools.cache(ThreadpoolController)


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Also holds BLAS to one thread for the call.

    XLA has threads of its own. BLAS's spin while they wait, and when the two compete for a core, a
    factorisation takes many times as long.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapped
