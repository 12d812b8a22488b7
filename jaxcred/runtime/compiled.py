"""`jax.jit` for table functions, which spends little on compiling where the data are small."""

import functools
import gc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Up to this many numbers in an array, optimised machine code saves less than it costs to make.
SMALL = 20_000
# On the CPU, XLA's older code generator compiles in half the time, but its sums by group run at
# half the speed. Past this many rows, the running counts for more.
LARGE = 1_000_000
_MEDIUM: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}


def compiled(function: Callable, static_argnums: int | tuple[int, ...] = ()) -> Callable:
    """`jit(function)`, with compiler options that suit the size of each call's arrays."""
    plain = jax.jit(function, static_argnums=static_argnums)

    @functools.cache
    def tuned(small: bool) -> Callable:
        options = _MEDIUM | (_QUICK if small else {})
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    def choose(leaves: list) -> Callable:
        if jax.default_backend() != "cpu" or not _takes_options():
            return plain
        if any(len(leaf) > LARGE for leaf in leaves if np.ndim(leaf)):
            return plain
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return plain  # only the outermost jit takes options
        return tuned(max(map(np.size, leaves), default=0) <= SMALL)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # Tracing makes many objects that all stay alive: collecting among them takes a fifth of it.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return choose(jax.tree.leaves(args))(*args)
        finally:
            if collecting:
                gc.enable()

    return call


@functools.cache
def _takes_options() -> bool:
    """Whether this XLA knows the options. It does not promise to keep them."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(_MEDIUM | _QUICK)
    except jax.errors.JaxRuntimeError:
        return False
    return True
