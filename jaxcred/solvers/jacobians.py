"""A function's slopes along some directions, for either driver."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcred.solvers.drivers import HOST, Array, on_host

STEP = 1e-6  # relative to the scale on which the function bends


def along(function: Callable[[Array], tuple], point: Array, steps: Array, at_once: bool) -> tuple:
    """`function(point)`, which is a pytree and an extra, and the pytree's change with each step.

    Traced, the changes come from autodiff. For NumPy they are differences, so steps must be small,
    and `at_once` deals them out to the threads.
    """
    if not on_host(point):
        values, linear, extra = jax.linearize(function, point, has_aux=True)
        return values, extra, jax.vmap(linear)(steps) if at_once else jax.lax.map(linear, steps)
    values, extra = function(point)
    each = host.map if at_once and (host := HOST.get()) else map
    moved = list(each(lambda step: function(point + step)[0], list(steps)))

    def changes(here: Any, *there: Any) -> Any:
        return np.reshape(there, (len(there), *here.shape)) - here

    return values, extra, jax.tree.map(changes, values, *moved)
