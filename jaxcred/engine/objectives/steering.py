"""The objective's curvature in the standard deviations, if the rows' weights stood still.

It costs no pass over the rows. It only steers the search, which it shortens by about half.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from jaxcred.engine.cholesky.blocks import Blocks
from jaxcred.engine.cholesky.factor import Cholesky
from jaxcred.engine.model import Model

_LEAST = 1e-3  # of an entry: nearer to zero, the formula is lost in rounding


def sd_curvature(
    model: Model, params: np.ndarray, point: Sequence, factor: Cholesky, inverse: Blocks
) -> np.ndarray | None:
    """For REML with several normal terms of one variance each, and None for any other model.

    With S = H⁻¹, which counts only where H is not zero, and m effects in the term a:
    θₐθᵦ·Iₐᵦ = −4·uₐ′Sₐᵦuᵦ − 2‖Sₐᵦ‖² + [a = b]·(3‖uₐ‖² + 3·tr Sₐₐ − m).
    """
    count = len(model.terms)
    plain = all(term.is_normal and term.free == len(term.entries[0]) == 1 for term in model.terms)
    plain &= not any(term.sparse for term in model.terms)
    if not (model.joint and plain and count > 1 and abs(params[:count]).min() > _LEAST):
        return None
    curvature = np.zeros((count, count))
    for a, b in combinations_with_replacement(range(count), 2):
        if a == b:
            solved = factor.solve([u * (k == a) for k, u in enumerate(point)])
        curvature[a, b] = -4 * np.vdot(solved[b], point[b]) - 2 * (inverse[a, b] ** 2).sum()
        curvature[b, a] = curvature[a, b]
    for a, u in enumerate(point[:count]):
        curvature[a, a] += 3 * (np.vdot(u, u) + np.einsum("lii->", inverse[a, a])) - u.size
    curvature /= np.outer(params[:count], params[:count])
    return (
        curvature
        if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0.1
        else None
    )
