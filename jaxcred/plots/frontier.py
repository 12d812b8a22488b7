"""What business costs in gain."""

import numpy as np
from matplotlib.figure import Figure

from jaxcred.persistency import Rule
from jaxcred.plots.style import BLUE, GREEN, GREY, legend, new_figure
from jaxcred.tables.errors import JaxcredError


def frontier(
    rules: Rule, *, min_gain: float | None = None, min_business: float | None = None
) -> Figure:
    """Draw the most gain that a premium rule can bring for each amount of business kept.

    Parameters
    ----------
    rules : persistency.Rule
        The result of `persistency.frontier` for one risk.
    min_gain, min_business : float, optional
        Targets for the gain and the business, for each unit of today's business. The part of the
        curve that meets them is marked.

    Returns
    -------
    matplotlib.figure.Figure
        Gain against business, with the volume value h at five points.

    Examples
    --------
    >>> risk = jc.bayes.NormalNormal(mean=1000, between=250, within=250)
    >>> keep = jc.persistency.Exponential(base=1.5, sensitivity=0.01, own_weight=0.75)
    >>> rules = jc.persistency.frontier(risk, keep, 1, np.linspace(0, 120, 13))
    >>> figure = jc.plots.frontier(rules, min_business=1.1)
    """
    if not isinstance(rules, Rule) or np.ndim(rules.gain) != 1 or len(rules.gain) < 2:
        raise JaxcredError("This plot needs the result of persistency.frontier for one risk.")
    order = np.argsort(rules.volume_value)
    gain, business, values = (np.asarray(part)[order] for part in rules[2:5])
    figure, (axes,) = new_figure()
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(business, gain, color=BLUE, label="best linear rules")
    for i in np.unique(np.linspace(0, len(values) - 1, 5).round().astype(int)):
        point = (business[i], gain[i])
        axes.plot(*point, "o", color=BLUE, markersize=4)
        text = f"h = {values[i]:.3g}"
        axes.annotate(text, point, (5, 5), textcoords="offset points", fontsize="small")

    if min_gain is not None:
        axes.axhline(min_gain, color=GREEN, linestyle="--", linewidth=1)
    if min_business is not None:
        axes.axvline(min_business, color=GREEN, linestyle="--", linewidth=1)
    if min_gain is not None or min_business is not None:
        across = np.linspace(business.min(), business.max(), 2000)
        height = np.interp(across, business, gain)
        met = across >= (-np.inf if min_business is None else min_business)
        met &= height >= (-np.inf if min_gain is None else min_gain)
        if met.any():
            axes.plot(across[met], height[met], color=GREEN, linewidth=4, label="targets met")
        legend(figure)
    axes.margins(0.1)
    axes.set(
        title="The most gain for each amount of business",
        xlabel="Business kept, B",
        ylabel="Expected gain, UG",
    )
    return figure
