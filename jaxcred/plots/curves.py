"""A fit's smooths and maps, at the effects' modes and relative to the average policy."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from jaxcred.formulas.encoding import take_rows
from jaxcred.model_frame.books import volumes
from jaxcred.plots.style import BLUE, GREY, PALE, label, new_figure, regression, short_number
from jaxcred.regression.mixed.shared_effects import contrast_variances, effect_moments
from jaxcred.results.confidence import normal_quantile
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.codes import Levels
from jaxcred.tables.errors import JaxcredError, choose
from jaxcred.terms.structured import distinct_points
from jaxcred.terms.term import Axis, parts_of

_POINTS, _GRID = 200, 40


def terms_of(result: Any, axis: Axis) -> dict[str, int]:
    """Each term that runs over this axis, with the place of its first part among the factors."""
    factors = enumerate(regression(result).description.factors)
    return {f.whole_name: k for k, f in factors if f.axis == axis and not f.part}


def _chosen(result: Any, axis: Axis, term: str | None, example: str) -> list[int]:
    found = terms_of(result, axis)
    if not found:
        raise JaxcredError(f"This plot needs a fit with a term such as {example}.")
    wholes = {f.name: f.whole_name for f in result.description.factors if f.axis == axis}
    term = wholes.get(term, term)
    choose("term", term, (None, *found))
    return [k for name, k in found.items() if term in (None, name)]


def predictor_link(result: Any, predictor: int) -> str:
    parts = list(result.parts.values())
    return parts[predictor - 1].link if predictor else result.family.link.name


def _coordinates(fit: Any, k: int) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Term k's coordinates' names, its distinct points, and each point's share of the exposure."""
    data, term = fit.data, fit.factors[k]
    codes, points = distinct_points(term.coordinates(data.sample))
    volume = np.bincount(codes, volumes(data, data.sample.measures))
    return term.input_names, points, volume / volume.sum()


def _scale(link: str) -> str:
    return "Relativity" if link == "log" else f"Effect on the {label(link)} scale"


