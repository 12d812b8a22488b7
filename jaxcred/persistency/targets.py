"""Targets for the gain and the business, met by moving the volume value h (Young's §3.1).

h is a Lagrange multiplier. Raising it from 0 wins business and loses gain, so the best prices
under targets are the unconstrained best prices at another h.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcred.bayes.trees import as_float
from jaxcred.bayes.validity import only_if, require
from jaxcred.solvers.roots import falling_root

Curve = Callable[[Array], tuple[Array, Array]]  # h -> the gain and business at the best prices


class Targets(NamedTuple):
    """The least gain and business. −∞ is no target."""

    gain: Any
    business: Any

    def dropped(self) -> "Targets":
        """No targets, in arrays like these, which the same compiled program accepts."""
        return Targets(self.gain - np.inf, self.business - np.inf)


def as_targets(min_gain: ArrayLike | None, min_business: ArrayLike | None) -> Targets | None:
    if min_gain is None and min_business is None:
        return None
    targets = Targets(*(-np.inf if x is None else as_float(x) for x in (min_gain, min_business)))
    require((targets.gain < np.inf, "min_gain must be a finite number"))
    require((targets.business < np.inf, "min_business must be a finite number"))
    return targets


def meet(curve: Curve, volume_value: Array, step: Array, targets: Targets) -> Array:
    """The h nearest to `volume_value` at which both targets are met, or NaN."""

    def move(start: Array, for_gain: Array) -> tuple[Array, None]:
        direction = jnp.where(for_gain & (start > 0), -1, 1)

        def short(distance: Array) -> Array:
            passed = for_gain & (distance > jnp.abs(start))  # the gain peaks at 0
            gain, business = curve(jnp.where(passed, 0, start + direction * distance))
            lack = jnp.where(for_gain, targets.gain - gain, targets.business - business)
            return jnp.where((distance <= 0) & (lack <= 0), -distance, lack)

        distance = falling_root(short, jnp.zeros_like(start), step)
        # The bracket's far side: where a price leaps to another peak, the near side falls short.
        beyond = 4 * jnp.finfo(start.dtype).eps * jax.lax.stop_gradient(distance + step)
        return start + direction * (distance + jnp.where(distance > 0, beyond, 0)), None

    return jax.lax.scan(move, volume_value, jnp.array([False, True]))[0]


def is_met(business: Array, targets: Targets | None) -> Any:
    """Whether meeting the gain's target, which comes last, left enough business."""
    if targets is None:
        return True
    return business >= targets.business - 10 * jnp.finfo(business.dtype).eps ** 0.75 * abs(business)


def span(curve: Curve, step: Array, targets: Targets) -> tuple[Array, Array]:
    """The least and the greatest h ≥ 0 that meet both targets, or NaN."""
    zero = jnp.zeros_like(step)
    low = meet(curve, zero, step, targets._replace(gain=-jnp.inf))
    free = targets.gain == -jnp.inf

    def spare(h: Array) -> Array:
        return jnp.where(free, -h, curve(jnp.maximum(h, 0))[0] - jnp.where(free, 0, targets.gain))

    high = jnp.where(free, jnp.inf, falling_root(spare, zero, step))
    return only_if(low <= high, (low, high))


def refuse(solve: Callable[[float, Targets], Any], targets: Targets) -> NoReturn:
    """Raise with the attainable range. `solve(h, targets)` gives the gain, business and h."""
    none = targets.dropped()

    def table(volume_value: float, tried: Targets) -> np.ndarray:
        return np.reshape(np.broadcast_arrays(*solve(volume_value, tried), *targets), (5, -1))

    both = table(0.0, targets)
    first = np.isnan(both[0]).argmax()
    min_gain, min_business = both[3:, first]
    free = table(0.0, none)[:, first]
    by_business = table(0.0, none._replace(business=targets.business))[:, first]
    if min_gain > free[0]:
        raise ValueError(
            f"A gain of {min_gain:.6g} is not attainable: the attainable gain is at most "
            f"{free[0]:.6g}, with business {free[1]:.6g}."
        )
    if np.isnan(by_business[0]):
        far = table(float(1e4 * max(abs(free[0] / free[1]), 1)), none)[1, first]
        limit = f"up to about {far:.6g}" if np.isfinite(far) else "to a limit below that"
        raise ValueError(
            f"Business of {min_business:.6g} is not attainable: the attainable business runs from "
            f"{free[1]:.6g}, at the greatest gain, {limit}."
        )
    if not by_business[0] < min_gain:
        raise ValueError("No best price was found at this volume_value: try one nearer to 0.")
    business, high = table(float(by_business[2]), none._replace(gain=targets.gain))[1:3, first]
    raise ValueError(
        f"The targets cannot both be met: with a gain of at least {min_gain:.6g} (volume value up "
        f"to {high:.6g}) the attainable business is at most {business:.6g}, and with business of "
        f"at least {min_business:.6g} (volume value from {by_business[2]:.6g}) the attainable gain "
        f"is at most {by_business[0]:.6g}."
    )
