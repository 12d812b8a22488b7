"""Many new places or levels are predicted in pieces."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.fitted import pieces
from jaxcred.terms.term import RandomTerm

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"g": np.arange(600) % 20, "year": np.arange(600) // 20 % 5})
BOOK[["east", "north"]] = rng.uniform(0, 10, (60, 2))[rng.integers(60, size=600)]
BOOK["y"] = rng.poisson(np.exp(np.sin(BOOK.east) + rng.normal(0, 0.4, (20, 5))[BOOK.g, BOOK.year]))
pytestmark = pytest.mark.filterwarnings("ignore:.*outside:jaxcred.JaxcredWarning")


def new_rows(count):
    rows = pd.DataFrame(rng.uniform(1, 9, (count, 2)), columns=["east", "north"])
    return rows.assign(g=rng.integers(count, size=count), year=rng.integers(7, size=count))


def test_pieces_change_no_result(monkeypatch):
    fit, rows = jc.glmm("y ~ spatial(east, north) + ar1(year | g)", BOOK, "poisson"), new_rows(60)

    def results():
        return np.column_stack([fit.get_prediction(rows), fit.predict(rows, random="none")])

    whole = results()
    monkeypatch.setattr(RandomTerm, "numbers_at_once", 1800)
    sample = fit.description.data.new_sample(rows)
    assert pieces.piece_numbers(fit.description.factors, sample).max() == 1
    assert_allclose(results(), whole, rtol=1e-6)


@pytest.mark.parametrize("term", ["spatial(east, north)", "ar1(year | g)"])
def test_memory_does_not_grow_with_new_places_or_levels(monkeypatch, term):
    fit, rows = jc.glmm(f"y ~ {term}", BOOK, "poisson"), new_rows(20_000)
    monkeypatch.setattr(RandomTerm, "numbers_at_once", 30_000)
    fit.predict(rows)  # compiles
    tracemalloc.start()
    fit.predict(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 25 * len(rows)  # less than one array of the places' weights, or of the blocks
