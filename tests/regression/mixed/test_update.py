"""`update`, `explain` and `bonus_malus` of mixed models, against posteriors worked out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcred as jc
from jaxcred.support.exceptions import Unsupported

FORMULA = "claims ~ usage + scale(age) + (1 | policy)"
GRID = np.linspace(-9, 9, 3601)[:, None]
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def book():
    """Sixty policies over seven years. Ten of them, and one of the six areas, come late."""
    rng = np.random.default_rng(1)
    policy, year = np.divmod(np.arange(420), 7)
    area, age = np.minimum(policy // 10, 5), rng.integers(20, 60, 60)[policy] + year
    drift = rng.normal(0, 0.35, (60, 7)).cumsum(axis=1).ravel()
    effect = rng.normal(0, 0.6, 60)[policy] + np.linspace(-0.8, 0.8, 6)[area] + drift
    exposure, van = rng.uniform(0.5, 1, 420), policy % 3 == 0
    columns = {"policy": [f"p{i * 7 % 60:02}" for i in policy], "area": area, "year": 2017 + year}
    columns |= {"age": age, "usage": np.where(van, "van", "car"), "exposure": exposure}
    columns |= {"claims": rng.poisson(exposure * np.exp(0.3 * van + effect))}
    columns |= {"size": rng.gamma(4, np.exp(effect) / 4), "score": effect + rng.normal(0, 0.4, 420)}
    return pd.DataFrame(columns)[(policy < 50) | (year > 4)]


def parts(book):
    return book[book.year < 2022], book[book.year == 2022], book[book.year > 2022]


@pytest.fixture(scope="module")
def gamma(book):
    return jc.hglm(FORMULA, parts(book)[0], "poisson", exposure="exposure")


def test_poisson_gamma_has_its_closed_form(book, gamma, tmp_path):
    _, middle, late = parts(book)
    gamma.update(middle.reset_index(drop=True)).save(tmp_path / "fit")
    later = jc.load(tmp_path / "fit").update(late)
    shape, prior = 1 / gamma.cov_re["policy"].iloc[0, 0], gamma.predict(book, "none")
    claims, expected = (part.groupby(book.policy).transform("sum") for part in (book.claims, prior))
    posterior = prior * (shape + claims) / (shape + expected)
    np.testing.assert_allclose(later.predict(book), posterior, rtol=1e-12)
    assert later.params.equals(gamma.params) and later.nobs == len(book)
    assert later.premiums().index.is_monotonic_increasing
    assert later.summary().count("come from the earlier 250 rows") == 1
    np.testing.assert_allclose(jc.tariff(later).predict(book), posterior, rtol=1e-9)
    jc.tariff(later).table("policy")

    table = jc.bonus_malus(later, 0.2, years=4, claims=3)
    by_hand = (shape + np.arange(4)) / (shape + 0.2 * np.arange(1, 5)[:, None])
    np.testing.assert_allclose(table.loc[1:4, 0:3], by_hand, rtol=1e-12)


def test_a_stored_update_keeps_its_first_rows_scaling_and_its_periods(book, gamma):
    _, middle, late = parts(book)
    stored = jc.load(Path(__file__).with_name("updated.v3.fit"))
    expected = gamma.update(middle).update(late).predict(book)
    np.testing.assert_allclose(stored.update(late).predict(book), expected, rtol=1e-6)
    assert stored.explain("p07").index[-1] == 2022


def test_what_rests_on_a_maximum_is_refused(book, gamma):
    later, plain = gamma.update(parts(book)[1]), jc.glm("claims ~ usage", book, "poisson")
    for call in (
        lambda: later.compare_lr_test(plain),
        lambda: later.premiums(alpha=0.1),
        lambda: later.conf_int(method="profile"),
        lambda: jc.cross_validate(later),
        lambda: later.cov_params("fisher"),
        later.bootstrap,
    ):
        with pytest.raises(Unsupported, match="earlier rows"):
            call()
    assert np.isnan(later.aic)


def test_new_rows_are_checked(book, gamma, tmp_path):
    early, middle, _ = parts(book)
    with pytest.warns(jc.JaxcredWarning, match="2 of the new rows repeat.*twice: 0, 1"):
        gamma.update(pd.concat([middle, early.iloc[:2]]), period="year")
    jc.hglm(FORMULA, early, "poisson", period="year").update(middle).save(tmp_path / "fit")
    with pytest.warns(jc.JaxcredWarning, match="60 of the new rows repeat"):
        jc.load(tmp_path / "fit").update(middle)
    gappy = middle.assign(age=middle.age.shift())
    with pytest.raises(jc.JaxcredError, match="'age' is missing or infinite in row 5"):
        gamma.update(gappy)
    with pytest.warns(jc.JaxcredWarning, match="Dropped 1 of 60"):
        dropped = gamma.update(gappy, missing="drop", period="year")
    assert dropped.premiums().equals(gamma.update(gappy.iloc[1:]).premiums())
    with pytest.raises(jc.JaxcredError, match="not seen, 'taxi'"):
        gamma.update(middle.assign(usage="taxi"))
    with pytest.raises(jc.JaxcredError, match="has no weights"):
        gamma.update(middle, weights="age")


def test_a_label_in_another_type_is_the_same_group(book):
    early, middle, _ = parts(book)
    fit = jc.hglm("claims ~ (1 | area)", early, "poisson")
    as_text = fit.update(middle.astype({"area": str})).premiums()
    pd.testing.assert_frame_equal(as_text, fit.update(middle).premiums())


def test_many_text_labels_find_their_groups():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": [f"P{i}" for i in rng.integers(3000, size=6000)]})
    rows["y"] = rng.poisson(1, 6000)
    fit = jc.hglm("y ~ (1 | g)", rows[:3000], "poisson", variance=0.5)
    totals = fit.update(rows[3000:]).premiums().eval("weight * observed")
    np.testing.assert_allclose(totals, rows.groupby("g")["y"].sum())


def log_pmf(fit, claims, means):
    if "zero" in fit.extra:
        zero = fit.extra["zero"]
        return np.log(zero * (claims == 0) + (1 - zero) * stats.poisson.pmf(claims, means) + 1e-300)
    if "shape" in fit.extra:
        shape = fit.extra["shape"]
        return stats.nbinom.logpmf(claims, shape, shape / (shape + means))
    return stats.poisson.logpmf(claims, means)


@pytest.mark.filterwarnings("ignore:.*out of balance")
@pytest.mark.parametrize(
    "family",
    [
        "poisson",
        pytest.param("negative_binomial", marks=slow),
        pytest.param(jc.zero_inflated("poisson").fix(zero=0.2), marks=slow),
    ],
)
def test_normal_effects_have_the_posterior_of_all_rows(book, family):
    early, middle, late = parts(book)
    fit = jc.glmm("claims ~ age + (1 | policy)", early, family, exposure="exposure")
    sd, later = fit.cov_re["policy"].iloc[0, 0] ** 0.5, fit.update(middle).update(late)
    kept, multipliers = 1 - fit.extra.get("zero", 0), np.exp(sd * GRID)

    def modifier(claims, means):
        weights = special.softmax(
            log_pmf(fit, claims, means * multipliers).sum(1) - GRID[:, 0] ** 2 / 2
        )
        return weights @ multipliers[:, 0] / np.exp(sd**2 / 2)

    for _, rows in list(book.groupby("policy"))[::5]:
        means = (
            rows.exposure * np.exp(fit.params["Intercept"] + fit.params["age"] * rows.age)
        ).values
        by_hand = kept * means * np.exp(sd**2 / 2) * modifier(rows.claims.to_numpy(), means)
        np.testing.assert_allclose(later.predict(rows), by_hand, rtol=1e-6)
    table, mean = jc.bonus_malus(fit, 0.3), 0.3 / kept / np.exp(sd**2 / 2)
    for history in ([0], [1, 1, 0], [3, 2]):
        by_hand = modifier(np.array(history), mean)
        assert table.loc[len(history), sum(history)] == pytest.approx(by_hand, rel=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "(1 | policy) + (1 | year)",
        pytest.param("(1 + age | policy)", marks=slow),
        "ar1(year | policy)",
    ],
)
def test_a_linear_model_gives_the_best_linear_predictor_of_all_rows(book, terms, tmp_path):
    book = book.assign(age=book.year - 2020)
    early, middle, late = parts(book)
    fit = jc.glmm(f"score ~ {terms}", early, "normal")
    policy, year, age = (book[name].to_numpy() for name in ("policy", "year", "age"))
    same, cov = policy[:, None] == policy, fit.cov_re["policy"].to_numpy()
    if "ar1" in terms:
        between = same * cov[0, 0] * (cov[0, 1] / cov[0, 0]) ** abs(year[:, None] - year)
    elif "age" in terms:
        Z = np.column_stack([np.ones(len(age)), age])
        between = same * (Z @ cov @ Z.T)
    else:
        between = same * cov + (year[:, None] == year) * fit.cov_re["year"].to_numpy()
    mean = fit.params["Intercept"]
    by_hand = mean + between @ np.linalg.solve(
        between + fit.scale * np.eye(len(book)), book.score - mean
    )
    fit.update(late).save(tmp_path / "fit")
    for later in (jc.load(tmp_path / "fit").update(middle), fit.update(pd.concat([middle, late]))):
        np.testing.assert_allclose(later.predict(book), by_hand, atol=1e-7)
    assert "Random effects" in later.summary()
    columns = ["weight", "observed", "prior", "z", "premium"]
    account = later.explain("p07", period="year")
    without = fit.update(pd.concat([middle, late[late.policy != "p07"]]))
    np.testing.assert_allclose(account.loc[2022, columns], without.premiums().loc["p07", columns])


def test_the_factors_may_change_their_order(book):
    early = book[(book.year < 2020) & (book.area < 4)]
    fit = jc.hglm(
        "score ~ (1 | area) + (1 | year)", early, "normal", variance={"area": 1, "year": 0.1}
    )
    later = fit.update(book[(book.year >= 2020) & (book.area < 4)])
    variances = {name: cov.iloc[0, 0] for name, cov in later.cov_re.items()}
    assert list(variances) == ["year", "area"] and variances == pytest.approx(
        {"area": 1, "year": 0.1}
    )


@pytest.mark.parametrize("terms", ["(1 | policy)", "(1 | area/policy)"])
def test_moments_keep_their_scaling(book, terms, tmp_path):
    early, middle, late = parts(book)
    fit = jc.hglm(f"size ~ usage + {terms}", early, "gamma", link="log", method="moments")
    fit.update(middle).save(tmp_path / "fit")
    later = jc.load(tmp_path / "fit").update(late)
    np.testing.assert_allclose(
        later.predict(book), fit.update(pd.concat([late, middle])).predict(book)
    )
    strangers = fit.update(late[late.area == 5])
    np.testing.assert_allclose(strangers.predict(early), fit.predict(), rtol=1e-8)
    last = later.explain("p07", period="year").iloc[-1]
    assert last["premium"] == pytest.approx(later.predict(book[book.policy == "p07"]).mean())


def test_moments_hold_their_coefficients_when_a_covariate_drifts(book):
    early, middle, _ = parts(book)
    fit = jc.hglm("claims ~ age + (1 | policy)", early, "poisson", method="moments")
    rows = pd.concat([early, middle.assign(age=middle.age + 30)])
    later, k = fit.update(rows[len(early) :]), fit.scale / fit.cov_re["policy"].iloc[0, 0]
    prior = fit.predict(rows, "none")
    claims, expected = (part.groupby(rows.policy).transform("sum") for part in (rows.claims, prior))
    np.testing.assert_allclose(later.predict(rows), prior * (k + claims) / (k + expected), 1e-8)
    own = rows.policy == "p07"
    by_hand = (k + rows.claims[own].cumsum()) / (k + prior[own].cumsum())
    np.testing.assert_allclose(later.explain("p07")["modifier"], by_hand, 1e-8)


def test_linear_credibility_has_its_closed_forms(book):
    early, middle, late = parts(book)
    fit = jc.hglm("claims ~ (1 | policy)", early, "poisson", exposure="exposure", method="moments")
    rate, k = np.exp(fit.params["Intercept"]), fit.scale / fit.cov_re["policy"].iloc[0, 0]
    totals = book.groupby("policy")[["claims", "exposure"]].sum()
    by_hand = rate * (k + totals.claims) / (k + rate * totals.exposure)
    np.testing.assert_allclose(
        fit.update(middle).update(late).premiums().premium, by_hand, rtol=1e-9
    )
    years, claims = np.arange(1, 11)[:, None], np.arange(6)
    np.testing.assert_allclose(
        jc.bonus_malus(fit, 0.2), (k + claims) / (k + 0.2 * years), rtol=1e-9
    )

    fit = jc.buhlmann_straub(early, ratio="claims / exposure", group="policy", weights="exposure")
    z = years / (years + fit.within / fit.between)
    by_hand = (z * claims / years + (1 - z) * fit.collective) / fit.collective
    np.testing.assert_allclose(jc.bonus_malus(fit, fit.collective), by_hand, rtol=1e-12)


def test_the_explanation_ends_at_the_premium_and_reads_as_text(book, gamma):
    later = gamma.update(parts(book)[1])
    account, rows = later.explain("p07", period="year"), book[book.policy == "p07"].iloc[:6]
    shape, prior = 1 / gamma.cov_re["policy"].iloc[0, 0], gamma.predict(rows, "none").cumsum()
    np.testing.assert_allclose(
        account["modifier"], (shape + rows.claims.cumsum()) / (shape + prior)
    )
    np.testing.assert_allclose(account["z"], prior / (shape + prior))
    np.testing.assert_allclose(account[["exposure", "claims"]], rows[["exposure", "claims"]])
    assert account.index.tolist() == rows.year.tolist()
    lines = str(account).splitlines()
    assert len(lines) < 14 and f"{later.premiums().premium['p07']:.4g}" in lines[0]


def test_a_variance_of_zero_leaves_every_premium_at_the_prior(book):
    early, middle, _ = parts(book)
    later = jc.hglm(FORMULA, early, "poisson", variance=0).update(middle)
    np.testing.assert_allclose(later.explain("p07")["modifier"], 1)
    assert "the same as the prior" in str(later.explain("p07"))
    np.testing.assert_allclose(jc.bonus_malus(later, 0.1), 1)


def test_a_table_is_refused_where_none_holds(book):
    for fit, message in (
        (jc.glm("claims ~ 1", book, "poisson"), "no bonus-malus table"),
        (jc.glmm("score ~ (1 | policy)", book, "normal"), "counts no claims"),
        (jc.glmm("claims ~ ar1(year | area)", book, "poisson"), "more than one effect"),
    ):
        with pytest.raises(Unsupported, match=message):
            jc.bonus_malus(fit, 0.1)
