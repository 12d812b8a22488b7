"""Places that lie far outside a map, as when their coordinates are in other units."""

import numpy as np
import pandas as pd

from jaxcred.tables.errors import listing, quoted, warn
from jaxcred.tables.notes import Note

# Distances from a map's bounding box, in units of its diagonal.
_FAR, _STRAY = 0.5, 5.0
_BULK = 0.05, 0.95


def _distances(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    beyond = np.linalg.norm(points - points.clip(*box), axis=1)
    return beyond / (np.linalg.norm(box[1] - box[0]) or np.inf)


def _rows(labels: pd.Index) -> str:
    shown = listing(labels[:5].tolist(), len(labels))
    return f"Row {shown} lies" if len(labels) == 1 else f"Rows {shown} lie"


def _span(box: np.ndarray) -> str:
    return " by ".join(f"{low:.6g} to {high:.6g}" for low, high in box.T)


def warn_outside(term: str, fitted: np.ndarray, new: np.ndarray, rows: pd.Index) -> None:
    box = np.array([fitted.min(axis=0), fitted.max(axis=0)])
    if len(far := rows[_distances(box, new) > _FAR]):
        warn(
            f"{_rows(far)} far outside the map {quoted(term)}, which covers "
            f"{_span(box)}, so the map says little there: check the coordinates' units and order."
        )


def stray_notes(term: str, places: np.ndarray, rows: pd.Index) -> list[str]:
    """Fitted rows far from all the others, as where an unknown place was written as (0, 0)."""
    box = np.quantile(places, _BULK, axis=0)
    if not len(far := rows[_distances(box, places) > _STRAY]):
        return []
    text = (
        f"{_rows(far)} far from the other places of {quoted(term)}, most of which are "
        f"within {_span(box)}: check those coordinates, since they stretch the map."
    )
    return [Note("stray_places", text)]
