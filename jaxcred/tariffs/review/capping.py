"""Premiums whose changes are capped, and which still collect the new total.

Row i pays clip(s·newᵢ, (1 + low)·currentᵢ, (1 + high)·currentᵢ). The total rises with the scale s,
along straight pieces, so Newton's method finds s exactly once it is on the right piece.
"""

import math
from numbers import Real
from typing import Any

import numpy as np

from jaxcred.pricing.change_bounds import warn_unless_shares
from jaxcred.tables.errors import JaxcredError, quoted

_TOLERANCE, _STEPS = 1e-13, 200


def checked_cap(cap: Any) -> tuple[float, float]:
    """The least and the greatest change. None leaves a side open."""
    if isinstance(cap, list | tuple) and len(cap) == 2:
        low, high = (-1.0 if cap[0] is None else cap[0]), (math.inf if cap[1] is None else cap[1])
        if isinstance(low, Real) and isinstance(high, Real) and -1 <= float(low) <= float(high):
            warn_unless_shares("cap", *cap)
            return float(low), float(high)
    raise JaxcredError(
        "cap must be the least and the greatest change as fractions, such as (-0.1, 0.15), not "
        f"{quoted(cap)}."
    )


def capped_ratios(
    ratio: np.ndarray, current: np.ndarray, cap: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Each row's capped premium over its current one, and the scale s.

    `ratio` is new over current, and `current` each row's part of the current total.
    """
    low, high = 1 + cap[0], 1 + cap[1]
    whole, total = float(current.sum()), float(current @ ratio)
    free = float(current[ratio == 0].sum())  # no scale lifts a new premium of 0
    least, most = low * whole, low * free + high * (whole - free) if total else low * whole
    if not least * (1 - _TOLERANCE) <= total <= most * (1 + _TOLERANCE):
        raise JaxcredError(
            f"No premiums within the cap collect the new total of {total:,.10g}, a change of "
            f"{total / whole - 1:+.1%}: the attainable range is {least:,.10g} to {most:,.10g}. "
            "Widen the cap, or rebalance the new tariff."
        )
    scale, below, above = 1.0, 0.0, math.inf
    scaled, capped = np.empty_like(ratio), np.empty_like(ratio)
    for _ in range(_STEPS):
        np.clip(np.multiply(ratio, scale, out=scaled), low, high, out=capped)
        short = total - float(current @ capped)
        if abs(short) <= 2 * _TOLERANCE * total:
            break
        below, above = (scale, above) if short > 0 else (below, scale)
        slope = float(current @ np.multiply(scaled, scaled == capped, out=scaled)) / scale
        step = scale + short / slope if slope else math.nan
        if not below < step < above:
            step = (below + above) / 2 if above < math.inf else 2 * scale
        if step == scale:
            break
        scale = step
    return capped, scale
