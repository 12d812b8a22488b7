"""Bühlmann-Straub against a given complement c, in place of the estimated collective.

Each ratio is c plus its group's departure plus noise. The departures have mean 0, so with w a
group's weight and d its mean of ratio − c, over I groups,

    a = (Σ w·d² − I·v) / Σ w,    z = w / (w + v / a),    premium = c + z·d

A complement that is far from the experience thus makes a large, and gets little weight.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.fitted.complement import RatingModel, checked_complement, restored_complement
from jaxcred.formulas.arithmetic import row_values
from jaxcred.models.linear.experience import share, summarise
from jaxcred.models.linear.hierarchy import JewellFit, Level
from jaxcred.tables.columns import numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError

ARRAY = "(complement)"


def saved_complement(complement: Any) -> float | str | dict:
    """One rate for all, a column's name, or the state of a model."""
    complement = checked_complement(complement)
    if isinstance(complement, RatingModel):
        return complement.state()
    if isinstance(complement, str):
        return complement
    return float(complement) if isinstance(complement, Real) else ARRAY


def as_argument(saved: Any) -> Any:
    model = restored_complement(saved, {}) if isinstance(saved, dict) else None
    return saved if model is None else model.model


def complement_rates(frame: pd.DataFrame, complement: Any, weights: Any) -> np.ndarray:
    """Each row's, for one unit of weight."""
    complement = checked_complement(complement)
    if isinstance(complement, RatingModel):
        return complement.rates(frame, {weights} if isinstance(weights, str) else set())
    if isinstance(complement, str) and complement == ARRAY and ARRAY not in frame:
        raise JaxcredError(
            "The fit took its complement as an array, so new rows have none: fit with a column's "
            "name."
        )
    values = row_values(frame, complement, "complement")
    rates = numbers(values, values.name)
    problem = "The complement is missing or infinite"
    refuse_rows(~np.isfinite(rates), frame.index, problem, "give each row a rate")
    return rates


def solve_against(
    y: np.ndarray, rates: np.ndarray, codes: np.ndarray, count: int, weight: np.ndarray, method: str
) -> JewellFit:
    size, gap, within = summarise(y - rates, codes, count, weight)
    shares = np.where(size[codes] > 0, weight, 1.0)
    prior = np.bincount(codes, shares * rates, count) / np.bincount(codes, shares, count)
    groups = np.count_nonzero(size)
    unbiased = (size @ gap**2 - groups * within) / size.sum()
    between = max(unbiased, 0.0)
    if method == "iterative" and between > 0 and within > 0:
        from scipy.optimize import brentq  # slow to import

        # a = Σ z·d² / I has one positive root, just when the unbiased estimate is positive.
        def excess(a: float) -> float:
            return np.sum(size * gap**2 / (size * a + within)) - groups

        between = brentq(excess, 0, 2 * np.max(gap**2), xtol=1e-300)
    z = share(size * between, size * between + within)
    level = Level(size, prior + gap, prior, prior + z * gap, z, (1 - z) * between)
    collective = np.average(prior, weights=size)
    return JewellFit(
        collective, np.array([between]), within, (level,), np.array([unbiased]), np.True_
    )


def row_premiums(rates: np.ndarray, table: pd.DataFrame, places: np.ndarray) -> np.ndarray:
    """A row moves in proportion with its group. A new group, at −1, keeps its complement."""
    prior, premium = (table[name].to_numpy()[places] for name in ("prior", "premium"))
    is_ratio = (prior > 0) & (premium >= 0) & (rates >= 0)
    moved = np.where(is_ratio, rates * share(premium, prior), rates + premium - prior)
    return np.where(places < 0, rates, moved)
