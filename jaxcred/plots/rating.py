"""A tariff's relativities, and how its predictions hold up."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcred.plots.curves import draw_places
from jaxcred.plots.levels import (
    LABELLED,
    exposure_bars,
    is_number_line,
    largest_levels,
    place_levels,
)
from jaxcred.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    PALE,
    dots,
    label,
    legend,
    new_figure,
    short_number,
)
from jaxcred.tables.errors import JaxcredError
from jaxcred.tariffs.bands import common_bands
from jaxcred.tariffs.keys import NEW, Key
from jaxcred.tariffs.table import shown_index
from jaxcred.tariffs.tabulate.tabulation import tariff
from jaxcred.tariffs.tariff import Tariff
from jaxcred.validation.balance_intervals import balance_intervals
from jaxcred.validation.scores import Validation

_PANELS = 24
_BARS = 300


def relativities(result: Any, factor: Any = None, alpha: float = 0.05) -> Figure:
    """Draw a tariff's relativities with their intervals, over bars of exposure.

    Parameters
    ----------
    result : Tariff or fit
        A tariff, or a fit that makes one.
    factor : str or list of str, optional
        The factors to draw, at most 24. By default, all.
    alpha : float, default 0.05
        The chance that an interval misses, so 0.05 gives 95% intervals.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each factor. Of more than 24 unordered levels, it shows those of most exposure.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.relativities(fit, "usage")
    """
    made = result if isinstance(result, Tariff) else tariff(result)
    names = [factor] if isinstance(factor, str) else list(made.tables if factor is None else factor)
    if not 0 < len(names) <= _PANELS:
        raise JaxcredError(f"This plot shows 1 to {_PANELS} factors, not {len(names):,}.")
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    size = {"width": 4.8 * columns, "height": 2.9 * rows} if len(names) > 1 else {}
    figure, panels = new_figure(columns, rows, **size)
    for axes, name in zip(panels, names, strict=False):
        table, keys = made.table(name, alpha), made.keys_of(name)
        table = table.set_axis(shown_index(keys))
        axes.set_title(label(name), loc="left")
        if keys[0].unlisted == "map" and len(keys[0].columns) == 2:
            places = table.index.to_frame().to_numpy()
            draw_places(
                axes, keys[0].columns, places, np.log(table["relativity"].to_numpy()), "log"
            )
            continue
        scales = [key.is_scale for key in keys]
        longest = int(np.argmax([len(key.labels) for key in keys]))
        if len(keys) == 2 and scales[longest]:
            _lines(axes, table, longest)
        elif len(keys) == 1 and is_graph(made, keys[0]) and len(table) > LABELLED:
            _ranked(axes, table)
        else:
            is_ordered = len(keys) == 1 and bool(keys[0].bands() or table.index.dtype.kind in "iuf")
            _estimates(axes, table, scales == [True], is_ordered)
        axes.axhline(1, color=GREY, linestyle="--", linewidth=1)
        has_intervals = (table["upper"] > table["lower"]).any()
        axes.set_ylabel("Relativity" + f", {100 * (1 - alpha):.10g}% interval" * int(has_intervals))
    for axes in panels[len(names) :]:
        axes.remove()
    return figure


def column_relativities(made: Tariff, factors: list[str]) -> Figure:
    """The product of several tables of one column, such as two fits' different bands."""
    keys = [key for factor in factors for key in made.keys_of(factor)]
    (name,), listed = keys[0].columns, [key for key in keys if key.band is key.bounds is None]
    is_scale = any(key.is_scale for key in listed)
    if listed:
        levels = values = listed[0].labels
    else:
        bands = common_bands([key.bands() or [] for key in keys])
        is_whole = any(key.whole for key in keys)
        bands = [band for band in bands if band.whole_name or not is_whole]
        levels = pd.Index([band.whole_name if is_whole else str(band) for band in bands])
        values = pd.Index([band.example for band in bands])
    table = pd.DataFrame({"relativity": 1.0, "lower": np.nan, "upper": np.nan}, levels)
    for _, relativities in made.look_up(pd.DataFrame({name: values}), factors):
        table["relativity"] *= relativities
    table["weight"] = made.tables[listed[0].name].weights[: len(table)] if listed else np.nan
    figure, (axes,) = new_figure()
    _estimates(axes, table, is_scale, not listed)
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1)
    axes.set_title(label(name), loc="left")
    axes.set_ylabel(f"Relativity: {len(factors)} tables together")
    return figure


