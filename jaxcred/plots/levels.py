"""An axis of a factor's levels, over bars of their exposure."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcred.plots.style import GREY, short_number, tick_labels

LABELLED = 24
_BARS = 100
_RANGE = re.compile(r"[-+.e\d]+( to |–)[-+.e\d]+|[(\[]\S+, \S+[)\]]")


def is_number_line(levels: pd.Index) -> bool:
    return levels.dtype.kind in "iuf" and len(levels) > LABELLED / 2


def _are_ranges(levels: pd.Index) -> bool:
    """Whether most are bands of a number, as the tables of totals name them."""
    return 2 * sum(bool(_RANGE.fullmatch(str(level))) for level in levels[:_BARS]) > len(
        levels[:_BARS]
    )


def largest_levels(axes: Axes, table: pd.DataFrame, weight: str, order: str) -> pd.DataFrame:
    """Of more unordered levels than can be labelled, those of most weight, sorted by `order`."""
    if len(table) <= LABELLED or _are_ranges(table.index):
        return table
    table, is_weighed = table[table[weight] != 0], table[weight].notna().any()
    if len(table) <= LABELLED:
        return table
    kept = table.nlargest(LABELLED, weight) if is_weighed else table[:LABELLED]
    axes.set_xlabel(
        f"The {LABELLED} {'largest' if is_weighed else 'first'} of {len(table):,} levels"
    )
    return kept.sort_values(order, kind="stable")


def place_levels(axes: Axes, levels: pd.Index, is_scale: bool) -> np.ndarray:
    """Each level's place on the x axis, which this labels."""
    if is_scale:
        axes.xaxis.set_major_formatter(short_number)
        if levels.dtype.kind in "iu":
            axes.locator_params(axis="x", integer=True)
        return levels.to_numpy(float)
    x, step = np.arange(1.0, len(levels) + 1), -(-len(levels) // LABELLED)
    names = tick_labels(levels[::step], 24)
    crowded = len(names) * (max(map(len, names)) + 1) > 52
    slant: dict[str, Any] = (
        {"rotation": 40 if len(names) <= 12 else 75, "ha": "right", "rotation_mode": "anchor"}
        if crowded
        else {}
    )
    axes.set_xticks(x[::step], names, fontsize="small", **slant)
    axes.set_xlim(0.4, len(x) + 0.6)
    axes.grid(False, axis="x")
    return x


def exposure_bars(axes: Axes, x: np.ndarray, weight: np.ndarray, shown: np.ndarray) -> None:
    """Bars along the bottom, with the values `shown` kept clear above them."""
    if not np.nansum(weight) > 0:  # a typed tariff knows no exposure
        return
    weight, shown = np.nan_to_num(weight), np.append(shown, [] if np.isfinite(shown).any() else 0)
    gaps = np.diff(x) if len(x) > 1 else np.ones(1)
    width = 0.8 * gaps.min()
    if len(x) > _BARS or gaps.max() > 3 * gaps.min():
        weight, edges = np.histogram(x, 40, weights=weight)
        x, width = (edges[1:] + edges[:-1]) / 2, 0.8 * (edges[1] - edges[0])
    bars = axes.twinx()
    bars.bar(x, weight, width, color="0.82")
    bars.set_ylim(0, 4 * weight.max())
    bars.set_yticks([0, float(f"{weight.max():.1g}")])
    bars.yaxis.set_major_formatter(short_number)
    bars.tick_params(colors=GREY, labelsize="small")
    bars.set_ylabel("Exposure", color=GREY, fontsize="small", loc="bottom")
    bars.spines[["top", "right", "left"]].set_visible(False)
    bars.set_zorder(axes.get_zorder() - 1)
    axes.patch.set_visible(False)

    low, high = np.nanmin(shown), np.nanmax(shown)
    span = high - low or abs(high) or 1
    axes.set_ylim(low - 0.42 * span, high + 0.06 * span)
    floor = low - 0.04 * span
    axes.set_yticks([tick for tick in axes.get_yticks() if floor <= tick <= high + 0.06 * span])
    axes.yaxis.set_major_formatter(short_number)