@in_float64
def smooths(result: Any, term: str | None = None, alpha: float = 0.05) -> Figure:
    """Draw each smooth, its line included, relative to the average policy.

    A curve has a pointwise band. `s(x, by=f)` has a curve for each level of a factor, or that of
    a number's coefficient, and a surface is drawn by its contours.

    Parameters
    ----------
    result : MixedResult
        A fit with at least one smooth.
    term : str, optional
        The one smooth to draw, as in ``"s(age)"``. By default all are drawn.
    alpha : float, default 0.05
        The bands hold with the probability ``1 - alpha``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> book = jc.datasets.motor(2000, 8)
    >>> fit = jc.glmm("claims ~ s(age)", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.smooths(fit)
    """
    chosen = _chosen(result, "numbers", term, "s(age)")
    columns = min(len(chosen), 2)
    rows = -(-len(chosen) // columns)
    size = {"width": 4.8 * columns, "height": 2.9 * rows} if len(chosen) > 1 else {}
    figure, panels = new_figure(columns, rows, **size)
    for axes, k in zip(panels, chosen, strict=False):
        _smooth(axes, result, k, alpha)
    for axes in panels[len(chosen) :]:
        axes.remove()
    return figure


def _smooth(axes: Axes, result: Any, k: int, alpha: float) -> None:
    term = result.description.factors[k]
    link = predictor_link(result, term.predictor)
    (_surface if term.dimensions == 2 else _curves)(axes, result, k, alpha, link)
    axes.xaxis.set_major_formatter(short_number)
    axes.set_title(label(term.whole_name), loc="left")


def _along(result: Any, k: int, points: np.ndarray, origin: Any) -> tuple[np.ndarray, np.ndarray]:
    """A smooth with its lines at these points, less its average over the `origin`'s points.

    `origin` holds those points and their weights. The second result is the variance.
    """
    fit = result.description
    term, (seen, share) = fit.factors[k], origin
    owner = list(result.parts.values())[term.predictor - 1] if term.predictor else result
    bends = term.all_weights(points) - share @ term.all_weights(seen)
    line = _lines(fit, k, points, owner) - share @ _lines(fit, k, seen, owner)
    modes = [_modes(result, fit.factors[j]) for j in parts_of(fit.factors, k)]
    centre = line @ owner.params.to_numpy() + bends @ np.concatenate(modes)
    if not term.predictor:
        return centre, contrast_variances(fit, line, {k: bends})
    # A curve holds no line, so their errors are nearly independent.
    variance = np.sum((bends @ effect_moments(fit, k)[1]) * bends, axis=1)
    return centre, variance + np.sum((line @ owner.cov_params().to_numpy()) * line, axis=1)


def _lines(fit: Any, k: int, points: np.ndarray, owner: Any) -> np.ndarray:
    """The fixed columns at a smooth's points, with other numbers at 0 and factors at their base."""
    term, first = fit.factors[k], np.zeros(len(points), np.intp)
    encoding = [fit.data.fixed, *(part.fixed for part in fit.data.parts.values())][term.predictor]
    given = dict(zip(term.input_names, points.T, strict=True))
    values: dict[str, Any] = {}
    for name, like in encoding.evaluate(fit.data.sample.frame.iloc[:1]).items():
        if name in encoding.labels:
            values[name] = Levels(given.get(name, first).astype(np.intp), encoding.labels[name])
        elif name in given:
            values[name] = given[name]
        else:
            values[name] = _zeros(take_rows(like, first))
    columns = encoding.apply(values, pd.RangeIndex(len(points))).matrix()
    return columns[:, [encoding.names.index(name) for name in owner.params.index]]


def _zeros(like: Any) -> Any:
    return {key: 0 * part for key, part in like.items()} if isinstance(like, dict) else 0 * like


def _curves(axes: Axes, result: Any, k: int, alpha: float, link: str) -> None:
    fit = result.description
    term, (names, seen, share) = fit.factors[k], _coordinates(fit, k)
    curves = term.curves(seen, fit.data.effects[term.index])
    shown: Any = np.exp if link == "log" else np.asarray
    highest = -np.inf
    for number, (name, on_curve) in enumerate(curves.items()):
        x = np.linspace(on_curve[:, 0].min(), on_curve[:, 0].max(), _POINTS)
        points = np.column_stack([x, np.tile(on_curve[0, 1:], (_POINTS, 1))])
        centre, variance = _along(result, k, points, term.origin(points, seen, share))
        margin = normal_quantile(alpha) * np.sqrt(np.maximum(variance, 0))
        colour, band = (BLUE, PALE) if len(curves) == 1 else (f"C{number}",) * 2
        low, high, strength = shown(centre - margin), shown(centre + margin), 0.6 / len(curves) ** 2
        axes.fill_between(x, low, high, color=band, alpha=max(strength, 0.08), linewidth=0)
        axes.plot(x, shown(centre), color=colour, label=label(name))
        highest = max(highest, centre.max())
    if len(curves) > 1:
        axes.legend(fontsize="small", ncols=1 + len(curves) // 8)
    axes.axhline(float(shown(0)), color=GREY, linestyle="--", linewidth=1)
    values = np.unique(seen[:, 0])
    rug = values[np.unique(np.searchsorted(values, np.linspace(values[0], values[-1], _POINTS)))]
    axes.vlines(rug, 0, 0.02, GREY, linewidth=0.6, transform=axes.get_xaxis_transform())
    if link == "log":  # where there are few rows, the band would flatten the curve
        axes.set_ylim(top=min(axes.get_ylim()[1], 2 * np.exp(highest)))
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
    unit = f" for 1 of {label(names[1])}" if len(curves) == 1 < len(names) else ""
    axes.set(xlabel=label(names[0]), ylabel=f"{_scale(link)}{unit}, {100 * (1 - alpha):.10g}% band")


def _surface(axes: Axes, result: Any, k: int, alpha: float, link: str) -> None:
    names, seen, share = _coordinates(result.description, k)
    grid = np.meshgrid(*np.linspace(seen.min(axis=0), seen.max(axis=0), _GRID).T)
    points = np.column_stack([side.ravel() for side in grid])
    effect = _along(result, k, points, (seen, share))[0].reshape(_GRID, _GRID)
    shown: Any = np.exp if link == "log" else np.asarray
    reach = np.abs(effect).max() or 0.01
    steps = np.linspace(-reach, reach, 17)
    filled = axes.contourf(*grid, effect, steps, cmap="RdBu_r")
    bar = axes.figure.colorbar(filled, ax=axes, ticks=steps[::4], label=_scale(link))
    bar.set_ticklabels([f"{value:.3g}" for value in shown(steps[::4])])
    axes.yaxis.set_major_formatter(short_number)
    axes.set(xlabel=label(names[0]), ylabel=label(names[1]))


def _modes(result: Any, factor: Any) -> np.ndarray:
    return result.random_effects[factor.name].to_numpy()[0]


@in_float64
def spatial(result: Any, term: str | None = None) -> Figure:
    """Draw a map's effect at each fitted place, relative to the average policy.

    Under the log link the colours are relativities, and otherwise effects on the link's scale.

    Parameters
    ----------
    result : MixedResult
        A fit with a term such as `spatial(long, lat)`.
    term : str, optional
        Chooses among several maps, by its name in `result.random_effects`. By default, the first.

    Returns
    -------
    matplotlib.figure.Figure
        A coloured dot for each place, at its two coordinates.

    Examples
    --------
    >>> book = pd.DataFrame({"east": np.arange(36.0) % 6, "north": np.arange(36.0) // 6})
    >>> book["claims"] = (30 * np.exp(0.5 * np.sin(book["east"] + book["north"] / 2))).round()
    >>> figure = jc.plots.spatial(jc.glmm("claims ~ spatial(east, north)", book, "poisson"))
    """
    k = _chosen(result, "places", term, "spatial(long, lat)")[0]
    factor = result.description.factors[k]
    names, places, share = _coordinates(result.description, k)
    pieces, modes = np.array_split(places, 1 + len(places) // 10_000), _modes(result, factor)
    effect = modes.copy()
    if not factor.is_sparse:
        effect = np.concatenate([factor.weights(part)[0] @ modes for part in pieces])
    effect -= share @ effect
    figure, (axes,) = new_figure(height=5)
    draw_places(axes, names, places, effect, predictor_link(result, factor.predictor))
    axes.set_title(f"{label(factor.name)} at {len(places):,} places", loc="left")
    return figure


def draw_places(
    axes: Axes, names: list[str], places: np.ndarray, effect: np.ndarray, link: str
) -> None:
    """A dot at each place, white where its effect on the link's scale is 0."""
    reach = np.abs(effect).max() or 0.01
    shown: Any = np.exp if link == "log" else np.asarray
    marks = axes.scatter(
        places[:, 0],
        places[:, 1],
        s=np.clip(1000 * np.prod(axes.bbox.size) / axes.figure.dpi**2 / len(places), 2, 100),
        c=shown(effect),
        cmap="RdBu_r",
        norm=(LogNorm if link == "log" else Normalize)(shown(-reach), shown(reach)),
        edgecolors="0.6",
        linewidths=0.3 * (len(places) <= 2000),
        rasterized=len(places) > 2000,
    )
    ticks = shown(np.linspace(-0.95 * reach, 0.95 * reach, 5))
    bar = axes.figure.colorbar(marks, ticks=ticks, format="%.3g", label=_scale(link), shrink=0.8)
    bar.minorticks_off()
    axes.set_aspect("equal", "datalim")  # distances as the model sees them
    axes.set(xlabel=label(names[0]), ylabel=label(names[1]))
