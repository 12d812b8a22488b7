"""New rows in pieces, so that the memory that a prediction takes does not grow with their number.

A new place has a weight on each of a map's effects, and a new level a covariance of its own.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from jaxcred.model_frame.factors import Factor
from jaxcred.model_frame.model_data import Sample
from jaxcred.terms.correlated import distinct_points

NUMBERS_AT_ONCE = 10_000_000
NODES_AT_ONCE = 25_000
Method = TypeVar("Method", bound=Callable[..., Any])


def piece_numbers(factors: Sequence[Factor], sample: Sample) -> np.ndarray | None:
    """Each row's piece, or None if one holds them all. Rows at one place stay together."""
    for factor in factors:
        width, rows = len(factor.effects), len(sample.frame)
        if factor.nodes is not None:  # a new node costs little more than a fitted one
            width = NUMBERS_AT_ONCE // max(len(factor.nodes), NODES_AT_ONCE) * factor.is_shared
        if factor.placed and not factor.placed.structure.label and rows * width > NUMBERS_AT_ONCE:
            places = distinct_points(sample.effects[factor.terms[0]].matrix())[0]
            numbers = places // max(NUMBERS_AT_ONCE // width, 1)
            if numbers.any():
                return numbers
        grouped = factor.columns and all(name in sample.frame for name in factor.columns)
        if grouped and width > 1 and rows * width**2 > NUMBERS_AT_ONCE:
            # Every piece carries the fitted levels, so it may as well have as many new ones.
            new_levels = np.maximum(factor.locate(sample.frame)[0] - factor.size, 0)
            numbers = new_levels // max(NUMBERS_AT_ONCE // width**2, factor.size)
            if numbers.any():
                return numbers
    return None


def in_pieces(method: Method) -> Method:
    """For a description's method of a sample, whose result has the rows along its last axis."""

    @wraps(method)
    def pieced(fit: Any, sample: Sample, *arguments: Any, **options: Any) -> Any:
        numbers = None if sample is fit.data.sample else piece_numbers(fit.factors, sample)
        if numbers is None:
            return method(fit, sample, *arguments, **options)
        order = np.argsort(numbers, kind="stable")
        pieces = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        results = [pieced(fit, sample.part(rows), *arguments, **options) for rows in pieces]
        return np.concatenate(results, axis=-1)[..., np.argsort(order)]

    return pieced  # type: ignore[return-value]
