import numpy as np
import pytest

import jaxcred as jc


def test_counts_without_extra_spread_are_said_to_be_poisson():
    table = {"y": [1, 2, 3, 2] * 20}
    fit = jc.glm("y ~ 1", table, "negative_binomial")
    assert any("run to infinity" in note for note in fit.notes)
    assert fit.llf == pytest.approx(jc.glm("y ~ 1", table, "poisson").llf, abs=1e-4)


def test_claims_without_a_mean_get_a_warning():
    table = {"y": np.random.default_rng(0).pareto(0.6, 500)}
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.glm("y ~ 1", table, "pareto")
    assert any("have no mean" in str(each.message) for each in caught)


def test_a_smooth_beside_gamma_effects_of_no_variance_is_as_if_alone():
    table = {"x": [*range(10)] * 2, "g": [0] * 10 + [1] * 10}
    table["n"] = [1, 3, 6, 9, 12, 9, 6, 3, 1, 1] * 2
    both, alone = (
        jc.hglm(formula, table, "poisson").variance_intervals().loc["s(x): edf", "estimate"]
        for formula in ("n ~ s(x) + (1 | g)", "n ~ s(x)")
    )
    assert both == pytest.approx(alone, rel=1e-3)
