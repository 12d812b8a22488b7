"""New rows in pieces, so that the memory that a prediction takes does not grow with their number.

A new place has a weight on each of a map's effects, and a new level a covariance of its own.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from jaxcred.model_frame.model_data import Sample
from jaxcred.terms.term import RandomTerm

Method = TypeVar("Method", bound=Callable[..., Any])


def piece_numbers(factors: Sequence[RandomTerm], sample: Sample) -> np.ndarray | None:
    """Each row's piece, or None if one holds them all. Rows at one place stay together."""
    found = (factor.piece_numbers(sample) for factor in factors if not factor.part)
    return next((numbers for numbers in found if numbers is not None), None)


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
