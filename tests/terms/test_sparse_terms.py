"""Large maps, graphs and long panels, against the dense terms that they must equal."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.engine import information
from jaxcred.engine.cholesky.plan import Plan
from jaxcred.terms import ar1
from jaxcred.terms.term import RandomTerm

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
    return rows.assign(
        east=rows.east + np.array([0, 0.3, 0, 1, 0, 0.01]), area=[0, 21, 22, 23, 15, 7]
    )


def borders():
    """Two parts, the island 20, and the part 22-23, which has no rows."""
    pairs = [(a, a + step) for step in (1, 3) for a in range(13 - step)]
    pairs += [(a, a + 1) for a in range(13, 19)] + [(21, 4), (22, 23), (1, 0), (0, 1), (20, 20)]
    return pd.DataFrame(pairs, columns=["area", "neighbour"])


def pseudo_inverse(pairs):
    linked = np.zeros((PLACES, PLACES))
    linked[pairs.area, pairs.neighbour] = linked[pairs.neighbour, pairs.area] = 1
    covariance = np.linalg.pinv(np.diag(linked.sum(axis=1)) - linked, hermitian=True)
    return pd.DataFrame(covariance)


def assert_same(sparse, dense, book, names=None):
    def close(ours, theirs):
        assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), 5e-4, 5e-5)

    assert sparse.converged and any(factor.is_sparse for factor in sparse.description.factors)
    assert not any(factor.is_sparse for factor in dense.description.factors)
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
    ("z ~ s(x) + {} + (1 | year)", "gaussian", jc.glmm),
    pytest.param("y ~ s(x) + {} + (1 | area)", "poisson", jc.hglm, marks=pytest.mark.slow),
    pytest.param(
        "y ~ x + {} + (1 + x | year)", "negative_binomial", jc.glmm, marks=pytest.mark.slow
    ),
]


@pytest.mark.parametrize(("formula", "family", "fit"), MODELS)
def test_a_map_with_every_neighbour_is_the_exact_map(book, formula, family, fit):
    terms = "spatial(east, north, neighbours=30)", "spatial(east, north)"
    formula = formula.replace("(1 | area)", "(1 | g)")  # beside it the range would run off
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
    monkeypatch.setattr(ar1, "_DENSE_SERIES", 0)
    sparse = fit(formula.format("ar1(year | g)"), book, family)
    assert_same(sparse, dense, book)
    assert_allclose(sparse.cov_re["g"], dense.cov_re["g"], 1e-3)


@pytest.fixture(scope="module")
def maps(book):
    terms = "spatial(east, north, neighbours=30)", "spatial(east, north)"
    return [jc.glmm(f"y ~ x + {term}", book, "poisson") for term in terms]


@pytest.fixture(scope="module")
def graph(book):
    formula = 'y ~ x + mrf(area, using="b") + (1 | area)'
    return jc.glmm(formula, book, "poisson", correlations={"b": borders()})


def test_a_sparse_map_has_the_exact_maps_intervals_and_tariff(book, maps, tmp_path):
    assert_allclose(*(fit.premiums(alpha=0.05) for fit in maps), 2e-3)
    tariffs = [jc.tariff(fit) for fit in maps]
    assert_allclose(*(each.table("east, north").select_dtypes(float) for each in tariffs), 1e-3)
    tariffs[0].save(tmp_path / "tariff")
    rows = new_rows(book)
    assert_allclose(jc.load(tmp_path / "tariff").predict(rows), maps[0].predict(rows), 1e-8)


def test_a_sparse_map_takes_in_new_places(book, maps):
    later = [fit.update(new_rows(book)) for fit in maps]
    assert_allclose(*(fit.predict(book.head(20)) for fit in later), 1e-4)
    assert not np.allclose(later[0].predict(book.head(20)), maps[0].predict(book.head(20)), 1e-3)


def test_a_place_is_rated_alike_whatever_is_rated_with_it(book, monkeypatch):
    fit = jc.glmm("y ~ spatial(east, north, neighbours=4)", book, "poisson")
    rows = book.head(30).assign(east=np.linspace(1, 9, 30))
    together = fit.predict(rows)
    monkeypatch.setattr(RandomTerm, "numbers_at_once", 25)
    monkeypatch.setattr("jaxcred.terms.sparse.NODES_AT_ONCE", 1)
    assert_allclose(fit.predict(rows), together, 1e-10)
    assert_allclose(fit.predict(rows[7:8]), together[7:8], 1e-10)


def test_the_shortcuts_of_a_large_fit_change_nothing(monkeypatch):
    """Conjugate gradients for a map's modes, and a long panel's own steps for the information."""
    rng = np.random.default_rng(2)
    rows = pd.DataFrame(rng.uniform(0, 20, (400, 2)).repeat(3, axis=0), columns=["east", "north"])
    rows["x"], rows["g"] = rng.normal(size=1200), rng.integers(20, size=1200)
    eta = np.sin(rows.east) * np.cos(rows.north) + rows.x / 3 + rng.normal(0, 0.3, 20)[rows.g]
    rows["y"], fits = rng.poisson(np.exp(eta)), []
    for costly, tile in ((False, 10**6), (True, 10**6), (False, 0)):
        monkeypatch.setattr(Plan, "is_costly", costly)
        monkeypatch.setattr(information, "TILE", tile)
        formula = "y ~ x + s(x) + spatial(east, north, neighbours=6) + (1 | g)"
        fits.append(jc.glmm(formula, rows, "poisson"))
    for fit in fits[1:]:
        assert_allclose(fit.llf, fits[0].llf, 1e-10)
        assert_allclose(fit.bse, fits[0].bse, 1e-5)
        assert_allclose(fit.predict(), fits[0].predict(), 1e-5)


def test_a_graph_is_saved_and_tabulated_with_its_empty_areas(book, graph, tmp_path):
    graph.save(tmp_path / "fit")
    assert_allclose(graph.predict(), pickle.loads(pickle.dumps(graph)).predict())
    rows, tariff = new_rows(book), jc.tariff(jc.load(tmp_path / "fit"))
    assert_allclose(tariff.predict(rows), graph.predict(rows), 1e-8)
    assert len(tariff.table("area")) == PLACES


def test_a_graph_agrees_with_mgcv():
    """mgcv 1.8-41: gam(y ~ x + s(area, bs="mrf", xt=list(nb=nb)), poisson, method="REML")."""
    grid, row = np.arange(36).reshape(6, 6), np.arange(360)
    pairs = [(a, b) for line in (*grid, *grid.T) for a, b in itertools.pairwise(line)]
    rows = pd.DataFrame({"area": row % 36, "x": np.cos(row)})
    mean = np.exp(1 + 0.3 * rows.x + np.sin(rows.area // 6 / 2) / 2 + np.cos(rows.area % 6) / 3)
    rows["y"] = np.floor(mean * (row * 0.618034 % 1) * 2)
    formula = 'y ~ x + mrf(area, using="b")'
    fit = jc.glmm(formula, rows, "poisson", correlations={"b": pairs}, reml=True)
    assert_allclose([fit.params.x, fit.cov_re["mrf(area)"].iat[0, 0]], [0.3031673, 0.1631967], 1e-5)
    modes = fit.predict(random="mode")[[0, 7, 20, 35]]
    assert_allclose(modes, [5.1155201, 4.0884474, 3.8301691, 2.6478180], 1e-6)


def test_a_label_that_the_graph_lacks_is_named(book, graph):
    with pytest.raises(jc.JaxcredError, match=r"has 77, which the graph 'b' lacks"):
        graph.predict(book.head(2).assign(area=[1, 77]))
    with pytest.raises(jc.JaxcredError, match=r"has 20, which the graph 'b' lacks"):
        jc.glmm('y ~ mrf(area, using="b")', book, "poisson", correlations={"b": borders()[:-1]})


@pytest.mark.parametrize(
    ("term", "pairs", "message"),
    [
        ('mrf(area, using="b")', pd.DataFrame({"a": [1]}), "two columns"),
        ('mrf(area, using="b")', [(1, 1), (2, None)], "no pair"),
        ('mrf(area, using="c")', [(1, 2)], "needs its pairs"),
        ("mrf(area)", None, "is written as"),
        ("spatial(east, north, k=5, neighbours=5)", None, "is written as"),
        ("spatial(east, north, neighbours=0)", None, "is written as"),
    ],
)
def test_a_wrong_term_is_refused(book, term, pairs, message):
    given = {} if pairs is None else {"b": pairs}
    with pytest.raises(jc.JaxcredError, match=message):
        jc.glmm(f"y ~ {term}", book, "poisson", correlations=given)


def test_a_graph_that_is_no_map_is_refused_before_it_is_ordered():
    pairs = np.random.default_rng(0).integers(40_000, size=(160_000, 2))
    rows = pd.DataFrame({"area": pairs[:50, 0], "y": np.arange(50) % 3})
    with pytest.raises(jc.JaxcredError, match="too widely"):
        jc.glmm('y ~ mrf(area, using="b")', rows, "poisson", correlations={"b": pairs})


def test_the_command_reads_the_pairs(book, graph, tmp_path):
    from typer.testing import CliRunner

    from jaxcred.cli.app import app

    book.to_csv(tmp_path / "book.csv", index=False)
    pairs = borders()
    pairs.where(pairs.area.ne(20), pairs.assign(neighbour=None)).to_csv(tmp_path / "b", index=False)
    given = ["--formula", graph.formula, "--family", "poisson", "--model", "glmm"]
    given += ["--borders", str(tmp_path / "b"), "--save", str(tmp_path / "fit")]
    run = CliRunner().invoke(app, ["rate", str(tmp_path / "book.csv"), *given])
    assert run.exit_code == 0, run.output
    assert_allclose(jc.load(tmp_path / "fit").llf, graph.llf)

    book.assign(area="t" + book.area.astype(str)).to_csv(tmp_path / "book.csv", index=False)
    ("t" + pairs.astype(str)).to_csv(tmp_path / "b", index=False, header=False)
    run = CliRunner().invoke(app, ["rate", str(tmp_path / "book.csv"), *given])
    assert "no header" in str(run.exception)


@pytest.mark.parametrize(("slip", "message"), [("T4", "only in case"), ("t4, t5", "a list")])
def test_a_slip_in_a_graphs_labels_gets_a_warning(book, slip, message):
    pairs = "t" + borders().astype(str)
    pairs.iloc[3, 1] = slip
    with pytest.warns(jc.JaxcredWarning, match=message):
        rows = book.assign(area="t" + book.area.astype(str))
        fit = jc.glmm('y ~ mrf(area, using="b")', rows, "poisson", correlations={"b": pairs})
    assert "areas: 25, without rows: 4, connected parts: 3, islands: 1" in fit.summary()


def test_a_new_place_without_information_moves_no_premium(book):
    rows = book.assign(years=1.0)
    fit = jc.glmm("y ~ spatial(east, north, neighbours=3)", rows, "poisson", exposure="years")
    new = rows[:2].assign(east=[-1.0, 5.0], y=0, years=1e-10)
    assert_allclose(fit.update(new).predict(rows), fit.predict(), rtol=1e-7)
    new = new.assign(y=7, years=1.0)
    assert_allclose(fit.update(new[:1]).update(new[1:]).predict(), fit.update(new).predict(), 1e-7)


def test_the_land_between_villages_is_kriged_from_several():
    rng, village = np.random.default_rng(0), np.arange(480) % 30
    centres = rng.uniform(0, 10, (30, 2))
    rows = pd.DataFrame(centres[village] + rng.normal(0, 0.02, (480, 2)), columns=["east", "north"])
    rows["z"] = np.sin(rows.east / 3) + np.cos(rows.north / 3) + rng.normal(0, 0.3, 480)
    land = pd.DataFrame(rng.uniform(1, 9, (100, 2)), columns=["east", "north"])
    exact, sparse = (
        jc.glmm(f"z ~ spatial(east, north{more})", rows, "normal").predict(land)
        for more in ("", ", neighbours=10")
    )
    assert np.std(sparse - exact) < 0.1 * np.std(exact)  # from the nearest alone, it is 0.3


@pytest.mark.parametrize("most", [0, 1e9])
def test_a_negative_rho_refuses_a_time_between_periods(book, most, monkeypatch):
    monkeypatch.setattr(ar1, "_DENSE_SERIES", most)
    rows = book.assign(z=book.z / 9 + np.sin(book.g) * (-1) ** book.year + book.x / 9)
    fit, half = jc.glmm("z ~ ar1(year | g)", rows, "normal"), rows[:1].assign(year=4.5)
    for use in (fit.predict, fit.update):
        with pytest.raises(jc.JaxcredError, match="negative rho"):
            use(half)


@pytest.mark.slow
def test_a_graphs_simulations_have_the_collectives_mean(graph):
    totals, expected = graph.simulate(400).sum(), graph.predict(random="none").sum()
    assert abs(totals.mean() - expected) < 4 * totals.sem()


@pytest.mark.slow
def test_the_traced_driver_gives_the_exact_maps_derivatives(maps):
    def premium(point):
        return point.premiums()[3]

    assert_allclose(*(fit.delta_method(premium) for fit in maps), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("term", ['mrf(area, using="b")', "ar1(year | g)"])
def test_the_traced_driver_fits_a_field_again(book, term, monkeypatch):
    monkeypatch.setattr(ar1, "_DENSE_SERIES", 0)
    given = {"correlations": {"b": borders()}} if "mrf" in term else {}
    given["weights"] = 1.0 * ((book.g != 3) | (book.year > 2))  # rows that count for nothing
    fit, y = jc.glmm(f"y ~ x + {term}", book, "poisson", **given), book.y + book.g % 2
    with jax.enable_x64(True):
        model = fit.as_jax()
        assert_allclose(model.log_likelihood(model.params), fit.llf)
        assert_allclose(model.predict(model.params), fit.predict(), 1e-6)
        refit = model.fit(y=y)
        again = jc.glmm(fit.formula, book.assign(y=y), "poisson", **given)
        assert_allclose(refit.beta, again.params, 1e-5)
        assert "callback" not in str(jax.make_jaxpr(model.log_likelihood)(model.params))


def test_an_islands_empty_cell_may_be_empty_text(book):
    pairs = borders().astype(str)
    written = pd.concat([pairs[:-1], pd.DataFrame({"area": ["20", "23"], "neighbour": ["", " "]})])
    formula, rows = 'y ~ mrf(area, using="b")', book.assign(area=book.area.astype(str))
    fits = [jc.glmm(formula, rows, "poisson", correlations={"b": b}) for b in (pairs, written)]
    assert_allclose(*(fit.predict() for fit in fits), 1e-8)


@pytest.mark.parametrize("term", ["mrf", "correlated"])
def test_the_collective_has_each_areas_own_prior_variance(book, term):
    matrix = pseudo_inverse(borders())
    given = {"b": borders() if term == "mrf" else matrix}
    fit = jc.glmm(f'y ~ {term}(area, using="b")', book, "poisson", correlations=given)
    spreads = np.diagonal(matrix) * fit.variance_intervals().estimate.item()
    rates = np.exp(fit.params.item() + spreads / 2)
    assert_allclose(fit.predict(book, random="none"), rates[book.area], 1e-6)
    typical = fit.predict(book[["x"]].head(1), random="none")
    assert_allclose(typical, np.sort(rates)[PLACES // 2], 1e-6)


def test_new_places_and_years_have_the_same_intervals_in_dense_and_sparse_terms(book, monkeypatch):
    """A dense term's kriging weights must follow the range, as the intervals average over it."""
    rows, new = book[book.g < 8], new_rows(book)
    terms = ["spatial(east, north)", "ar1(year | g)"]
    dense = [jc.glmm(f"y ~ {term}", rows, "poisson").get_prediction(new) for term in terms]
    monkeypatch.setattr(ar1, "_DENSE_SERIES", 0)
    for term, table in zip(["spatial(east, north, neighbours=30)", terms[1]], dense, strict=True):
        assert_allclose(table, jc.glmm(f"y ~ {term}", rows, "poisson").get_prediction(new), 0.03)


