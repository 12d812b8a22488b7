"""A first look at a book, and a new tariff against the current one."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from pandas.api.types import is_numeric_dtype

from jaxcred.plots.levels import exposure_bars, is_number_line, largest_levels, place_levels
from jaxcred.plots.style import BLUE, COLOURS, GREY, ORANGE, PALE, dots, label, legend, new_figure
from jaxcred.tables.columns import column
from jaxcred.tables.errors import JaxcredError, choose
from jaxcred.tariffs.review.comparison import Review

RATIOS = ("frequency", "severity", "pure_premium", "loss_ratio")
_COLOURS = {"observed": ORANGE, "current": GREY, "new": BLUE}


def one_way(table: pd.DataFrame, ratio: str | None = None) -> Figure:
    """Draw a one-way table: a book's observed ratios by level, over bars of exposure.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `jaxcred.one_way`. If it is by two columns, each of the second's six largest
        levels has a colour.
    ratio : {"frequency", "severity", "pure_premium", "loss_ratio"}, optional
        The one ratio to draw. By default, all that the table has.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each ratio, or for the exposure if the table has no ratio.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> table = jc.one_way(book, "usage", exposure="exposure", claims="claims", amount="amount")
    >>> figure = jc.plots.one_way(table, "frequency")
    """
    if not (isinstance(table, pd.DataFrame) and {"policies", "exposure"} <= set(table)):
        raise JaxcredError("This plot needs the result of jaxcred.one_way.")
    names = [name for name in RATIOS if name in table] or ["exposure"]
    choose("ratio", ratio, [None, *names])
    names = names if ratio is None else [ratio]
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    size = {"width": 4.8 * columns, "height": 3.2 * rows} if len(names) > 1 else {}
    figure, panels = new_figure(columns, rows, **size)
    for axes, name in zip(panels, names, strict=False):
        _one_way_panel(axes, table, name)
    for axes in panels[len(names) :]:
        axes.remove()
    if table.index.nlevels > 1:
        figure.legend(
            *panels[0].get_legend_handles_labels(),
            title=label(table.index.names[1]),
            loc="outside lower center",
            ncols=3,
            frameon=False,
        )
    return figure


def _one_way_panel(axes: Axes, table: pd.DataFrame, name: str) -> None:
    by_level = table.groupby(level=0, sort=False)["exposure"].sum().to_frame()
    is_scale = is_number_line(by_level.index)
    if not is_scale:
        by_level = largest_levels(axes, by_level, "exposure", "exposure")
    x, series = place_levels(axes, by_level.index, is_scale), {"": table}
    if table.index.nlevels > 1:
        second = table.groupby(level=1, sort=False)["exposure"].sum().nlargest(len(COLOURS))
        series = {level: table.xs(level, level=1) for level in second.index}
    shown = []
    for (level, rows), colour in zip(series.items(), COLOURS, strict=False):
        rows = rows.reindex(by_level.index)
        axes.plot(x, rows[name], color=colour, label=label(level, 20), **dots(len(x), solid=True))
        shown.append(rows[name][_solid(rows["exposure"]) | (not is_scale)].to_numpy())
    exposure_bars(axes, x, by_level["exposure"].to_numpy(), np.concatenate(shown))
    title = f"{name.replace('_', ' ').capitalize()} by {label(table.index.names[0])}"
    axes.set_title(title, loc="left")


def _solid(weight: pd.Series) -> pd.Series:
    """A level of tiny exposure would flatten all the others."""
    return weight >= 0.1 * weight.mean()


def _checked(review: Any) -> Review:
    if not isinstance(review, Review):
        raise JaxcredError("This plot needs the result of compare.")
    return review


def dislocation(review: Review) -> Figure:
    """Draw the share of the policies in each band of change from the current premium to the new.

    Parameters
    ----------
    review : Review
        The result of `jaxcred.compare`.

    Returns
    -------
    matplotlib.figure.Figure
        A bar for each band, or under a cap two: before it and after it.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> current = jc.glm("claims ~ usage", book, "poisson", exposure="exposure")
    >>> review = jc.compare(fit, current, book, observed="claims")
    >>> figure = jc.plots.dislocation(review)
    """
    table = _checked(review).dislocation
    shares = {"New tariff": table["share"]}
    if review.cap is not None:
        shares = {"Before the cap": table["share"]}
        shares["After it"] = table["capped policies"] / table["policies"].sum()
    figure, (axes,) = new_figure()
    x, width = place_levels(axes, table.index, False), 0.8 / len(shares)
    for number, (name, share) in enumerate(shares.items()):
        colour = BLUE if number == len(shares) - 1 else PALE
        bars = axes.bar(x - 0.4 + (number + 0.5) * width, share, width, color=colour, label=name)
        axes.bar_label(bars, [f"{value:.0%}" if value else "" for value in share], fontsize="small")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.margins(y=0.1)
    axes.set_title("Policies by change in premium", loc="left")
    if len(shares) > 1:
        legend(figure)
    return figure


def double_lift(review: Review) -> Figure:
    """Draw observed, current and new rates by decile of the change, each against its average.

    The tariff that the observed rates follow more closely is the better one.

    Parameters
    ----------
    review : Review
        The result of `jaxcred.compare`. The observed rates are drawn if it was given `observed`.

    Returns
    -------
    matplotlib.figure.Figure
        A line for each, over tenths of the exposure from the largest cut to the largest rise.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> current = jc.glm("claims ~ usage", book, "poisson", exposure="exposure")
    >>> review = jc.compare(fit, current, book, observed="claims")
    >>> figure = jc.plots.double_lift(review)
    """
    table = _checked(review).double_lift
    figure, (axes,) = new_figure()
    for name, colour in _COLOURS.items():
        if name in table:
            relative = table[name] / table["weight"] / (table[name].sum() / table["weight"].sum())
            style = dots(len(table), solid=True) if name == "observed" else {}
            axes.plot(table.index, relative, color=colour, label=name.capitalize(), **style)
    axes.set(xticks=table.index, xlabel="Tenth of the exposure, from largest cut to largest rise")
    axes.set_ylabel("Rate against its average")
    axes.set_title("Double lift", loc="left")
    legend(figure)
    return figure


def changes(review: Review, by: Any, bands: Any = None) -> Figure:
    """Draw observed, current and new rates by level of a column, over bars of exposure.

    The observed ones are scaled to the new total, since a premium also pays for costs.

    Parameters
    ----------
    review : Review
        The result of `jaxcred.compare`.
    by : str or array
        A column of the compared table, or a value for each row.
    bands : int or list of float, optional
        Cuts numbers into this many ranges of about equal exposure, or at these edges, as in
        `jaxcred.one_way`.

    Returns
    -------
    matplotlib.figure.Figure
        Each level's averages for a unit of exposure.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> current = jc.glm("claims ~ usage", book, "poisson", exposure="exposure")
    >>> review = jc.compare(fit, current, book, observed="claims")
    >>> figure = jc.plots.changes(review, "area")
    """
    table = _checked(review).by(by, bands)
    is_scale = is_number_line(table.index)
    values = column(review.data, by) if isinstance(by, str) and by in review.data else by
    dtype = getattr(values, "dtype", None)
    is_ordered = bands is not None or is_numeric_dtype(dtype) or getattr(dtype, "ordered", False)
    figure, (axes,) = new_figure()
    if not is_ordered:
        table = largest_levels(axes, table, "weight", "change")
    x, shown = place_levels(axes, table.index, is_scale), []
    scale = review.totals["new"] / (review.totals.get("observed") or np.nan)
    for name, colour in _COLOURS.items():
        if name not in table:
            continue
        rates, words = table[name] / table["weight"].where(table["weight"] > 0), name.capitalize()
        style: dict[str, Any] = {} if is_ordered else {"ls": "none", "marker": "_", "mew": 2.5}
        style["ms"] = min(22, 240 / len(x))
        if name == "observed":
            rates, style = rates * scale, dots(len(x), solid=True) | {"zorder": 3}
            words += f" × {scale:.3g}" * (abs(scale - 1) > 0.005)
        axes.plot(x, rates, color=colour, label=words, **style)
        is_near = rates <= 2 * (table["new"] / table["weight"]).max()
        shown.append(rates[_solid(table["weight"]) | is_near | (name != "observed")].to_numpy())
    exposure_bars(axes, x, table["weight"].to_numpy(), np.concatenate(shown))
    axes.set_ylabel("Average for a unit of exposure")
    axes.set_title(label(", ".join(map(str, table.index.names))), loc="left")
    legend(figure)
    return figure
