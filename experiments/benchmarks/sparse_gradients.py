"""A first and a warm `jit(value_and_grad)` of `log_likelihood` under a sparse term.

`python -m experiments.benchmarks.sparse_gradients [map] [mrf] [ar1]` times the loops over tiles,
and then the fronts one by one, as a GPU gets them. Leave JAX's cache of programs off.
"""

import sys
import time
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.sparse_terms import long_panel, simulated_map


def lattice(side=140):
    rng, cells = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    pairs = [(grid[:-1].ravel(), grid[1:].ravel()) for grid in (cells, cells.T)]
    cell = np.tile(cells.ravel(), 3)
    effect = 0.5 * np.sin(cell // side / 7) * np.cos(cell % side / 5)
    borders = pd.DataFrame(np.hstack(pairs).T, columns=["cell", "neighbour"])
    book = pd.DataFrame({"cell": cell, "y": rng.poisson(np.exp(effect))})
    return 'y ~ mrf(cell, using="borders")', book, {"correlations": {"borders": borders}}


MODELS = {
    "map": lambda: ("y ~ x + spatial(east, north)", simulated_map(20_000)[0], {}),
    "mrf": lattice,
    "ar1": lambda: ("y ~ ar1(t | g)", long_panel(1000), {}),
}


def timed(function, *args, **named):
    start = time.perf_counter()
    return jax.block_until_ready(function(*args, **named)), time.perf_counter() - start


def report(label, model):
    slope = jax.jit(jax.value_and_grad(lambda params, model: model.log_likelihood(params)))
    ((value, _), first), (_, warm) = (timed(slope, model.params, model) for _ in range(2))
    print(f"  {label}: first {first:.1f} s, warm {warm:.2f} s, value {value:.6f}", flush=True)


def main(*names):
    jax.config.update("jax_enable_x64", True)
    for name in names or MODELS:
        formula, book, options = MODELS[name]()
        fit, seconds = timed(jc.glmm, formula, book, "poisson", **options)
        print(f"{name}: the table's fit takes {seconds:.1f} s", flush=True)
        report("tiles", fit.as_jax())
        with patch("jaxcred.as_jax.traced.for_tracing", lambda plan: plan):
            report("fronts", fit.as_jax())


if __name__ == "__main__":
    main(*sys.argv[1:])
