"""Whether a regression fits its data."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from jaxcred.likelihoods import families
from jaxcred.plots.style import BLUE, GREY, RED, dots, legend, log_axis, new_figure, regression

_BINS = 25
_POINTS = 20_000


def quantile_residuals(result: Any) -> tuple[np.ndarray, str]:
    """Residuals that are standard normal if the model holds, and their name.

    Deviance residuals of small counts are far from normal even then, so a count is placed at a
    seeded random point of its step in the distribution function (Dunn and Smyth's method).
    """
    live, measures = result.description.data.live, result.description.data.sample.measures
    mean, weight = result.predict(random="mode").to_numpy()[live], measures.weights
    parts = result.parts.items()
    family_parameters = result.extra | {
        k: part.predict(random="mode").to_numpy()[live] for k, part in parts
    }
    scale = family_parameters.get(result.family.dispersion, result.scale if result.scale > 0 else 1)
    if families.is_kind(result.family, families.GAMMA):
        amount = stats.gamma(weight / scale, scale=mean * scale / weight)
        return _normal_scores(amount.cdf(measures.y), amount.sf(measures.y))
    count, law = measures.y * weight, None
    if families.is_kind(result.family, families.POISSON):
        if (measures.y == measures.y.round()).all():  # counts, not rates
            count, weight = measures.y, np.ones(len(weight))
        law = stats.poisson(mean * weight)
    elif families.is_kind(result.family, families.BINOMIAL) and (weight == weight.round()).all():
        law = stats.binom(weight, mean)
    elif families.is_kind(result.family, families.NEGATIVE_BINOMIAL) and (weight == 1).all():
        shape = family_parameters["shape"]
        law = stats.nbinom(shape, shape / (shape + mean))
    if law is None or not np.allclose(count, count.round(), rtol=0, atol=1e-6):
        return result.resid_deviance.to_numpy()[live] / np.sqrt(scale), "Scaled deviance residual"
    count, share = count.round(), np.random.default_rng(0).uniform(size=len(count))
    step = law.pmf(count)
    return _normal_scores(law.cdf(count - 1) + share * step, law.sf(count) + (1 - share) * step)


def _normal_scores(below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, str]:
    """From the smaller of the two tails, which keeps its digits."""
    depth = stats.norm.isf(np.maximum(np.minimum(below, above), 1e-300))
    return np.where(below < above, -depth, depth), "Quantile residual"


def _spread_out(count: int) -> np.ndarray:
    """Evenly spaced positions, and all of those at both ends."""
    ends = np.arange(min(count, 50))
    even = np.linspace(0, count - 1, min(count, _POINTS)).astype(int)
    return np.unique(np.concatenate([ends, even, count - 1 - ends]))


def residuals(result: Any) -> Figure:
    """Draw a regression's residuals against its fitted values, with averages in bins of equal size.

    The averages of a good fit stay near 0. Poisson, binomial and negative binomial counts and gamma
    amounts get quantile residuals, which are standard normal under the model. Other responses get
    scaled deviance residuals. A mixed model's fitted values are those of its fixed effects.

    Parameters
    ----------
    result : GLMResult or MixedResult
        A fit from `glm`, `glmm` or `hglm`.

    Returns
    -------
    matplotlib.figure.Figure
        A dot for each row, or for about 20,000 of a larger table. The averages use every row.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.residuals(fit)
    """
    values, name = quantile_residuals(regression(result))
    # With its own random effect in it, a fitted value would rise with the residual.
    fitted = result.predict(random="none").to_numpy()[result.description.data.live]
    figure, (axes,) = new_figure()
    shown = np.argsort(values)[_spread_out(len(values))]
    title = "Residuals" + f" ({len(shown):,} of {len(values):,} rows)" * (len(shown) < len(values))
    axes.plot(fitted[shown], values[shown], color=BLUE, label="Rows", **dots(len(shown)))
    if len(values) >= 50:
        edges = np.unique(np.quantile(fitted, np.linspace(0, 1, min(_BINS, len(values) // 10) + 1)))
        bins = np.unique(np.searchsorted(edges[1:], fitted), return_inverse=True)[1]
        x, y = (np.bincount(bins, part) / np.bincount(bins) for part in (fitted, values))
        axes.plot(x, y, color=RED, marker=".", label="Average")
    axes.axhline(0, color=GREY, linestyle="--", linewidth=1)
    log_axis(axes, fitted)
    mixed = bool(result.description.data.formula.random)
    axes.set(xlabel="Fitted value" + " from the fixed effects" * mixed, ylabel=name)
    axes.set_title(title, loc="left")
    legend(figure)
    return figure


def qq(result: Any) -> Figure:
    """Draw the residuals' quantiles against the normal law's. A good fit lies along the line.

    Poisson, binomial and negative binomial counts and gamma amounts get quantile residuals, which
    are standard normal under the model. Other responses get scaled deviance residuals, which are
    near normal only for amounts without many zeros.

    Parameters
    ----------
    result : GLMResult or MixedResult
        A fit from `glm`, `glmm` or `hglm`.

    Returns
    -------
    matplotlib.figure.Figure
        A dot for each row, or for about 20,000 of a larger table, the most extreme among them.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> figure = jc.plots.qq(fit)
    """
    values, name = quantile_residuals(regression(result))
    shown = _spread_out(len(values))
    expected = stats.norm.ppf((shown + 0.5) / len(values))
    figure, (axes,) = new_figure()
    axes.plot(expected, np.sort(values)[shown], color=BLUE, **dots(len(shown), solid=True))
    axes.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
    axes.set(xlabel="Normal quantile", ylabel=name)
    axes.set_title("Normal QQ plot", loc="left")
    return figure
