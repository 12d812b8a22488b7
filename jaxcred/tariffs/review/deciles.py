"""Totals by decile of exposure, without sorting every row."""

import numpy as np

DECILES = 10
_FINE = 13  # bits of a float32 that are dropped, which leaves 1,024 bins for each doubling


def decile_totals(values: np.ndarray, volume: np.ndarray, amounts: list[np.ndarray]) -> np.ndarray:
    """The volume and each amount, in the order of `values`, which are not negative.

    Rows are binned by their leading bits, and only the bins that hold an edge are sorted. Values
    that agree to seven digits are tied, and a tie on an edge is shared between its deciles.
    """
    bits = np.abs(values, dtype=np.float32).view(np.int32)
    bins = (bits >> _FINE).astype(np.intp)
    bins -= bins.min()
    running = np.cumsum(np.bincount(bins, volume))
    edges = np.linspace(0, running[-1], DECILES + 1)
    is_split = np.zeros(len(running), bool)
    is_split[np.searchsorted(running, edges[1:-1])] = True
    # Each split bin makes room for all its own values.
    starts = np.cumsum(np.where(is_split, 1 << _FINE, 1))
    starts = np.append(0, starts[:-1])
    steps = starts.take(bins)
    steps += (bits & ((1 << _FINE) - 1)) * is_split.take(bins)
    sums = [np.append(0, np.cumsum(np.bincount(steps, part))) for part in (volume, *amounts)]
    edges[-1] = sums[0][-1]
    totals = np.array([np.interp(edges, sums[0], part) for part in sums])
    totals[:, 0], totals[:, -1] = 0, [part[-1] for part in sums]
    return np.diff(totals)
