import functools

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import jaxcred as jc
from jaxcred.validation.refitting import refit

BOOK = jc.datasets.motor().assign(year=np.arange(5000) % 4 + 2020)
BOOK["rate"] = BOOK["claims"] / BOOK["exposure"]
SEEN, UNSEEN = BOOK[:4000], BOOK[4000:]
LINEAR = {"observed": "rate", "weights": "exposure"}


@functools.cache
def counts(terms="usage + area", rows=4000):
    fit = jc.hglm if "|" in terms else jc.glm
    return fit(f"claims ~ {terms}", BOOK[:rows], "poisson", exposure="exposure")


@functools.cache
def costs():
    return jc.glm("amount / claims ~ area", SEEN, "gamma", weights="claims")


def straub(rows):
    return jc.buhlmann_straub(rows, ratio="rate", group="region", weights="exposure")


def test_deviances_are_scikit_learns():
    check, mean = jc.validate(counts(), UNSEEN), counts().predict(UNSEEN)
    assert check.deviance == pytest.approx(metrics.mean_poisson_deviance(UNSEEN["claims"], mean))
    assert check.balance == pytest.approx(UNSEEN["claims"].sum() / mean.sum())

    rows = UNSEEN[UNSEEN["claims"] > 0]
    given = rows["amount"] / rows["claims"], costs().predict(rows)
    theirs = metrics.mean_gamma_deviance(*given, sample_weight=rows["claims"])
    assert jc.validate(costs(), UNSEEN).deviance == pytest.approx(theirs, rel=1e-12)

    made = jc.tariff(counts(), costs())
    theirs = metrics.mean_tweedie_deviance(UNSEEN["amount"], made.predict(UNSEEN), power=1.5)
    for observed in (None, "amount"):
        assert jc.validate(made, UNSEEN, observed=observed).deviance == pytest.approx(theirs)

    given = UNSEEN["rate"], straub(SEEN).predict(UNSEEN)
    theirs = metrics.mean_squared_error(*given, sample_weight=UNSEEN["exposure"])
    assert jc.validate(straub(SEEN), UNSEEN, **LINEAR).deviance == pytest.approx(theirs)


def test_gini_with_ties_and_weights_is_the_sum_over_pairs():
    rate = counts().predict(UNSEEN, exposure=1).to_numpy().round(12)
    assert len(set(rate)) == 9
    claims, exposure = UNSEEN["claims"].to_numpy(), UNSEEN["exposure"].to_numpy()
    pairs = claims @ np.sign(rate[:, None] - rate) @ exposure / (claims.sum() * exposure.sum())
    check = jc.validate(counts(), UNSEEN)
    assert check.gini == pytest.approx(pairs, rel=1e-12)

    as_rate = jc.glm("rate ~ usage + area", SEEN, "poisson", weights="exposure")
    as_offset = jc.glm("claims ~ usage + area + offset(log(exposure))", SEEN, "poisson")
    for fit in (as_rate, as_offset):
        other = jc.validate(fit, UNSEEN[::-1])
        assert other.gini == pytest.approx(pairs)
        pd.testing.assert_frame_equal(other.lift, check.lift, rtol=1e-6)


def test_lift_and_tables_by_a_column():
    check = jc.validate(counts(), UNSEEN.assign(flag=UNSEEN["area"].mask(UNSEEN["age"] > 70)))
    np.testing.assert_allclose(check.lift["weight"], UNSEEN["exposure"].sum() / 10)
    assert check.lift["actual"].sum() == pytest.approx(UNSEEN["claims"].sum())
    assert (np.diff(check.lift["predicted"]) > -1e-12).all()
    sums = UNSEEN.assign(mean=counts().predict(UNSEEN)).groupby("year")
    expected = sums[["exposure", "claims", "mean"]].sum()
    np.testing.assert_allclose(check.by("year")[["weight", "actual", "expected"]], expected)
    assert check.by("flag").loc["(missing)", "actual"] == UNSEEN["claims"][UNSEEN["age"] > 70].sum()
    banded = check.by("age", bands=4)
    low, high = map(int, banded.index[1].split(" to "))
    assert banded["actual"].iloc[1] == UNSEEN["claims"][UNSEEN["age"].between(low, high)].sum()


