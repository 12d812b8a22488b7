"""The nearest relativities that keep a direction and bounds, and collect the same total.

With r the relativities and w their weights, it minimises the Poisson deviance Σ w·(x − r·log x).
Levels that break a direction then share their weighted mean, and the others stay where they are.
"""

import numpy as np


def nearest_relativities(
    relativities: np.ndarray,
    weights: np.ndarray,
    direction: int,
    bounds: tuple[np.ndarray, np.ndarray],
    reference: int,
) -> np.ndarray | None:
    """The relativities that obey, or None if the rules contradict each other.

    `direction` is 1 for increasing, −1 for decreasing and 0 for neither. `bounds` are each level's
    least and greatest relativity against the level at `reference`.
    """
    weights = np.maximum(weights, 1e-9 * weights.max())
    low, high = (np.array(ends, float) for ends in bounds)
    is_bounded = low.any() or np.isfinite(high).any()
    if is_bounded:
        low[reference], high[reference] = max(low[reference], 1), min(high[reference], 1)
    order = slice(None, None, direction or 1)
    relativities, weights, low, high = (x[order] for x in (relativities, weights, low, high))
    if direction:
        low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]
    if (low > high * (1 + 1e-12)).any():
        return None

    def at(level: float) -> np.ndarray:
        """The best, given the reference's own relativity."""
        ends = level * low, level * high
        return _pooled(relativities, weights, *ends) if direction else np.clip(relativities, *ends)

    if not is_bounded:
        return at(1.0)[order]
    from scipy.optimize import brentq  # slow to import

    # The rules hold at any scale, so the optimum keeps the total, which rises with that level.
    total = weights @ relativities
    root = brentq(lambda log: weights @ at(np.exp(log)) - total, -100, 100, xtol=1e-14, maxiter=500)
    return at(np.exp(root))[order]


def _pooled(
    values: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Pool adjacent violators, within bounds that never fall."""
    blocks: list[tuple[int, float, float, float]] = []  # its start, weight, total and value
    for last, (value, weight) in enumerate(zip(values.tolist(), weights.tolist(), strict=True)):
        first, total = last, weight * value
        while True:
            pooled = min(max(total / weight, low[last]), high[first])
            if not blocks or blocks[-1][3] <= pooled:
                break
            first, earlier_weight, earlier_total, _ = blocks.pop()
            weight, total = weight + earlier_weight, total + earlier_total
        blocks.append((first, weight, total, pooled))
    starts = [block[0] for block in blocks]
    return np.repeat([block[3] for block in blocks], np.diff([*starts, len(values)]))
