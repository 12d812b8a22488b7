"""Whom each effect of a long series or a large map is conditioned on. −1 stands for nobody."""

import numpy as np

_DEEPEST = 24  # halvings of the map: places that are closer still go in any order


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order in which each place lies far from the earlier ones, close to Guinness's maximin.

    A town's first place then comes early, and is conditioned on other towns.
    """
    return np.concatenate(_by_grid(points))


def _by_grid(points: np.ndarray) -> list[np.ndarray]:
    """Grids of ever smaller cells each add the most central place of every cell that has none."""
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
    return [*order, np.flatnonzero(~taken)]


def nearest_earlier(points: np.ndarray, count: int) -> np.ndarray:
    """For each place, the nearest of those that come before it from coarse to fine."""
    return with_later_places(np.full((1, count), -1), points, coarse_to_fine(points))


def with_later_places(first: np.ndarray, points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The `first` places in `order` keep their neighbours; the rest get the nearest earlier."""
    from scipy.spatial import KDTree  # slow to import

    start, count = first.shape
    points, neighbours = points[order], np.full((len(points), count), -1)
    neighbours[order[:start]] = np.where(first < 0, -1, order[first])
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


def surrounding(points: np.ndarray, new: np.ndarray, count: int) -> np.ndarray:
    """For each new place, the nearest fitted one, and the nearest others on its own scale.

    In the land between towns, all the nearest would lie in one town, and the rate would jump
    halfway to the next. So the others come from a grid whose cells are half as wide as that land.
    """
    from scipy.spatial import KDTree  # slow to import

    count = min(count, len(points))
    distances, near = KDTree(points).query(new, list(range(1, count + 1)))
    grids = _by_grid(points)
    order, sizes = np.concatenate(grids), np.cumsum([len(added) for added in grids])
    widths = np.ptp(points, axis=0).max() / 2.0 ** np.arange(len(grids))
    depths = np.searchsorted(-widths[:-1], -distances[:, 0] / 2)
    sizes = sizes[np.maximum(depths, np.searchsorted(sizes[:-1], 2 * count))]
    for size in np.unique(sizes[sizes < len(points)]):
        rows = np.flatnonzero(sizes == size)
        spread = order[KDTree(points[order[:size]]).query(new[rows], list(range(1, count + 1)))[1]]
        others = np.argsort(spread == near[rows, :1], axis=1, kind="stable")[:, :-1]
        near[rows, 1:] = np.take_along_axis(spread, others, axis=1)
    return near
