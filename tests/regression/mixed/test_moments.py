import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxcred as jc
from jaxcred.validation.refitting import refit

NESTED = "y ~ x + kind + (1 | region/town)"


def moments(formula, table, family="gamma", **options):
    return jc.hglm(formula, table, family, method="moments", **options)


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    town = rng.integers(40, size=600)
    table = pd.DataFrame({"town": town, "region": town // 5, "w": rng.integers(1, 4, 600)})
    table = table.assign(x=rng.normal(town % 3, 1), kind=rng.choice(["a", "b"], 600))
    effect = rng.gamma(8, 1 / 8, 40)[town] * rng.gamma(5, 1 / 5, 8)[town // 5]
    mean = effect * np.exp(0.3 * table.x + 0.2 * (table.kind == "b"))
    return table.assign(y=100 * mean * rng.gamma(table.w) / table.w, n=rng.poisson(mean * table.w))


@pytest.fixture(scope="module")
def fit(book):
    return moments(NESTED, book, weights="w")


def test_counts_without_a_fixed_factor_get_linear_credibility(book):
    given = {"ratio": "n / w", "weights": "w"}
    ours = moments("n ~ (1 | town)", book, "poisson", exposure="w")
    theirs = jc.buhlmann_straub(book, group="town", **given)
    assert_allclose(ours.premiums(), theirs.premiums().drop(columns="mse"), rtol=1e-9)
    assert_allclose(ours.cov_re["town"], theirs.between / theirs.collective**2, rtol=1e-9)

    ours = moments("n ~ (1 | region/town)", book, "poisson", exposure="w")
    theirs = jc.jewell(book, levels=["region", "town"], method="ohlsson", **given)
    assert_allclose(ours.premiums(), theirs.premiums().drop(columns="mse"), rtol=1e-9)
    assert_allclose(ours.premiums("region").z, theirs.premiums("region").z, rtol=1e-9)


@pytest.mark.parametrize("power", [2, 1.5])
def test_it_is_ohlssons_iteration_with_the_balance_restored(book, power):
    X, multiplier = sm.add_constant(book.x), np.ones(len(book))
    peer = sm.families.Tweedie(var_power=power)
    for _ in range(25):
        found = sm.GLM(book.y, X, peer, offset=np.log(multiplier), var_weights=book.w).fit(
            tol=1e-12
        )
        tariff = np.exp(found.params.x * book.x)
        table = book.assign(ratio=book.y / tariff, size=book.w * tariff ** (2 - power))
        linear = jc.buhlmann_straub(table, ratio="ratio", group="town", weights="size")
        multiplier = linear.predict(book).to_numpy()
    expected = tariff * multiplier * (book.w @ book.y) / (book.w @ (tariff * multiplier))
    family = "gamma" if power == 2 else jc.family("tweedie", power=power)
    ours = moments("y ~ x + (1 | town)", book, family, weights="w")
    assert_allclose(ours.predict(), expected, rtol=1e-5)
    assert_allclose(ours.premiums().z, linear.premiums().z, rtol=1e-5)


def test_errors_are_those_of_the_marginal_covariance(book, fit):
    X = np.column_stack([np.ones(len(book)), book.x, book.kind == "b"])
    towns, regions = (np.equal.outer(*[book[c].to_numpy()] * 2) for c in ("town", "region"))
    inner, outer = (fit.cov_re[name].iat[0, 0] for name in ("region:town", "region"))
    precision = np.linalg.inv(np.diag(fit.scale / book.w) + inner * towns + outer * regions)
    cov = np.linalg.inv(X.T @ precision @ X)
    assert_allclose(fit.bse[["Intercept", "x", "kind[T.b]"]], np.sqrt(np.diag(cov)), rtol=1e-7)

    left = precision - precision @ X @ cov @ X.T @ precision
    Z = pd.get_dummies(book.town).to_numpy(float)
    errors = np.sqrt(inner - inner**2 * np.diag(Z.T @ left @ Z))
    assert_allclose(fit.effect_errors()["region:town"].Intercept, errors, rtol=1e-7)
    assert_allclose(fit.leverage, 1 - np.diag(left) * fit.scale / book.w, rtol=1e-6)
    assert_allclose(fit.effect_residuals().leverage, errors**2 / inner, rtol=1e-6)

    ratio = (book.y / fit.predict(random="none")).to_numpy()
    collective = precision.sum(0) @ ratio / precision.sum()  # not 1, because of the balance
    scores = (precision @ (ratio / collective - 1))[:, None] * X
    sandwich = np.diag(cov @ scores.T @ regions @ scores @ cov)
    robust = pd.Series(np.diag(fit.cov_params("robust")), fit.params.index)
    assert_allclose(robust[["Intercept", "x", "kind[T.b]"]], sandwich, rtol=1e-6)


def test_a_new_level_gets_its_parents_premium(book, fit):
    new = pd.DataFrame({"region": [0, 0, 99], "town": [0, 99, 99], "x": 0.0, "kind": "a"})
    town, region = (fit.random_effects[name].iat[0, 0] for name in ("region:town", "region"))
    collective = np.exp(fit.params.Intercept)
    for random in ("mean", "mode"):
        assert_allclose(fit.predict(new, random), collective * np.exp([region + town, region, 0]))
    assert_allclose(fit.predict(new.drop(columns=["region", "town"]), "none"), collective)
    for table in (fit.premiums(), fit.premiums("region")):
        assert_allclose(table.weight @ table.premium, book.w @ book.y)


def test_it_settles_where_credible_groups_share_a_rating_factor():
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(30), 4), rng.normal(size=(30, 3))
    size = rng.lognormal(9, 1, 120)
    claims = rng.poisson(size * (np.exp(x @ [0.3, 0, -0.2]) * rng.gamma(3, 1 / 3, 30))[group])
    table = pd.DataFrame(x[group], columns=list("abc")).assign(g=group, n=claims, size=size)
    found = moments("n ~ a + b + c + (1 | g)", table, "poisson", exposure="size")
    assert found.converged and found.premiums().z.min() > 0.99
    offset = np.log(found.predict() / found.predict(random="none") * size)
    again = jc.glm("n ~ a + b + c", table, "poisson", offset=offset)
    assert_allclose(found.params, again.params, atol=1e-8)


def test_given_variances_and_a_given_tariff_are_kept(book):
    table = book.assign(tariff=np.log(150.0))
    found = moments("y ~ 0 + (1 | town)", table, offset="tariff", variance=0.1, scale=2.0)
    premiums = found.premiums()
    z = premiums.weight / (premiums.weight + 2 / 0.1)
    assert_allclose(premiums.premium, z * premiums.observed + (1 - z) * 150)
    assert found.scale == 2

    lone = book.assign(row=np.arange(len(book)))
    assert moments("n ~ (1 | row)", lone, "poisson", exposure="w").scale == 1
    assert moments("n ~ (1 | town)", book, "poisson", scale=1).scale == 1


def test_it_comes_back_from_a_file_and_a_pickle(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for back in (jc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert isinstance(back, jc.MixedResult) and back.summary() == fit.summary()
        assert back.premiums("region").equals(fit.premiums("region"))


@pytest.mark.parametrize("family", ["gamma", "poisson", jc.family("tweedie", power=1.5)])
def test_risks_have_the_fits_premiums(book, family):
    found = moments(NESTED.replace("y", "n") if family == "poisson" else NESTED, book, family)
    for group in ("region", "town"):
        assert_allclose(found.risks(group).posterior().mean, found.premiums(group).premium, 1e-5)


def test_it_makes_a_tariff_and_is_validated_by_its_own_method(book, fit):
    tariff = jc.tariff(fit)
    assert_allclose(tariff.predict(book), fit.predict())
    assert refit(fit, fit.description.data, book).summary() == fit.summary()
    seen, unseen = jc.validate(fit, book).deviance, jc.cross_validate(fit, folds=2).deviance
    flat = book.y / np.average(book.y, weights=book.w)
    assert seen < unseen < np.average(2 * (flat - 1 - np.log(flat)), weights=book.w)


def test_what_needs_a_likelihood_is_refused(book, fit):
    smaller = moments("y ~ x + (1 | region/town)", book, weights="w")
    for call in (fit.variance_intervals, fit.bootstrap, lambda: fit.compare_lr_test(smaller)):
        with pytest.raises(jc.JaxcredError, match="needs a likelihood"):
            call()
    assert np.isnan(fit.aic)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | town) + (1 | kind)", {}, "are crossed"),
        ("(1 + x | town)", {}, "no random slopes"),
        ("s(x) + (1 | town)", {}, r"not 's\(x\)'"),
        ("ar1(w | town)", {}, "not 'ar1"),
        ("(1 | town)", {"link": "inverse"}, 'link="log"'),
        ("(1 | town)", {"formulas": {"dispersion": "~ x"}}, "no formulas"),
        ("(1 | town)", {"random": "normal"}, "no law"),
        ("(1 | town)", {"variance": -1}, "0 or more"),
        ("(1 | town/region)", {}, "only one level in each"),
        ("(1 | x)", {}, "just one row"),
    ],
)
def test_other_models_are_refused(book, terms, options, message):
    with pytest.raises(jc.JaxcredError, match=message):
        moments(f"y ~ {terms}", book, **options)


def test_unseen_belgian_severities(real):
    book = real("belgian_motor.csv.gz").query("nclaims > 0")
    seen, unseen = book[book.index % 5 > 0], book[book.index % 5 == 0]
    fixed = "amount / nclaims ~ coverage + ageph"

    def deviance(fit):
        ratio = unseen.amount / unseen.nclaims / fit.predict(unseen)
        return np.average(2 * (ratio - 1 - np.log(ratio)), weights=unseen.nclaims)

    with pytest.warns(jc.JaxcredWarning, match="tail is much heavier"):
        plain = jc.glm(fixed, seen, "gamma", weights="nclaims")
    credible = moments(f"{fixed} + (1 | postcode)", seen, weights="nclaims")
    assert deviance(credible) < deviance(plain) - 0.003
    assert deviance(credible) <= 2.192


@pytest.mark.parametrize("level", ["antique", "vintage"])  # the base level, and another
@pytest.mark.parametrize("power", [1.2, 1.8])
def test_a_level_without_claims_leaves_the_others_as_they_are(level, power):
    book = jc.datasets.motor(3000, 30)
    empty = book.index[book.claims == 0][:6]
    book.loc[empty, "usage"] = level
    model = {"family": jc.family("tweedie", power=power), "weights": "exposure"}
    formula = "amount / exposure ~ usage + age + (1 | region)"
    with pytest.warns(jc.JaxcredWarning, match=level):
        fit = jc.hglm(formula, book, **model, method="moments")
    without = jc.hglm(formula, book.drop(empty), **model, method="moments")
    assert fit.converged and fit.predict()[empty].max() < 1e-3
    np.testing.assert_allclose(fit.predict().drop(empty), without.predict(), rtol=1e-5)
    np.testing.assert_allclose(fit.bse["age"], without.bse["age"], rtol=1e-4)
