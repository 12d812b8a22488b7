"""`columns=`, `variance=` and `new=`, against the fits of tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning"),
]
STEP = 1e-3


def later_rows(kind):
    """With new groups, periods, places and ages, where the model allows them."""
    rows = kind.book[:40].assign(x=np.linspace(1, 5, 40), age=np.arange(5, 85, 2))
    rows.loc[:9, "g"] = 30 if kind.name == "matrix" else rows.g[:10] if kind.name == "graph" else 77
    rows.loc[5:14, "year"], rows.loc[8:19, "other"], rows.loc[0, "expo"] = 5, 9, 0.0
    return rows.assign(east=rows.east + np.linspace(0, 8, 40) * (rows.index % 2))


def test_a_refit_and_its_new_rows_move_with_a_column_and_a_variance_as_the_tables_do(kind):
    book, model, later = kind.book, kind.model, later_rows(kind)
    along, new = np.cos(np.arange(len(book))), model.encode(later)

    def by_table(step):
        variance = {kind.term: kind.variance * (1 + step[1])}
        fit = kind.fitted(book.assign(x=book.x + (0.3 + step[0]) * along), variance=variance)
        return np.r_[fit.params, fit.predict(later)]

    def by_refit(step):
        columns = {"x": model.columns["x"] + (0.3 + step[0]) * along}
        refit = model.fit(columns=columns, variance={kind.term: kind.variance * (1 + step[1])})
        means = model.predict(refit.params, new=new, columns=columns)
        return jnp.where(refit.converged, jnp.r_[refit.beta, means], jnp.nan)

    mix, step = np.sin(np.arange(len(model.params["beta"]) + 40)), 20 * STEP

    def total(steps):
        values = jax.lax.map(jax.vmap(by_refit), steps)
        return (values @ mix).sum(), values

    program, zeros = jax.jit(jax.grad(total, has_aux=True)), np.zeros((1, 1, 2))
    traced = program.trace(zeros)
    slopes, values = traced.lower().compile()(zeros)
    assert_allclose(values[0, 0], by_table([0, 0]), 2e-4, 2e-5)
    differences = [(by_table(each) - by_table(-each)) @ mix / 2 / step for each in step * np.eye(2)]
    assert_allclose(slopes[0, 0], differences, 5e-3, 1e-3)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


def test_new_rows_given_the_modes_are_the_tables(kind):
    later, model = later_rows(kind), kind.model
    new = model.encode(later)
    if kind.name == "sparse":
        with pytest.raises(jc.JaxcredError, match="leave out effects="):
            model.predict(model.params, effects=model.effects, new=new)
    else:
        means = model.predict(model.params, effects=model.effects, new=new)
        assert_allclose(means, kind.fit.predict(later, random="mode"), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("second", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_differences_of_the_tables(plain, second):
    book, model, along = plain.book, plain.model, np.cos(np.arange(len(plain.book)))

    def by_refit(step):
        columns = {"x": model.columns["x"] + step[0] * along}
        return model.fit(columns=columns, variance=0.05 * jnp.exp(step[1])).beta[0]

    def by_table(step):
        table = book.assign(x=book.x + step[0] * along)
        return plain.fitted(table, variance=0.05 * np.exp(step[1])).params.iloc[0]

    steps = 0.02 * np.eye(2)
    expected = [
        [by_table(a + b) - by_table(a - b) - by_table(b - a) + by_table(-a - b) for a in steps]
        for b in steps
    ]
    found = jax.jit(second(second(by_refit)))(np.zeros(2))
    assert_allclose(found, np.array(expected) / 0.04**2, 0.01, 2e-4)


def test_a_column_in_any_units_gives_the_tables_fit(plain):
    book, model = plain.book, plain.model
    assert_allclose(model.columns["x"], book.x)
    later = book[:5].assign(x=np.arange(5.0))
    new = model.encode(later)
    for multiple, shift in [(1e-5, 0), (-1e3, 2e6)]:
        x = shift + multiple * (book.x + np.sin(book.age))
        refit, table = model.fit(columns={"x": x}), plain.fitted(book.assign(x=x))
        assert refit.converged
        assert_allclose((refit.beta - table.params.to_numpy()) / table.bse.to_numpy(), 0, atol=1e-4)
        moved = new.with_columns({"x": x[:5]})
        means = model.predict(refit.params, new=moved, columns={"x": x})
        assert_allclose(means, table.predict(later.assign(x=x[:5])), 1e-5)


@pytest.mark.slow
def test_a_column_of_zeros_is_dropped_and_leaves_derivatives_finite(make_book):
    book = make_book(200)
    model = jc.glm("y ~ x + age", book, "gamma").as_jax()

    def loss(last_layer):
        refit = model.fit(columns={"x": last_layer * book.x.to_numpy()})
        return refit.beta.sum(), (refit.beta, refit.converged, refit.aliased)

    slope, (beta, converged, aliased) = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    assert np.isfinite(slope) and not converged and aliased.tolist() == [False, True, False]
    assert_allclose(beta, np.insert(jc.glm("y ~ age", book, "gamma").params.to_numpy(), 1, 0), 1e-7)


@pytest.mark.slow
def test_a_familys_column_and_a_product_of_two_columns(make_book):
    def capped(y, mean, weight, limit):
        return -weight * (y / (mean * limit) + jnp.log(mean * limit))

    book, family = make_book(200), jc.Family(capped, columns=["limit"])
    model = jc.glm("y ~ x:power + x:log(age)", book, family).as_jax()
    assert set(model.columns) == {"x", "power", "limit"}
    changed = {"limit": book.limit**0.5, "x": book.x**2, "power": book.power - book.age}
    table = jc.glm("y ~ x:power + x:log(age)", book.assign(**changed), family)
    refit = model.fit(columns=changed)
    assert_allclose(refit.beta, table.params, 1e-6)
    assert_allclose(model.log_likelihood(refit.params, columns=changed), table.llf)


@pytest.mark.slow
def test_a_variance_that_the_table_held_is_replaced_in_the_refits_params(plain):
    model, table = (plain.fitted(plain.book, variance=v) for v in (0.01, 0.5))
    model = model.as_jax()
    refit = model.fit(variance=0.5)
    assert_allclose(model.estimates(refit.params).cov_re["g"], [[0.5]])
    assert_allclose(model.premiums(refit.params), table.premiums().premium, 1e-6)
    assert_allclose([refit.llf, *np.diag(refit.cov)], [table.llf, *table.bse**2], 1e-4)
    assert not jax.jit(lambda variance: model.fit(variance=variance).converged)(-1.0)


def test_other_uses_of_a_column_and_other_mistakes_are_refused_by_name(make_book, plain):
    book = make_book(300).assign(flat=1.0)
    formula = "n ~ x + flat + usage + year + I(year**2) + s(age) + (1 + x || g)"
    fit = jc.glmm(formula, book, "poisson", exposure="expo")
    model, lost = fit.as_jax(), jc.hglm("n ~ x + (1 | g)", book, "poisson", variance=0).as_jax()
    assert list(model.columns) == ["x"]
    for name, message in {
        "age": r"input of 's\(age\)'",
        "year": r"inside 'I\(year",
        "usage": "does not hold numbers",
        "g": "labels groups",
        "expo": "offset=",
        "n": "y=",
        "flat": "dropped 'flat'",
        "colour": "choose from 'x'",
    }.items():
        with pytest.raises(jc.JaxcredError, match=message):
            model.fit(columns={name: 1.0})
    for call, message in [
        (lambda: model.fit(columns={"x": np.ones(7)}), "300 rows"),
        (lambda: model.fit(columns=book.x), "dict by name"),
        (lambda: model.fit(variance=1.0), "dict by name"),
        (lambda: model.fit(variance={"h": 1.0}), "random term 'h'"),
        (lambda: model.fit(variance={"s(age)": -1.0}), "0 or more"),
        (lambda: model.fit(variance={"g": [[1, 0.5], [0.5, 1]]}), "uncorrelated"),
        (lambda: lost.fit(variance=0.1), "law is lost"),
        (lambda: model.predict(model.params, new=book), "model.encode"),
        (lambda: model.predict(model.params, new=plain.model.encode(book)), "another fit"),
        (lambda: jax.jit(lambda model: model.encode(book))(model), "outside"),
        (lambda: model.encode(book.assign(usage="bus")), "not seen"),
        (lambda: model.encode(book).with_columns(pd.DataFrame({"age": book.age})), "'age'"),
    ]:
        with pytest.raises(jc.JaxcredError, match=message):
            call()
