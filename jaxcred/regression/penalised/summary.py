"""What a summary says of a fit's penalties and constraints."""

import re

import numpy as np
import pandas as pd

from jaxcred.fitted.selection import Selection
from jaxcred.likelihoods.links import LOG
from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables.errors import plain
from jaxcred.terms.kinds import penalised_in

CAUTION = (
    "The data chose this fit's zeros, ties or bounds, so it has no p-values, and a coefficient "
    "that is penalised or rests on a constraint has no standard error. The others' errors take "
    "that choice as given."
)


def selection_tables(
    data: ModelData, selection: Selection, params: pd.Series
) -> dict[str, pd.DataFrame]:
    """Each term's penalty; the levels that a lasso moved; and the bands that `fused` found."""
    tables, moved, terms = {}, {}, penalised_in(data.fixed)
    for text, values in data.fixed.departures(list(params.index), params.to_numpy()).items():
        title, departures, moved[terms[text].name] = terms[text].summary(values)
        table = pd.DataFrame({"departure": departures}).map(lambda v: round(v, 4))
        if data.family.link == LOG:
            table["multiplier"] = np.exp(departures.to_numpy()).round(4)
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
        tables["Constraints that bind"] = pd.DataFrame(index=_as_runs(selection.binding))
    return first | tables


def _as_runs(binding: list[str]) -> list[str]:
    """Joins the steps of a monotone rule that meet: 1 to 2 and 2 to 3 become 1 to 3."""
    runs: list[str] = []
    for label in binding:
        pair = f"{runs[-1]}\n{label}" if runs else ""
        if meeting := re.fullmatch(r"(.*creasing from )(.+) to (.+)\n\1\3 to (.+)", pair):
            runs[-1] = f"{meeting[1]}{meeting[2]} to {meeting[4]}"
        else:
            runs.append(label)
    return runs
