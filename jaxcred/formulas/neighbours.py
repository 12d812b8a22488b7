"""Whom each effect of a long series or a large map is conditioned on. −1 stands for nobody."""

import numpy as np

_DEEPEST = 24  # halvings of the map: places that are closer still go in any order


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order in which each place lies far from the earlier ones, close to Guinness's maximin.

    Grids of ever smaller cells each add the most central place of every cell that has none yet.
    A town's first place then comes early, and is conditioned on other towns.
    """
    unit = (points - points.min(axis=0)) / np.ptp(points, axis=0).max() * (1 - 1e-9)
    taken, order = np.zeros(len(points), bool), []
    for depth in range(_DEEPEST):
        scaled = unit * 2**depth
        cells = np.zeros(len(points), np.int64)
        for column in scaled.astype(np.int64).T:
            cells = np.unique(cells * 2**depth + column, return_inverse=True)[1]
        ranked = np.lexsort([((scaled % 1 - 0.5) ** 2).sum(axis=1), ~taken, cells])
        firsts = ranked[np.diff(cells[ranked], prepend=-1) > 0]
        new = firsts[~taken[firsts]]
        order.append(new[np.argsort(np.arange(len(new)) * 0.6180339887 % 1)])
        taken[new] = True
        if taken.all():
            break
    return np.concatenate([*order, np.flatnonzero(~taken)])


def nearest_earlier(points: np.ndarray, count: int) -> np.ndarray:
    """For each place, the nearest of those that come before it from coarse to fine."""
    from scipy.spatial import KDTree  # slow to import

    order, start = coarse_to_fine(points), 1
    points, neighbours = points[order], np.full((len(points), count), -1)
    while start < len(points):
        end = min(2 * start, len(points))
        tree, waiting, asked = KDTree(points[:end]), np.arange(start, end), 2 * count + 2
        while len(waiting):
            near = tree.query(points[waiting], min(asked, end))[1]
            earlier = near < waiting[:, None]
            rank = earlier.cumsum(axis=1)
            rows, columns = np.nonzero(earlier & (rank <= count))
            neighbours[order[waiting[rows]], rank[rows, columns] - 1] = order[near[rows, columns]]
            waiting, asked = waiting[rank[:, -1] < np.minimum(waiting, count)], 2 * asked
        start = end
    return neighbours


def nearest(points: np.ndarray, new: np.ndarray, count: int) -> np.ndarray:
    """For each new place, the nearest fitted ones."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points).query(new, list(range(1, min(count, len(points)) + 1)))[1]
