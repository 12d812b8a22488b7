"""`as_jax`: its values, its derivatives and its refits."""

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcred as jc

from .case import use
from .estimates import SCALE, pearson_squares
from .families import beta_law
from .reference import Reference, spread_point


def point_of(case, model, params):
    """The reference's point for these parameters, whose family's own are the fit's."""
    named, point = model.estimates(params), dict(case.estimates)
    if case.has("glm") and case.has("identity") and SCALE in point:
        point[SCALE] = np.log(pearson_squares(case).mean())
    for owner, name in point:
        if owner in ("mean", "part"):
            point[owner, name] = float(named[name if owner == "mean" else f"{case.part}: {name}"])
    for each in case.effects:
        name = f"{case.part}: {each.name}" if each.predictor else each.name
        point |= spread_point(each, named.cov_re[name], lambda: named.extra)
    return point


@jax.jit
def _values_and_slopes(model, params, data):
    def h_likelihood(beta, offset):
        return model.h_likelihood(model.params | {"beta": beta}, model.effects, offset=offset)

    def log_likelihood(params, offset):
        return model.log_likelihood(params, **data | {"offset": offset})

    return (
        model.predict(params, **data),
        jax.value_and_grad(log_likelihood, (0, 1))(params, data["offset"]),
        jax.grad(h_likelihood, (0, 1))(params["beta"], data["offset"]),
    )


@use
def as_jax(case, _):
    """Away from the estimates, and with other responses and offsets than the fitted ones."""
    rng, book = case.rng(4), case.book
    shift, along = rng.normal(0, 0.1, (2, len(book)))
    other = Reference(case, book.assign(y=book.y.where(book.index % 4 > 0, book.y[0])))
    if case.has("trials"):
        other = Reference(case, book.assign(y=book.y.where(book.index % 9 > 0, 1.0)))
    with jax.enable_x64(True):
        model = case.fit.as_jax()
        fitted = jax.device_get(model.params)
        direction = {
            key: jax.tree.map(
                lambda v, key=key: rng.normal(0, 0.02, v.shape) * (key != "extra"), value
            )
            for key, value in fitted.items()
        }
        direction["beta"] /= abs(other.X[0]).max(axis=0)
        if case.option.penalty:  # the model keeps the fit's zeros, ties and bounds
            direction["beta"][2:] = 0

        def moved(step):
            return jax.tree.map(lambda value, move: value + step * move, fitted, direction)

        data = {"y": other.y, "offset": np.asarray(model.data["offset"]) + shift}
        means, (value, slopes), h_slopes = jax.device_get(_values_and_slopes(model, moved(1), data))
        points = [point_of(case, model, moved(step)) for step in (0.99, 1, 1.01)]
        expected_h_slopes = plain_slopes(case, points[1], point_of(case, model, fitted), shift)

    offset, values = other.offset + shift, []
    for step, point in zip((-0.01, 0, 0.01), points, strict=True):
        other.offset = offset + step * along
        values.append(other.log_likelihood(point))
    other.offset = offset
    assert_allclose(means, other.posterior(points[1]).means(), 2e-5)
    assert_allclose(value, values[1], atol=2e-3 if case.has("integrated") else 2e-5)
    products = jax.tree.map(np.vdot, slopes, (direction, along))
    assert_allclose(sum(jax.tree.leaves(products)), (values[2] - values[0]) / 0.02, 1e-4, 2e-3)
    if not case.option.penalty:  # tied coefficients share their slopes
        assert_allclose(h_slopes[0], expected_h_slopes[0], 1e-4, 1e-3)
    assert_allclose(h_slopes[1], expected_h_slopes[1], 1e-4, 1e-4)


