"""A table for reading, in which the numbers of each column share one format."""

import math

import numpy as np
import pandas as pd

_PERCENTAGES = ("share", "balance", "loss_ratio")
_CHANGES = ("change", "moved")
_MOST_DECIMALS = 8


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its numbers as text. A missing one is blank."""
    shown = table.copy()
    for position, (name, values) in enumerate(table.items()):
        if values.dtype.kind in "iuf":
            pattern = _pattern(
                str(name).rpartition(" ")[2], values.to_numpy(float, na_value=np.nan)
            )
            shown.isetitem(position, ["" if pd.isna(x) else format(x, pattern) for x in values])
    return shown


def _pattern(kind: str, values: np.ndarray) -> str:
    """Enough decimals for four digits of a typical value."""
    if kind in (*_PERCENTAGES, *_CHANGES):
        return "+z,.1%" if kind in _CHANGES else "z,.1%"
    if kind in ("relativity", "lower", "upper", "z") and np.nanmax(values, initial=0) < 100:
        return ".3f" if kind == "relativity" or np.nanmax(values, initial=0) > 0.5 else ".4f"
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not (sizes % 1).any():
        return "z,.0f"
    decimals = 3 - math.floor(math.log10(np.median(sizes)))
    return ".3e" if decimals > _MOST_DECIMALS else f"z,.{max(decimals, 0)}f"
