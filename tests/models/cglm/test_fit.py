from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog
from scipy.special import expit, softmax

import jaxcred as jc
from experiments import cglm_simulation
from experiments.benchmarks.cglm import different_designs
from experiments.cglm_loop import credibility_formulas, plain_loop
from jaxcred.models.cglm import combine, fit_cglm, fit_multivariate_cglm, multinomial

pytestmark = pytest.mark.usefixtures("x64")

F, L = sm.families, sm.families.links
N, ROWS = 9, 24


def portfolio(draw=lambda rng, mean: rng.poisson(mean), seed=0):
    """Clusters that differ in size, design, weights and offset, padded with NaN."""
    rng = np.random.default_rng(seed)
    X = np.stack([np.ones((N, ROWS)), rng.uniform(size=(N, ROWS))], axis=-1)
    offset = rng.normal(0, 0.2, (N, ROWS))
    mean = np.exp(np.einsum("inp,ip->in", X, rng.normal([1.5, 0.5], 0.5, (N, 2))) + offset)
    y = draw(rng, mean).astype(float)
    weights = rng.integers(1, 4, (N, ROWS)) * (np.arange(ROWS) < rng.integers(12, ROWS, (N, 1)))
    X[weights == 0], y[weights == 0] = np.nan, np.nan
    return X, y, weights.astype(float), offset


def unpadded(X, y, weights, offset):
    return [
        tuple(part[i][weights[i] > 0] for part in (X, y, weights, offset)) for i in range(len(y))
    ]


def fit(family, X, y, weights, offset, **options):
    return fit_cglm(family, X, y, weights=weights, offset=offset, **options)


def assert_agrees(ours, loop, kept=slice(None), rtol=1e-7):
    assert ours.converged
    for name, expected in loop.items():
        found = np.asarray(getattr(ours, name))
        found = found if name in ("between", "collective") else found[kept]
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol / 100, err_msg=name)


def test_agrees_with_a_plain_loop():
    data = portfolio()
    assert_agrees(fit("poisson", *data), plain_loop(F.Poisson(), unpadded(*data)))


def test_an_own_link_and_a_pooled_dispersion():
    data = portfolio(lambda rng, mean: rng.gamma(20, (2 + mean / 5) ** 2 / 20))
    family = jc.family("gamma", jc.Link(jnp.sqrt, jnp.square))
    with pytest.warns(sm.tools.sm_exceptions.DomainWarning):
        loop = plain_loop(F.Gamma(L.Sqrt(), check_link=False), unpadded(*data), dispersed=True)
    assert_agrees(fit(family, *data), loop, rtol=1e-6)


def test_an_own_family_shares_its_parameter_between_clusters():
    X, y, weights, offset = portfolio(lambda rng, m: rng.negative_binomial(3, 3 / (3 + m)))
    data = (X, y, np.sign(weights), offset)
    own = jc.Family(jc.family("negative_binomial").log_prob, extra={"shape": 1.0})
    ours, live = fit(own, *data), weights > 0
    joint = np.einsum("ik,inp->inkp", np.eye(N), X)[live].reshape(-1, 2 * N)
    peer = sm.NegativeBinomial(y[live], joint, offset=offset[live])
    peer = peer.fit(np.append(ours.individual, 0.3), method="newton", tol=1e-12, disp=0)
    alpha = peer.params[-1]
    np.testing.assert_allclose(ours.extra["shape"], 1 / alpha, rtol=1e-6)
    np.testing.assert_allclose(ours.extra_bse["shape"], peer.bse[-1] / alpha**2, rtol=1e-5)
    assert_agrees(ours, plain_loop(F.NegativeBinomial(alpha=alpha), unpadded(*data)), rtol=1e-6)


