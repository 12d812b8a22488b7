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

from jaxcred.credibility.linear.long_table import nest
from jaxcred.credibility.linear.renewing import RATIO, WEIGHTS
from jaxcred.fitted.complement import RatingModel, checked_complement, restored_complement
from jaxcred.formulas.arithmetic import row_values
from jaxcred.model_frame.conversion import column_doubts
from jaxcred.model_frame.exposure import Unit
from jaxcred.models.linear.experience import share, summarise
from jaxcred.models.linear.hierarchy import JewellFit, Level
from jaxcred.tables.columns import levels, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError
from jaxcred.tables.notes import Note
from jaxcred.tables.stacking import stack_tables

ARRAY = "(complement)"


def in_unit(complement: Any, rows: pd.DataFrame, weights: Any) -> tuple[Any, list[Note]]:
    """One rate for all, a column's name, or a model whose rates are for one unit of weight.

    `rows` are those that count, with their weights, and with an array of rates as a column.
    """
    complement = checked_complement(complement)
    if isinstance(complement, RatingModel):
        named = weights if isinstance(weights, str) else WEIGHTS
        return complement.in_unit(Unit.of({} if weights is None else {"weights": named}), rows)
    if isinstance(complement, Real):
        return float(complement), []
    name = complement if isinstance(complement, str) else ARRAY
    return name, column_doubts(name, complement_rates(rows, name), rows[WEIGHTS].to_numpy())


def is_array(complement: Any) -> bool:
    return not isinstance(checked_complement(complement), RatingModel | str | Real)


def saved(complement: Any) -> float | str | dict:
    return complement.state() if isinstance(complement, RatingModel) else complement


def restored(complement: Any, weights: str | None) -> Any:
    """The inverse of `saved`, for a fit whose weights have this name."""
    model = restored_complement(complement, {}) if isinstance(complement, dict) else None
    return complement if model is None else model.as_saved({weights} if weights else set())


def complement_rates(frame: pd.DataFrame, complement: Any) -> np.ndarray:
    """Each row's rate for one unit of weight, from what `in_unit` gave."""
    if isinstance(complement, RatingModel):
        return complement.rates(frame)
    if complement == ARRAY and ARRAY not in frame:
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
    prior = _mean_rates(rates, codes, size, weight)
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


def _mean_rates(
    rates: np.ndarray, codes: np.ndarray, size: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Each group's complement. One without weight takes the plain mean of its rows."""
    shares = np.where(size[codes] > 0, weight, 1.0)
    return np.bincount(codes, shares * rates, len(size)) / np.bincount(codes, shares, len(size))


def renewed_table(
    table: pd.DataFrame, rows: pd.DataFrame, rates: np.ndarray, between: float, within: float
) -> pd.DataFrame:
    """The groups' table after further `rows`, whose complements are `rates`.

    A group's weight, mean ratio and mean complement stand for all its earlier rows.
    """
    names, earlier = list(table.index.names), table.index.to_frame(index=False)
    earlier[RATIO], earlier[WEIGHTS] = table["observed"].fillna(0).array, table["weight"].array
    every = stack_tables(earlier, rows, names)
    codes, (labels,), _ = nest([levels(every[names[0]])], names)
    weight, rates = every[WEIGHTS].to_numpy(), np.append(table["prior"], rates)
    size, gap, _ = summarise(every[RATIO].to_numpy() - rates, codes, len(labels), weight)
    prior, z = (
        _mean_rates(rates, codes, size, weight),
        share(size * between, size * between + within),
    )
    observed = np.where(size > 0, prior + gap, np.nan)
    level = Level(size, observed, prior, prior + z * gap, z, (1 - z) * between)
    return pd.DataFrame(level._asdict(), labels)


def row_premiums(rates: np.ndarray, table: pd.DataFrame, places: np.ndarray) -> np.ndarray:
    """A row moves in proportion with its group. A new group, at −1, keeps its complement."""
    prior, premium = (table[name].to_numpy()[places] for name in ("prior", "premium"))
    is_ratio = (prior > 0) & (premium >= 0) & (rates >= 0)
    moved = np.where(is_ratio, rates * share(premium, prior), rates + premium - prior)
    return np.where(places < 0, rates, moved)
