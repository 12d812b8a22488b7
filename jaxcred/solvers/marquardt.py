"""Newton's ascent where H, minus the Hessian, is sparse and need not be definite.

Where H is not definite its diagonal is raised (Marquardt). The last step must leave log det H as it
was, which it does not where the function only levels off towards infinity. For either driver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcred.solvers.drivers import Array, namespace, while_loop

_NEWTON_STEPS, _HALVINGS = 150, 60
_LEAST_DAMPING = 1e-5  # as a share of H's diagonal


def scattered(like: Array) -> Array:
    """Numbers between −1 and 1 with no pattern that a model would share."""
    xp = namespace(like)
    return xp.sin(xp.arange(1, len(like) + 1, dtype=like.dtype) ** 1.5)


class _Search(NamedTuple):
    steps: Array
    point: Array
    damping: Array
    decrement: Array  # of the last step, or ∞ if that was no plain Newton step
    logdet: Array  # before it
    done: Array


def marquardt(
    height: Callable[[Array], Array],
    expansion: Callable[[Array], tuple[Array, Array, Array]],
    solve: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    host: bool,
) -> Array:
    """The point at which `height` peaks, or NaN. Not differentiable.

    `expansion` gives the height, its gradient and H's entries, with the diagonal first.
    `solve(entries, right)` gives H⁻¹·right and log det H, which are finite only if H is definite.
    With `host`, Python steps through NumPy's arrays.
    """
    xp, size = np if host else jnp, len(start)
    eps = float(np.finfo(start.dtype).eps)

    def number(value: Any) -> Array:
        return xp.asarray(value, start.dtype)

    def step(state: _Search) -> _Search:
        value, gradient, entries = expansion(state.point)
        scale = xp.where(entries[:size] == 0, 1, xp.abs(entries[:size]))
        damped = xp.concatenate([entries[:size] + state.damping * scale, entries[size:]])
        direction, logdet = solve(damped, gradient)
        logdet, decrement = number(logdet), gradient @ direction
        is_definite = xp.isfinite(logdet) & xp.isfinite(decrement)

        def is_too_long(length: Array) -> Array:
            trial = height(state.point + length * direction)
            enough = value + 1e-4 * length * decrement - 1000 * eps * (1 + xp.abs(value))
            return is_definite & ~(trial >= enough) & (length > 2.0**-_HALVINGS)

        length = while_loop(is_too_long, lambda length: number(length / 2), number(1), host)
        is_plain = is_definite & (state.damping == 0)
        move = xp.where(is_definite, length * direction, 0)
        # At a saddle there is no slope to follow, so a push starts the climb.
        is_stuck = is_definite & (state.damping > _LEAST_DAMPING) & (decrement < eps**0.5)
        move = move + xp.where(is_stuck, 0.1 * scattered(start) / xp.sqrt(scale), 0)
        less = xp.where(state.damping > _LEAST_DAMPING, state.damping / 4, 0)
        damping = xp.where(is_definite, less, xp.maximum(10 * state.damping, _LEAST_DAMPING))
        # Past this the steps shrink quadratically, so the next one is lost in rounding.
        done = is_plain & (state.decrement < eps**0.25) & (decrement < eps**0.5)
        done &= xp.abs(logdet - state.logdet) < 0.1
        is_lost = ~(xp.isfinite(value) & xp.isfinite(entries).all() & xp.isfinite(gradient).all())
        steps = xp.where(is_lost, _NEWTON_STEPS, state.steps + 1)
        decrement = number(xp.where(is_plain, decrement, np.inf))
        return _Search(steps, number(state.point + move), number(damping), decrement, logdet, done)

    first = _Search(xp.array(0), start, number(0), number(np.inf), number(0), xp.array(False))
    last = while_loop(lambda s: ~s.done & (s.steps < _NEWTON_STEPS), step, first, host)
    return xp.where(last.done, last.point, np.nan)
