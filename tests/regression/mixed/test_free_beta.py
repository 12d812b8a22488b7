"""Nelder and Verrall's binomial-beta pair, whose mean is estimated."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcred as jc
from jaxcred.support.exceptions import Unsupported

OPTIONS = {"weights": "trials", "random": "free_beta"}


@pytest.fixture(scope="module")
def book():
    rng, g = np.random.default_rng(0), np.arange(240) % 80
    trials, x = rng.integers(1, 12, 240), rng.normal(3, 1, 240)
    claims = rng.binomial(trials, rng.beta(0.6, 7, 80)[g])
    return pd.DataFrame({"g": g, "x": x, "trials": trials, "claims": claims, "y": claims / trials})


@pytest.fixture(scope="module")
def fit(book):
    return jc.hglm("y ~ (1 | g)", book, "binomial", **OPTIONS)


@pytest.mark.slow
def test_the_estimates_are_the_beta_binomials_and_the_premium_is_the_papers(book, fit, tmp_path):
    claims, trials = book.groupby("g")[["claims", "trials"]].sum().to_numpy().T

    def loss(raw):
        mean, total = special.expit(raw[0]), np.exp(raw[1])
        return -stats.betabinom.logpmf(claims, trials, mean * total, (1 - mean) * total).sum()

    best = optimize.minimize(loss, [-2, 2], method="Nelder-Mead", tol=1e-10).x
    mean, total = fit.extra["mean"], 1 / fit.cov_re["g"].iloc[0, 0]
    assert [fit.params["Intercept"], np.log(total)] == pytest.approx(best, abs=1e-5)
    assert special.logit(mean) == pytest.approx(fit.params["Intercept"])
    steps = 1e-3 * np.eye(2)
    bends = [
        [
            loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert fit.bse["Intercept"] == pytest.approx(
        np.linalg.inv(np.array(bends) / 4e-6)[0, 0] ** 0.5, rel=1e-3
    )
    assert fit.aic == pytest.approx(4 - 2 * fit.llf)

    fit.save(tmp_path / "fit")
    table, z = jc.load(tmp_path / "fit").premiums(), trials / (trials + total)
    np.testing.assert_allclose(table["premium"], z * claims / trials + (1 - z) * mean, rtol=1e-8)
    np.testing.assert_allclose(table[["z", "prior"]].T, [z, mean + 0 * z], rtol=1e-8)
    later = fit.update(pd.DataFrame({"g": [99], "trials": [4], "y": [0.5]})).premiums()
    assert later.premium[99] == pytest.approx((mean * total + 2) / (total + 4))
    modifiers = jc.bonus_malus(fit, mean, 3, 2)
    assert modifiers.loc[3, 2] == pytest.approx((total + 2 / mean) / (total + 3))
    assert np.isnan(modifiers.loc[1, 2])


@pytest.mark.slow
def test_with_a_covariate_the_likelihood_is_at_its_maximum(book):
    fit = jc.hglm("y ~ x + (1 | g)", book, "binomial", **OPTIONS)
    logits = np.linspace(-45, 8, 4001)[:, None]

    def llf(intercept, slope, variance):
        a, b = special.expit([intercept, -intercept]) / variance
        prior = a * logits - (a + b) * np.logaddexp(0, logits) - special.betaln(a, b)
        rows = stats.binom.logpmf(
            book.claims, book.trials, special.expit(logits + slope * book.x.values)
        )
        levels = special.logsumexp(rows.reshape(-1, 3, 80).sum(axis=1) + prior, axis=0)
        return np.sum(levels + np.log(53 / 4000))

    point = np.array([*fit.params, fit.cov_re["g"].iloc[0, 0]])
    assert fit.llf == pytest.approx(llf(*point), abs=1e-5)
    slopes = [(llf(*point + step) - llf(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slopes, 0, atol=1e-3)


@pytest.mark.slow
def test_it_goes_through_intervals_and_simulation(book, fit):
    table, total = fit.premiums(alpha=0.1), 1 / fit.cov_re["g"].iloc[0, 0]
    sizes = total + table.weight
    exact = stats.beta.ppf(0.95, table.premium * sizes, (1 - table.premium) * sizes)
    np.testing.assert_allclose(table.upper, exact, rtol=0.2)
    assert fit.simulate(300).mean(axis=None) == pytest.approx(fit.extra["mean"], rel=0.05)


def test_what_it_cannot_stand_for_is_refused(book):
    for formula, options in (
        ("y ~ 0 + x + (1 | g)", {}),
        ("y ~ (1 | g) + (1 | trials)", {}),
        ("y ~ (1 | g)", {"link": "probit"}),
        ("y ~ (1 | g)", {"method": "h"}),
    ):
        with pytest.raises(Unsupported, match="free_beta"):
            jc.hglm(formula, book, "binomial", **OPTIONS, **options)


@pytest.mark.slow
def test_the_inverse_gamma_is_linear_and_the_beta_of_one_half_is_not(book):
    rng = np.random.default_rng(0)
    amounts = book.assign(y=rng.gamma(2, rng.lognormal(0, 0.5, 80)[book.g]), x=book.g % 2)
    gaps = []
    for fit in (
        jc.hglm("y ~ x + (1 | g)", amounts, "gamma", link="log"),
        jc.hglm("y ~ (1 | g)", book, "binomial", weights="trials", method="marginal"),
    ):
        gaps.append(
            fit.premiums().eval("premium / (prior + z * (observed - prior)) - 1").abs().max()
        )
    assert gaps[0] < 1e-7 and gaps[1] > 0.1
