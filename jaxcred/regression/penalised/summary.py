"""What a summary says of a fit's penalties and constraints."""

import numpy as np
import pandas as pd

from jaxcred.fitted.selection import Selection
from jaxcred.formulas.penalised import short_name
from jaxcred.likelihoods.links import LOG
from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables.errors import plain

CAUTION = (
    "The data chose this fit's zeros, ties or bounds, so it has no p-values, and a coefficient "
    "that is penalised or rests on a constraint has no standard error. The others' errors take "
    "that choice as given."
)


def selection_tables(
    data: ModelData, selection: Selection, params: pd.Series
) -> dict[str, pd.DataFrame]:
    """Each term's penalty; the levels that a lasso moved; and the bands that `fused` found."""
    tables, moved = {}, {}
    for text, values in data.fixed.departures(list(params.index), params.to_numpy()).items():
        name, labels = short_name(text), data.fixed.labels[text]
        if text.startswith("lasso("):
            starts = np.flatnonzero(values)
            title, index = f"Levels that {name} moved", labels[starts]
            moved[name] = f"{len(starts)} of {len(labels)} levels"
        else:
            starts = np.flatnonzero(np.diff(values, prepend=np.nan))
            spans = zip(labels[starts], labels[np.append(starts[1:], 0) - 1], strict=True)
            title = f"Bands of {name}"
            index = [plain(a) if a == b else f"{plain(a)} to {plain(b)}" for a, b in spans]
            moved[name] = f"{len(starts) - 1} of {len(labels) - 1} steps"
        table = pd.DataFrame({"departure": values[starts]}, index).map(lambda v: round(v, 4))
        if data.family.link == LOG:
            table["multiplier"] = np.exp(values[starts]).round(4)
        if len(table):
            tables[plain(title, 200)] = table
    rows = {
        name: [
            float(f"{weight:.4g}"),
            "the data" if name in selection.chosen else "the formula",
            moved.get(name, "a smooth"),
        ]
        for name, weight in selection.penalties.items()
    }
    first = {}
    if rows:
        first["Penalties"] = pd.DataFrame(rows.values(), list(rows), ["penalty", "set by", "moved"])
    if selection.binding:
        tables["Constraints that bind"] = pd.DataFrame(index=selection.binding)
    return first | tables
