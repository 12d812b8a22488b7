"""`update` and `explain` of the linear credibility models."""

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc

COLUMNS = {"ratio": "ratio", "weights": "weight"}


@pytest.fixture(scope="module")
def book():
    """Twelve states in four regions for eight years. Two states, and so a region, come late."""
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.arange(96), 8)
    region, weight = np.minimum(state // 3, 2) + (state > 9), rng.uniform(5, 30, 96)
    mean = 100 + rng.normal(0, 20, 4)[region] + rng.normal(0, 10, 12)[state]
    ratio = mean + rng.normal(2, 3, 12)[state] * year + rng.normal(0, 30 / weight**0.5)
    columns = {"region": region, "state": [f"s{11 - i:02}" for i in state], "year": 2016 + year}
    return pd.DataFrame(columns | {"weight": weight, "ratio": ratio})[(state < 10) | (year > 4)]


def parts(book):
    return book[book.year < 2021], book[book.year == 2021], book[book.year > 2021]


def test_buhlmann_straub_has_its_closed_form(book, tmp_path):
    early, middle, late = parts(book)
    fit = jc.buhlmann_straub(early, group="state", **COLUMNS)
    fit.update(middle).save(tmp_path / "fit")
    later = jc.load(tmp_path / "fit").update(late)
    weight = book.groupby("state")["weight"].sum()
    observed = (book.weight * book.ratio).groupby(book.state).sum() / weight
    z = weight / (weight + fit.within / fit.between)
    table = later.premiums()
    pd.testing.assert_series_equal(
        table["premium"], z * observed + (1 - z) * fit.collective, check_names=False, rtol=1e-12
    )
    mse = (1 - z) * fit.between + (1 - z) ** 2 * fit.between / fit.premiums()["z"].sum()
    np.testing.assert_allclose(table["mse"], mse, rtol=1e-9)
    assert (later.collective, later.between, later.nobs) == (fit.collective, fit.between, len(book))
    assert later.summary().count("come from the earlier 50 rows") == 1
    assert later.premiums(alpha=0.1).eval("lower < premium < upper").all()


def test_jewell_is_the_best_linear_predictor_of_all_rows(book):
    early, middle, late = parts(book)
    fit = jc.jewell(early, levels=["region", "state"], **COLUMNS)
    same = [book[name].to_numpy()[:, None] == book[name].to_numpy() for name in fit.between.index]
    between = np.tensordot(fit.between, same, 1)
    solved = np.linalg.solve(
        between + np.diag(fit.within / book.weight), book.ratio - fit.collective
    )
    for later in (fit.update(middle).update(late), fit.update(pd.concat([late, middle]))):
        np.testing.assert_allclose(later.predict()[book.index], fit.collective + between @ solved)
    last = later.explain("s00", period="year").iloc[-1]
    assert last["premium"] == pytest.approx(later.premiums().loc[(3, "s00"), "premium"])


@pytest.mark.slow
def test_hachemeister_is_the_best_linear_predictor_of_all_rows(book, tmp_path):
    early, middle, late = parts(book)
    fit = jc.hachemeister("ratio ~ scale(year)", early, group="state", weights="weight")
    fit.update(middle).save(tmp_path / "fit")
    later = jc.load(tmp_path / "fit").update(late)
    X = np.column_stack([np.ones(len(book)), (book.year - 2018) / early.year.std()])
    prior, states = X @ fit.collective, book.state.to_numpy()
    between = X @ fit.between.to_numpy() @ X.T * (states[:, None] == states)
    solved = np.linalg.solve(between + np.diag(fit.within / book.weight), book.ratio - prior)
    np.testing.assert_allclose(later.predict(book), prior + between @ solved, rtol=1e-9)
    assert later.collective.equals(fit.collective)
    with pytest.warns(jc.JaxcredWarning, match="12 of the new rows repeat"):
        later.update(middle, period="year")


def test_a_repeated_period_is_named_before_and_after_saving(book, tmp_path):
    early, middle, _ = parts(book)
    again = pd.concat([middle, early.iloc[[3]].astype({"year": str})])
    for period, message in (("year", "1 of the new rows repeat.*twice: 3"), (None, "not hold")):
        fit = jc.buhlmann_straub(early, group="state", period=period, **COLUMNS)
        with pytest.warns(jc.JaxcredWarning, match="1 of the new rows repeat"):
            fit.update(again, period="year")
        fit.save(tmp_path / "fit")
        with pytest.warns(jc.JaxcredWarning, match=message):
            jc.load(tmp_path / "fit").update(again, period="year")


def test_the_explanation_follows_the_updates(book):
    early, middle, _ = parts(book)
    fit = jc.buhlmann_straub(early.sample(frac=1), group="state", period="year", **COLUMNS)
    later = fit.update(middle)
    account, columns = later.explain("s05"), ["weight", "observed", "prior", "z", "premium"]
    for year, each in ((2020, fit), (2021, later)):
        np.testing.assert_allclose(account.loc[year, columns], each.premiums().loc["s05", columns])
    assert f"a premium of {later.premiums().premium['s05']:.4g}" in str(account)
    with pytest.raises(jc.JaxcredError, match="no single level 's99'"):
        later.explain("s99")
