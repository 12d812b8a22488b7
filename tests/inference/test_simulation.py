"""A simulation keeps what `predict(random="none")` keeps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"age": rng.integers(18, 60, 900), "g": np.arange(900) % 30})
BOOK[["east", "north"]] = rng.uniform(0, 10, (30, 2))[BOOK.g]
CURVE = 1.5 * np.exp(-(BOOK.age - 18) / 6)
BOOK["n"] = rng.poisson(0.4 * np.exp(CURVE + np.sin(BOOK.east)))
BOOK["y"] = rng.normal(size=30)[BOOK.g] + np.exp(CURVE / 2) * rng.normal(size=900)
YOUNG = BOOK.age < 23


def test_smooths_and_maps_stay():
    fit = jc.glmm("n ~ s(age) + spatial(east, north)", BOOK, "poisson")
    drawn, expected = fit.simulate(1500), fit.predict(random="none")
    assert abs((drawn.mean(axis=1) - expected) / np.sqrt(expected / 1500)).max() < 4.5
    assert_allclose(drawn.sum().mean(), expected.sum(), rtol=0.004)
    assert_allclose(drawn[YOUNG].sum().var(), expected[YOUNG].sum(), rtol=0.12)  # Poisson's alone


@pytest.mark.slow
def test_groups_are_drawn_anew_beside_a_smooth_in_another_formula():
    fit = jc.glmm("y ~ (1 | g)", BOOK, "normal", formulas={"dispersion": "~ s(age)"})
    noise = fit.parts["dispersion"].predict(random="none")
    spread = fit.simulate(600).var(axis=1) / (noise + fit.cov_re["g"].iat[0, 0])
    assert_allclose([spread[YOUNG].mean(), spread[~YOUNG].mean()], 1, atol=0.04)


@pytest.mark.slow
def test_the_bootstrap_refits_the_fitted_curve():
    fit = jc.glmm("n ~ s(age)", BOOK, "poisson")
    boot = fit.bootstrap(100)
    assert_allclose(boot.params.std(), fit.bse, rtol=0.25)
    _, _, low, high = boot.variance_intervals().iloc[0]
    assert 0.2 < low / fit.variance_intervals().estimate.iloc[0] < 1 < high / low < 12
