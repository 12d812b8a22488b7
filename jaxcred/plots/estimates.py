"""Estimates with their intervals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcred.plots.curves import predictor_link, smooths, spatial
from jaxcred.plots.style import BLUE, GREY, PALE, dots, label, new_figure, regression, tick_labels
from jaxcred.results.confidence import normal_quantile
from jaxcred.tables.errors import JaxcredError, listing, quoted

# Beyond this many, labels would overlap, so the estimates are drawn by rank.
_LABELLED = 70
_DRAWN_INTERVALS = 3000


def coefficients(result: Any, alpha: float = 0.05) -> Figure:
    """Draw a regression's fixed effects with their Wald intervals, on the scale of the link.

    The intercept is left out unless it stands alone. The coefficients of a parameter with a formula
    follow the mean's, under its name.

    Parameters
    ----------
    result : GLMResult or MixedResult
        A fit from `glm`, `glmm` or `hglm`.
    alpha : float, default 0.05
        The chance that an interval misses, so 0.05 gives 95% intervals.

    Returns
    -------
    matplotlib.figure.Figure
        A dot and an interval for each coefficient.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.coefficients(fit)
    """
    owners = {"": regression(result)} | {f"{name}: ": part for name, part in result.parts.items()}
    tables = []
    for prefix, owner in owners.items():
        table = pd.DataFrame({"estimate": owner.params, "error": owner.bse})
        tables.append(table[(table.index != "Intercept") | (len(table) == 1)].add_prefix(prefix, 0))
    links = dict.fromkeys(label(predictor_link(result, r)) for r in range(len(owners)))
    shown, scale = pd.concat(tables), f"Coefficient on the {' or '.join(links)} scale"
    return _intervals(shown["estimate"], shown["error"], alpha, "Fixed effects", scale)


def effects(
    result: Any, group: str | None = None, alpha: float = 0.05, *, term: str | None = None
) -> Figure:
    """Draw a grouping factor's random effects in order, with intervals, on the scale of the link.

    The intervals take the variance as known, so with few groups they are too narrow. A smooth or a
    map gets the plot of `smooths` or `spatial`, and a GLM that of `coefficients`.

    Parameters
    ----------
    result : GLMResult or MixedResult
        A fit from `glm`, `glmm` or `hglm`.
    group : str, optional
        The grouping factor, by default the first in `result.random_effects`.
    alpha : float, default 0.05
        The chance that an interval misses, so 0.05 gives 95% intervals.
    term : str, optional
        Chooses among an intercept and slopes, by default the first; or among the years of `ar1`, by
        default the last.

    Returns
    -------
    matplotlib.figure.Figure
        A dot and an interval for each level. Beyond 70 levels they have no labels.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ (1 | region)", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.effects(fit, "region")
    """
    result = regression(result)
    if not result.description.data.formula.random:
        return coefficients(result, alpha)
    group = _one_of(group, list(result.random_effects), "grouping factor")
    factor = result.description.factors[result.description.position(group)]
    if factor.axis in ("numbers", "places"):
        return smooths(result, group, alpha) if factor.axis == "numbers" else spatial(result, group)
    modes, errors = result.random_effects[group], result.effect_errors()[group]
    if not factor.columns:  # its one level holds all the effects
        modes, errors = (table.set_axis(["Effect"]).T for table in (modes, errors))
    term = _one_of(term, list(modes)[:: -1 if factor.counts_periods else 1], "random effect")
    order = np.argsort(modes[term].to_numpy(), kind="stable")[::-1]
    title = f"Random effects of {label(group)}"
    name = f"Effect at {term}" if factor.is_structured and factor.columns else term
    scale = f"{label(name)} on the {label(predictor_link(result, factor.predictor))} scale"
    caveat = ", too narrow if the variance is uncertain"
    return _intervals(
        modes[term].iloc[order], errors[term].iloc[order], alpha, title, scale, caveat
    )


def _one_of(given: str | None, names: list[str], what: str) -> str:
    if given is not None and given not in names:
        raise JaxcredError(f"The fit has no {what} {quoted(given)}: choose from {listing(names)}.")
    return names[0] if given is None else given


def _intervals(
    estimates: pd.Series, errors: pd.Series, alpha: float, title: str, scale: str, caveat: str = ""
) -> Figure:
    count, centre = len(estimates), estimates.to_numpy()
    margin = normal_quantile(alpha) * errors.to_numpy()
    figure, (axes,) = new_figure(height=max(1.3 + 0.19 * count, 3) if count <= _LABELLED else 4.2)
    rank = np.arange(1, count + 1)
    drawn = slice(None, None, -(-count // _DRAWN_INTERVALS))
    low, high = centre - margin, centre + margin
    colour = BLUE if count <= _LABELLED else PALE
    axes.hlines(rank[drawn], low[drawn], high[drawn], colour, linewidth=1, rasterized=count > 500)
    axes.plot(centre, rank, color=BLUE, **dots(count))
    axes.axvline(0, color=GREY, linestyle="--", linewidth=1)
    if count <= _LABELLED:
        axes.set_yticks(rank, tick_labels(estimates.index), fontsize="small")
    else:
        axes.set_ylabel(f"{count:,} levels, in order")
    axes.set_ylim(count + 0.5 + count / 100, 0.5 - count / 100)
    # A level without claims has an interval that would flatten all the others.
    runaway = margin > 10 * (np.abs(centre) + np.median(margin))
    if runaway.any() and not runaway.all():
        ends = min(low[~runaway].min(), 0), max(high[~runaway].max(), 0)
        axes.set_xlim(ends[0] - 0.1 * np.ptp(ends), ends[1] + 0.1 * np.ptp(ends))
    axes.set_xlabel(f"{scale},\nwith {100 * (1 - alpha):.10g}% interval{caveat}")
    axes.set_title(title, loc="left")
    return figure
