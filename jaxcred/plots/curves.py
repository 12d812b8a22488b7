"""A fit's smooths and maps, at the effects' modes and relative to the average policy."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from jaxcred.model_frame.books import volumes
from jaxcred.plots.style import BLUE, GREY, PALE, label, new_figure, regression, short_number
from jaxcred.regression.mixed.shared_effects import contrast_variances, effect_moments
from jaxcred.results.confidence import normal_quantile
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, choose
from jaxcred.terms.correlated import distinct_points

_POINTS = 200


def terms_of(result: Any, kind: str) -> dict[str, int]:
    """Each term of this kind, with its place among the fit's factors."""
    factors = enumerate(regression(result).description.factors)
    return {f.name: k for k, f in factors if f.placed and f.placed.structure.kind == kind}


def _chosen(result: Any, kind: str, term: str | None, example: str) -> list[int]:
    found = terms_of(result, kind)
    if not found:
        raise JaxcredError(f"This plot needs a fit with a term such as {example}.")
    choose("term", term, (None, *found))
    return [k for name, k in found.items() if term in (None, name)]


def predictor_link(result: Any, predictor: int) -> str:
    parts = list(result.parts.values())
    return parts[predictor - 1].link if predictor else result.family.link.name


def _coordinates(fit: Any, k: int) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Their names, the distinct points, and each one's share of the exposure."""
    data, (i,) = fit.data, fit.factors[k].terms
    codes, points = distinct_points(data.sample.effects[i].matrix())
    volume = np.bincount(codes, volumes(data, data.sample.measures))
    return data.effects[i].names, points, volume / volume.sum()


def _scale(link: str) -> str:
    return "Relativity" if link == "log" else f"Effect on the {label(link)} scale"


@in_float64
def smooths(result: Any, term: str | None = None, alpha: float = 0.05) -> Figure:
    """Each smooth, its line included, with a pointwise band. `term` names one, as in "s(age)"."""
    chosen = _chosen(result, "s", term, "s(age)")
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
    fit = result.description
    factor, ((name,), seen, share) = fit.factors[k], _coordinates(fit, k)
    x = np.linspace(seen[0], seen[-1], _POINTS)
    bends = factor.placed.weights(x)[0] - share @ factor.placed.weights(seen)[0]
    owner = list(result.parts.values())[factor.predictor - 1] if factor.predictor else result
    line = (x - share @ seen) * (owner.params.index == name)
    centre = line @ owner.params.to_numpy() + bends @ _modes(result, factor)
    if factor.predictor:  # a curve holds no line, so their errors are nearly independent
        variance = np.sum((bends @ effect_moments(fit, k)[1]) * bends, axis=1)
        variance += line**2 @ owner.bse.to_numpy() ** 2
    else:
        variance = contrast_variances(fit, line, {k: bends})
    margin = normal_quantile(alpha) * np.sqrt(np.maximum(variance, 0))
    link = predictor_link(result, factor.predictor)
    shown: Any = np.exp if link == "log" else np.asarray
    low, high = shown(centre - margin), shown(centre + margin)
    axes.fill_between(x[:, 0], low, high, color=PALE, alpha=0.6, linewidth=0)
    axes.plot(x[:, 0], shown(centre), color=BLUE)
    axes.axhline(float(shown(0)), color=GREY, linestyle="--", linewidth=1)
    rug = seen[np.unique(np.searchsorted(seen[:, 0], x[:, 0])), 0]
    axes.vlines(rug, 0, 0.02, GREY, linewidth=0.6, transform=axes.get_xaxis_transform())
    if link == "log":  # where there are few rows, the band would flatten the curve
        axes.set_ylim(top=min(axes.get_ylim()[1], 2 * np.exp(centre.max())))
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
    axes.xaxis.set_major_formatter(short_number)
    axes.set(xlabel=label(name), ylabel=f"{_scale(link)}, {100 * (1 - alpha):.10g}% band")
    axes.set_title(label(factor.name), loc="left")


def _modes(result: Any, factor: Any) -> np.ndarray:
    return result.random_effects[factor.name].to_numpy()[0]


@in_float64
def spatial(result: Any, term: str | None = None) -> Figure:
    """A map's effect at each fitted place. `term` chooses among several maps."""
    k = _chosen(result, "spatial", term, "spatial(long, lat)")[0]
    factor = result.description.factors[k]
    names, places, share = _coordinates(result.description, k)
    pieces, modes = np.array_split(places, 1 + len(places) // 10_000), _modes(result, factor)
    effect = modes.copy()
    if factor.nodes is None:
        effect = np.concatenate([factor.placed.weights(part)[0] @ modes for part in pieces])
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
