"""The CGLM's speed against a loop of statsmodels fits, its memory, and its approximation.

Run as `python -m experiments.benchmarks.cglm`.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from experiments.benchmarks.timing import alternate, seconds
from jaxcred.models.cglm import fit_cglm

SCENARIOS, CLUSTERS, ROWS = 1000, 30, 25
ROUNDS = 5


def speed():
    """The loop only fits the MLEs, a fifth of the scenarios in each round."""
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(ROWS), np.arange(1, ROWS + 1) / ROWS])
    y = rng.poisson(np.exp(rng.normal([2, 1], 1, (SCENARIOS, CLUSTERS, 2)) @ X.T)).astype(float)
    y[0, 0, :-1] = 0  # the whole batch waits for a cluster without an MLE
    fit = jax.jit(jax.vmap(lambda y: fit_cglm("poisson", X, y)))

    def batch(_):
        return seconds(lambda: jax.block_until_ready(fit(y)))

    print(f"First call, with compilation: {batch(0):.2f} s")

    def loop(part):
        return [sm.GLM(row, X, sm.families.Poisson()).fit().params for row in part]

    parts = np.split(y.reshape(-1, ROWS), ROUNDS)
    ours, theirs = alternate([batch, lambda turn: ROUNDS * seconds(loop, parts[turn])], ROUNDS)
    print(
        f"{SCENARIOS:,} scenarios, N = {CLUSTERS}, n = {ROWS}: jaxcred {ours:.3f} s, "
        f"statsmodels {theirs:.1f} s, {theirs / ours:.0f} times as fast"
    )


def different_designs(clusters, seed=0):
    rng = np.random.default_rng(seed)
    shape = (clusters, ROWS)
    X = np.stack([np.ones(shape), rng.uniform(size=shape), rng.normal(size=shape)], axis=-1)
    offset = rng.normal(0, 0.5, (clusters, 1))
    truth = rng.normal([1.5, 1, 0], [0.7, 0.5, 0.2], (clusters, 3))
    return X, rng.poisson(np.exp(np.einsum("inp,ip->in", X, truth) + offset)) * 1.0, offset


def gradient():
    X, y, offset = different_designs(500)
    fit = jax.jit(lambda y: fit_cglm("poisson", X, y, offset=offset).beta[0, 0])
    slope = jax.jit(jax.grad(fit))
    measures = [lambda _, f=f: seconds(lambda: f(y).block_until_ready()) for f in (fit, slope)]
    alternate(measures, 1)  # compiles
    once, derived = alternate(measures, 2 * ROUNDS - 1)
    print(f"500 clusters: fit {once:.3f} s, gradient {derived:.3f} s, {derived / once:.1f} times")


def many_clusters():
    jax.config.update("jax_enable_x64", True)
    X, y, offset = different_designs(5000)

    def fit(points=None):
        return jax.block_until_ready(fit_cglm("poisson", X, y, offset=offset, points=points))

    exact = jax.device_get(fit())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"5,000 different designs: {seconds(fit):.2f} s, peak memory {peak / 1e9:.2f} GB")
    errors = np.sqrt(np.einsum("npp->np", exact.mse))
    for points in (16, 64, 256):
        rough = jax.device_get(fit(points))
        within = np.abs(np.einsum("npp->np", rough.within) / np.einsum("npp->np", exact.within) - 1)
        moved = np.abs(rough.beta - exact.beta) / errors
        print(
            f"  points={points}: {seconds(fit, points):.3f} s; variances off "
            f"by {np.median(within):.1%} (at most {within.max():.1%}), coefficients by "
            f"{np.median(moved):.4f} root MSEs (at most {moved.max():.3f})"
        )


def main():
    # First, and in a process of its own, so that the peak memory is this fit's alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(many_clusters).result()
    jax.config.update("jax_enable_x64", True)
    speed()
    gradient()


if __name__ == "__main__":
    main()
