"""The pattern that is read from a trace is that of the dense Hessian, however h is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.scipy import special, stats

from jaxcred.models.own_h.sparsity import Known, Tracker

SIZE = 12
RNG = np.random.default_rng(0)
CODES, OTHERS = RNG.integers(0, 6, 9), RNG.integers(6, SIZE, 9)
BAND = np.eye(SIZE) - 0.4 * np.eye(SIZE, k=2)
STORED = sparse.BCOO.fromdense(BAND)


def by_scan(u, a, reverse=False):
    def step(state, now):
        return (now, state[1] + jnp.sin(now - a * state[0])), None

    return jax.lax.scan(step, (a, 0 * a), u, reverse=reverse)[0][1]


def recursion(u, a):
    return jnp.exp(jax.lax.scan(lambda x, e: (a * x + e,) * 2, u[0], u[1:4])[1]).sum()


def pairs(u, a):
    steps = jnp.diff(u.reshape(-1, 2), axis=0)
    return steps, jnp.array([[1, a], [a, 2]])


WAYS = {
    "second differences": lambda u, a: (jnp.diff(u, 2) ** 2).sum(),
    "crossed": lambda u, a: jnp.exp(u[CODES] + a * u[OTHERS]).sum(),
    "product and ratio": lambda u, a: u[0] * u[5] + u[1] / u[7],
    "ring": lambda u, a: jnp.cos(jnp.roll(u, 1) - jnp.flip(u)).sum(),
    "padded": lambda u, a: jnp.exp(jnp.pad(u, 1)[2:] - jnp.append(a, u[:-1])).sum(),
    "sums by group": lambda u, a: jnp.exp(jax.ops.segment_sum(u[:9], CODES, 5)).sum(),
    "set": lambda u, a: jnp.exp(jnp.zeros(SIZE).at[np.array([3, 1])].set(u[:2]) + u).sum(),
    "rows": lambda u, a: special.logsumexp(u.reshape(3, 4).T, axis=1).sum(),
    "design": lambda u, a: jnp.exp(jnp.asarray(BAND) @ u).sum(),
    "design on the right": lambda u, a: jnp.exp(u.reshape(3, 4) @ BAND[:4, :4]).sum(),
    "quadratic form": lambda u, a: a * u @ BAND @ u,
    "sparse matrix": lambda u, a: u @ (STORED @ u),
    "bivariate": lambda u, a: stats.multivariate_normal.logpdf(
        pairs(u, a)[0], jnp.zeros(2), pairs(u, a)[1]
    ).sum(),
    "solve": lambda u, a: jnp.exp(jnp.linalg.solve(pairs(u, a)[1], pairs(u, a)[0].T)).sum(),
    "inverse": lambda u, a: jnp.exp(pairs(u, a)[0] @ jnp.linalg.inv(pairs(u, a)[1])).sum(),
    "scan": by_scan,
    "scan backwards": lambda u, a: by_scan(u, a, reverse=True),
    "counter": lambda u, a: jax.lax.fori_loop(2, SIZE, lambda t, s: s + u[t] * u[t - 2], 0 * a),
    "recursion": recursion,
    "branches": lambda u, a: jax.lax.cond(a > 0, lambda: u[0] * u[1], lambda: u[1] * u[0]),
    "softplus": lambda u, a: jax.nn.softplus(u[1:] + u[0]).sum() + special.log_ndtr(u).sum(),
    "densities": lambda u, a: (stats.t.logpdf(a, u) + stats.nbinom.logpmf(3, u, a)).sum(),
    "spectrum": lambda u, a: jnp.exp(jnp.fft.fft(u[:3]).real).sum(),
    "convolution": lambda u, a: (jnp.convolve(u, jnp.array([1.0, 2, a]), "valid") ** 2).sum(),
    "no rule": lambda u, a: jnp.exp(jnp.sort(u[:3])).prod() + u[5] ** 2,
}


@pytest.mark.parametrize("name", WAYS)
def test_the_pattern_is_the_dense_hessians(name):
    u, h = RNG.uniform(0.5, 1.5, SIZE), WAYS[name]
    tracker = Tracker(SIZE, 10_000)
    tracker.follow(jax.make_jaxpr(h)(u, 0.5), [Known((SIZE,), tracker.variables), Known(())])
    dense = np.abs(jax.jit(jax.hessian(h))(u, 0.5)) + np.eye(SIZE)
    np.testing.assert_array_equal(tracker.pattern().toarray(), dense > 0)
