"""Bounds on a premium's change are shares, such as 0.1, and are easily written as 1.1 or 10."""

from typing import Any

import numpy as np

from jaxcred.tables.errors import warn

_FORCED_RISE = 0.5  # as the least change of every policy, it is more likely a factor
_OPEN = 1000  # from here on, a greatest change stands for no bound


def warn_unless_shares(argument: str, least: Any, greatest: Any) -> None:
    """Each end is None, a number, or one for each policy. A negative one can only be a change."""
    if least is not None and np.any(np.asarray(least) < 0):
        return
    if greatest is not None and np.any(np.asarray(greatest) < 1):  # as a factor, a forced cut
        return
    if least is not None and np.size(least) and np.min(least) >= _FORCED_RISE:
        reading = f"makes every premium rise by at least {np.min(least):,.0%}"
    elif greatest is not None and np.size(greatest) and 1 < np.min(greatest) < _OPEN:
        reading = f"lets every premium rise by {np.min(greatest):,.0%}"
    else:
        return
    warn(
        f"The {argument} {reading}, since its ends are changes, not factors or percentages: for "
        "95% to 110% of the current premium, give -0.05 and 0.1."
    )
