"""What the rule for `converged` adds to a warm fit: each fit with it and without it, in turns.

Without it, a fit makes no look for a second maximum, and a refit no check of its estimates.

`python -m experiments.benchmarks.convergence`
"""

import time
import warnings
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.timing import alternate
from jaxcred.engine import search, traced_fit
from jaxcred.engine.small_fits import fit as small_fits

FITS = [  # rows, the effects' sd, the formula, the family, and the rounds
    (500, 0.6, "n ~ x + (1 | g)", "poisson", 60),
    (500, 0.0, "n ~ x + (1 | g)", "poisson", 60),
    (500, 0.0, "y ~ x + (1 | g)", "gamma", 60),
    (500, 0.0, "y ~ x + (1 | g)", "normal", 60),
    (20_000, 0.6, "n ~ x + (1 + x | g) + (1 | h)", "poisson", 9),
    (100_000, 0.0, "y ~ x + (1 | g)", "gamma", 9),
]


def table(seed, rows, sd):
    rng = np.random.default_rng(seed)
    g, x = rng.integers(rows // 10, size=rows), rng.normal(size=rows)
    mean = np.exp(0.3 * x + rng.normal(0, sd, rows // 10)[g])
    columns = {"g": g, "h": rng.integers(20, size=rows), "x": x}
    return pd.DataFrame(columns | {"n": rng.poisson(mean), "y": rng.gamma(2, mean)})


def without_the_rule():
    stack = ExitStack()
    stack.enter_context(
        patch.object(search, "_elsewhere", lambda _, first, *rest: (np.False_, first))
    )
    stack.enter_context(patch.object(small_fits, "_may_peak_again", lambda *_: False))
    stack.enter_context(patch.object(traced_fit, "is_identified", lambda _: True))
    return stack


def seconds(context, function, turn):
    with context():
        start = time.process_time()
        function(turn)
        return time.process_time() - start


def compare(name, checked, plain, rounds):
    """By the median, and by the total, which counts the second searches."""
    sides, times = [(ExitStack, checked), (without_the_rule, plain)], ([], [])

    def measure(side, turn):
        times[side].append(seconds(*sides[side], turn))
        return times[side][-1]

    for side in sides:
        for turn in range(min(rounds, 6)):
            seconds(*side, turn)
    ours, bare = alternate([partial(measure, 0), partial(measure, 1)], rounds)
    total = sum(times[0]) / sum(times[1])
    added = f"{ours / bare - 1:+.0%} at the median, {total - 1:+.0%} in all"
    print(f"{name}: {1e3 * ours:.1f} ms, {added}", flush=True)


def fits(rows, sd, formula, family, rounds):
    tables = [table(seed, rows, sd) for seed in range(rounds)]

    def fit(turn):
        jc.glmm(formula, tables[turn], family)

    compare(f"{formula}, {family}, {rows:,} rows, sd {sd}", fit, fit, rounds)


def refits():
    book = table(0, 20_000, 0.6)
    model = jc.glmm("n ~ x + (1 | g)", book, "poisson").as_jax()
    weights = np.random.default_rng(1).exponential(size=(30, len(book)))

    @jax.jit
    def checked(model, weights):
        refit = model.fit(weights=weights)
        return refit.beta, refit.converged

    def plain(model, weights):
        return model.fit(weights=weights).beta

    model = jax.device_put(model)
    with without_the_rule():
        without = jax.jit(plain).lower(model, weights[0]).compile()
    jax.clear_caches()  # so that the other side is traced anew, with the rule
    sides = [lambda k, f=f: jax.block_until_ready(f(model, weights[k])) for f in (checked, without)]
    compare("a traced refit, 20,000 rows", *sides, 30)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    for case in FITS:
        fits(*case)
    with jax.enable_x64(True):
        refits()