def test_a_binomials_success_is_the_fits_whatever_the_new_rows_hold():
    book = BOOK.assign(outcome=np.where(BOOK["claims"] > 0, "lapsed", "kept"))
    fit = jc.glm("outcome ~ usage", book, "binomial")
    assert jc.validate(fit, book[book["claims"] > 0]).actual == (book["claims"] > 0).sum()
    assert "Success:        lapsed" in fit.summary()


def test_folds_by_group_and_by_time_equal_fits_by_hand(tmp_path):
    counts("usage + area + (1 | region)", 5000).save(tmp_path / "fit")
    fit = jc.load(tmp_path / "fit")

    def by_hand(rows, year):
        again = jc.hglm(fit.formula, BOOK[rows], "poisson", exposure="exposure")
        return again.predict(BOOK[BOOK["year"] == year])

    check = jc.cross_validate(fit, by="year", data=BOOK[::-1])
    expected = by_hand(BOOK["year"] != 2021, 2021)
    np.testing.assert_allclose(check.predictions[expected.index], expected, rtol=1e-9)
    assert check.nobs == 5000 and len(check.by("age")) == BOOK["age"].nunique()

    check = jc.cross_validate(fit, 2, time=BOOK["year"].astype(str) + "-01-31")
    expected = pd.concat([by_hand(BOOK["year"] < year, year) for year in (2022, 2023)])
    pd.testing.assert_series_equal(check.predictions, expected.sort_index(), rtol=1e-9)


def test_random_folds_follow_the_seed_and_models_share_them():
    fits = {"plain": counts(rows=5000), "regions": counts("usage + area + (1 | region)", 5000)}
    checks = [jc.cross_validate(fits["plain"], seed=seed) for seed in (0, 1)]
    assert jc.validate(fits["plain"], BOOK).deviance < checks[0].deviance != checks[1].deviance
    table = jc.cross_validate(fits)
    assert table.loc["plain", "deviance"] == checks[0].deviance > table.loc["regions", "deviance"]


def test_a_comparison_puts_rates_and_counts_on_one_scale():
    models = {"counts": counts(), "straub": straub(SEEN)}
    table = jc.validate(models, UNSEEN, **LINEAR)
    means = [counts().predict(UNSEEN), models["straub"].predict(UNSEEN) * UNSEEN["exposure"]]
    expected = [metrics.mean_poisson_deviance(UNSEEN["claims"], mean) for mean in means]
    np.testing.assert_allclose(table["deviance"], expected)


def test_linear_models_are_cross_validated():
    held = BOOK["year"] == 2023
    models = {
        straub: LINEAR,
        lambda rows: jc.jewell(
            rows, ratio="rate", levels=["area", "region"], weights="exposure"
        ): LINEAR,
        lambda rows: jc.hachemeister("rate ~ age", rows, group="area", weights="exposure"): {},
    }
    for make, given in models.items():
        check = jc.cross_validate(make(BOOK), by="year", data=BOOK, **given)
        np.testing.assert_allclose(check.predictions[held], make(BOOK[~held]).predict(BOOK[held]))


def test_a_hierarchy_knows_its_rows_and_columns(tmp_path):
    fit = jc.buhlmann_straub(BOOK, ratio="claims / exposure", group="region", weights="exposure")
    fit.save(tmp_path / "fit")
    loaded, told = jc.load(tmp_path / "fit"), jc.cross_validate(fit, data=BOOK, **LINEAR)
    assert jc.cross_validate(fit).deviance == told.deviance
    assert jc.cross_validate(loaded, data=BOOK).deviance == told.deviance
    assert jc.validate(loaded, BOOK).deviance == jc.validate(fit, BOOK, **LINEAR).deviance


