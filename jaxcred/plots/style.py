"""What every plot shares."""

import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcred.regression.result import RegressionResult
from jaxcred.results.summary import short_labels
from jaxcred.tables.errors import JaxcredError, plain

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#7F7F7F"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#CC79A7", "#56B4E9")
PALE = "#A8CFE6"

_UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e4, "k"))
# The settings of cut(age, [18, 25, 65])[T.(25, 65]] say nothing that its band does not.
_CUT = re.compile(r"(?:pd\.)?cut\(([^,()]+),[^()]*\)\[(?:T\.)?([(\[][^][()]*[)\]])\]")


def new_figure(
    columns: int = 1, rows: int = 1, *, width: float = 7.0, height: float = 4.2, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. It needs no display, and changes no global setting."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_prop_cycle(color=COLOURS)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, panels


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows the figure even if pyplot was never imported."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def label(value: object, limit: int = 40) -> str:
    """A user's label, which matplotlib takes neither for mathematics nor as one to hide."""
    parts = value if isinstance(value, tuple) else (value,)
    text = plain(", ".join(map(str, parts)), limit).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def tick_labels(values: Iterable[object], limit: int = 36) -> list[str]:
    """Short labels of which no two read the same."""
    values = list(values)
    banded = [_CUT.sub(r"\1 \2", value) if isinstance(value, str) else value for value in values]
    short = short_labels(banded if len(set(banded)) == len(set(values)) else values, limit)
    return [label(text, len(text)) for text in short]


def short_number(value: float, _: object = None) -> str:
    """A tick such as 0.01, 2500, 40k or 10bn."""
    for least, unit in _UNITS:
        if abs(value) >= least:
            return f"{value / (1e3 if unit == 'k' else least):,.6g}{unit}"
    text = np.format_float_positional(value + 0.0, 6, fractional=False, trim="-")
    return text if abs(value) > 1e-12 else "0"


def dots(count: int, solid: bool = False) -> dict[str, Any]:
    """Arguments for `Axes.plot` that keep this many points legible, and the file small."""
    return {
        "linestyle": "none",
        "marker": "o",
        "markeredgewidth": 0,
        "markersize": 5 if count <= 200 else 3.5 if count <= 5000 else 2,
        "alpha": 0.85 if solid or count <= 200 else 0.55 if count <= 5000 else 0.2,
        "rasterized": count > 2000,
    }


def log_axis(axes: Axes, values: Any) -> None:
    """Make the x axis logarithmic if these values span more than a factor of 30."""
    if np.min(values) > 0 and np.max(values) > 30 * np.min(values):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter("")
    axes.xaxis.set_major_formatter(short_number)


def legend(figure: Figure) -> None:
    """A legend below the plot, where it hides no point."""
    key = figure.legend(loc="outside lower center", ncols=4, frameon=False)
    for handle in key.legend_handles:
        if isinstance(handle, Line2D):
            handle.set(alpha=1, markersize=5)


def regression(result: Any) -> Any:
    if not isinstance(result, RegressionResult):
        raise JaxcredError("This plot needs the result of glm, glmm or hglm.")
    return result
