"""The period effects of a mortality model."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcred.life.mortality import CBDResult
from jaxcred.plots.style import BLUE, GREY, ORANGE, label, legend, new_figure
from jaxcred.tables.errors import JaxcredError, choose

_TITLES = {"kappa1": "κ₁, log rate at age {:g}", "kappa2": "κ₂, slope in age"}
_PANELS = 8


def kappa_paths(result: Any, populations: Any = None) -> Figure:
    """Draw a mortality model's κ₁ and κ₂ by year, with and without credibility.

    Each panel has a population's own estimate, its credibility estimate, and the collective's.

    Parameters
    ----------
    result : CBDResult
        The result of `jaxcred.cbd`.
    populations : label or list of labels, optional
        Up to 8 populations. The default is the two whose κ₁ credibility moved most.

    Returns
    -------
    matplotlib.figure.Figure
        A column of two panels for each population.

    Examples
    --------
    >>> cells = pd.MultiIndex.from_product([range(4), [2020, 2021], [80, 85, 90]])
    >>> table = cells.to_frame(index=False, name=["fund", "year", "age"]).assign(exposure=1000.0)
    >>> table["deaths"] = (60 + 20 * table["fund"]) * np.exp(0.1 * (table["age"] - 85))
    >>> figure = jc.plots.kappa_paths(jc.cbd(table, population="fund"), [0, 3])
    """
    if not isinstance(result, CBDResult):
        raise JaxcredError("This plot needs the result of cbd.")
    if populations is None:
        populations = result.deviations["kappa1"].nlargest(2).index
    single = isinstance(populations, str) or not isinstance(populations, Iterable)
    shown = [populations] if single else list(populations)
    if not 0 < len(shown) <= _PANELS:
        raise JaxcredError(f"This plot shows 1 to {_PANELS} populations, not {len(shown):,}.")
    for name in shown:
        if name not in result.params.index:
            choose("population", name, result.params.index.tolist())

    width = max(6, 1 + 3.6 * len(shown))
    figure, panels = new_figure(len(shown), 2, width=width, height=5.6, sharex=True, sharey="row")
    cells = pd.MultiIndex.from_product([list(_TITLES), shown])
    for position, (axes, (kappa, name)) in enumerate(zip(panels, cells, strict=True)):
        dotted = {"color": ORANGE, "marker": "o", "markersize": 3, "linewidth": 0.8}
        lines = (
            ("Own estimate", result.individual[kappa].loc[name], dotted),
            ("Credibility estimate", result.params[kappa].loc[name], {"color": BLUE}),
            ("Collective", result.collective[kappa], {"color": GREY, "linestyle": "--"}),
        )
        for title, path, style in lines:
            axes.plot(result.years, path.to_numpy(), label=None if position else title, **style)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        if position % len(shown) == 0:
            axes.set_ylabel(_TITLES[kappa].format(result.central_age))
        if position < len(shown):
            axes.set_title(label(name), loc="left")
        else:
            axes.set_xlabel("Year")
    legend(figure)
    return figure
