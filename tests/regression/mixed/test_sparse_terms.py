"""Large maps, graphs and long panels, against the dense terms that they must equal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.formulas import correlated

PLACES = 24


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    size, at = 600, rng.uniform(0, 10, (PLACES, 2))
    rows = pd.DataFrame({"area": rng.integers(PLACES - 3, size=size), "x": rng.normal(size=size)})
    rows[["east", "north"]] = at[rows.area]
    rows["g"], rows["year"] = rng.integers(40, size=size), rng.choice([1, 2, 3, 5, 6, 9], size)
    walks = np.cumsum(rng.normal(0, 0.25, (40, 10)), axis=1) + rng.normal(0, 0.4, (40, 1))
    eta = 0.5 + np.sin(1.5 * rows.x) / 3 + np.sin(rows.east / 2) / 2 + np.cos(rows.area / 3) / 3
    eta += walks[rows.g, rows.year] + rng.normal(0, 0.3, PLACES)[rows.area]
    return rows.assign(y=rng.poisson(np.exp(eta)), z=eta + rng.normal(0, 0.5, size))


def new_rows(book):
    """Old and new levels, places and years, an area without rows, and an island."""
    rows = book.head(6).assign(g=[0, 1, 99, 99, 2, 3], year=[4, 12, 1, 2, 0, 3])
    return rows.assign(east=rows.east + [0, 0.3, 0, 1, 0, 0.01], area=[0, 21, 22, 23, 15, 7])


def borders():
    """Two parts, the island 20, and the part 22-23, which has no rows."""
    pairs = [(a, a + step) for step in (1, 3) for a in range(13 - step)]
    pairs += [(a, a + 1) for a in range(13, 19)] + [(21, 4), (22, 23), (1, 0), (0, 1), (20, 20)]
    return pd.DataFrame(pairs, columns=["area", "neighbour"])


def pseudo_inverse(pairs):
    linked = np.zeros((PLACES, PLACES))
    linked[pairs.area, pairs.neighbour] = linked[pairs.neighbour, pairs.area] = 1
    covariance = np.linalg.pinv(np.diag(linked.sum(axis=1)) - linked, hermitian=True)
    return pd.DataFrame(covariance + 1e-11 * np.eye(PLACES))


def assert_same(sparse, dense, book, names=None):
    def close(ours, theirs):
        assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), 5e-4, 5e-5)

    assert sparse.converged and any(factor.nodes for factor in sparse.description.factors)
    assert not any(factor.nodes for factor in dense.description.factors)
    assert_allclose(sparse.llf, dense.llf, atol=1e-3)
    close(sparse.params, dense.params)
    close(sparse.bse, dense.bse)
    tables = [fit.variance_intervals() for fit in (sparse, dense)]
    assert_allclose(*(np.sort(table.to_numpy(), axis=0) for table in tables), 5e-3, 1e-4)
    close(sparse.predict(), dense.predict())
    for random in ("mean", "mode", "none"):
        close(*(fit.predict(new_rows(book), random=random) for fit in (sparse, dense)))
    for ours in sparse.random_effects:
        theirs = (names or {}).get(ours, ours)
        close(sparse.premiums(ours), dense.premiums(theirs))
        columns = dense.random_effects[theirs].columns
        close(sparse.random_effects[ours][columns], dense.random_effects[theirs])
        close(sparse.effect_errors()[ours][columns], dense.effect_errors()[theirs])


MODELS = [
    ("y ~ x + {}", "poisson", jc.glmm),
    ("z ~ s(x) + {} + (1 | area)", "gaussian", jc.glmm),
    pytest.param("y ~ s(x) + {} + (1 | area)", "poisson", jc.hglm, marks=pytest.mark.slow),
    pytest.param(
        "y ~ x + {} + (1 + x | year)", "negative_binomial", jc.glmm, marks=pytest.mark.slow
    ),
]


@pytest.mark.parametrize(("formula", "family", "fit"), MODELS)
def test_a_map_with_every_neighbour_is_the_exact_map(book, formula, family, fit):
    terms = "spatial(east, north, neighbours=30)", "spatial(east, north)"
    assert_same(*(fit(formula.format(term), book, family) for term in terms), book)


@pytest.mark.parametrize(("formula", "family", "fit"), MODELS)
def test_a_graph_is_its_laplacians_pseudo_inverse(book, formula, family, fit):
    given = {"mrf": borders(), "correlated": pseudo_inverse(borders())}
    fits = [
        fit(formula.format(f'{kind}(area, using="b")'), book, family, correlations={"b": table})
        for kind, table in given.items()
    ]
    assert_same(*fits, book, {"mrf(area)": "correlated(area)"})


@pytest.mark.parametrize(("formula", "family", "fit"), MODELS)
def test_a_long_panel_is_the_dense_autoregression(book, formula, family, fit, monkeypatch):
    dense = fit(formula.format("ar1(year | g)"), book, family)
    monkeypatch.setattr(correlated, "_DENSE_SERIES", 0)
    sparse = fit(formula.format("ar1(year | g)"), book, family)
    assert_same(sparse, dense, book)
    assert_allclose(sparse.cov_re["g"], dense.cov_re["g"], 1e-3)
