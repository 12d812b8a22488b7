"""Where and by what a table's fit is solved: `device=` and `solver=`."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxcred.engine import Model, Problem, Solution, solve_glm, solve_mixed
from jaxcred.runtime.compiled import compiled
from jaxcred.solvers.external import check_solver
from jaxcred.tables.errors import JaxcredError, listing, quoted

_TRACED_TOLERANCE = 1e-16  # no step by the exact curvature follows, as it does in NumPy
_chosen: ContextVar[tuple[Any, Any]] = ContextVar("device and solver", default=(None, None))


@contextlib.contextmanager
def solving(device: Any, solver: Any) -> Iterator[None]:
    """For every search that one fit makes."""
    try:
        check_solver(solver)
    except TypeError as error:
        raise JaxcredError(str(error)) from None
    token = _chosen.set((None if device is None else as_device(device), solver))
    try:
        yield
    finally:
        _chosen.reset(token)


def as_device(device: Any) -> Any:
    """A JAX device, or one by a name such as "gpu" or "gpu:1"."""
    if isinstance(device, jax.Device):
        return device
    platform, _, number = str(device).strip().lower().partition(":")
    with contextlib.suppress(RuntimeError, IndexError, ValueError):
        if platform and not number.startswith("-"):
            return jax.local_devices(backend=platform)[int(number or 0)]
    here = listing(f"{each.platform}:{i}" for i, each in enumerate(jax.local_devices()))
    raise JaxcredError(
        f"JAX has no device {quoted(device)}: choose from {here}. For a GPU, install jaxcred with "
        "its cuda extra."
    )


def _solve(model: Model, solver: Any, problem: Problem, start: Any, tol: Any) -> Solution:
    if model.terms:
        return solve_mixed(model, problem, start, solver, tol)
    return solve_glm(model, problem, start, solver, llf=False)


_traced: Callable = compiled(_solve, static_argnums=(0, 1))


def solve(model: Model, problem: Problem, start: Any, tol: float | None = None) -> Solution:
    """Stepped from Python in NumPy, or as one program on the device. A GLM's `llf` is left out."""
    device, solver = _chosen.get()
    if device is None:
        return _solve(model, solver, problem, start, tol)
    with jax.default_device(device):
        return jax.tree.map(np.array, _traced(model, solver, problem, start, _TRACED_TOLERANCE))
