"""AIC and BIC, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxcred as jc


@pytest.fixture
def book():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=150), "g": np.arange(150) % 10})
    return table.assign(
        y=rng.poisson(np.exp(1.5 + 0.3 * table.x + rng.normal(0, 0.3, 10)[table.g]))
    )


@pytest.mark.parametrize(
    ("family", "theirs"), [("poisson", sm.families.Poisson), ("normal", sm.families.Gaussian)]
)
def test_a_glms_criteria_are_those_of_statsmodels(book, family, theirs):
    fit, peer = jc.glm("y ~ x", book, family), smf.glm("y ~ x", book, family=theirs()).fit()
    assert (fit.aic, fit.bic) == pytest.approx((peer.aic, peer.bic_llf))


def test_a_mixed_models_bic_counts_its_variances(book):
    fit = jc.glmm("y ~ x + (1 | g)", book, "normal", reml=False)
    peer = smf.mixedlm("y ~ x", book, groups="g").fit(reml=False)
    assert (fit.aic, fit.bic) == pytest.approx((peer.aic, peer.bic))


def test_rows_without_weight_do_not_count_in_bic(book):
    padded = jc.glm("y ~ x", book, "poisson", weights=np.arange(150) < 100)
    assert padded.bic == pytest.approx(jc.glm("y ~ x", book[:100], "poisson").bic)
