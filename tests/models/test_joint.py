"""`by_cluster=False`: Laplace's method for a joint density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize, signal
from scipy.stats import multivariate_normal

import jaxcred as jc
from experiments.benchmarks.joint import h as linked_series
from jaxcred import models
from jaxcred.models.own_h import sparsity

DAYS = 150
RNG = np.random.default_rng(0)
Y = np.cumsum(RNG.normal(0, 0.3, DAYS)) + RNG.normal(0, 0.5, DAYS)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def fit(*arguments, **options):
    return models.fit_h_likelihood(*arguments, by_cluster=False, **options)


def marginal(*arguments):
    return models.marginal_likelihood(*arguments, by_cluster=False)


def walk(logs, level, y):
    step, noise = jnp.exp(logs)
    prior = stats.norm.logpdf(jnp.diff(level, prepend=0), 0, step).sum()
    return prior + stats.norm.logpdf(y, level, noise).sum()


def walk_covariance(logs, days=DAYS):
    return jnp.exp(2 * logs[0]) * np.minimum.outer(*[np.arange(1, days + 1)] * 2)


@jax.jit
def exact(logs, y):
    cov = walk_covariance(logs, len(y)) + jnp.exp(2 * logs[1]) * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y, 0 * y, cov)


def test_a_random_walk_has_its_exact_likelihood():
    found = fit(walk, np.zeros(2), np.zeros(DAYS), Y)
    best = optimize.minimize(
        lambda logs: -exact(logs, Y), np.zeros(2), method="Nelder-Mead", tol=1e-9
    )
    assert found.converged
    np.testing.assert_allclose([*found.params, found.llf], [*best.x, -best.fun], rtol=1e-6)
    information = -jax.jit(jax.hessian(exact))(best.x, Y)
    np.testing.assert_allclose(found.cov, np.linalg.inv(information), rtol=1e-5)
    noise = np.exp(2 * best.x[1])
    cov = np.linalg.inv(np.linalg.inv(walk_covariance(best.x)) + np.eye(DAYS) / noise)
    np.testing.assert_allclose(found.effects, cov @ Y / noise, atol=1e-6)
    np.testing.assert_allclose(found.effects_bse, np.diag(cov) ** 0.5, rtol=1e-6)


@pytest.mark.slow
def test_two_linked_series_have_tmbs_figures():
    """TMB's, by nlminb and sdreport, on 20,000 days that are drawn as here."""
    rng, rho = np.random.default_rng(0), np.array([0.95, 0.8])
    steps = rng.normal(size=(20_000, 2)) * [0.5, 0.3]
    steps[1:] *= np.sqrt(1 - rho**2)
    u, v = (signal.lfilter([1], [1, -r], own) for r, own in zip(rho, steps.T, strict=True))
    sizes = rng.normal(7 + 0.4 * u + v, 0.25)
    start = np.array([0, sizes.mean(), 0, -1, -1, -1, 1, 1])
    found = fit(linked_series, start, np.zeros((20_000, 2)), (rng.poisson(np.exp(1 + u)), sizes))
    estimates = [1.013199, 7.005227, 0.387732, -1.378415, -0.645048, -1.225969, 1.888359, 1.090276]
    errors = [0.024925, 0.011466, 0.013162, 0.010910, 0.025199, 0.015124, 0.031431, 0.023246]
    np.testing.assert_allclose([*found.params, found.llf], [*estimates, -46772.8679], atol=5e-5)
    np.testing.assert_allclose(found.bse, errors, atol=2e-6)


@pytest.mark.slow
def test_crossed_effects_equal_glmm():
    rng = np.random.default_rng(1)
    book = {"a": np.arange(1500) % 300, "b": rng.integers(0, 12, 1500), "x": rng.normal(size=1500)}
    effects = rng.normal(0, 0.5, 300)[book["a"]] + rng.normal(0, 0.3, 12)[book["b"]]
    book["y"] = rng.poisson(np.exp(0.2 * book["x"] + effects))

    def h(params, effects, book):
        eta = params["beta"][0] + params["beta"][1] * book["x"]
        eta += effects["a"][book["a"]] + effects["b"][book["b"]]
        priors = (stats.norm.logpdf(effects[k], 0, jnp.exp(params[k])).sum() for k in "ab")
        return stats.poisson.logpmf(book["y"], jnp.exp(eta)).sum() + sum(priors)

    start = {"beta": np.zeros(2), "a": 0.0, "b": 0.0}
    found = fit(h, start, {"a": np.zeros(300), "b": np.zeros(12)}, book)
    peer = jc.glmm("y ~ x + (1 | a) + (1 | b)", book, "poisson", method="laplace")
    np.testing.assert_allclose(found.llf, peer.llf, rtol=1e-9)
    np.testing.assert_allclose(found.params["beta"], peer.params, atol=1e-5)
    np.testing.assert_allclose(found.bse["beta"], peer.bse, rtol=1e-3)
    np.testing.assert_allclose(np.exp(2 * found.params["b"]), peer.cov_re["b"].iat[0, 0], rtol=1e-4)


