import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import jaxcred as jc
from jaxcred.models.linear import fit_buhlmann_straub

COLUMNS = {"ratio": "ratio", "weights": "weight"}


@pytest.fixture
def states(real):
    table = real("hachemeister.csv")
    return table.assign(cohort=table["state"].isin([2, 4, 5]) + 1)


@pytest.fixture
def book():
    """Three unbalanced levels, in which inner labels recur under each parent."""
    rng = np.random.default_rng(4)
    table = pd.MultiIndex.from_product([list("xyz"), [1, 2], [7, 8], range(5)]).to_frame(False)
    table.columns = ["a", "b", "c", "year"]
    effects = [np.repeat(rng.normal(0, sd, n), 60 // n) for n, sd in ((3, 6), (6, 3), (12, 2))]
    table["weight"] = rng.gamma(2, 1, 60)
    table["ratio"] = 50 + sum(effects) + rng.normal(size=60) / np.sqrt(table["weight"])
    table["ratio"] += table["year"] * np.repeat(rng.normal(0, 0.6, 12), 5)
    return table.assign(unit=np.repeat(np.arange(12), 5)).sample(56, random_state=0)


def henderson(X, Z, prior, table, within):
    """The best linear unbiased predictor of all coefficients, and its error's covariance."""
    both, weight = np.hstack([X, Z]), table["weight"].to_numpy() / within
    penalty = block_diag(np.zeros((X.shape[1],) * 2), np.linalg.inv(prior))
    cov = np.linalg.inv(both.T * weight @ both + penalty)
    return cov @ (both.T * weight) @ table["ratio"].to_numpy(), cov


@pytest.mark.parametrize(
    ("method", "actuar"),
    [
        ("unbiased", [2055.16535, 1523.70628, 1793.4436, 1442.96655, 1603.2854]),
        ("iterative", [2053.06255, 1528.63465, 1789.94177, 1467.97726, 1604.85862]),
    ],
)
def test_buhlmann_straub_matches_actuar(states, method, actuar):
    fit = jc.buhlmann_straub(states, group="state", method=method, **COLUMNS)
    np.testing.assert_allclose(fit.premiums()["premium"], actuar, rtol=1e-8)
    assert "Variance between state" in fit.summary()


def test_hachemeister_matches_actuar_from_any_origin_of_time(states):
    actuar = [2436.75221, 1650.53292, 2073.2961, 1507.07011, 1759.40304]
    for origin in (0, 20_000):
        table = states.assign(quarter=states["quarter"] + origin)
        fit = jc.hachemeister("ratio ~ quarter", table, group="state", weights="weight")
        ahead = fit.predict({"state": [1, 2, 3, 4, 5, 99], "quarter": [origin + 13] * 6})
        np.testing.assert_allclose(ahead, [*actuar, fit.collective @ [1, origin + 13]], rtol=1e-7)
        at = fit.premiums(at={"quarter": origin + 13})
        np.testing.assert_allclose(at["premium"], actuar, rtol=1e-7)


def test_jewell_matches_the_actuar_vignette(states):
    fit = jc.jewell(states, levels=["cohort", "state"], method="iterative", **COLUMNS)
    found = [fit.collective, *fit.between, fit.within]
    np.testing.assert_allclose(found, [1746, 88981, 10952, 139120026], atol=0.5)
    np.testing.assert_allclose(fit.premiums("cohort")["z"], [0.9196, 0.9284], atol=5e-5)
    premiums = fit.premiums().droplevel("cohort").sort_index()["premium"]
    np.testing.assert_allclose(premiums, [2048, 1524, 1875, 1497, 1585], atol=0.5)


def test_jewells_moment_estimators_average_or_pool_each_parents_own(states):
    within = jc.buhlmann_straub(states, group="state", **COLUMNS).within
    sums = (
        states.assign(total=states["ratio"] * states["weight"]).groupby(["cohort", "state"]).sum()
    )
    excess, volume = [], []
    for _, part in sums.groupby("cohort"):
        w, x = part["weight"], part["total"] / part["weight"]
        excess.append(w @ (x - np.average(x, weights=w)) ** 2 - (len(w) - 1) * within)
        volume.append(w.sum() - w @ w / w.sum())
    expected = {
        "Buhlmann-Gisler": np.mean(np.maximum(np.divide(excess, volume), 0)),
        "Ohlsson": sum(excess) / sum(volume),
    }
    for method, between in expected.items():
        fit = jc.jewell(states, levels=["cohort", "state"], method=method, **COLUMNS)
        assert fit.between["state"] == pytest.approx(between)


def test_three_levels_equal_hendersons_predictor(book):
    fit = jc.jewell(book, levels=["a", "b", "c"], **COLUMNS)
    codes = [book.groupby(["a", "b", "c"][:depth]).ngroup().to_numpy() for depth in (1, 2, 3)]
    Z = np.hstack([np.eye(code.max() + 1)[code] for code in codes])
    prior = np.diag(np.repeat(fit.between, [3, 6, 12]))
    effects, cov = henderson(np.ones((56, 1)), Z, prior, book, fit.within)
    rows = np.hstack([np.ones((56, 1)), Z])
    np.testing.assert_allclose(fit.predict(book), rows @ effects)
    np.testing.assert_allclose(fit.premiums()["mse"].iloc[codes[2]], np.diag(rows @ cov @ rows.T))
    new = fit.predict({"a": ["x", "x", "new"], "b": [1, 9, 1], "c": [0, 7, 7]})
    parents = [fit.premiums("b").loc[("x", 1), "premium"], fit.premiums("a").loc["x", "premium"]]
    np.testing.assert_allclose(new, [*parents, fit.collective])


def test_hachemeister_equals_hendersons_predictor_with_a_short_group(book):
    book = book[(book["unit"] > 0) | (book["year"] == 3)]
    fit = jc.hachemeister("ratio ~ year", book, group="unit", weights="weight")
    X = np.column_stack([np.ones(len(book)), book["year"]])
    Z = (np.eye(12)[book["unit"]][:, :, None] * X[:, None]).reshape(len(book), -1)
    effects, cov = henderson(X, Z, np.kron(np.eye(12), fit.between), book, fit.within)
    each = np.hstack([np.tile(np.eye(2), (12, 1)), np.eye(24)])
    np.testing.assert_allclose(fit.params.to_numpy().ravel(), each @ effects)
    np.testing.assert_allclose(fit.bse.to_numpy().ravel() ** 2, np.diag(each @ cov @ each.T))
    assert fit.individual.loc[0].isna().all() and "too few periods" in fit.summary()


def test_hachemeister_with_an_intercept_alone_is_iterative_buhlmann_straub(states):
    regression = jc.hachemeister("ratio ~ 1", states, group="state", weights="weight")
    straub = jc.buhlmann_straub(states, group="state", method="iterative", **COLUMNS)
    pd.testing.assert_frame_equal(regression.premiums(), straub.premiums(), rtol=1e-8)


def test_buhlmann_by_hand():
    table = {"risk": list("aaabbb"), "claims": [3, 5, 7, 6, 12, 9]}
    fit = jc.buhlmann_straub(table, ratio="claims", group="risk")
    assert (fit.collective, fit.within, fit.between) == pytest.approx((7, 6.5, 8 - 6.5 / 3))
    np.testing.assert_allclose(fit.premiums()["premium"], [7 - 35 / 24, 7 + 35 / 24])


def test_workers_comp_as_it_is_equals_the_array_fit(real, x64):
    table = real("workers_comp.csv")
    fit = jc.buhlmann_straub(table, ratio="LOSS / PR", group="CL", weights="PR")
    premiums, codes = fit.premiums(), pd.factorize(table["CL"], sort=True)[0]
    ratio, payroll = (table["LOSS"] / table["PR"]).to_numpy(), table["PR"].to_numpy(float)
    arrays = fit_buhlmann_straub(ratio, codes, len(premiums), weights=payroll)
    np.testing.assert_allclose(premiums["premium"], arrays.premium, rtol=1e-12)
    assert premiums["premium"] @ premiums["weight"] == pytest.approx(table["LOSS"].sum())


def test_gaps_and_zero_weights_count_for_nothing(book):
    empty = {
        "unit": [0, 1, 50],
        "year": 1,
        "ratio": [np.nan, 1e9, np.nan],
        "weight": [np.nan, 0, 0],
    }
    longer = pd.concat([book, pd.DataFrame(empty)], ignore_index=True)
    for fit in (
        lambda table: jc.buhlmann_straub(table, group="unit", **COLUMNS),
        lambda table: jc.hachemeister("ratio ~ year", table, group="unit", weights="weight"),
    ):
        premiums = fit(longer).premiums()
        pd.testing.assert_frame_equal(premiums.drop(50), fit(book).premiums())
        assert premiums.loc[50, "z"] == 0 and np.isnan(premiums.loc[50, "observed"])
        assert premiums.loc[50, "premium"] == pytest.approx(premiums.loc[50, "prior"])


@pytest.mark.parametrize("method", ["unbiased", "iterative"])
def test_a_negative_between_variance_gives_no_credibility(method):
    table = {"g": list("aabb"), "ratio": [1, 9, 2, 9], "weight": [1, 1, 2, 2]}
    with pytest.warns(jc.JaxcredWarning, match="z = 0"):
        fit = jc.buhlmann_straub(table, group="g", method=method, **COLUMNS)
    assert fit.between == 0 and "z = 0" in fit.notes[0]
    np.testing.assert_allclose(fit.premiums()[["z", "premium"]], [[0, 32 / 6]] * 2)


def test_a_level_without_variance_drops_out(book):
    twice = pd.concat([book.assign(half=0), book.assign(half=1)])
    with pytest.warns(jc.JaxcredWarning, match="'half'"):
        fit = jc.jewell(twice, levels=["unit", "half"], **COLUMNS)
    assert fit.between["half"] == 0 and fit.between["unit"] > 0
    units = fit.premiums("unit")
    k = fit.within / fit.between["unit"]
    np.testing.assert_allclose(units["z"], units["weight"] / (units["weight"] + k))


def test_identical_regressions_give_no_credibility(book):
    same = pd.concat([book.iloc[:18].assign(unit=unit) for unit in range(3)])
    with pytest.warns(jc.JaxcredWarning, match="z = 0"):
        fit = jc.hachemeister("ratio ~ year", same, group="unit", weights="weight")
    assert not fit.premiums()["z"].any()


@pytest.mark.parametrize(
    ("change", "straub", "regression"),
    [
        (lambda t: t.assign(unit=1), "only one group", "only one group"),
        (lambda t: t.assign(unit=range(56)), "only one period", "more periods"),
        (lambda t: t.assign(weight=-t["weight"]), "negative", "negative"),
        (lambda t: t.assign(weight=0), "nothing to fit", "nothing to fit"),
        (lambda t: t.assign(ratio=t["ratio"].shift()), "'ratio' is missing", "'ratio' is missing"),
        (lambda t: t.assign(unit=t["unit"].shift()), "'unit' is missing", "'unit' is missing"),
    ],
)
def test_bad_tables(book, change, straub, regression):
    with pytest.raises(jc.JaxcredError, match=straub):
        jc.buhlmann_straub(change(book), group="unit", **COLUMNS)
    with pytest.raises(jc.JaxcredError, match=regression):
        jc.hachemeister("ratio ~ year", change(book), group="unit", weights="weight")


def test_levels_in_the_wrong_order(book):
    with pytest.raises(jc.JaxcredError, match="outermost first"):
        jc.jewell(book, levels=["unit", "a"], **COLUMNS)


def test_rows_that_are_left_out_are_reported(book):
    book.iloc[0, book.columns.get_loc("ratio")] = np.inf
    expected = jc.buhlmann_straub(book.iloc[1:], group="unit", **COLUMNS).premiums()
    with pytest.warns(jc.JaxcredWarning, match="Dropped 1 of 56"):
        fit = jc.buhlmann_straub(book, group="unit", missing="drop", **COLUMNS)
    pd.testing.assert_frame_equal(fit.premiums(), expected)
    book.iloc[0, book.columns.get_loc("weight")] = 0
    with pytest.warns(jc.JaxcredWarning, match="claims are left out"):
        jc.buhlmann_straub(book, group="unit", **COLUMNS)


def test_saved_fits_predict_the_same(book, tmp_path):
    for fit in (
        jc.buhlmann_straub(book, group="unit", **COLUMNS),
        jc.jewell(book, levels=["a", "b", "c"], **COLUMNS),
        jc.hachemeister("ratio ~ year", book, group="unit", weights="weight"),
    ):
        fit.save(tmp_path / "fit")
        loaded = jc.load(tmp_path / "fit")
        pd.testing.assert_series_equal(loaded.predict(book), fit.predict(book))
        assert loaded.summary() == fit.summary()