def plain_slopes(case, moved, fitted, shift):
    """Autodiff of the plainly written h-likelihood, in β and the offset, at the fitted effects."""
    model, posterior = case.reference, case.posterior
    X, (beta, old) = model.X[0], (np.array([p[k] for k in model.keys[0]]) for p in (moved, fitted))
    mean, *others = posterior.etas(posterior.mode)

    def log_likelihood(beta, offset):
        return model.log_densities(fitted, [mean + X @ (beta - old) + offset, *others]).sum()

    in_beta, in_offset = map(np.array, jax.jit(jax.grad(log_likelihood, (0, 1)))(beta, shift))
    if case.has("free_beta_law") and posterior.laws:  # the law's mean follows the intercept
        _, precision, sd = posterior.laws[0]
        laws = [beta_law(expit(beta[0] + step)) for step in (-1e-5, 1e-5)]
        low, high = (
            np.sum(law.kernel(sd * posterior.mode, precision) + law.constant(precision))
            for law in laws
        )
        in_beta[0] += (high - low) / 2e-5
    return in_beta, in_offset


@jax.jit
def _refit(model, data):
    def slope_of_x(offset):
        found = model.fit(**data | {"offset": offset})
        return found.beta[1], (found.converged, found.beta, found.cov[1, 1])

    return jax.grad(slope_of_x, has_aux=True)(data["offset"])


@use(across=("option", "method"))
def refit(case, _):
    """On other responses, weights and offsets, it is the table's fit, and moves as that does."""
    rng, book = case.rng(5), case.book
    weights, shift = case.sizes(book)[1], 0.1 * book.x.to_numpy()
    # A refit holds limits, so there only what x's coefficient takes back changes.
    if not case.fit.notes:
        like = book.y.groupby([book.g, weights if case.has("trials") else book.year * 0])
        book = book.assign(y=book.y.where(book.index % 12 > 0, like.transform("last")))
        weights = weights if case.has("trials") else weights * rng.integers(4, 7, len(book)) / 5
    with jax.enable_x64(True):
        model = case.fit.as_jax()
        data = {"y": book.y.to_numpy(), "weights": weights, "offset": model.data["offset"] + shift}
        slopes, (converged, beta, variance) = jax.device_get(_refit(model, data))

    def table_fit(offset):
        return case.fit_to(book, weights=weights, offset=offset)

    error, along = case.fit.bse["x"], rng.normal(0, 0.002, len(book))
    assert converged
    table = table_fit(shift)
    assert_allclose(beta, table.params, atol=0.01 * error)
    assert_allclose(variance, table.bse["x"] ** 2, 0.01)
    assert_allclose(slopes @ book.x, -1, 1e-3)  # what the offset takes, the coefficient gives up
    change = (table_fit(shift + along).params - table_fit(shift - along).params)["x"] / 2
    assert_allclose(slopes @ along, change, atol=0.02 * 0.002 * np.linalg.norm(slopes))


@jax.jit
def _refit_books(books, new, x, variance, penalties):
    def of_book(one):
        columns = {"x": x[one.rows]}
        found = one.fit(columns=columns, variance=variance, penalties=penalties)
        return found.converged, found.beta, one.predict(found.params, new=new, columns=columns)

    return jax.vmap(of_book)(books)


@use(across=("option", "method"))
def books(case, _):
    """Two copies of the book, with another x, variance and penalties, are the tables' fits."""
    book, rng = case.book, case.rng(6)
    columns = [book.x + rng.normal(0, 0.1, len(book)), 1 - 3 * book.x]
    later = book[::7].assign(x=0.5)
    pooled = case.fit_to(pd.concat([book, book], ignore_index=True))
    held = (
        {"variance": {"g": 0.1}} if case.function is jc.hglm and "(1 | g)" in case.formula else {}
    )
    formula, penalties = case.formula, None
    if "penalty=4" in formula:
        formula = formula.replace("penalty=4", "penalty=2").replace("penalty=6", "penalty=3")
        penalties = {name: value / 2 for name, value in dict(pooled.penalties).items()}
    with jax.enable_x64(True):
        model = pooled.as_jax(by=np.repeat([0, 1], len(book)))
        given = model, model.encode(later), np.concatenate(columns), held.get("variance")
        converged, beta, means = jax.device_get(_refit_books(*given, penalties))
    assert converged.all()
    for i, x in enumerate(columns):
        table = case.fit_to(book.assign(x=x), formula, **held)
        assert_allclose(beta[i], table.params, atol=0.01 * case.fit.bse["x"])
        assert_allclose(means[i], table.predict(later), 2e-3)