def _estimates(axes: Axes, table: pd.DataFrame, is_scale: bool, is_ordered: bool) -> None:
    if not (is_scale or is_ordered):
        table = largest_levels(axes, table, "weight", "relativity")
    x = place_levels(axes, table.index, is_scale)
    centre, low, high = (table[name].to_numpy() for name in ("relativity", "lower", "upper"))
    if is_scale:
        axes.fill_between(x, low, high, color=PALE, alpha=0.6, linewidth=0, rasterized=True)
        axes.plot(x, centre, color=BLUE)
    else:
        axes.vlines(x, low, high, BLUE, linewidth=1.2)
        axes.plot(x, centre, color=BLUE, **dots(len(x), solid=True))
    # A level without claims has an interval that would flatten all the others.
    shown = np.concatenate([centre, low[low > centre / 5], high[high < 2 * centre.max()], [1]])
    exposure_bars(axes, x, table["weight"].to_numpy(), shown)


def is_graph(made: Tariff, key: Key) -> bool:
    """Whether the key lists the areas of an `mrf` term, whose codes are no scale."""
    term = rf"mrf\(\s*`?{re.escape(key.columns[0])}`?\s*[,)]"
    return any(re.search(term, part.formula) for part in made.parts.values())


def _ranked(axes: Axes, table: pd.DataFrame) -> None:
    """Every area, from the cheapest to the dearest, with the names of those at the two ends."""
    table = table.drop(NEW, errors="ignore").sort_values("relativity", kind="stable")
    x = np.arange(1, len(table) + 1)
    if table["upper"].notna().any():
        axes.fill_between(x, table["lower"], table["upper"], color=PALE, step="mid", linewidth=0)
    axes.plot(x, table["relativity"].to_numpy(), color=BLUE)
    ends = {"Lowest": table.index[:3], "Highest": table.index[:-4:-1]}
    lines = [
        f"{end}: {', '.join(label(area, 14) for area in areas)}" for end, areas in ends.items()
    ]
    axes.text(0.02, 0.97, "\n".join(lines), transform=axes.transAxes, va="top", fontsize="small")
    axes.set_xlabel(f"The {len(table):,} areas, in order of their relativity")
    axes.margins(x=0.01, y=0.15)


def _lines(axes: Axes, table: pd.DataFrame, along: int) -> None:
    """An interaction with a number: a line for each of the other key's largest levels."""
    other = table.groupby(level=1 - along, sort=False)["weight"].sum()
    weight = table.groupby(level=along, sort=False)["weight"].sum()
    x, shown = place_levels(axes, weight.index, True), [np.ones(1)]
    for level, colour in zip(other.nlargest(len(COLOURS)).index, COLOURS, strict=False):
        of_level = table.xs(level, level=1 - along)
        axes.fill_between(
            x, of_level["lower"], of_level["upper"], color=colour, alpha=0.12, linewidth=0
        )
        axes.plot(x, of_level["relativity"].to_numpy(), color=colour, label=label(level, 20))
        shown.append(of_level["relativity"].to_numpy())
    axes.legend(title=label(other.index.name), fontsize="small", frameon=False, ncols=2)
    axes.set_xlabel(label(weight.index.name))
    exposure_bars(axes, x, weight.to_numpy(), np.concatenate(shown))


