import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxcred as jc
from experiments.cglm_loop import plain_loop
from jaxcred.credibility.clusters.tiling import tile
from jaxcred.model_frame.response import Measures


@pytest.fixture
def book():
    rng = np.random.default_rng(0)
    sizes = [5, 9, 14, 30, 41, 120, 17, 22]
    region = np.repeat(np.arange(8), sizes)
    x, years = rng.normal(size=len(region)), rng.uniform(0.5, 2, len(region))
    level, slope = rng.normal([1.5, 0.3], [0.6, 0.3], (8, 2))[region].T
    columns = {"x": x, "years": years, "claims": rng.poisson(years * np.exp(level + slope * x))}
    table = pd.DataFrame({"region": np.array(list("abcdefgh"))[region], **columns})
    return table.sample(frac=1, random_state=0)


def fit(table, formula="claims ~ x", **options):
    return jc.cglm(formula, table, "poisson", exposure="years", cluster="region", **options)


def assert_agrees(ours, loop):
    kept, width = ours.exists, len(ours.collective)
    np.testing.assert_allclose(ours.params[kept], loop["beta"], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(ours.individual[kept], loop["individual"], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(ours.collective, loop["collective"], rtol=1e-6)
    np.testing.assert_allclose(ours.between, loop["between"], rtol=1e-6)
    matrices = ours.credibility.to_numpy().reshape(-1, width, width)[kept]
    np.testing.assert_allclose(matrices, loop["credibility"], rtol=1e-6, atol=1e-9)


def test_agrees_with_a_plain_loop_on_belgian_districts(real):
    table = real("belgian_motor.csv.gz").iloc[::3].assign(district=lambda t: t.postcode // 100)
    formula = "nclaims ~ ageph + bm + sex + fuel"
    ours = jc.cglm(formula, table, "poisson", exposure="expo", cluster="district")
    clusters = [
        (
            np.c_[np.ones(len(t)), t.ageph, t.bm, t.sex == "male", t.fuel == "gasoline"],
            t.nclaims.to_numpy(),
            np.ones(len(t)),
            np.log(t.expo.to_numpy()),
        )
        for _, t in table.groupby("district")
    ]
    assert max(len(c[0]) for c in clusters) > 20 * min(len(c[0]) for c in clusters)
    assert_agrees(ours, plain_loop(sm.families.Poisson(), clusters))


def test_a_shared_design_in_any_order_agrees_with_a_plain_loop(real):
    table = real("hachemeister.csv")
    ours = jc.cglm(
        "ratio ~ quarter", table.sample(frac=1, random_state=1), "normal", cluster="state"
    )
    clusters = [
        (np.c_[np.ones(12), t.quarter], t.ratio.to_numpy(), np.ones(12), np.zeros(12))
        for _, t in table.groupby("state")
    ]
    assert_agrees(ours, plain_loop(sm.families.Gaussian(), clusters, dispersed=True))


def test_one_huge_cluster_does_not_set_the_others_size():
    codes = np.repeat(np.arange(1001), [100_000] + [10] * 1000)
    one = np.ones(len(codes))
    clusters, live = tile(
        one[:, None], Measures(one, one, one, one), codes, 1001, jc.family("poisson")
    )
    assert live.sum() == len(codes)
    assert clusters.rows.y.size < 1.3 * len(codes)


def test_clusters_without_an_estimate_get_the_collective(book):
    book.loc[book.region == "a", "claims"] = 0
    book.loc[book.region == "b", "x"] = 0.3
    book.loc[book.region == "c", ["years", "claims"]] = 0
    with pytest.warns(jc.JaxcredWarning, match="3 of 8 clusters, 'a', 'b', 'c'"):
        ours = fit(book)
    assert ours.individual.isna().all(axis=1).tolist() == (~ours.exists).tolist()
    np.testing.assert_allclose(ours.params.loc[list("abc")], [ours.collective] * 3)
    clusters = [
        (np.c_[np.ones(len(t)), t.x], t.claims.to_numpy(), np.ones(len(t)), np.log(t.years.values))
        for _, t in book[book.region > "c"].groupby("region")
    ]
    assert_agrees(ours, plain_loop(sm.families.Poisson(), clusters))
    assert ours.premiums().z.loc[list("abc")].tolist() == [0, 0, 0]


def test_predictions_use_the_clusters_coefficients_or_else_the_collectives(book):
    ours = fit(book)
    new = pd.DataFrame({"region": ["d", "new"], "x": 2.0, "years": 3.0}, index=[7, 3])
    expected = 3 * np.exp([ours.params.loc["d"] @ [1, 2], ours.collective @ [1, 2]])
    pd.testing.assert_series_equal(ours.predict(new), pd.Series(expected, new.index))
    np.testing.assert_allclose(ours.predict(new[["x", "years"]], "none"), expected[1])
    totals = book.assign(own=ours.predict(random="individual"), mean=ours.predict())
    totals = totals.groupby("region").sum()
    np.testing.assert_allclose(totals.own, totals.claims)
    np.testing.assert_allclose(ours.premiums().premium, totals["mean"] / totals.years)
    np.testing.assert_allclose(ours.bse.loc["d"] ** 2, np.diag(ours.mse.loc["d"]))
    assert ours.bse.Intercept["a"] > ours.bse.Intercept["f"]


def test_a_saved_fit_is_the_same(book, tmp_path):
    ours = fit(book)
    ours.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert loaded.summary() == ours.summary()
    assert "claims ~ x" in ours.summary()
    pd.testing.assert_series_equal(loaded.predict(), ours.predict())


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"region": "a"}, "claims ~ x", "at least two usable clusters"),
        ({"claims": lambda t: t.claims * (t.region == "f")}, "claims ~ x", "of 8 only 'f' is"),
        ({"x": lambda t: t.region.map(ord)}, "claims ~ x", "No cluster can identify .* of 'x'"),
        ({}, "claims ~ x + (1 | region)", "random term"),
    ],
)
def test_what_cannot_be_fitted_says_why(book, change, formula, message):
    with pytest.raises(jc.JaxcredError, match=message):
        fit(book.assign(**change), formula)


def test_a_wild_estimate_is_named(book):
    small = book.index[book.region == "a"]
    book.loc[small, "x"] = np.linspace(2, 3, 5)
    book.loc[small, "claims"] = [0, 0, 1, 2, 9]
    with pytest.warns(jc.JaxcredWarning, match="small clusters, like 'a'"):
        fit(book)


def test_a_log_density_that_returns_nan_is_named(book):
    broken = jc.Family(lambda y, mean, weight: (mean - y) ** 0.5, name="broken")
    with pytest.raises(jc.JaxcredError, match=r"broken family .* row"):
        jc.cglm("claims ~ x", book, broken, cluster="region")


@pytest.mark.slow
def test_a_fit_is_validated_and_made_again_with_its_options():
    book = jc.datasets.motor(6000, 6)
    options = {"exposure": "exposure", "cluster": "region", "psd": "shrink"}
    book["year"] = np.arange(len(book)) % 3
    early, late = book[book.year < 2], book[book.year == 2]
    fit = jc.cglm("claims ~ age", early, "poisson", **options)
    y, mean = late["claims"], fit.predict(late)
    deviance = 2 * np.mean(y * np.log(np.maximum(y, 1) / mean) - y + mean)
    assert jc.validate(fit, late).deviance == pytest.approx(deviance)
    whole = jc.cglm("claims ~ age", book, "poisson", **options)
    check = jc.cross_validate(whole, 2, time="year", data=book)
    np.testing.assert_allclose(check.predictions[late.index], mean)
