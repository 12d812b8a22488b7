"""Which rating cells have enough data."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcred.plots.style import BLUE, GREY, RED, dots, label, legend, new_figure, regression
from jaxcred.regression.inference.credible_cells import credibility_by_cell

_LABELLED = 40


def full_credibility(
    result: Any, tolerance: float = 0.1, confidence: float = 0.9, variance: str = "prediction"
) -> Figure:
    """For each rating cell, the probability that its mean is within `tolerance` of the truth.

    A cell is a combination of the formula's columns.
    """
    cells = credibility_by_cell(regression(result).description, tolerance, confidence, variance)
    chance = cells["probability"].sort_values(kind="stable")
    count, credible = len(chance), chance.to_numpy() >= confidence
    figure, (axes,) = new_figure(height=max(1.7 + 0.19 * count, 3) if count <= _LABELLED else 4.2)
    rank, style = np.arange(1, count + 1), dots(count, solid=True)
    for among, colour, name in ((~credible, RED, "Not yet"), (credible, BLUE, "Fully credible")):
        name = f"{name}: {among.sum():,}"
        axes.plot(chance.to_numpy()[among], rank[among], color=colour, label=name, **style)
    axes.axvline(confidence, color=GREY, linestyle="--", linewidth=1, label="Standard")
    if count <= _LABELLED:
        axes.set_yticks(rank, [label(cell) for cell in chance.index], fontsize="small")
    else:
        axes.set_ylabel(f"{count:,} cells, in order")
    axes.set_ylim(count + 0.5 + count / 100, 0.5 - count / 100)
    axes.set(xlabel=f"Probability of lying within {100 * tolerance:.10g}%", xlim=(-0.02, 1.02))
    axes.set_title("Full credibility by cell", loc="left")
    legend(figure)
    return figure
