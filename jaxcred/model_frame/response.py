"""The response, weights, exposure and offset of a table, checked against the family."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcred.formulas.expression import Expression
from jaxcred.likelihoods.family import Family
from jaxcred.tables.codes import distinct, in_order
from jaxcred.tables.columns import is_numeric, is_truth, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.labels import blurred, spelling, truth
from jaxcred.tables.notes import Note


class Measures(NamedTuple):
    """One number of each kind for each row."""

    y: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray
    offset: np.ndarray

    @property
    def empty(self) -> np.ndarray:
        """The rows that count for nothing."""
        empty = np.zeros(len(self.y), bool)
        for values, none in ((self.weights, 0), (self.exposure, 0), (self.offset, -np.inf)):
            if (found := unrepeated(values) == none).any():
                empty |= found
        return empty


def unrepeated(values: np.ndarray) -> np.ndarray:
    """A default that is broadcast to every row as its one value, which is far quicker to test."""
    return values[:1] if getattr(values, "strides", None) == (0,) else values


class Response(NamedTuple):
    y: np.ndarray
    trials: np.ndarray | None = None  # of R's `cbind(successes, failures)`
    success: str | None = None  # what a binomial mean is the probability of
    note: str | None = None


def _has_trials(family: Family) -> bool:
    return family.nature is not None and family.nature.values == "trials"


def read_response(
    response: Expression, frame: pd.DataFrame, family: Family, legacy: bool = False
) -> Response:
    """`legacy` takes the second level for the success, as a fit saved in format 1 did."""
    values = response.evaluate(frame)
    values = getattr(values, "__wrapped__", values)
    binomial = _has_trials(family)
    if binomial and np.shape(values) == (len(frame), 2):
        counts = np.asarray(values, float)
        problem = f"{quoted(response.text)} has a negative count"
        refuse_rows(counts.min(axis=1) < 0, frame.index, problem, "correct or remove them")
        first = re.fullmatch(r"cbind\(\s*([^(),]+),.*", response.text)
        with np.errstate(all="ignore"):
            trials = counts.sum(axis=1)
            return Response(counts[:, 0] / trials, trials, first[1] if first else "the first count")
    if np.shape(values) != (len(frame),):
        raise JaxcredError(
            f"The response {quoted(response.text)} must be one number for each row: "
            "cbind(successes, failures) is for the binomial families alone."
        )
    if binomial and not is_numeric(values) and (found := _outcomes(values, response.text, legacy)):
        return found
    success = ("True" if is_truth(values) else "1") if binomial else None
    return Response(numbers(values, response.text), success=success)


def _outcomes(values: pd.Series, name: str, legacy: bool) -> Response | None:
    """A binomial response of labels, or None if they are to be read as numbers."""
    codes, labels = distinct(values)
    items, note = labels.tolist(), None
    said = list(map(truth, items))
    is_ordered = getattr(values.dtype, "ordered", False)
    # pandas and `levels` sort by character code where nobody has chosen an order.
    is_declared = is_ordered or not labels.equals(in_order(codes[:0], labels).labels)
    figures = pd.to_numeric(labels.astype(object), errors="coerce")
    if len(items) == 2 and (legacy or is_declared):  # as in R, the second level
        wins = [False, True]
        if said == [True, False] and not is_ordered and codes[codes >= 0][0] == 0:
            note = Note(
                "success_level",
                f"The success of {quoted(name)} is {quoted(items[1])}, its second category, but "
                "the categories may just be in the order of the rows: pass the column as text to "
                f"model {quoted(items[0])}, or as an ordered category to confirm.",
            )
    elif legacy or not items:
        return None
    elif None not in said:
        wins = list(map(bool, said))
    elif figures.notna().all() and (len(items) != 2 or 0 <= figures.min() <= figures.max() <= 1):
        return None
    elif figures.notna().all():
        wins = list(figures == figures.max())
    else:
        keys = [blurred(spelling(label)) for label in items]
        if len(set(keys)) != 2:
            if figures.notna().sum() > 1:  # numbers and a stray word
                return None
            raise JaxcredError(
                f"The binomial response {quoted(name)} needs two levels, but has "
                f"{listing(items)}: say which is the success, as in I(y == {quoted(items[-1])})."
            )
        second = list(dict.fromkeys(keys))[1] if is_declared else max(keys)
        wins = [key == second for key in keys]
        if len(items) > 2:
            note = Note(
                "similar_labels",
                f"The response {quoted(name)} has levels that differ only in case or spaces, "
                f"among {listing(items)}. They are taken as one.",
            )
    success = " or ".join(spelling(label) for label, won in zip(items, wins, strict=True) if won)
    success = success or ("yes" if "no" in blurred(spelling(items[0])) else "true")
    return Response(np.array([*wins, np.nan])[codes], success=success, note=note)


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
        proportion = _has_trials(family)
        remedy = "give a proportion, with the trials as weights" if proportion else "correct them"
        problem = f"is not {needed}" if closed else f"is not strictly {needed}"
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
    for value in family.excluded:
        problem = f"The response {name} is {value:g}, which the {family.name} family never is,"
        remedy = "remove them, or use hurdle()" if value == 0 else "correct or remove them"
        refuse_rows((y == value) & ~empty, index, problem, remedy)
    if family.is_beyond_glm:
        _check_whole(measures, index, names, family)


def _check_whole(
    measures: Measures, index: pd.Index, names: dict[str, str], family: Family
) -> None:
    """Only in an exponential family is a rate with its weight as good as the count."""
    assert family.nature is not None
    if family.nature.values == "counts":
        counts, slack, what = measures.y, 1e-6, "a whole number"
        remedy = "give the counts themselves, with exposure"
    elif family.nature.values == "trials":
        if "weights" in names and names["y"].startswith("cbind("):
            raise JaxcredError(
                f"In the {family.name} family the weights are the trials, which cbind already "
                "gives: leave weights out, and repeat the rows instead."
            )
        # A proportion may have been rounded.
        counts, slack, what = measures.y * measures.weights, 0.05, "a whole number of successes"
        remedy = "give the trials as weights, or use cbind(successes, failures)"
    else:
        return
    problem = f"The response {quoted(names['y'])} is not {what}, as the {family.name} family needs,"
    refuse_rows((abs(counts - counts.round()) > slack) & ~measures.empty, index, problem, remedy)
