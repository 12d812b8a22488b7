"""Bands of a number."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    low: float
    high: float
    includes_low: bool
    includes_high: bool

    @property
    def first(self) -> float:
        """The least number in it."""
        return self.low if self.includes_low else math.nextafter(self.low, math.inf)

    @property
    def last(self) -> float:
        return self.high if self.includes_high else math.nextafter(self.high, -math.inf)

    @property
    def example(self) -> float:
        """A number in it, whole if it can be."""
        ends = np.array([self.low, self.high])
        middle = float(ends.mean()) if np.isfinite(ends).all() else math.nan
        near = [np.floor(middle), middle, self.low, self.high, self.low + 1, self.high - 1, 0.0]
        return float(next(x for x in near if self.first <= x <= self.last and math.isfinite(x)))

    @property
    def whole_name(self) -> str | None:
        """By the whole numbers in it, if it has any: "5–6" for (4.5, 6.5], and "7+" above that."""
        is_open = self.low < -1e15, self.high > 1e15
        low = 0 if is_open[0] else math.ceil(self.first)
        high = 0 if is_open[1] else math.floor(self.last)
        if any(is_open):
            return None if all(is_open) else f"≤{high}" if is_open[0] else f"{low}+"
        if low >= high:
            return str(low) if low == high else None
        return f"{low}{' to ' if low < 0 else '–'}{high}"

    def __str__(self) -> str:
        ends = ", ".join(repr(float(end)).removesuffix(".0") for end in self[:2])
        return f"{'(['[self.includes_low]}{ends}{')]'[self.includes_high]}"


def find_bands(bands: Sequence[Band], values: np.ndarray) -> np.ndarray:
    """Each value's band, or −1."""
    first, last = np.array([(band.first, band.last) for band in bands]).T
    order = np.argsort(first)
    places = order[np.searchsorted(first[order], values, "right") - 1]
    return np.where((first[places] <= values) & (values <= last[places]), places, -1)


def common_bands(bandings: Sequence[Sequence[Band]]) -> list[Band]:
    """The ranges in which no banding changes its band, where all of them have one."""
    common = list(bandings[0])
    for bands in bandings[1:]:
        pairs = [
            (max(pair, key=lambda band: band.first), min(pair, key=lambda band: band.last))
            for pair in itertools.product(common, bands)
        ]
        common = [
            Band(start.low, end.high, start.includes_low, end.includes_high)
            for start, end in pairs
            if start.first <= end.last
        ]
    return sorted(common, key=lambda band: band.first)
