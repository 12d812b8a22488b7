"""One model, written or solved in several ways, has one result."""

import jaxopt
import numpy as np
from numpy.testing import assert_allclose

from .case import use


def check_same(case, other, means=None, slope_unit=1.0):
    """`means` are the other fit's, for the case's rows and in its units."""
    assert other.converged
    assert_allclose(other.predict() if means is None else means, case.means, 1e-3)
    slope = np.array([other.params["x"], other.bse["x"]]) / slope_unit
    assert_allclose(slope, [case.fit.params["x"], case.fit.bse["x"]], atol=0.01 * case.fit.bse["x"])


@use
def device(case, _):
    other = case.fit_to(case.book, device="cpu")
    check_same(case, other)
    assert_allclose(other.llf, case.fit.llf, atol=1e-4)


@use(across=("option", "method"))
def solver(case, _):
    check_same(case, case.fit_to(case.book, solver=jaxopt.LBFGS))


@use
def units(case, _):
    """Other units and origins, other labels, another base level and another order of the rows."""
    book = case.book.sample(frac=1, random_state=0)
    # Under the identity link, a penalty, an offset and a bound have the response's units too.
    is_tied = case.has("identity") and (case.option.penalty or case.choice.option == "offset")
    unit = 1e4 if case.has("units") and not is_tied else 1
    changed = {
        "y": book.y * unit,
        "current": book.current * unit,
        "x": book.x * 1e3,
        "age": book.age * 12,
        "year": book.year + 2000,
        "east": 5e5 + book.east * 1e3,
        "north": book.north * 1e3,
        "g": [f"fleet {(7 * g) % 24}" for g in book.g],
        "h": -book.h,
    }
    if not case.has("constraint free_beta_law"):  # those are measured from the base level
        changed["usage"] = book.usage.replace("van", "a van")
    other = case.fit_to(book.assign(**changed))
    slope_unit = 1e-3 * (unit if case.has("identity") else 1)
    check_same(case, other, other.predict().sort_index() / unit, slope_unit)


@use
def sizes(case, _):
    """Exposure, offset or weighted rate; rows or their sums; and rows that count for nothing."""
    book, (exposure, weights) = case.book, case.sizes(case.book)
    if case.has("log"):
        other = case.fit_to(book, exposure=None, offset=np.log(exposure * 3))
        check_same(case, other)
        check_same(case, case.fit_to(book, exposure=exposure * 3))
    if case.choice.family in ("poisson", "quasi_poisson"):
        other = case.fit_to(book.assign(y=book.y / exposure), exposure=None, weights=exposure)
        check_same(case, other, other.predict() * exposure)
    if case.has("additive") and not case.has("moments"):
        check_parts_of_rows(case, exposure, weights)
    padded = book.iloc[np.r_[: len(book), :20]].reset_index(drop=True)
    padded.loc[len(book) :, "y"] = book.y.max()
    other = case.fit_to(padded, weights=np.append(weights, np.zeros(20)))
    check_same(case, other, other.predict()[: len(book)])


def check_parts_of_rows(case, exposure, weights):
    """Each row is the sum of two, which share its exposure or its trials."""
    book, rng = case.book, case.rng(3)
    twice = book.iloc[np.tile(np.arange(len(book)), 2)].reset_index(drop=True)
    if case.has("trials"):
        wins = np.rint(book.y * weights).astype(int)
        first = rng.hypergeometric(wins, book.trials - wins, 2)
        twice["trials"] = np.append(np.full(len(book), 2), book.trials - 2)
        twice["y"] = np.append(first, wins - first) / twice.trials
    else:
        first = rng.binomial(book.y.astype(int), 0.3)
        twice["exposure"] = np.append(0.3 * exposure, 0.7 * exposure)
        twice["y"] = np.append(first, book.y - first)
    other = case.fit_to(twice)
    check_same(case, other, other.predict(book))
