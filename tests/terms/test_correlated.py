"""Effects that are correlated over years and places, and smooths."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, stats

import jaxcred as jc
from jaxcred.tables import limits

rng = np.random.default_rng(0)
ROWS = 240
PLACES = rng.uniform(0, 10, (30, 2))
BOOK = pd.DataFrame({"g": rng.integers(15, size=ROWS), "place": rng.integers(30, size=ROWS)})
BOOK[["long", "lat"]], BOOK["x"] = PLACES[BOOK.place], rng.uniform(0, 6, ROWS).round(1)
BOOK["year"] = rng.choice([2001, 2002, 2003, 2005, 2008], ROWS)


def gaps(left, right, *names):
    return np.sqrt(sum((left[n].to_numpy()[:, None] - right[n].to_numpy()) ** 2 for n in names))


def over_years(left, right, variance, rho):
    return variance * rho ** gaps(left, right, "year") * (gaps(left, right, "g") == 0)


def over_places(left, right, variance, reach):
    return variance * np.exp(-gaps(left, right, "long", "lat") / reach)


TRUE = over_years(BOOK, BOOK, 1, 0.7) + over_places(BOOK, BOOK, 1, 3) + 0.2 * np.eye(ROWS)
BOOK["y"] = np.linalg.cholesky(TRUE) @ rng.normal(size=ROWS)
NEW = pd.DataFrame({"g": [0, 0, 0, 99], "year": [2002, 2004, 2011, 2003], "x": [-1, 0.55, 3, 9]})
NEW[["long", "lat"]] = [PLACES[0], [5, 5], [2.5, 7], [40, 40]]


@pytest.fixture(scope="module")
def extended(data_path):
    return json.loads(data_path("../reference/extended.json").read_text())


@pytest.mark.parametrize("unit", [1, 0.37, 365])
@pytest.mark.filterwarnings("ignore:.*far outside the map")
def test_a_normal_model_is_kriging(unit):
    book, new = (
        t.assign(year=t.year * unit, long=t.long * unit, lat=t.lat * unit) for t in (BOOK, NEW)
    )
    fit = jc.glmm("y ~ ar1(year | g) + spatial(long, lat)", book, "normal", reml=False)
    found = fit.variance_intervals().estimate

    def covariance(left):
        years = over_years(left, book, found["g: variance"], found["g: rho"])
        own = found[["spatial(long, lat): variance", "spatial(long, lat): range"]]
        return years + over_places(left, book, *own)

    cov, mean = covariance(book) + fit.scale * np.eye(ROWS), fit.params.iloc[0]
    assert_allclose(fit.llf, stats.multivariate_normal(cov=cov).logpdf(book.y - mean))
    assert_allclose(
        fit.predict(new), mean + covariance(new) @ np.linalg.solve(cov, book.y - mean), 1e-6
    )
    assert abs(found["g: rho"] ** unit - 0.7) < 0.2 and "rho" in fit.summary()


def test_credibility_fades_towards_the_collective(tmp_path):
    book = BOOK.assign(n=rng.poisson(np.exp(BOOK.y / 2 + 1)))
    fit = jc.hglm("n ~ ar1(year + 0 | g) + (1 | place)", book, "poisson")
    best = fit.random_effects["g"]["2008"].idxmax()
    later = pd.DataFrame({"g": best, "place": -1, "year": [2008, 2009, 2012, 2100]})
    means = fit.predict(later)
    assert (np.diff(means) < 0).all()
    assert_allclose(means.iloc[-1], fit.predict(later, random="none"), rtol=1e-6)
    assert fit.premiums("g").z.between(0, 1).all()
    fit.save(tmp_path / "fit")
    for back in jc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert back.predict(later).equals(means) and back.summary() == fit.summary()


def test_a_negative_correlation():
    book = pd.DataFrame({"g": np.arange(600) // 6, "year": np.arange(600) % 6})
    effects = rng.multivariate_normal(np.zeros(6), (-0.6) ** gaps(book[:6], book[:6], "year"), 100)
    book["n"] = rng.poisson(20 * np.exp(effects.ravel() / 2))
    _, low, high = jc.glmm("n ~ ar1(year | g)", book, "poisson").variance_intervals().loc["g: rho"]
    assert low < -0.6 < high < -0.4


def test_a_smooth_with_a_knot_at_each_value_is_the_smoothing_spline():
    x = np.sort(rng.uniform(0, 6, 25))
    y = np.sin(x) + rng.normal(0, 0.2, 25)
    fit = jc.glmm("y ~ s(x, k=25)", {"x": x, "y": y}, "normal")
    edf = fit.variance_intervals().loc["s(x): edf"]
    assert_allclose(1 + edf.estimate, fit.leverage.sum())
    assert edf.lower < edf.estimate < edf.upper
    fitted = fit.predict().to_numpy()
    bends = interpolate.CubicSpline(x, fitted, bc_type="natural")(x, 3)
    pulls = np.diff(bends[:-1], prepend=0, append=0)  # the residuals are λ times f‴'s jumps
    weight = (y - fitted) @ pulls / (pulls @ pulls)
    assert_allclose(fitted, interpolate.make_smoothing_spline(x, y, lam=weight)(x), atol=1e-6)
    assert_allclose(np.diff(fit.predict({"x": [7, 8, 9, 10]}), 2), 0, atol=1e-9)


def test_premiums_continue_in_a_line_while_their_errors_grow():
    counts = np.random.default_rng(1).poisson(np.exp(np.sin(BOOK.x)))
    fit = jc.glmm("n ~ s(x)", BOOK.assign(n=counts), "poisson")
    for end, step in (BOOK.x.max(), 2), (BOOK.x.min(), -2):
        rows = {"x": end + step * np.arange(4)}
        assert_allclose(np.diff(np.log(fit.predict(rows)), 2), 0, atol=1e-9)
        assert (np.diff(fit.full_credibility(rows)["variance"], 2) > 0.1).all()


@pytest.mark.filterwarnings("ignore:.*far outside the map")
def test_own_correlations_and_known_matrices_are_terms_like_the_others(tmp_path):
    built_in = jc.glmm("y ~ spatial(long, lat)", BOOK, "normal")
    own = {"mine": jc.Correlation(lambda a, b, s: jnp.exp(-jnp.linalg.norm(a - b) / s), {"s": 2.0})}
    fit = jc.glmm('y ~ correlated(long, lat, using="mine")', BOOK, "normal", correlations=own)
    assert_allclose(fit.llf, built_in.llf)
    assert_allclose(fit.predict(NEW), built_in.predict(NEW), atol=1e-4)
    fit.save(tmp_path / "fit")
    with pytest.raises(jc.JaxcredError, match="correlations="):
        jc.load(tmp_path / "fit")
    assert jc.load(tmp_path / "fit", correlations=own).premiums().equals(fit.premiums())

    every = pd.DataFrame([*PLACES, [5, 5]], columns=["long", "lat"])
    reach = built_in.variance_intervals().estimate["spatial(long, lat): range"]
    known = {"map": pd.DataFrame(over_places(every, every, 3, reach))}
    fit = jc.glmm('y ~ correlated(place, using="map")', BOOK, "normal", correlations=known)
    assert_allclose(fit.llf, built_in.llf)
    assert_allclose(fit.predict({"place": [30]}), built_in.predict(NEW)[1], atol=1e-4)


def test_reduced_and_sparse_maps_are_near_the_exact_one(monkeypatch):
    book = pd.DataFrame(rng.uniform(0, 6, (150, 2)).repeat(3, axis=0), columns=["long", "lat"])
    book["y"] = np.sin(book.long) * np.cos(book.lat / 2) + rng.normal(0, 0.3, 450)
    exact = jc.glmm('y ~ spatial(long, lat, kind="matern")', book, "normal")
    monkeypatch.setattr(limits, "CORRELATED_POINTS", 100)
    sparse = jc.glmm('y ~ spatial(long, lat, kind="matern")', book, "normal")
    assert 0 < np.std(sparse.predict() - exact.predict()) < 0.01
    reduced = jc.glmm('y ~ spatial(long, lat, kind="matern", k=50)', book, "normal")
    assert np.std(reduced.predict() - exact.predict()) < 0.03


def test_a_dot_leaves_out_a_maps_coordinates():
    fit = jc.glmm("y ~ . + spatial(long, lat)", BOOK[["y", "x", "long", "lat"]], "normal")
    assert list(fit.params.index) == ["Intercept", "x"]


def test_a_correlation_at_its_limit_gets_a_note():
    book = pd.DataFrame({"g": np.arange(240) // 12, "year": np.arange(240) % 4})
    noise = pd.Series(rng.normal(size=240))
    book["y"] = noise - noise.groupby([book.g, book.year]).transform("mean") + book.g / 3
    fit = jc.glmm("y ~ ar1(year | g)", book, "normal")
    assert fit.converged and "at its limit" in fit.notes[-1]


@pytest.mark.parametrize("seed", range(6))
def test_a_map_of_unrelated_places_converges(seed):
    own = np.random.default_rng(seed)
    place, points = own.integers(100, size=2000), own.random((100, 2))
    book = pd.DataFrame(points[place], columns=["e", "n"]).assign(place=place)
    book["y"] = own.poisson(np.exp(own.normal(0, 0.15, 100))[place])
    fit, plain = (jc.glmm(f"y ~ {t}", book, "poisson") for t in ("spatial(e, n)", "(1 | place)"))
    assert fit.converged and fit.llf > plain.llf - 1e-4 and np.isfinite(fit.bse).all()


@pytest.mark.parametrize(
    ("fit", "terms", "message"),
    [
        (jc.glmm, "ar1(word | g)", "needs numbers"),
        (jc.glmm, "ar1(year)", r"as in ar1\(year \| g\)"),
        (jc.glmm, "spatial(long, lost)", "'lost' is missing"),
        (jc.glmm, "spatial(long)", "written as in"),
        (jc.glmm, "s(year, k=6)", "at least 6 distinct"),
        (jc.glmm, "s(x, m=2)", "written as in"),
        (jc.glmm, "word * s(x)", "cannot be in an interaction"),
        (jc.glmm, 'correlated(x, using="mine")', "correlations="),
        (jc.glm, "s(x)", r"s\(x\).*glmm"),
    ],
)
def test_bad_input_is_refused(fit, terms, message):
    book = BOOK.assign(word="Y" + BOOK.year.astype(str), lost=BOOK.lat.mask(BOOK.index == 3))
    with pytest.raises(jc.JaxcredError, match=message):
        fit(f"y ~ {terms}", book, "normal")


def agrees(fit, expected):
    params, bse = (np.array([*expected[name]["mean"].values()]) for name in ("params", "bse"))
    assert fit.converged and -0.005 < fit.llf - expected["llf"] < 0.05
    assert_allclose((fit.params - params) / bse, 0, atol=0.01)
    assert_allclose(fit.bse, bse, rtol=0.01)
    variance, other = fit.variance_intervals().estimate[:2]
    assert_allclose(variance**0.5, np.exp(expected["theta"][0]), rtol=0.01)
    return other, expected["theta"][1]


@pytest.mark.filterwarnings("default::jaxcred.JaxcredWarning")  # real claims have heavy tails
def test_years_and_places_agree_with_glmmtmb(real, extended):
    book = real("workers_comp.csv").query("PR > 0 and LOSS > 0")
    fit = jc.glmm("I(100 * LOSS / PR) ~ ar1(YR | CL)", book, "gamma")
    rho, theta = agrees(fit, extended["workers_ar1"])
    assert_allclose(rho, theta / np.hypot(1, theta), rtol=1e-4)

    book = real("belgian_motor.csv.gz").query("postcode < 4000")
    cells = book.groupby(["postcode", "coverage"], as_index=False)[["nclaims", "expo"]].sum()
    cells = cells.merge(real("belgian_postcodes.csv"))
    fit = jc.glmm("nclaims ~ coverage + spatial(long, lat)", cells, "poisson", exposure="expo")
    reach, theta = agrees(fit, extended["postcodes_exponential"])
    assert_allclose(reach, np.exp(theta), rtol=0.01)


def test_a_smooth_agrees_with_mgcv(real, extended):
    ages = real("belgian_motor.csv.gz").groupby("ageph", as_index=False)[["nclaims", "expo"]].sum()
    fit = jc.glmm("nclaims ~ s(ageph)", ages, "poisson", exposure="expo", reml=True)
    expected = extended["age_smooth"]
    found = np.log(fit.predict(pd.DataFrame(expected["at"]), random="mode"))
    assert_allclose((found - expected["log_rate"]) / expected["se"], 0, atol=0.3)
    edf = fit.variance_intervals().estimate["s(ageph): edf"]
    assert_allclose(1 + edf, expected["edf"], rtol=1e-3)  # R's total has the intercept
