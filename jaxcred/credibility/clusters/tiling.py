"""A table's rows, cluster by cluster, as the tiles that the estimator takes."""

import numpy as np

from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.response import Measures
from jaxcred.models.cglm.cluster_likelihood import Clusters
from jaxcred.models.cglm.tiles import Tiles
from jaxcred.runtime.padding import aligned, bucket, to_device

_HEIGHTS = (4, 8, 16, 32, 64, 128, 256)


def tile(
    X: np.ndarray, measures: Measures, codes: np.ndarray, count: int, family: Family
) -> tuple[Clusters, np.ndarray]:
    """The rows of `count` clusters, and the mask of those that are not padding."""
    y, weights, exposure, offset = measures
    if family.link == LOG:
        exposure, offset = np.ones_like(exposure), offset + np.log(exposure)
    sizes = np.bincount(codes, minlength=count)
    order = _shared_order(np.column_stack([X, weights, exposure, offset]), codes, sizes)
    owner = None
    if order is not None:
        shape, first = (count, sizes[0]), np.arange(count) * sizes[0]
    else:
        order = np.argsort(codes, kind="stable")
        # Each tile also costs about as much as 2p rows, for its own p × p sums.
        height = min(_HEIGHTS, key=lambda h: np.sum(-(-sizes // h)) * (h + 2 * X.shape[1]))
        tiles = -(-sizes // height)
        shape = (bucket(int(tiles.sum()), "tiles"), height)
        first = (np.cumsum(tiles) - tiles) * height
        owner = np.full(shape[0], count - 1, np.int32)
        owner[: tiles.sum()] = np.repeat(np.arange(count), tiles)
        count = bucket(count, "clusters")
    places = np.arange(len(codes)) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)

    def laid(values: np.ndarray, fill: float = 0) -> np.ndarray:
        cells = aligned((*shape, *values.shape[1:]))
        cells.fill(fill)
        cells.reshape(shape[0] * shape[1], -1)[places] = values[order].reshape(len(order), -1)
        return cells

    multiplier = laid(exposure, 1) if (exposure != 1).any() else None
    weights = laid(weights)
    rows = Rows(*to_device((laid(y), weights, laid(offset), multiplier)))
    distinct = slice(1 if owner is None else None)
    design = Tiles(to_device(laid(X)[distinct]), to_device(owner), count)
    return Clusters(design, rows), weights[distinct] != 0


def _shared_order(known: np.ndarray, codes: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
    """An order of the rows in which every cluster repeats the first one's, if there is one."""
    if (sizes != sizes[0]).any():
        return None
    order = np.lexsort((*known.T, codes))
    blocks = known[order].reshape(len(sizes), -1)
    return order if (blocks == blocks[0]).all() else None
