"""The objective's curvature in the standard deviations, if the rows' weights stood still.

It costs no pass over the rows. It only steers the search, which it shortens by about half.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from jaxcred.models.mixed.blocks import Blocks
from jaxcred.models.mixed.elimination import Factored
from jaxcred.models.specification import Model

_LEAST = 1e-3  # of an entry: nearer to zero, the formula is lost in rounding


def sd_curvature(
    model: Model, params: np.ndarray, point: Sequence, factored: Factored, inverse: Blocks
) -> np.ndarray | None:
    """For REML with several normal terms of one variance each, and None for any other model.

    H⁻¹ counts only where H is not zero.
    """
    count = len(model.terms)
    plain = all(term.is_normal and term.free == len(term.entries[0]) == 1 for term in model.terms)
    if not (model.joint and plain and count > 1 and abs(params[:count]).min() > _LEAST):
        return None
    bends = np.zeros((count, count))
    for a, b in combinations_with_replacement(range(count), 2):
        if a == b:
            pulled = factored.solve([u * (k == a) for k, u in enumerate(point)])
        bends[a, b] = -4 * np.vdot(pulled[b], point[b]) - 2 * (inverse[a, b] ** 2).sum()
        bends[b, a] = bends[a, b]
    for a, u in enumerate(point[:count]):
        bends[a, a] += 3 * (np.vdot(u, u) + np.einsum("lii->", inverse[a, a])) - u.size
    bends /= np.outer(params[:count], params[:count])
    return bends if np.isfinite(bends).all() and np.linalg.eigvalsh(bends)[0] > 0.1 else None
