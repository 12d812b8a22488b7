"""What a compiled program depends on. A stale program must never give a wrong number."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

_OURS = ("jaxcred.", "jax.")


class Foreign(Exception):
    """A value holds a user's code, which only its traced program can stand for."""


def describe(value: Any) -> Any:
    """A static value as plain data, whose `repr` is the same in every process."""
    if value is None or isinstance(value, str | int | float | np.dtype):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe(value.node_data()), describe(value.children())
    if isinstance(value, dict):
        return describe(list(value.items()))
    if isinstance(value, tuple | list):
        return type(value).__name__, *map(describe, value)
    if isinstance(value, type) and value.__module__ == "builtins":
        return value.__name__
    if isinstance(value, functools.partial):
        return describe((value.func, value.args, value.keywords))
    if not f"{getattr(value, '__module__', None)}".startswith(_OURS) and not isinstance(
        value, jax.numpy.ufunc
    ):
        raise Foreign
    if isinstance(value, types.FunctionType):
        # A wrapper may have copied its name, but its code and its globals cannot be borrowed.
        if not f"{value.__globals__.get('__name__')}".startswith(_OURS):
            raise Foreign
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__globals__["__name__"], code.co_qualname, list(code.co_positions())
        return place, describe((cells, value.__defaults__))
    if isinstance(value, type) or _is_published(value):
        return value.__module__, value.__name__
    if type(value).__module__.startswith("jaxcred.") and (
        dataclasses.is_dataclass(value) or hasattr(value, "__dict__")
    ):
        return type(value).__qualname__, describe(vars(value))
    raise Foreign


def _is_published(value: Any) -> bool:
    """Whether it is the very object that its module holds under its name, as `jnp.exp` is."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    return getattr(module, getattr(value, "__name__", ""), None) is value


@functools.cache
def _installation() -> str:
    import jaxlib

    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [package.__version__ for package in (jax, jaxlib, np, scipy)]
    return repr((source.hexdigest(), versions, sys.version, _processor()))


def _processor() -> list[str]:
    names = ("model name", "flags", "Features", "CPU part", "CPU implementer")
    try:
        with Path("/proc/cpuinfo").open() as file:
            lines = file.read(8192).split("\n\n")[0].splitlines()
    except OSError:  # nothing says which instructions it has, so the machine stands for them
        return [platform.machine(), platform.processor(), platform.node()]
    return [platform.machine(), *(line for line in lines if line.startswith(names))]


def program_key(*parts: Any) -> str:
    """For the described `parts`, this source, these versions, this processor and these settings."""
    settings = sorted(
        (name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name
    )
    everything = (_installation(), os.environ.get("XLA_FLAGS"), settings, parts)
    return hashlib.sha256(repr(everything).encode()).hexdigest()
