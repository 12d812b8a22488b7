"""Formulas for a family's own parameters, row data in a density, and laws with parameters."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxcred as jc

rng = np.random.default_rng(0)
ROWS = 1000
BOOK = pd.DataFrame({"x": rng.normal(size=ROWS), "g": rng.integers(40, size=ROWS)})
BOOK["kind"] = rng.choice(["a", "b"], ROWS)
SHAPE = np.exp(1 + 0.8 * (BOOK.kind == "b") + rng.normal(0, 0.6, 40)[BOOK.g])
BOOK["y"] = rng.gamma(SHAPE, np.exp(1 + 0.3 * BOOK.x + rng.normal(0, 0.3, 40)[BOOK.g]) / SHAPE)


@pytest.fixture(scope="module")
def extended(data_path):
    return json.loads(data_path("../reference/extended.json").read_text())


def agrees(fit, expected, part, signs):
    assert fit.converged and -0.005 < fit.llf - expected["llf"] < 0.05
    for ours, name, sign in ((fit, "mean", 1), (fit.parts[part], part, signs)):
        params, bse = (np.array([*expected[k][name].values()]) for k in ("params", "bse"))
        assert_allclose((sign * ours.params - params) / bse, 0, atol=0.01)
        assert_allclose(ours.bse, bse, rtol=0.01)


@pytest.mark.filterwarnings("default::jaxcred.JaxcredWarning")  # real claims have heavy tails
def test_double_glms_agree_with_glmmtmb(real, extended):
    book = real("belgian_motor.csv.gz")
    terms, formulas = "coverage + ageph + (1 | postcode)", {"dispersion": "~ coverage + fuel"}
    fit = jc.glmm(f"amount ~ {terms}", book[book.nclaims == 1], "gamma", formulas=formulas)
    agrees(fit, extended["severity_dispersion"], "dispersion", -1)
    book, formulas = book.query("expo == 1 and postcode < 2000"), {"dispersion": "~ coverage + bm"}
    fit = jc.glm("amount ~ coverage + bm", book, "tweedie", formulas=formulas)
    agrees(fit, extended["tweedie_dispersion"], "dispersion", 1)


def test_a_double_glm_is_the_maximum_that_scipy_finds():
    fit = jc.glm("y ~ x", BOOK, "gamma", formulas={"dispersion": "kind + offset(x / 10)"})

    def loss(p):
        shape = np.exp(-p[2] - p[3] * (BOOK.kind == "b") - BOOK.x / 10)
        return -stats.gamma.logpdf(BOOK.y, shape, scale=np.exp(p[0] + p[1] * BOOK.x) / shape).sum()

    best, part = optimize.minimize(loss, np.zeros(4), tol=1e-9), fit.parts["dispersion"]
    assert_allclose([*fit.params, *part.params], best.x, atol=1e-5)
    assert_allclose([fit.llf, fit.aic], [-best.fun, 2 * best.fun + 8])
    assert_allclose(part.predict({"kind": ["b"], "x": [0]}), np.exp(best.x[2:].sum()), rtol=1e-4)
    test = fit.compare_lr_test(
        jc.glm("y ~ x", BOOK, "gamma", formulas={"dispersion": "offset(x/10)"})
    )
    assert test.df == 1 and test.pvalue < 1e-6


def test_effects_in_two_predictors_have_laplaces_likelihood(tmp_path):
    fit = jc.glmm("y ~ x + (1 | g)", BOOK, "gamma", formulas={"dispersion": "~ kind + (1 | g)"})
    part, total = fit.parts["dispersion"], 0
    sds = np.sqrt([fit.cov_re["g"].iat[0, 0], part.cov_re["g"].iat[0, 0]])
    for _, rows in BOOK.groupby("g"):
        eta = fit.params.to_numpy() @ [0 * rows.x + 1, rows.x]
        log_phi = part.params.to_numpy() @ [0 * rows.x + 1, rows.kind == "b"]

        def loss(v, y=rows.y.values, eta=eta, log_phi=log_phi):
            shape = np.exp(-log_phi - v[1])
            data = stats.gamma.logpdf(y, shape, scale=np.exp(eta + v[0]) / shape).sum()
            return -data - stats.norm.logpdf(v, 0, sds).sum()

        v, steps = optimize.minimize(loss, np.zeros(2)).x, 1e-3 * np.eye(2)
        bend = [
            [loss(v + a + b) - loss(v + a - b) - loss(v - a + b) + loss(v - a - b) for a in steps]
            for b in steps
        ]
        total -= loss(v) + np.linalg.slogdet(np.array(bend) / 4e-6 / (2 * np.pi))[1] / 2
    assert_allclose(fit.llf, total, atol=1e-3)
    assert_allclose(sds, [0.3, 0.6], atol=0.15)
    assert "dispersion: g: Intercept" in fit.variance_intervals().index
    assert part.predict().mean() > part.predict(random="mode").mean()

    fit.save(tmp_path / "fit")
    back, new = jc.load(tmp_path / "fit"), BOOK.head(5).assign(g=[0, 1, 99, 99, 98])
    assert back.summary() == fit.summary() and back.premiums().equals(fit.premiums())
    assert back.parts["dispersion"].predict(new).equals(part.predict(new))


def capped(y, mean, weight, limit):
    return weight * jnp.where(y < limit, -jnp.log(mean) - y / mean, -jnp.minimum(limit, y) / mean)


def test_claims_capped_at_a_limit_give_the_uncapped_mean():
    limit = rng.choice([300, 1500, np.inf], ROWS)
    book = pd.DataFrame({"limit": limit, "y": np.minimum(rng.exponential(1000, ROWS), limit)})
    family = jc.Family(capped, columns=("limit",))
    fit, mean = jc.glm("y ~ 1", book, family), book.y.sum() / (book.y < limit).sum()
    assert_allclose(fit.predict({"other": [0]}), mean)
    assert abs(mean - 1000) < 100 < 1000 - book.y.mean()

    def paid(mean, limit):
        return -mean * jnp.expm1(-limit / mean)

    fit = jc.glm("y ~ 1", book, jc.Family(capped, columns=("limit",), expectation=paid))
    assert_allclose(
        fit.predict({"limit": [500, np.inf]}), [mean * -special.expm1(-500 / mean), mean]
    )
    with pytest.raises(jc.JaxcredError, match="limit"):
        jc.glm("y ~ 1", book[["y"]], family)


def test_a_law_has_parameters_of_its_own():
    def student(effect, variance, df):
        return jstats.t.logpdf(effect, df, scale=jnp.sqrt(variance))

    effects = 0.5 * rng.standard_t(3, 400)
    book = pd.DataFrame(
        {"g": np.arange(800) // 2, "y": effects.repeat(2) + rng.normal(0, 0.01, 800)}
    )
    fit = jc.hglm("y ~ (1 | g)", book, "normal", random=jc.Law(student, extra={"df": 5.0}))
    df, _, scale = stats.t.fit(effects)
    assert_allclose([fit.extra["df"], fit.cov_re["g"].iat[0, 0] ** 0.5], [df, scale], rtol=0.02)
    assert 0.2 < fit.extra_bse["df"] < 1 and "g: df" in fit.variance_intervals().index


def test_the_bootstrap_refits_every_formula(tmp_path):
    fit = jc.glm("y ~ x", BOOK, "gamma", formulas={"dispersion": "~ kind"})
    boot = fit.bootstrap(200)
    assert_allclose(boot.conf_int()["std err"], [*fit.bse, *fit.parts["dispersion"].bse], rtol=0.2)
    boot.save(tmp_path / "boot")
    assert jc.load(tmp_path / "boot").summary() == boot.summary()


@pytest.mark.parametrize(
    ("fit", "family", "formulas", "options", "message"),
    [
        (jc.glm, "gamma", {"zero": "~ x"}, {}, "no free parameter 'zero'.*'dispersion'"),
        (jc.glm, "gamma", {"dispersion": "~ lost"}, {}, "lost"),
        (jc.glm, "gamma", {"dispersion": "y ~ x"}, {}, "no response"),
        (jc.glm, "gamma", "~ x", {}, "dict"),
        (jc.glm, "gamma", {"dispersion": "~ (1 | g)"}, {}, "glmm"),
        (jc.glm, "quasi_poisson", {"dispersion": "~ x"}, {}, "needs a likelihood"),
        (jc.glmm, "gamma", {"dispersion": "~ (1 | g)"}, {"method": "pseudo"}, "needs a likelihood"),
    ],
)
def test_what_cannot_be_done_is_refused(fit, family, formulas, options, message):
    with pytest.raises(jc.JaxcredError, match=message):
        fit("y ~ x", BOOK, family, formulas=formulas, **options)


@pytest.mark.slow
def test_effects_in_two_predictors_beside_a_third_formula():  # the value is glmmTMB's
    rng, g = np.random.default_rng(0), np.arange(900) % 30
    x, (u, v) = rng.normal(size=900), rng.normal(0, 0.6, (2, 30))
    shape = np.exp(1.5 + 0.5 * x)
    y = rng.poisson(rng.gamma(shape, np.exp(1.5 + u[g]) / shape))
    data = {"g": g, "x": x, "y": y * (rng.random(900) > 1 / (1 + np.exp(1 - v[g])))}
    family, parts = jc.zero_inflated("negative_binomial"), {"zero": "~ (1 | g)", "shape": "~ x"}
    fit = jc.glmm("y ~ x + (1 | g)", data, family, formulas=parts)
    assert fit.llf == pytest.approx(-1946.6793, abs=0.005)