def test_outside_the_exponential_family_the_observed_information_stands_in():
    def student(y, mean, weight):
        return -3 * weight * jnp.log1p((y - mean) ** 2 / 5)

    data = portfolio(lambda rng, mean: 3 * np.log(mean) + rng.standard_t(5, mean.shape))
    ours = fit(jc.Family(student, "identity"), *data)
    assert ours.converged
    for i, (X, y, weights, offset) in enumerate(unpadded(*data)):
        gap = y - X @ np.asarray(ours.individual[i]) - offset
        np.testing.assert_allclose(X.T @ (weights * gap / (5 + gap**2)), 0, atol=1e-10)
        information = X.T * (6 * weights * (5 - gap**2) / (5 + gap**2) ** 2) @ X
        np.testing.assert_allclose(ours.within[i], np.linalg.inv(information), rtol=1e-8)


def test_an_absent_cluster_gets_the_collective_or_counts_as_zero():
    X, y, weights, offset = data = portfolio()
    y[0] *= 0
    weights[1, 1:] = 0
    ours = fit("poisson", *data)
    assert ours.exists.tolist() == [False, False] + [True] * (N - 2)
    assert_agrees(ours, plain_loop(F.Poisson(), unpadded(*data)[2:]), slice(2, None))
    np.testing.assert_array_equal(ours.beta[:2], [ours.collective] * 2)
    np.testing.assert_allclose(ours.mse[0], ours.between + ours.collective_cov)

    kept = np.arange(N) != 1  # one row has no finite S
    clusters = unpadded(X[kept], y[kept], weights[kept], offset[kept])
    loop = plain_loop(F.Poisson(), clusters, zeros=[0], psd=False, weighted=False)
    assert_agrees(fit("poisson", *data, absent="zero", psd=False, collective="plain"), loop, kept)


@pytest.mark.parametrize("flaw", ["one usable", "missing response", "negative count", "weight"])
def test_a_failure_is_a_status_and_no_number(flaw):
    _, y, weights, _ = data = portfolio()
    if flaw == "one usable":
        y[1:] *= 0
    else:
        (weights if flaw == "weight" else y)[0, 0] = np.nan if flaw == "missing response" else -1
    ours = fit("poisson", *data)
    assert not ours.converged
    assert np.isnan(ours.beta).all()


def test_wrong_shapes_and_options_are_refused():
    X, y, _, _ = portfolio()
    with pytest.raises(ValueError, match="at least two clusters"):
        fit_cglm("poisson", X[:1], y[:1])
    with pytest.raises(ValueError, match=r"\(N, n, p\)"):
        fit_cglm("poisson", X[1:], y)
    with pytest.raises(ValueError, match="collective, zero"):
        fit_cglm("poisson", X, y, absent="drop")


def has_mle(X, y, bounded):
    """By linear programming: no direction raises some row's likelihood and lowers none."""
    if np.linalg.matrix_rank(X) < X.shape[1]:
        return False
    side = np.where(y == 0, -1, (y == 1) & bounded)
    edge, inner = (side[:, None] * X)[side != 0], X[side == 0]
    limits = np.repeat([0, 1], len(edge))
    found = linprog(
        -edge.sum(axis=0), np.vstack([-edge, edge]), limits, inner, 0 * inner[:, 0], (None, None)
    )
    return found.fun > -0.5


@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), ("binomial", "cloglog")])
def test_existence_in_tiny_clusters_agrees_with_linear_programming(family, link):
    rng, shape = np.random.default_rng(1), (300, 10)
    slope = np.where(rng.random((300, 1)) < 0.5, rng.integers(0, 3, shape), rng.normal(size=shape))
    X = np.stack([np.ones(shape), rng.integers(0, 2, shape), slope], axis=-1)
    eta = np.einsum("inp,ip->in", X, rng.normal(size=(300, 3)))
    trials = np.ceil(rng.lognormal(0, 2, shape))
    successes = rng.binomial(trials.astype(int), expit(eta))
    y = successes / trials if family == "binomial" else rng.poisson(np.exp(eta))
    weights = trials * (np.arange(10) < rng.integers(1, 14, (300, 1)))
    truth = [has_mle(a, b, family == "binomial") for a, b, *_ in unpadded(X, y, weights, y)]
    assert 100 < sum(truth) < 200
    assert (
        fit_cglm(jc.family(family, link), X, y, weights=weights, points=1).exists.tolist() == truth
    )


