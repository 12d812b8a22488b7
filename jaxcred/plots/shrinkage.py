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


def rates(result: Any, group: str | None = None) -> Figure:
    """Each group's observed rate and premium, and the prior that it shrinks to, by weight."""
    table = _weighted(result, group, {"weight", "observed", "premium"})
    figure, (axes,) = new_figure()
    weight, observed, premium = (
        table[name].to_numpy() for name in ("weight", "observed", "premium")
    )
    if len(table) <= _JOINED:
        axes.vlines(weight, observed, premium, color="0.8", linewidth=0.8)
    axes.plot(weight, observed, color=ORANGE, label="Observed", **dots(len(table)))
    axes.plot(weight, premium, color=BLUE, label="Premium", **dots(len(table)))
    _prior(axes, table)
    # A few groups of tiny weight would flatten all the others.
    top = max(3 * np.quantile(observed, 0.95), 1.2 * premium.max())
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
    """Each group's credibility factor `z`, against its weight."""
    table = _weighted(result, group, {"weight", "z"})
    figure, (axes,) = new_figure()
    axes.plot(table["weight"].to_numpy(), table["z"].to_numpy(), color=BLUE, **dots(len(table)))
    _weight_axis(axes, table)
    axes.set(ylabel="Credibility factor z", ylim=(-0.02, 1.02))
    axes.set_title("Credibility by weight", loc="left")
    return figure
