"""How credibility moves each group's rate."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcred.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    dots,
    label,
    legend,
    log_axis,
    new_figure,
    short_number,
)
from jaxcred.tables.errors import JaxcredError

# With more groups than this, the lines from observed to premium would hide the points.
_JOINED = 150


def _weighted(result: Any, group: str | None, needed: set[str]) -> pd.DataFrame:
    table = result
    if hasattr(result, "premiums"):
        table = result.premiums() if group is None else result.premiums(group)
    if not isinstance(table, pd.DataFrame) or not needed <= set(table):
        raise JaxcredError("This plot needs a fit that has premiums(), or that table itself.")
    return table[table["weight"] > 0]


def _weight_axis(axes: Axes, table: pd.DataFrame) -> None:
    log_axis(axes, table["weight"])
    axes.set_xlabel(f"Weight of each {label(tuple(n or 'group' for n in table.index.names))}")


def _prior(axes: Axes, table: pd.DataFrame) -> None:
    """What the premiums shrink to: one collective rate, or each group's by its rating factors."""
    if "prior" not in table:
        return
    prior = table["prior"].to_numpy()
    if np.allclose(prior, prior[0], rtol=1e-9, atol=0):
        axes.axhline(prior[0], color=GREY, linestyle="--", linewidth=1, label="Collective")
    elif not np.array_equal(prior, table["premium"]):
        style: dict[str, Any] = dots(len(table)) | {
            "marker": "_",
            "markeredgewidth": 1.2,
            "zorder": 1.9,
        }
        axes.plot(table["weight"].to_numpy(), prior, color="0.3", label="Prior", **style)


def _intervals(axes: Axes, table: pd.DataFrame) -> None:
    """An interval without an upper end runs off the top."""
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    upper = np.where(np.isfinite(upper), upper, 100 * table[["observed", "premium"]].max(axis=None))
    width = 1.5 if len(table) <= _JOINED else 0.5
    style: dict[str, Any] = {"alpha": 0.35, "linewidth": width, "zorder": 1.5, "label": "Interval"}
    axes.vlines(table["weight"].to_numpy(), lower, upper, color=BLUE, **style)


def rates(result: Any, group: str | None = None, alpha: float | None = None) -> Figure:
    """Draw each group's observed rate and premium, and the prior that it shrinks to, by weight.

    Parameters
    ----------
    result : fit or pandas.DataFrame
        A fit that has `premiums()`, or that table. If the table has `lower` and `upper`, each
        premium's interval is drawn too.
    group : str, optional
        The grouping factor whose premiums are shown, by default that of `premiums()`.
    alpha : float, optional
        Draws each premium's interval, which misses with this chance: 0.1 gives 90% intervals. It
        needs a fit whose `premiums()` takes it.

    Returns
    -------
    matplotlib.figure.Figure
        Rates for a unit of weight. Groups without weight are left out.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ (1 | region)", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.rates(fit)
    """
    if alpha is not None:
        if not hasattr(result, "premiums"):
            raise JaxcredError("alpha needs a fit whose premiums() takes it: leave it out.")
        result = result.premiums(group, alpha=alpha)
    table = _weighted(result, group, {"weight", "observed", "premium"})
    figure, (axes,) = new_figure()
    weight, observed, premium = (
        table[name].to_numpy() for name in ("weight", "observed", "premium")
    )
    has_intervals = {"lower", "upper"} <= set(table)
    if has_intervals:
        _intervals(axes, table)
    elif len(table) <= _JOINED:
        axes.vlines(weight, observed, premium, color="0.8", linewidth=0.8)
    axes.plot(weight, observed, color=ORANGE, label="Observed", **dots(len(table)))
    axes.plot(weight, premium, color=BLUE, label="Premium", **dots(len(table)))
    _prior(axes, table)
    # A few groups of tiny weight would flatten all the others.
    top = max(3 * np.quantile(observed, 0.95), 1.2 * premium.max())
    if has_intervals:
        top = max(top, 1.05 * np.quantile(table["upper"].clip(upper=3 * top), 0.95))
        if observed.min() >= 0 and observed.max() <= top < table["upper"].max():
            axes.set_ylim(-0.03 * top, top)
    if observed.min() >= 0 and 0 < top < observed.max():
        axes.set_ylim(-0.03 * top, top)
        beyond = f"{(observed > top).sum():,} observed above the top"
        axes.set_title(beyond, loc="right", fontsize="small", color=GREY)
    _weight_axis(axes, table)
    axes.yaxis.set_major_formatter(short_number)
    axes.set_ylabel("Rate for a unit of weight")
    axes.set_title("Observed and credible rates", loc="left")
    legend(figure)
    return figure


def credibility(result: Any, group: str | None = None) -> Figure:
    """Draw each group's credibility factor `z` against its weight.

    Parameters
    ----------
    result : fit or pandas.DataFrame
        A fit that has `premiums()`, or that table.
    group : str, optional
        The grouping factor whose premiums are shown, by default that of `premiums()`.

    Returns
    -------
    matplotlib.figure.Figure
        A dot for each group that has any weight.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ (1 | region)", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.credibility(fit)
    """
    table = _weighted(result, group, {"weight", "z"})
    figure, (axes,) = new_figure()
    axes.plot(table["weight"].to_numpy(), table["z"].to_numpy(), color=BLUE, **dots(len(table)))
    _weight_axis(axes, table)
    axes.set(ylabel="Credibility factor z", ylim=(-0.02, 1.02))
    axes.set_title("Credibility by weight", loc="left")
    return figure