def test_a_shared_design_under_vmap_in_float32():
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(ROWS), np.linspace(0, 1, ROWS)])
    y = rng.poisson(np.exp(rng.normal([2, 1], 0.7, (2, N, 2)) @ X.T))
    y[1, 0, 1:] = 0
    fits = jax.vmap(partial(fit_cglm, "poisson", X.astype("float32")))(y.astype("float32"))
    assert fits.beta.dtype == fits.mse.dtype == jnp.float32
    for first in (0, 1):
        loop = plain_loop(
            F.Poisson(), [(X, row, np.ones(ROWS), 0 * row) for row in y[first, first:]]
        )
        assert_agrees(jax.tree.map(lambda a, i=first: a[i], fits), loop, slice(first, None), 1e-3)


def test_the_approximation_stays_within_a_small_share_of_the_error():
    X, y, offset = different_designs(400)
    exact, rough = (fit_cglm("poisson", X, y, offset=offset, points=k) for k in (None, 64))
    moved = np.abs(rough.beta - exact.beta) / np.sqrt(np.einsum("npp->np", exact.mse))
    assert 0 < moved.max() < 0.15


def test_the_mean_squared_error_is_that_of_a_simulation():
    rng, between = np.random.default_rng(3), np.array([[1.0, 0.3], [0.3, 0.5]])
    truth = rng.multivariate_normal([1, 2], between, 20_000)
    noise = np.tile([[0.5, 2.0], [1.5, 0.3]], (10_000, 1))
    ours = combine(rng.normal(truth, noise), noise[:, :, None] ** 2 * np.eye(2))
    for kind in (0, 1):
        errors = np.asarray(ours.beta - truth)[kind::2]
        np.testing.assert_allclose(np.cov(errors.T), ours.mse[kind], rtol=0.06, atol=0.005)


def test_a_multinomial_response_agrees_with_statsmodels():
    rng = np.random.default_rng(4)
    X = np.stack([np.ones((N, 80)), rng.normal(size=(N, 80))], axis=-1)
    theta = np.einsum("inp,iqp->inq", X, rng.normal(0, 0.5, (N, 2, 2)))
    y = rng.multinomial(1, softmax(np.pad(theta, [(0, 0), (0, 0), (1, 0)]), axis=-1))
    y[0, y[0, :, 2] == 1] = [1, 0, 0]  # a category that one cluster never sees
    ours = fit_multivariate_cglm(multinomial, X, y[..., 1:])
    peers = [sm.MNLogit(y[i], X[i]) for i in range(1, N)]
    estimates = np.array([peer.fit(disp=0, tol=1e-13).params.T.ravel() for peer in peers])
    within = [np.mean([np.linalg.inv(-p.hessian(b)) for b in estimates], axis=0) for p in peers]
    assert not ours.exists[0]
    assert_agrees(ours, credibility_formulas(estimates, np.array(within)), slice(1, None))


@pytest.mark.parametrize(("clusters", "rows"), [(10, 25), (20, 100)])
def test_the_simulation_matches_an_independent_one(clusters, rows):
    cell = cglm_simulation.poisson_cell(clusters, rows, 2000)
    widening = np.sqrt(1 + 2000 / cglm_simulation.RECOMPUTED_SCENARIOS)
    recomputed = cglm_simulation.RECOMPUTED[clusters, rows]
    for name, expected in zip(("raw", "clipped", "mse"), recomputed, strict=True):
        assert np.isnan(expected) or abs(cell[name] - expected) < 3 * widening * cell[f"{name} se"]
    assert cell["clipped"] < 1 - 2 * cell["clipped se"]