def test_the_summary_names_the_normal_law_of_a_lone_graph(book):
    fit = jc.hglm('y ~ mrf(area, using="b")', book, "poisson", correlations={"b": borders()})
    assert "gamma" not in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    "term", ["spatial(east, north, neighbours=5)", 'mrf(area, using="b")', "ar1(year | g)"]
)
def test_a_fields_derivatives_match_differences_of_the_tables_fits(book, term, monkeypatch):
    monkeypatch.setattr(ar1, "_DENSE_SERIES", 0)
    given = {"correlations": {"b": borders()}} if "mrf" in term else {}
    direction, step = np.random.default_rng(0).normal(size=len(book)), 1e-3

    def fitted(size):
        rows = book.assign(years=np.exp(size * direction))
        return jc.glmm(f"y ~ x + {term}", rows, "poisson", exposure="years", **given)

    def outputs(size):
        refit = model.fit(offset=size * direction)
        return refit.beta[1], model.premiums(refit.params, offset=size * direction)[3]

    ends = np.array(
        [(f.params.x, f.premiums().premium.iloc[3]) for f in map(fitted, (step, -step))]
    )
    with jax.enable_x64(True):
        model = fitted(0.0).as_jax()
        slopes = jax.jit(jax.jacrev(outputs))(0.0)
    assert_allclose(slopes, (ends[0] - ends[1]) / (2 * step), rtol=1e-3)
