"""Time and peak memory of `fit_h_likelihood` as the clusters grow. For Linux."""

import json
import resource
import statistics
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from experiments.benchmarks.timing import in_new_process, seconds
from jaxcred import models

ROWS = 5


def h(params, effect, cluster):
    """Poisson counts with a random intercept and a random slope."""
    x, count = cluster
    intercept, slope = params["beta"] + effect
    rows = stats.poisson.logpmf(count, jnp.exp(intercept + slope * x))
    return rows.sum() + stats.norm.logpdf(effect, 0, jnp.exp(params["log_sd"])).sum()


def measure(clusters):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(clusters, ROWS))
    own = rng.normal([0.5, 0.2], [0.5, 0.3], (clusters, 2))
    data = x, rng.poisson(np.exp(own[:, :1] + own[:, 1:] * x)).astype(float)
    start = {"beta": np.zeros(2), "log_sd": np.zeros(2)}

    def fit():
        if not models.fit_h_likelihood(h, start, np.zeros((clusters, 2)), data).converged:
            raise SystemExit(f"{clusters:,} clusters did not converge.")

    first, *warm = (seconds(fit) for _ in range(4))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"first": first, "seconds": statistics.median(warm), "GB": peak}


def main():
    for clusters in (1_000, 10_000, 100_000):
        found = in_new_process("h_likelihood", clusters)
        print(
            f"{clusters:,} clusters: {found['seconds']:.3f} s, "
            f"{1e6 * found['seconds'] / clusters:.1f} µs each; "
            f"first call {found['first']:.1f} s, peak {found['GB']:.2f} GB"
        )


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1])))) if sys.argv[1:] else main()
