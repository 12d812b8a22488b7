import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxcred as jc


def ordinal(y, mean, weight, cuts):
    below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid(cuts - mean), jnp.ones(1)])
    return weight * jnp.log(jnp.diff(below)[y.astype(int)])


ORDINAL = jc.Family(ordinal, "identity", {"cuts": [-1.0, 0.0, 1.0]})


@pytest.mark.slow
def test_an_ordinal_models_cut_points_are_scipys_maximum(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=800)
    y = np.searchsorted([-1.5, 0.2, 1.0], 0.8 * x + rng.logistic(size=800))
    fit = jc.glm("y ~ 0 + x", pd.DataFrame({"x": x, "y": y}), ORDINAL)

    def loss(at):
        cuts = np.array([-np.inf, *at[1:], np.inf])
        return -np.log(special.expit(cuts[y + 1] - at[0] * x) - special.expit(cuts[y] - at[0] * x))

    best = optimize.minimize(
        lambda at: loss(at).sum(), [0, -1, 0, 1], method="Nelder-Mead", tol=1e-9
    )
    assert list(fit.extra) == list(fit.extra_bse) == ["cuts[0]", "cuts[1]", "cuts[2]"]
    assert_allclose([*fit.params, *fit.extra.values()], best.x, rtol=1e-5)
    fit.save(tmp_path / "fit.jaxcred")
    assert_allclose(jc.load(tmp_path / "fit.jaxcred", family=ORDINAL).llf, -best.fun)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    ["y ~ x", "I(y + 1) ~ 0 + x", "I(y + (y == 1)) ~ 0 + x"],
    ids=["beside an intercept", "grades from 1", "an empty grade"],
)
def test_cut_points_that_the_data_do_not_determine_get_a_warning(formula):
    rng = np.random.default_rng(0)
    x = rng.normal(size=800)
    y = np.searchsorted([-1.5, 0.2, 1.0], 0.8 * x + rng.logistic(size=800))
    with pytest.warns(jc.JaxcredWarning, match=r"do not determine the family's .?cuts\[0\]"):
        jc.glm(formula, {"x": x, "y": y}, ORDINAL)


@pytest.mark.parametrize("is_mixed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_parameter_without_bounds_is_found_in_large_units(is_mixed):
    def shifted(y, mean, weight, late, shift):
        return weight * jstats.norm.logpdf(y, mean + shift * late, 500)

    late, group = np.arange(200) % 2, np.arange(200) // 20  # balanced, so the groups cancel
    y = np.random.default_rng(0).normal(5000 + 1000 * late + 100 * group, 500)
    family = jc.Family(
        shifted, "identity", {"shift": 0.0}, bounds={"shift": (None, None)}, columns=["late"]
    )
    book = {"y": y, "late": late, "group": group}
    fit = jc.glmm("y ~ (1 | group)", book, family) if is_mixed else jc.glm("y ~ 1", book, family)
    assert fit.converged and not fit.notes
    assert_allclose(fit.extra["shift"], y[1::2].mean() - y[::2].mean(), 1e-6)
    assert_allclose(fit.extra_bse["shift"], 500 * (2 / 100) ** 0.5, 1e-4)


def test_a_vector_is_bounded_and_held_whole_or_by_entry():
    bounds = {"cuts": (0, None), "cuts[1]": (1, 5)}
    family = jc.Family(ordinal, extra={"cuts": np.array([0.5, 2, 3])}, bounds=bounds)
    assert [p[2:4] for p in family.parameters] == [(0, np.inf), (1, 5), (0, np.inf)]
    assert family.fix(cuts=[1, 2, 4]).extra == {"cuts[0]": 1, "cuts[1]": 2, "cuts[2]": 4}
    assert family.fix(**{"cuts[2]": 9}).fixed == (("cuts[2]", 9),)
    with pytest.raises(ValueError, match=r"cuts has the shape \(2, 2\)"):
        jc.Family(ordinal, extra={"cuts": np.ones((2, 2))})


def test_a_law_gets_its_vector(x64):
    def skewed(effect, variance, logs):
        return jstats.norm.logpdf(effect, logs[0], jnp.exp(logs[1]) * variance**0.5)

    law = jc.Law(skewed, extra={"logs": np.zeros(2)})
    assert [p.name for p in law.parameters] == ["logs[0]", "logs[1]"]
    found = law.log_probs(jnp.array([0.3]), 4.0, jnp.array([0.1, np.log(3)]))
    assert_allclose(found, jstats.norm.logpdf(0.3, 0.1, 6))
