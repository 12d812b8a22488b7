"""First calls of `as_jax` when JAX's cache was filled by another table of a similar size.

Each call runs in a process of its own: with an empty cache, and then with the other table's.
"""

import json
import sys
import tempfile
import time

import jax
import jax.numpy as jnp

import jaxcred as jc
from experiments.benchmarks.refits import DRAWS, MODELS, book, loop_of_glmm, timed
from experiments.benchmarks.timing import alternate, in_new_process

RESPONSES = {"poisson": "y", "binomial": "any"}


def refits(family, share):
    table = book(round(500 * share), round(50 * share))
    formula = f"{RESPONSES[family]} ~ x + (1 | g)"
    fit = jc.glmm(formula, table, family)
    drawn = fit.simulate(DRAWS).to_numpy().T
    start = time.perf_counter()
    model = fit.as_jax()

    def refit(y):
        found = model.fit(y=y)
        return found.beta, found.cov, found.converged

    # No `jit` around it: that program would have the table's own number of rows.
    converged = jax.device_get(jax.vmap(refit)(jnp.asarray(drawn)))[2]
    seconds = time.perf_counter() - start
    assert converged.all()
    return seconds, loop_of_glmm(table, formula, family, drawn) if share == 1 else None


def gradient(name, share):
    formula, family = MODELS[name]
    table = book(round(1200 * share), round(60 * share))
    model = jc.glmm(formula, table, family).as_jax()

    def slope(weights, model):
        return model.fit(weights=weights).beta[1]

    return timed(lambda: jax.value_and_grad(slope)(model.data["weights"], model)), None


def compare(kind, name, rounds):
    """The medians of the time with an empty cache, with a filled one, and of the peer."""

    def run(share, folder):
        return in_new_process("cached", kind, name, share, folder)

    empty, filled = [], []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            empty.append(run(0.98, folder))
            filled.append(run(1, folder))
    parts = (lambda k: empty[k][0], lambda k: filled[k][0], lambda k: filled[k][1] or 0)
    return alternate(parts, rounds)


def main(rounds=3):
    for family in RESPONSES:
        empty, filled, peer = compare("refits", family, rounds)
        print(
            f"{DRAWS} {family} refits: empty {empty:.2f} s, filled {filled:.2f} s; "
            f"glmm {peer:.2f} s, which is {peer / filled:.2f} times",
            flush=True,
        )
    for name in MODELS:
        empty, filled, _ = compare("gradient", name, 1)
        print(f"Gradient, {name}: empty {empty:.2f} s, filled {filled:.2f} s, {filled / empty:.2f}")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        kind, name, share, folder = sys.argv[1:]
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        print(json.dumps({"refits": refits, "gradient": gradient}[kind](name, float(share))))
