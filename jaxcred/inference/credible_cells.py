"""Whether a regression's estimates are fully credible."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.likelihoods.links import LOG, Link
from jaxcred.models.full_credibility import interval, probability, sufficient_variance
from jaxcred.results.confidence import check_fraction
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.padding import bucket, pad
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import group_levels
from jaxcred.tables.errors import choose, warn

# A mixed model's multiple is sought within this factor of today's data, and is infinite beyond.
_REACH = 2.0**20


@in_float64
def full_credibility(
    fit: Description,
    data: Any = None,
    tolerance: float = 0.1,
    confidence: float = 0.9,
    variance: str = "prediction",
    **given: Any,
) -> pd.DataFrame:
    """For each row, whether its mean is within `tolerance` of the truth with `confidence`.

    The columns are `mean`, the linear predictor's `variance`, `probability`, `credible`, the
    `multiple` of today's data that would suffice, and the interval's ends `lower` and `upper`.
    """
    check_fraction("tolerance", tolerance, 0.1)
    check_fraction("confidence", confidence, 0.9)
    choose("variance", variance, ("prediction", "sum"))
    for name in given:
        choose("option", name, ("exposure", "offset"))
    require(fit, "full_credibility")
    if not fit.estimates.converged:
        warn("The fit did not converge, so do not rely on its credibility.")
    if data is None and all(value is None for value in given.values()):
        sample, known = fit.data.predictable_sample()
        index = fit.data.frame.index
    else:
        sample = fit.data.new_sample(fit.data.frame if data is None else data, **given)
        index, known = sample.frame.index, np.ones(len(sample.frame), bool)

    count, now = len(sample.frame), fit.eta_variances(sample, variance)
    now = np.maximum(now, 0)
    padded = (pad(values, bucket(count)) for values in (fit.eta(sample), now))
    found = _assess(fit.family.link, *padded, float(tolerance), float(confidence))
    chance, needed, lower, upper = (np.asarray(values)[:count] for values in found)
    if fit.data.formula.random:
        multiple = _mixed_multiple(partial(fit.eta_variances, sample, variance), now, needed)
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            multiple = np.where(now == 0, 0, now / needed)

    exposure, (low, high, _) = sample.measures.exposure, fit.family.support
    columns = {
        "mean": fit.unit_means(sample, "mean") * exposure,
        "variance": now,
        "probability": chance,
        "multiple": multiple,
        "lower": np.clip(np.where(exposure == 0, 0, lower) * exposure, low, high),
        "upper": np.clip(np.where(exposure == 0, 0, upper) * exposure, low, high),
    }
    # An empty row whose rating factors the fit never saw has no estimate.
    table = pd.DataFrame(columns, np.flatnonzero(known)).reindex(range(len(known))).set_axis(index)
    table.insert(3, "credible", table["probability"] >= confidence)
    return table


def credibility_by_cell(
    fit: Description, tolerance: float, confidence: float, variance: str
) -> pd.DataFrame:
    """`full_credibility` for each combination of the formula's columns that has any weight.

    The means are for one unit of exposure. They average over a cell's offsets under the log link,
    and take its first row's under any other.
    """
    data = fit.data
    frame, measures = data.sample.frame, data.sample.measures
    names = [name for encoding in data.encodings for name in encoding.columns]
    columns = tuple(dict.fromkeys(names + data.group_columns))
    codes, labels = np.zeros(len(frame), np.int32), pd.Index(["all"], name="cell")
    if columns:
        codes, labels = group_levels(frame, columns)
    first = np.unique(codes, return_index=True)[1]
    table = full_credibility(fit, frame.iloc[first], tolerance, confidence, variance, exposure=1)
    size = measures.weights * measures.exposure
    table.insert(0, "weight", np.bincount(codes, size))
    if fit.family.link == LOG:
        offset = measures.offset + fit.known_offset(data.sample)
        shift = np.bincount(codes, size * np.exp(offset - offset[first][codes]))
        table[["mean", "lower", "upper"]] *= (shift / table["weight"].to_numpy())[:, None]
    return table.set_axis(labels)


@partial(compiled, static_argnums=0)
def _assess(
    link: Link, eta: Array, variance: Array, tolerance: float, confidence: float
) -> tuple[Array, ...]:
    mean = link.inverse(eta)
    return (
        probability(link, mean, variance, tolerance),
        sufficient_variance(link, mean, tolerance, confidence),
        *interval(link, eta, variance, confidence),
    )


def _mixed_multiple(
    variances: Callable[[float], np.ndarray], now: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """By how much the same groups' data must grow for the variance to fall to `needed`.

    The precision is not proportional to the data, since the prior's part stays as it is. It is
    concave in them, so a chord between two trials errs on the safe side, and the last chord
    extended shows the rows that will never get there.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        target, multiple = 1 / needed, np.where(now == 0, 0, np.where(now > needed, np.inf, np.nan))
        for way, waiting in ((1, now > needed), (-1, (now <= needed) & (now > 0))):
            at, precision = 1.0, 1 / now
            while waiting.any() and at**way < _REACH:
                # Each trial is a pass over the data, so the strides lengthen far from today's.
                trial = min(at**way * max(2, at ** (way / 2)), _REACH) ** way
                following = 1 / variances(trial)
                slope = (following - precision) / (trial - at)
                crossing = at + (target - precision) / slope
                crossed = waiting & ((following >= target) == (way > 0))
                multiple = np.where(crossed, crossing, multiple)
                waiting &= ~crossed & ((way < 0) | ((slope > 0) & (crossing < _REACH)))
                at, precision = trial, following
            multiple[waiting] = np.inf if way > 0 else at
    return multiple