def _checked(check: Any) -> Validation:
    if not isinstance(check, Validation):
        raise JaxcredError("This plot needs the result of validate or cross_validate.")
    return check


def _against(
    axes: Axes, x: np.ndarray, check: Validation, table: pd.DataFrame, alpha: float, joined: bool
) -> np.ndarray:
    """Actual and expected rates. It returns the values that must be in view."""
    observed, predicted = table["observed"].to_numpy(), table["predicted"].to_numpy()
    name = f"Actual, {100 * (1 - alpha):.10g}% interval"
    low, high = np.sort(balance_intervals(check, table, alpha) * predicted, axis=0)
    if len(x) <= _BARS:
        axes.vlines(x, low, high, ORANGE, linewidth=1, alpha=0.6)
    axes.plot(
        x, observed, color=ORANGE, label=name if len(x) <= _BARS else "Actual", **dots(len(x))
    )
    style: dict[str, Any] = (
        {} if joined else {"linestyle": "none", "marker": "_", "ms": 14, "mew": 2}
    )
    axes.plot(x, predicted, color=BLUE, label="Expected", **style)
    axes.set_ylabel("Rate for a unit of exposure")
    # A level of tiny exposure would flatten all the others.
    solid = table["weight"].to_numpy() >= 0.1 * table["weight"].mean()
    return np.concatenate([predicted, low[solid], high[solid]])


def lift(check: Validation, alpha: float = 0.05) -> Figure:
    """Draw actual and expected rates by decile of exposure, from the lowest prediction up.

    A model that tells risks apart has a steep line, and the actual rates follow it.

    Parameters
    ----------
    check : Validation
        The result of `validate` or `cross_validate`.
    alpha : float, default 0.05
        The chance that an interval misses, so 0.05 gives 95% intervals.

    Returns
    -------
    matplotlib.figure.Figure
        The expected rates as a line, the actual ones with intervals, and the Gini coefficient.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> check = jc.validate(fit, book)
    >>> figure = jc.plots.lift(check)
    """
    table = _checked(check).lift
    figure, (axes,) = new_figure()
    _against(axes, table.index.to_numpy(), check, table, alpha, joined=True)
    axes.set(xticks=table.index, xlabel="Tenth of the exposure, by expected rate")
    axes.yaxis.set_major_formatter(short_number)
    axes.set_title("Lift", loc="left")
    axes.set_title(f"Gini {check.gini:z.3f}", loc="right", fontsize="small", color=GREY)
    legend(figure)
    return figure


def actual_expected(
    check: Validation, by: Any, bands: int | None = None, alpha: float = 0.05
) -> Figure:
    """Draw actual and expected rates for each value of a column, over bars of exposure.

    A pattern in the misses points to a factor that the model lacks, or has in the wrong form.

    Parameters
    ----------
    check : Validation
        The result of `validate` or `cross_validate`.
    by : str or array
        A column of the validated table, which need not be in the model, or a value for each row.
    bands : int, optional
        Cuts numbers into this many ranges of about equal exposure. By default only fractions with
        more than 100 values are cut, into 10.
    alpha : float, default 0.05
        The chance that an interval misses, so 0.05 gives 95% intervals.

    Returns
    -------
    matplotlib.figure.Figure
        The expected rates, and the actual ones with intervals, for a unit of exposure.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> check = jc.validate(fit, book)
    >>> figure = jc.plots.actual_expected(check, "age", bands=8)
    """
    table = _checked(check).by(by, bands)
    is_scale = is_number_line(table.index)
    figure, (axes,) = new_figure()
    if not is_scale and bands is None:
        table = largest_levels(axes, table, "weight", "predicted")
    x = place_levels(axes, table.index, is_scale)
    shown = _against(axes, x, check, table, alpha, joined=is_scale)
    exposure_bars(axes, x, table["weight"].to_numpy(), shown)
    axes.set_title(f"Actual and expected by {label(table.index.name)}", loc="left")
    legend(figure)
    return figure
