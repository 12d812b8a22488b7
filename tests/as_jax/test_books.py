"""Many models in one program: `as_jax(by=)`, and models of one structure as arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning"),
]


@pytest.mark.slow
@pytest.mark.parametrize("groups", ["g", "segment:g"])
def test_forty_books_of_unequal_size_equal_their_tables(make_book, groups):
    book, sizes = make_book(8000), np.linspace(1, 4, 40)
    book["segment"] = np.random.default_rng(1).choice(40, len(book), p=sizes / sizes.sum()) + 100

    def fitted(table):
        return jc.glmm(f"n ~ x + usage + (1 | {groups})", table, "poisson", exposure="expo")

    def results(one):
        refit = one.fit()
        return refit.converged, refit.beta, refit.cov, refit.llf, one.predict(refit.params)

    books = fitted(book).as_jax(by="segment")
    converged, *found = jax.device_get(jax.jit(jax.vmap(results))(books))
    assert converged.all() and books.labels.tolist() == list(range(100, 140))
    for label, rows, beta, cov, llf, means in zip(books.labels, books.rows, *found, strict=True):
        table = fitted(book[book.segment == label])
        assert_allclose(rows[rows >= 0], table.predict().index)
        assert_allclose([*beta, llf], [*table.params, table.llf], atol=1e-5)
        assert_allclose(cov, table.cov_params(), 2e-3, 1e-6)
        assert_allclose(means[: table.nobs], table.predict(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["conjugate", "reml", "crossed", "sparse", "smooth", "lasso"], indirect=True
)
def test_each_kind_of_term_in_books(kind):
    """A book keeps the pooled knots and places, as does a table whose other rows weigh nothing."""
    book, half = kind.book, (kind.book.index % 5 < 2) & (kind.book.g != 3)
    books, new = kind.fit.as_jax(by=half), kind.model.encode(book[:60])

    def results(one, **data):
        refit = one.fit(**data)
        return refit.converged, refit.beta, one.predict(refit.params, new=new, **data)

    converged, beta, means = jax.jit(jax.vmap(results))(books)
    assert converged.all()
    for i, label in enumerate(books.labels):
        table = kind.fitted(book, weights=np.where(half == label, 1, 1e-11))
        if kind.name != "reml":  # there a row counts whatever its weight
            assert_allclose(beta[i], table.params, 1e-3, 1e-4)
            assert_allclose(means[i], table.predict(book[:60]), 1e-3)
        else:
            assert_allclose(beta[i], kind.fitted(book[half == label]).params, atol=1e-5)


@pytest.mark.parametrize("term", ["", pytest.param("+ (1 | g)", marks=pytest.mark.slow)])
def test_a_book_that_lacks_a_level_or_fails_says_so_and_harms_no_other(make_book, term):
    book = make_book(600).assign(segment=np.arange(600) % 4)
    book = book[(book.segment != 1) | (book.usage != "taxi")].copy()
    book.loc[book.segment == 2, "n"] = 0

    def fitted(table, shift=0.0):
        estimator, offset = jc.glmm if term else jc.glm, shift * np.sin(table.x)
        return estimator(f"n ~ x + usage {term}", table, "poisson", offset=offset)

    books = fitted(book).as_jax(by=book.segment)
    y = books.data["y"].at[3, 0].set(jnp.nan)

    def loss(shift):
        def of_book(one, y):
            refit = one.fit(y=y, offset=shift * jnp.sin(one.columns["x"]))
            return refit.beta, refit.converged, refit.aliased

        beta, converged, aliased = jax.vmap(of_book)(books, y)
        return jnp.where(converged, beta[:, 1] ** 2 + shift * beta[:, 0], 0).sum(), (
            beta,
            converged,
            aliased,
        )

    def by_table(shift):
        beta = fitted(book[book.segment == 0], shift).params
        return beta.iloc[1] ** 2 + shift * beta.iloc[0]

    slope, (beta, converged, aliased) = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    assert converged.tolist() == [True, False, False, False]
    assert np.argwhere(aliased).tolist() == [[1, 2]] and beta[1, 2] == 0
    assert_allclose(beta[1, [0, 1, 3]], fitted(book[book.segment == 1]).params, atol=1e-6)
    assert_allclose(slope, (by_table(1e-3) - by_table(-1e-3)) / 2e-3, 1e-3)


def test_by_follows_the_rows_that_the_fit_kept(make_book):
    book = make_book(60).set_axis(np.arange(60)[::-1])
    book.iloc[4, 0] = np.nan
    fit = jc.glm("y ~ x", book, "gamma", missing="drop")
    kept = book.dropna()
    for by in ("usage", book.usage, book.usage.sort_index(), book.usage.tolist(), kept.usage.array):
        books = fit.as_jax(by=by)
        assert books.labels.tolist() == ["car", "taxi", "van"]
        assert_allclose(books.data["y"][1][books.rows[1] >= 0], kept.y[kept.usage == "taxi"])
    assert jax.tree.map(lambda x: x[1:], books).labels.tolist() == ["taxi", "van"]
    for call, message in [
        (lambda: fit.as_jax(by="colour"), "no column 'colour'"),
        (lambda: fit.as_jax(by=[1, 2]), "2 labels"),
        (lambda: fit.as_jax(by=book.usage.where(book.g > 0)), "missing"),
        (lambda: books.fit(), "jax.vmap"),
        (lambda: fit.as_jax().labels, "by="),
    ]:
        with pytest.raises(jc.JaxcredError, match=message):
            call()


def test_a_jitted_function_is_traced_once_for_two_models_and_gives_each_its_own(make_book):
    tables = [make_book(200, seed) for seed in (1, 2)]
    fits = [jc.glm("y ~ age + usage", table, "gamma", offset="expo") for table in tables]
    assert len(fits[0].premiums()) != len(fits[1].premiums())
    models, traces = [fit.as_jax() for fit in fits], []

    @jax.jit
    def results(model):
        traces.append(None)
        return model.predict(model.params), model.estimates(model.params).scale

    assert jax.tree.structure(models[0]) == jax.tree.structure(models[1])
    for fit, model in zip(fits, models, strict=True):
        assert_allclose(np.r_[results(model)], np.r_[fit.predict(), fit.scale])
    assert len(traces) == 1
    premiums = jax.jit(lambda model: model.premiums(model.params))
    for fit, model in zip(fits, models, strict=True):
        assert_allclose(premiums(model), fit.premiums().premium)
    with pytest.raises(jc.JaxcredError, match="as_jax returned"):
        jax.tree.map(lambda _, second: second, *[fit.as_jax() for fit in fits]).encode(tables[1])


def test_two_books_give_one_structure_and_the_same_shapes(kind, make_book):
    other = kind.fitted(make_book(seed=3)).as_jax()
    assert jax.tree.structure(other) == jax.tree.structure(kind.model)
    shapes = [[np.shape(x) for x in jax.tree.leaves(model)] for model in (other, kind.model)]
    assert shapes[0] == shapes[1]


def test_tables_of_a_similar_size_lower_to_one_program():
    def lowered(rows, regions):
        book = jc.datasets.motor(rows, regions, seed=rows)
        model = jc.glmm("claims ~ age + usage + (1 | region)", book, "poisson").as_jax()
        assert model.data["y"].shape == (rows,) and model.effects["region"].shape == (regions, 1)
        return jax.jit(lambda model: model.log_likelihood(model.params)).lower(model).as_text()

    assert lowered(900, 17) == lowered(1000, 22)
