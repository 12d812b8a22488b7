"""Derivatives through whole fits, against central differences of the fit itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxcred import models

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
ROWS, GROUPS = 72, 12
GROUP = np.arange(ROWS) % GROUPS
X = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
ETA = (X * rng.normal([1, 0.3], [0.7, 0.4], (GROUPS, 2))[GROUP]).sum(axis=1)
DATA = {
    "y": rng.poisson(np.exp(ETA)) + 0.5,
    "weights": rng.uniform(1, 2, ROWS),
    "offset": rng.normal(0, 0.1, ROWS),
    "X": X,
}
MOVES = {name: rng.normal(0, 0.1, value.shape) for name, value in DATA.items()}


def glm(family):
    def estimates(**data):
        fit = models.fit_glm(family, **data)
        return fit.beta, fit.cov, fit.llf / ROWS, fit.scale, fit.extra

    return estimates


def mixed(family, slopes=False, **options):
    def estimates(**data):
        Z = data["X"] if slopes else None
        fit = models.fit_mixed(family, group=GROUP, n_groups=GROUPS + 1, Z=Z, **data, **options)
        return fit.beta, fit.variance, fit.effects, fit.scale

    return estimates


def buhlmann_straub(y, weights, **_):
    fit = models.fit_buhlmann_straub(y, GROUP, GROUPS, weights=weights, method="iterative")
    return fit.premium, fit.between


def jewell(y, weights, **_):
    fit = models.fit_jewell(y, GROUP, (4, GROUPS), [np.arange(GROUPS) // 3], weights=weights)
    return fit.levels[1].premium, fit.between


def hachemeister(X, y, weights, **_):
    return models.fit_hachemeister(X, y, GROUP, GROUPS, weights=weights).beta


ESTIMATORS = {
    "gamma glm": glm("gamma"),
    "poisson glmm": mixed("poisson"),
    "reml with slopes": mixed("normal", slopes=True),
    "buhlmann_straub": buhlmann_straub,
    "jewell": jewell,
    "hachemeister": hachemeister,
}


QUICK = ("gamma glm", "poisson glmm", "buhlmann_straub")
EACH = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in ESTIMATORS]


@functools.cache
def program(name):
    """A mix of all the estimates, and its gradient; and the slopes of both along `move`."""

    def total(data):
        flat, _ = ravel_pytree(ESTIMATORS[name](**data))
        return flat @ jnp.cos(jnp.arange(len(flat)))

    return jax.jit(lambda data, move: jax.jvp(jax.value_and_grad(total), (data,), (move,)))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def check_along(name, data, move, step=1e-3):
    run = program(name)
    (_, gradient), (slope, bend) = run(data, move)
    above, below = (
        run({key: data[key] + side * step * move[key] for key in data}, move)[0] for side in (1, -1)
    )
    assert np.isfinite(flat((gradient, slope, bend))).all()
    expected = (above[0] - below[0]) / (2 * step)
    np.testing.assert_allclose([slope, flat(gradient) @ flat(move)], expected, 1e-4, 1e-8)
    expected = (flat(above[1]) - flat(below[1])) / (2 * step)
    np.testing.assert_allclose(flat(bend), expected, atol=1e-4 * np.abs(expected).max() + 1e-8)
    return gradient


@pytest.mark.parametrize("moving", DATA)
@pytest.mark.parametrize("name", EACH)
def test_first_and_second_derivatives_match_differences(name, moving):
    check_along(name, DATA, {key: move * (key == moving) for key, move in MOVES.items()})


@pytest.mark.parametrize("name", EACH)
def test_padding_and_an_empty_group_leave_derivatives_finite_and_right(name):
    live = (GROUP != 0) & (np.arange(ROWS) != 5)
    data = {key: np.where(live, value.T, np.nan).T for key, value in DATA.items()}
    data["weights"] = DATA["weights"] * live
    gradient = check_along(name, data, {key: (move.T * live).T for key, move in MOVES.items()})
    assert not np.any(gradient["y"][~live])


@pytest.mark.parametrize("name", EACH[1:5])
def test_derivatives_are_finite_and_right_at_a_variance_of_zero(name):
    first = np.arange(ROWS) // GROUPS * GROUPS  # every group gets the first one's rows
    check_along(name, {key: value[first] for key, value in DATA.items()}, MOVES)


def test_hessian_and_jacfwd_have_the_closed_forms_of_a_poisson_mean():
    def log_mean(y):
        return models.fit_glm("poisson", X[:, :1], y).beta[0]

    slopes, bends = jax.jit(lambda y: (jax.jacfwd(log_mean)(y), jax.hessian(log_mean)(y)))(
        DATA["y"]
    )
    np.testing.assert_allclose(slopes, 1 / DATA["y"].sum(), rtol=1e-10)
    np.testing.assert_allclose(bends, -1 / DATA["y"].sum() ** 2, rtol=1e-10)
