"""Traced refits that find their own zeros, ties and bounds, against the table's fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore:The predictions are"),
]
TERMS = "lasso(usage, penalty={0}) + fused(age, penalty={0}) + fuel"
RULES = {"age": "decreasing", "fuel": {"petrol": (1.1, 1.3)}}
MODELS = {
    "poisson": (jc.glm, "claims ~ {}", "poisson", {}),
    "gamma": (jc.glm, "cost ~ {}", "gamma", {}),
    "normal": (jc.glm, "cost ~ {}", "normal", {"link": "identity", "constraints": None}),
    "negative_binomial": (jc.glm, "claims * (1 + area % 3) ~ {}", "negative_binomial", {}),
    "mixed": (jc.glmm, "claims ~ {} + (1 | area)", "poisson", {}),
    "reml": (jc.glmm, "cost ~ {} + (1 | area)", "normal", {"constraints": {"age": "decreasing"}}),
}


def table_fit(name, book, penalty, **more):
    function, formula, family, options = MODELS[name]
    given = {"constraints": RULES} | options | more
    if family != "normal":
        given |= {"exposure": "expo", "complement": "current"}
    return function(formula.format(TERMS.format(penalty)), book, family, **given)


def both(penalty):
    return {"lasso(usage)": penalty, "fused(age)": penalty}


def slow_but(quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name != quick)) for name in MODELS]


@pytest.mark.parametrize("name", slow_but("poisson"))
def test_a_vmap_over_penalties_is_the_tables_path(name, book):
    penalties = [0.02, 0.7, 6.0, 40.0, 2000.0]
    fits = [table_fit(name, book, penalty) for penalty in penalties]
    model = fits[2].as_jax()

    def refit(penalty):
        found = model.fit(penalties=both(penalty))
        return (
            found.converged,
            found.beta,
            found.cov,
            found.llf,
            model.estimates(found.params).scale,
        )

    converged, *found = jax.jit(jax.vmap(refit))(jnp.array(penalties))
    assert converged.all() and len({fit.df_resid for fit in fits}) > 2
    for fit, beta, cov, llf, scale in zip(fits, *found, strict=True):
        assert_allclose(beta, fit.params, atol=1e-5)
        assert ((beta == 0) == (fit.params == 0).to_numpy()).all()
        assert_allclose(cov, fit.description.estimates.cov, rtol=1e-3, atol=1e-9)
        assert_allclose([llf, scale], [fit.llf, fit.scale], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "mixed"])
def test_derivatives_are_differences_of_table_fits(name, book):
    """At a penalty where the zeros and ties are not the fitted ones."""
    model, taxi, h = table_fit(name, book, 60.0).as_jax(), 1.0 * (book.usage == "taxi"), 0.01
    direction = np.linspace(1, 2, len(model.params["beta"]))

    def traced(t):
        weights = 1 + 0.1 * t * taxi.to_numpy()
        return model.fit(penalties=both(3 + t), weights=weights).beta @ direction

    def slopes(_, t):  # reverse mode through a scan, under forward mode
        return None, jax.jvp(jax.grad(traced), (t,), (1.0,))

    first, second = jax.jit(lambda ts: jax.lax.scan(slopes, None, ts)[1])(jnp.zeros(1))
    low, middle, high = (
        table_fit(name, book, 3 + t, weights=1 + 0.1 * t * taxi).params @ direction
        for t in (-h, 0, h)
    )
    assert_allclose(first, (high - low) / (2 * h), rtol=1e-3)
    assert_allclose(second, (high - 2 * middle + low) / h**2, rtol=0.02)


@pytest.mark.slow
def test_new_data_break_ties_and_turn_signs(book):
    model = table_fit("poisson", book, 15.0).as_jax()
    young, taxi = book.age == 20, book.usage == "taxi"
    for y in (book.claims * (1 + 2 * young), np.where(taxi, book.claims // 4, book.claims)):
        found = model.fit(y=y)
        assert found.converged
        assert_allclose(
            found.beta, table_fit("poisson", book.assign(claims=y), 15.0).params, atol=1e-7
        )


@pytest.mark.slow
def test_weights_of_zero_leave_a_level_to_its_neighbours(book):
    model, kept = table_fit("poisson", book, 2.0).as_jax(), book.age != 50
    found = model.fit(weights=1.0 * kept)
    expected = table_fit("poisson", book[kept], 2.0).predict()
    assert found.converged
    assert_allclose(model.predict(found.params)[kept.to_numpy()], expected, rtol=1e-7)


@pytest.mark.slow
def test_a_constrained_smooth_takes_another_penalty_and_other_data(book):
    given = {"exposure": "expo", "constraints": {"age": "decreasing"}}
    fit = jc.glmm("claims ~ s(age)", book, "poisson", **given)
    model, rough = fit.as_jax(), fit.penalties / 1000
    assert_allclose(model.fit(penalties=fit.penalties).beta, fit.params, atol=1e-6)
    found = model.fit(penalties=rough)
    rates = pd.Series(model.predict(found.params, offset=0.0)).groupby(book.age).first()
    assert found.converged and found.llf > fit.llf + 0.1 and rates.diff().max() < 1e-12


def test_the_likelihood_moves_with_a_coefficient_that_is_zero(book):
    fit = jc.glm("claims ~ lasso(usage, penalty=5000)", book, "poisson")
    model, place = fit.as_jax(), list(fit.params.index).index("lasso(usage)[van]")
    moved, van = {"beta": model.params["beta"].at[place].set(0.5)}, book.usage == "van"
    means = book.claims.mean() * np.exp(0.5 * van)
    value, slopes = jax.value_and_grad(model.log_likelihood)(moved)
    assert_allclose(value, stats.poisson.logpmf(book.claims, means).sum())
    assert_allclose(slopes["beta"][place], (book.claims - means)[van].sum())


def test_bad_penalties_are_named(book):
    model = table_fit("poisson", book, 15.0).as_jax()
    for penalties, message in [
        ({"lasso(fuel)": 1.0}, r"lasso\(usage\)"),
        ({"lasso(usage)": -1.0}, "0 or more"),
        ({"lasso(usage)": [1.0, 2.0]}, "vmap"),
        ({"lasso(usage)": "high"}, "one number"),
        (3.0, "a dict by term"),
    ]:
        with pytest.raises(jc.JaxcredError, match=message):
            model.fit(penalties=penalties)
    with pytest.raises(jc.JaxcredError, match="no penalty to replace"):
        jc.glm("claims ~ fuel", book, "poisson").as_jax().fit(penalties=both(1.0))