@pytest.mark.slow
def test_a_field_on_a_grid_with_a_few_global_effects():
    side, rng = 16, np.random.default_rng(2)
    X, y = rng.normal(size=(side, side, 3)), rng.normal(size=(side, side))

    def squares(effects):
        field = effects["map"][0]
        rough = sum((jnp.diff(field, axis=axis) ** 2).sum() for axis in (0, 1))
        return rough + (field**2).sum() + (effects["slopes"] ** 2).sum()

    def h(_, effects, y):
        mean = effects["map"][0] + X @ effects["slopes"]
        return stats.norm.logpdf(y, mean).sum() - squares(effects) / 2

    line = np.diff(np.eye(side), axis=0).T @ np.diff(np.eye(side), axis=0)
    Q = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line) + np.eye(side**2)
    cov = np.linalg.inv(Q) + X.reshape(-1, 3) @ X.reshape(-1, 3).T + np.eye(side**2)
    constant = (side**2 + 3) * np.log(2 * np.pi) / 2 - np.linalg.slogdet(Q)[1] / 2
    found = marginal(h, (), {"map": [np.zeros((side, side))], "slopes": np.zeros(3)}, y)
    np.testing.assert_allclose(found, multivariate_normal.logpdf(y.ravel(), cov=cov) + constant)


@pytest.mark.slow
def test_starts_where_h_is_not_concave():
    def robust(logs, level, y):
        prior = stats.norm.logpdf(jnp.diff(level, prepend=0), 0, jnp.exp(logs[0])).sum()
        return prior + stats.t.logpdf(y, 4, level, jnp.exp(logs[1])).sum()

    near, far = (fit(robust, -np.ones(2), start, Y) for start in (Y, np.full(DAYS, 30.0)))
    assert near.converged and far.converged
    np.testing.assert_allclose(far.params, near.params, rtol=1e-5)
    # From the valley between two peaks at ±1, where h is 0 and the curvature 8.
    found = marginal(lambda _, u, __: -((u**2 - 1) ** 2).sum(), (), np.zeros(3), None)
    np.testing.assert_allclose(found, 1.5 * np.log(2 * np.pi / 8))


@pytest.mark.slow
@pytest.mark.parametrize("of_effects", [lambda u: u**2, lambda u: -jnp.exp(u), lambda u: 0 * u])
def test_a_density_without_a_peak_is_reported(of_effects):
    found = fit(lambda a, u, _: of_effects(u).sum() - a**2, 1.0, np.ones(4), None)
    assert not found.converged and np.isnan(found.llf)


@pytest.mark.slow
def test_parameters_that_only_count_as_a_sum_have_not_converged():
    found = fit(lambda p, u, y: walk(p[:2], u, y - p[2] - p[3]), np.zeros(4), np.zeros(DAYS), Y)
    assert not found.converged


@pytest.mark.parametrize("mixed", [jnp.cumsum, lambda u: u - u.mean()])
def test_a_dense_hessian_is_refused(mixed):
    with pytest.raises(jc.JaxcredError, match="50,000 effects is too dense"):
        marginal(lambda _, u, __: -jnp.cosh(mixed(u)).sum(), (), np.zeros(50_000), None)


def test_traced_indices_and_quadrature_are_refused():
    def value(codes):
        return marginal(lambda _, u, codes: -(u[codes] ** 2).sum(), (), np.zeros(9000), codes)

    with pytest.raises(jc.JaxcredError, match="must be concrete"):
        jax.jit(value)(np.arange(9000))
    with pytest.raises(ValueError, match="Quadrature needs clusters"):
        fit(walk, np.zeros(2), np.zeros(DAYS), Y, method="quadrature")


@pytest.mark.slow
def test_a_pattern_that_lacks_entries_gives_no_number(monkeypatch):
    monkeypatch.setattr(sparsity.Tracker, "pair", lambda *_: None)

    def h(_, u, __):
        return -(u**2).sum() - 0.01 * (jnp.diff(u) ** 2).sum()

    assert np.isnan(marginal(h, (), np.zeros(7), None))


@pytest.mark.slow
def test_the_likelihoods_derivatives_under_jit_and_vmap():
    def both(function):
        slopes = jax.value_and_grad(function, (0, 1))
        return jax.tree.leaves(jax.jit(jax.vmap(slopes, (0, None)))(-np.eye(2), Y))

    found = both(lambda logs, y: marginal(walk, logs, np.zeros(DAYS), y))
    for ours, theirs in zip(found, both(exact), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_a_fit_is_differentiable_in_its_data():
    """Multiplying the data by eᵗ adds t to both logarithms, and multiplies the effects by it."""
    y = Y[:40]

    def outputs(t):
        found = fit(walk, np.zeros(2), np.zeros(40), y * jnp.exp(t))
        logs = jnp.log(jnp.abs(jnp.array([found.effects[3], found.effects_bse[3], found.bse[0]])))
        return jnp.concatenate([found.params, logs, found.llf[None]])

    np.testing.assert_allclose(jax.jacrev(outputs)(0.0), [1, 1, 1, 1, 0, -40], atol=1e-4)


@pytest.mark.slow
def test_another_solver_and_float32_find_the_same_fit():
    given = walk, np.zeros(2), np.zeros(DAYS), Y
    usual, other = fit(*given), fit(*given, solver=pytest.importorskip("jaxopt").BFGS)
    with jax.enable_x64(False):
        single = fit(*given)
    assert other.converged and single.converged and single.llf.dtype == np.float32
    np.testing.assert_allclose([other.params, single.params], [usual.params] * 2, rtol=2e-3)
    np.testing.assert_allclose(single.bse, usual.bse, rtol=1e-2)
