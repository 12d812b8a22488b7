"""Which rating cells have enough data."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcred.inference.credible_cells import credibility_by_cell
from jaxcred.plots.style import BLUE, GREY, RED, dots, legend, new_figure, regression, tick_labels

_LABELLED = 40


def full_credibility(
    result: Any, tolerance: float = 0.1, confidence: float = 0.9, variance: str = "prediction"
) -> Figure:
    """Draw each rating cell's probability that its estimated mean is close to the true one.

    A cell is a combination of the formula's columns.

    Parameters
    ----------
    result : GLMResult or MixedResult
        A fit from `glm`, `glmm` or `hglm`.
    tolerance : float, default 0.1
        What counts as close, as a share of the true mean: 0.1 is 10%.
    confidence : float, default 0.9
        The probability from which a cell is fully credible.
    variance : {"prediction", "sum"}, default "prediction"
        In a mixed model, "prediction" allows for the covariance of the errors in the fixed and the
        random effects. "sum" leaves that out, and so understates credibility.

    Returns
    -------
    matplotlib.figure.Figure
        A dot for each cell. With over 40 cells, it shows how the exposure is spread over the
        probability.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.full_credibility(fit, tolerance=0.15)
    """
    cells = credibility_by_cell(regression(result).description, tolerance, confidence, variance)
    cells = cells.sort_values("probability", kind="stable")
    count, chance = len(cells), cells["probability"].to_numpy()
    share, credible = 100 * cells["weight"].to_numpy() / cells["weight"].sum(), chance >= confidence
    figure, (axes,) = new_figure(height=max(1.7 + 0.19 * count, 3) if count <= _LABELLED else 4.2)
    rank, edges = np.arange(1, count + 1), np.union1d(np.arange(41) / 40, [confidence])
    for among, colour, name in ((~credible, RED, "Not yet"), (credible, BLUE, "Fully credible")):
        if count <= _LABELLED:
            style = {"color": colour, "label": f"{name}: {among.sum():,}", **dots(count, True)}
            axes.plot(chance[among], rank[among], **style)
        else:
            heights = np.histogram(chance[among], edges, weights=share[among])[0]
            name = f"{name}: {share[among].sum():.0f}%"
            axes.stairs(heights, edges, fill=True, color=colour, label=name)
    axes.axvline(confidence, color=GREY, linestyle="--", linewidth=1, label="Standard")
    if count <= _LABELLED:
        axes.set_yticks(rank, tick_labels(cells.index), fontsize="small")
        axes.set_ylim(count + 0.5 + count / 100, 0.5 - count / 100)
    else:
        axes.set_ylabel("% of the exposure")
    axes.set(xlabel=f"Probability of lying within {100 * tolerance:.10g}%", xlim=(-0.02, 1.02))
    axes.set_title(f"Full credibility of {count:,} cells", loc="left")
    legend(figure)
    return figure
