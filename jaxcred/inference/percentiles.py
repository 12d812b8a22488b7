"""Percentile intervals from draws that arrive in chunks."""

import math

import numpy as np
import pandas as pd


class Percentiles:
    """Keeps only the two tails of at most `count` draws, so many levels take little memory."""

    def __init__(self, estimates: pd.Series, count: int, alpha: float) -> None:
        self._estimates, self._centre = estimates, estimates.to_numpy(float)
        self._alpha, self._tail = alpha, math.ceil(count * alpha / 2) + 1
        self._kept: list[np.ndarray] = []
        self._sums = np.zeros((2, len(estimates)))
        self.count = self.lost = 0

    def add(self, draws: np.ndarray) -> None:
        """One row for each draw. A row with a NaN is `lost`."""
        usable = ~np.isnan(draws).any(axis=1)
        draws, self.lost = draws[usable], self.lost + int((~usable).sum())
        gaps = draws - self._centre
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += gaps.sum(axis=0), (gaps**2).sum(axis=0)
        self.count += len(draws)
        self._kept.append(draws)
        if sum(map(len, self._kept)) > 4 * self._tail:
            ordered = np.sort(np.vstack(self._kept), axis=0)
            self._kept = [np.vstack([ordered[: self._tail], ordered[-self._tail :]])]

    def table(self) -> pd.DataFrame:
        columns = dict.fromkeys(["estimate", "std err", "lower", "upper"], np.nan * self._centre)
        columns["estimate"] = self._centre
        if self.count > 1:
            ordered = np.sort(np.vstack(self._kept), axis=0)
            # The kth of n draws has k / (n + 1) of the distribution below it, on average.
            below, part = divmod(max((self.count + 1) * self._alpha / 2 - 1, 0), 1)
            with np.errstate(over="ignore", invalid="ignore"):
                squares = self._sums[1] - self._sums[0] ** 2 / self.count
                columns["std err"] = np.sqrt(np.maximum(squares, 0) / (self.count - 1))
                for name, side in (("lower", ordered), ("upper", ordered[::-1])):
                    columns[name] = (1 - part) * side[int(below)] + part * side[int(below) + 1]
        return pd.DataFrame(columns, self._estimates.index)
