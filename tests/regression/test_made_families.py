"""Fits of zero-inflated and hurdle families, and of the others that are no exponential ones."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxcred as jc

rng = np.random.default_rng(0)
ROWS = 1000
BOOK = pd.DataFrame({"x": rng.normal(size=ROWS), "n": rng.integers(1, 20, ROWS)})
BOOK["kind"], BOOK["years"] = rng.choice(["a", "b"], ROWS), rng.uniform(0.5, 2, ROWS)
MEAN, SHARE = np.exp(0.5 + 0.3 * BOOK.x), special.expit(0.5 + 0.3 * BOOK.x)
BOOK["claims"] = rng.poisson(MEAN * BOOK.years) * (rng.random(ROWS) > 0.3)
SPECIES = "count ~ mined + spp + (1 | site)"


@pytest.mark.parametrize(
    ("case", "formula", "family", "formulas"),
    [
        ("zero_inflated", SPECIES, "zero_inflated(poisson)", {"zero": "mined"}),
        ("both", SPECIES, "zero_inflated(nbinom2)", {"zero": "mined", "shape": "DOY"}),
        ("hurdle", "count ~ mined + (1|site)", "hurdle(poisson)", {"zero": "mined + (1|site)"}),
        ("nb1", SPECIES, "nbinom1", {"dispersion": "1"}),
    ],
)
def test_salamanders_agree_with_glmmtmb(real, data_path, case, formula, family, formulas):
    theirs = json.loads(data_path("../reference/extended.json").read_text())[f"salamanders_{case}"]
    fit = jc.glmm(formula, real("salamanders.csv"), family, formulas=formulas)
    assert fit.converged and abs(fit.llf - theirs["llf"]) < 0.005
    assert_allclose(fit.cov_re["site"].iat[0, 0] ** 0.5, np.exp(theirs["theta"][0]), rtol=0.01)
    for name, ours in {"mean": fit, **fit.parts}.items():
        name = "dispersion" if name == "shape" else name
        params, bse = (np.array([*theirs[k][name].values()]) for k in ("params", "bse"))
        assert_allclose((ours.params - params) / bse, 0, atol=0.01)
        assert_allclose(ours.bse, bse, rtol=0.01)
    with pytest.raises(jc.JaxcredError, match="only by its mean claim"):
        fit.risks()


@pytest.mark.parametrize(
    ("family", "y", "unit", "own"),
    [
        ("beta", rng.beta(8 * SHARE, 8 * (1 - SHARE)), 1, 8),
        ("beta_binomial", rng.binomial(BOOK.n, rng.beta(8 * SHARE, 8 * (1 - SHARE))), 1, 8),
        ("lognormal", MEAN * rng.lognormal(-1, 2**0.5, ROWS), 1e-6, 2),
        ("pareto", MEAN * 1.5 * rng.pareto(2.5, ROWS), 1e8, 2.5),
    ],
)
def test_parameters_are_recovered_in_any_unit(family, y, unit, own):
    response = "cbind(y, n - y)" if family == "beta_binomial" else "y"
    fit = jc.glm(f"{response} ~ x", BOOK.assign(y=unit * y), family)
    assert (abs(fit.params - [0.5 + np.log(unit), 0.3]) < 3 * fit.bse).all()
    ((name, value),) = fit.extra.items()
    assert abs(value - own) < 3 * fit.extra_bse[name] < own


@pytest.fixture(scope="module")
def inflated():
    return jc.glm("claims ~ x", BOOK, jc.zero_inflated("poisson"), exposure="years")


def test_predictions_are_the_expected_response_after_loading_too(inflated, tmp_path):
    rate = np.exp(inflated.params.iloc[0] + inflated.params.iloc[1] * BOOK.x) * BOOK.years
    assert_allclose(inflated.predict(), (1 - inflated.extra["zero"]) * rate)
    inflated.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").predict(BOOK).equals(inflated.predict(BOOK))


def test_no_inflation_is_on_the_boundary(inflated):
    test = inflated.compare_lr_test(jc.glm("claims ~ x", BOOK, "poisson", exposure="years"))
    assert test.df == 1
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)


def test_a_deviance_is_measured_from_the_rows_best_mean():
    y = np.array([1, 1, 2, 3, 7])
    fit = jc.glm("y ~ 1", {"y": y}, jc.truncated("poisson"))

    def loss(log_mean, count):
        return stats.poisson.logsf(0, np.exp(log_mean)) - stats.poisson.logpmf(
            count, np.exp(log_mean)
        )

    best = [optimize.minimize_scalar(loss, bounds=(-20, 5), args=(k,)).fun for k in y]
    assert_allclose(fit.resid_deviance**2, 2 * (loss(fit.params.iloc[0], y) - best), atol=1e-5)
    assert_allclose(fit.predict(), y.mean())


def test_a_level_with_only_single_claims_is_rated_at_one():
    book = {"y": [1, 1, 2, 3, 7, 1, 1], "kind": list("aaaaabb")}
    with pytest.warns(jc.JaxcredWarning, match="kind = b"):
        fit = jc.glm("y ~ kind", book, jc.truncated("poisson"))
    # Under separation the solver stops within 3e-5 standard errors, and takes no last step.
    assert_allclose(fit.premiums("kind")["premium"], [2.8, 1], rtol=1e-5)


def test_a_hurdle_around_amounts_is_a_gamma_fit_and_a_share_of_zeros():
    book = BOOK.assign(y=(BOOK.claims > 0) * 1e5 * MEAN * rng.gamma(2, 0.5, ROWS))
    fit, sizes = (
        jc.glm("y ~ x", book, jc.hurdle("gamma")),
        jc.glm("y ~ x", book[book.y > 0], "gamma"),
    )
    assert_allclose(fit.predict(), (book.y > 0).mean() * sizes.predict(book), rtol=1e-6)


LIMITED = jc.Family(lambda y, mean, weight, n: -jnp.log(mean) - y / mean + 0 * n, columns=["n"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.glm("claims ~ x", BOOK, "truncated(poisson)"), "is 0, which"),
        (lambda: jc.glm("I(claims / years) ~ x", BOOK, "hurdle(poisson)"), "whole number"),
        (lambda: jc.glm("I(claims > 0) ~ x", BOOK, "beta_binomial"), "all successes"),
        (
            lambda: jc.glm("cbind(claims, n) ~ x", BOOK, "hurdle(binomial)"),
            "depends on the weights",
        ),
        (lambda: jc.glm("I(claims * (kind == 'a')) ~ kind", BOOK, "hurdle(poisson)"), "only zeros"),
        (lambda: jc.cglm("claims ~ x", BOOK, "hurdle(poisson)", cluster="kind"), "use glmm"),
        (lambda: jc.graduate(BOOK, response="claims", over="n", family="nbinom1"), "pooled"),
        (lambda: jc.bayes.Model("hurdle(poisson)", jnp.negative), "only by its mean claim"),
        (lambda: jc.models.fit_glm(LIMITED, np.ones((3, 1)), np.ones(3)), "only a table"),
        (lambda: jc.check_family(LIMITED), "give a value"),
    ],
)
def test_what_would_mislead_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_full_credibility_is_refused(inflated):
    with pytest.raises(jc.JaxcredError, match="not the whole expected response"):
        inflated.full_credibility()