def test_a_level_or_value_that_the_other_folds_lack_gets_a_stand_in():
    book = BOOK.assign(age=BOOK["age"].clip(25, 70), claims=BOOK["claims"].mask(BOOK.index == 3, 1))
    book.loc[3, "usage"], book.loc[7, "age"] = "taxi", 95
    fit = jc.glm("claims ~ usage + bs(age, df=4)", book, "poisson", exposure="exposure")
    with pytest.warns(jc.JaxcredWarning, match=r"In 2 of the rows, .*usage"):
        check = jc.cross_validate(fit, by=book["year"])
    again = jc.glm(fit.formula, book[book["year"] != 2023], "poisson", exposure="exposure")
    stand_ins = book.loc[[3, 7]].replace({"usage": {"taxi": "commute"}, "age": {95: 70}})
    np.testing.assert_allclose(check.predictions[[3, 7]], again.predict(stand_ins))


@pytest.mark.parametrize(
    ("estimator", "family", "options"),
    [
        (jc.glmm, "poisson", {"method": "quadrature", "nodes": 3}),
        (jc.hglm, "poisson", {"method": "h", "variance": 0.3}),
        (jc.glmm, "normal", {"reml": False}),
    ],
)
def test_a_refit_keeps_the_options(estimator, family, options):
    fit = estimator("claims ~ (1 | region)", SEEN, family, **options)
    again = refit(fit, fit.description.data, SEEN)
    assert again.summary() == fit.summary() and again.llf == pytest.approx(fit.llf, rel=1e-12)


def test_incomplete_rows_can_be_dropped():
    rows = UNSEEN.assign(area=UNSEEN["area"].mask(UNSEEN.index == 4003))
    with pytest.warns(jc.JaxcredWarning, match="Dropped 1 of"):
        check = jc.validate(counts(), rows, missing="drop")
    assert check.deviance == jc.validate(counts(), UNSEEN.drop(4003)).deviance


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.validate(counts(), UNSEEN.drop(columns="claims")), "no column 'claims'"),
        (lambda: jc.validate(counts(), UNSEEN.assign(claims=-1)), "negative"),
        (lambda: jc.validate(BOOK, BOOK), "DataFrame cannot be validated"),
        (lambda: jc.validate([counts(), costs()], UNSEEN), "same rows and claims"),
        (lambda: jc.cross_validate(counts(), 1), "from 2 to"),
        (lambda: jc.cross_validate(counts(), time="usage"), "order in time"),
        (lambda: jc.cross_validate(counts(), by="usage", time="usage"), "not both"),
        (lambda: jc.cross_validate(counts(), data=UNSEEN), "must be the table"),
        (lambda: jc.cross_validate(jc.tariff(counts())), "holds no rows"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(jc.JaxcredError, match=message):
        call()


@pytest.mark.parametrize("judge", [jc.validate, jc.cross_validate])
def test_a_gini_does_not_depend_on_the_order_of_the_models(judge):
    book = BOOK.assign(current=counts().predict(BOOK))
    check = functools.partial(judge, data=book)
    rows = jc.glm("claims ~ usage", book, "poisson")
    exposed = jc.glm("claims ~ usage", book, "poisson", exposure="exposure")
    on_top = jc.glm("claims ~ age + offset(log(current))", book, "poisson")
    for pair in ([exposed, on_top], [exposed, rows]):
        np.testing.assert_allclose(check(pair).gini, check(pair[::-1]).gini[::-1])
        assert check(pair[::-1]).gini[2] == pytest.approx(check(exposed).gini)
    with pytest.warns(jc.JaxcredWarning, match="differ in their offset"):
        forth, back = check([rows, on_top]), check([on_top, rows])
    np.testing.assert_allclose(forth.gini, back.gini[::-1])
    assert back.gini[2] == pytest.approx(check(rows).gini)
    with pytest.warns(jc.JaxcredWarning, match=r"offset 'log\(current\)' was taken for"):
        assert "from the offset log(current)" in check(on_top).summary()


def test_a_typed_tariff_asks_for_the_claims():
    typed = jc.read_tariff({"use": {"own": 1, "taxi": 2}}, base_rate=100)
    with pytest.raises(jc.JaxcredError, match=r'typed tariff .* observed="amount"'):
        jc.validate(typed, {"use": ["own", "taxi"], "amount": [90, 240]})
