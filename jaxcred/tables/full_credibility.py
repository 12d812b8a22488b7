"""Whether a regression's estimates are fully credible, and under which link they are most so."""

from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

import jaxcred
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG, Link
from jaxcred.models.full_credibility import interval, probability, sufficient_variance
from jaxcred.tables.compiled import compiled
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.formula import parse_formula
from jaxcred.tables.own_parts import checked_family
from jaxcred.tables.padding import bucket, pad
from jaxcred.tables.precision import in_float64
from jaxcred.tables.regression.premiums import group_levels
from jaxcred.tables.regression.result import RegressionResult

# A mixed model's multiple is sought within this factor of today's data, and is infinite beyond.
_REACH = 2.0**20


@in_float64
def full_credibility(
    result: RegressionResult,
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
    if not result.converged:
        warn("The fit did not converge, so do not rely on its credibility.")
    if data is None and all(value is None for value in given.values()):
        sample, known = result._data.own_sample()
        index = result._data.frame.index
    else:
        sample = result._data.new_sample(result._data.frame if data is None else data, **given)
        index, known = sample.frame.index, np.ones(len(sample.frame), bool)

    count, now = len(sample.frame), result._eta_variances(sample, variance)
    now = np.maximum(now, 0)
    padded = (pad(values, bucket(count)) for values in (result._eta(sample), now))
    found = _assess(result.family.link, *padded, float(tolerance), float(confidence))
    chance, needed, lower, upper = (np.asarray(values)[:count] for values in found)
    if result._data.formula.random:
        multiple = _mixed_multiple(partial(result._eta_variances, sample, variance), now, needed)
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            multiple = np.where(now == 0, 0, now / needed)

    exposure, (low, high, _) = sample.measures.exposure, result.family.support
    columns = {
        "mean": result._unit_means(sample, "mean") * exposure,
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
    result: RegressionResult, tolerance: float, confidence: float, variance: str
) -> pd.DataFrame:
    """`full_credibility` for each combination of the formula's columns that has any weight.

    The means are for one unit of exposure. They average over a cell's offsets under the log link,
    and take its first row's under any other.
    """
    data = result._data
    frame, measures = data.sample.frame, data.sample.measures
    names = [name for encoding in (data.fixed, *data.effects) for name in encoding.columns]
    columns = tuple(dict.fromkeys(names + data.group_columns))
    codes, labels = np.zeros(len(frame), np.int32), pd.Index(["all"], name="cell")
    if columns:
        codes, labels = group_levels(frame, columns)
    first = np.unique(codes, return_index=True)[1]
    table = full_credibility(result, frame.iloc[first], tolerance, confidence, variance, exposure=1)
    size = measures.weights * measures.exposure
    table.insert(0, "weight", np.bincount(codes, size))
    if result.family.link == LOG:
        shift = np.bincount(codes, size * np.exp(measures.offset - measures.offset[first][codes]))
        table[["mean", "lower", "upper"]] *= (shift / table["weight"].to_numpy())[:, None]
    return table.set_axis(labels)


def check_fraction(name: str, value: object, example: float) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise JaxcredError(
            f"The {name} is {quoted(value)}, but it must lie between 0 and 1, such as {example}."
        )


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


def compare_links(
    formula: str,
    data: Any,
    family: str | Family,
    links: Iterable[str | Link],
    *,
    tolerance: float = 0.1,
    **options: Any,
) -> pd.DataFrame:
    """Each row's probability of lying within `tolerance` under each link, and the `best` link.

    This is Garrido and Zhou's Theorem 3.5. It compares precision, not fit. `options` go to `glm`,
    or to `glmm` if the formula has a random term. A link whose fit fails to converge gets NaN.
    """
    check_fraction("tolerance", tolerance, 0.1)
    families = [checked_family(family, k) for k in ([links] if isinstance(links, str) else links)]
    names = [each.link.name for each in families]
    if len(set(names)) < max(len(names), 2):
        raise JaxcredError(
            f"Cannot compare the links {listing(names)}: give two or more, with different names."
        )
    fit = getattr(jaxcred, "glmm" if parse_formula(formula).random else "glm")
    results = {
        name: fit(formula, data, f, **options) for name, f in zip(names, families, strict=True)
    }
    columns = {
        name: result.full_credibility(tolerance=tolerance)["probability"]
        for name, result in results.items()
        if result.converged
    }
    if not columns:
        raise JaxcredError("The fit converged under none of the links: simplify the model.")
    table = pd.DataFrame(columns).reindex(columns=names)
    return table.assign(best=table.fillna(-1).idxmax(axis=1).where(table.notna().any(axis=1)))
