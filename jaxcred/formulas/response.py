"""The response, weights, exposure and offset of a table, checked against the family."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.likelihoods.families import BINOMIAL, QUASI_BINOMIAL, is_kind
from jaxcred.likelihoods.family import Family
from jaxcred.tables.columns import is_numeric, levels, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, quoted


class Measures(NamedTuple):
    """One number of each kind for each row."""

    y: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray
    offset: np.ndarray

    @property
    def empty(self) -> np.ndarray:
        """The rows that count for nothing."""
        return (self.weights == 0) | (self.exposure == 0) | (self.offset == -np.inf)


def read_response(
    response: Expression, frame: pd.DataFrame, family: Family
) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """The response, the trials of R's `cbind(successes, failures)`, and a binomial's success."""
    values = response.evaluate(frame)
    binomial = is_kind(family, BINOMIAL, QUASI_BINOMIAL)
    if binomial and np.shape(values) == (len(frame), 2):
        counts = np.asarray(values, float)
        problem = f"{quoted(response.text)} has a negative count"
        refuse_rows(counts.min(axis=1) < 0, frame.index, problem, "correct or remove them")
        with np.errstate(all="ignore"):
            return counts[:, 0] / counts.sum(axis=1), counts.sum(axis=1), "the first count"
    if np.shape(values) != (len(frame),):
        raise JaxcredError(
            f"The response {quoted(response.text)} must be one number for each row: "
            "cbind(successes, failures) is for the binomial family alone."
        )
    values = pd.Series(values, frame.index)
    if binomial and not is_numeric(values):
        codes, labels = levels(values)
        if len(labels) == 2:  # as in R, the second level is the success
            return np.where(codes < 0, np.nan, codes), None, str(labels[1])
    return numbers(values, response.text), None, "1" if binomial else None


def check_sizes(measures: Measures, index: pd.Index, names: dict[str, str]) -> None:
    for role in ("exposure", "weights"):
        if role in names:
            problem = f"The {role} column {quoted(names[role])} is negative"
            refuse_rows(getattr(measures, role) < 0, index, problem, "correct or remove them")


def check_response(
    measures: Measures, index: pd.Index, names: dict[str, str], family: Family
) -> None:
    y, name = measures.y, quoted(names["y"])
    empty = measures.empty
    if empty.any():
        source = quoted(names.get("exposure", "offset"))
        refuse_rows(
            empty & (measures.weights != 0) & (np.abs(y) > 0),
            index,
            f"{name} has claims without exposure, since {source} gives none,",
            "give them an exposure or remove them",
        )
        if empty.all():
            raise JaxcredError("Every row has weight or exposure 0: there is nothing to fit.")

    low, high, closed = family.support
    outside = ((y < low) | (y > high)) if closed else ((y <= low) | (y >= high))
    if np.isfinite(high):
        needed = f"between {low:g} and {high:g}"
        proportion = is_kind(family, BINOMIAL, QUASI_BINOMIAL)
        remedy = "give a proportion, with the trials as weights" if proportion else "correct them"
        problem = f"is not {needed}"
    elif closed:
        problem, remedy = (
            "is negative" if low == 0 else f"is below {low:g}",
            "correct or remove them",
        )
    else:
        problem = "is zero or negative" if low == 0 else f"is not above {low:g}"
        remedy = "remove them, or use the tweedie family for amounts that can be zero"
    problem = f"The response {name} {problem}, which is outside the {family.name} family's range,"
    refuse_rows(outside & ~empty, index, problem, remedy)
