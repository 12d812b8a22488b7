"""Refits through `as_jax`: a thousand under `vmap`, and the compiling of a first gradient.

`--device gpu` puts them, and a table's fit, on a GPU.
`--released FOLDER` times `fit_mixed`'s gradient in a
checkout of another version too. Each first call runs in a process of its own.
"""

import argparse
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcred as jc

DRAWS = 1000
MODELS = {
    "one factor": ("y ~ x + (1 | g)", "poisson"),
    "slopes": ("y ~ x + (1 + x | g)", "poisson"),
    "crossed": ("y ~ x + (1 | g) + (1 | other)", "poisson"),
    "zero-inflated": ("zeros ~ x + (1 | g)", "zero_inflated(poisson)"),
}


def book(rows, groups):
    rng = np.random.default_rng(0)
    x, g, other = rng.normal(size=rows), np.arange(rows) % groups, rng.integers(12, size=rows)
    eta = 0.3 + rng.normal(0, 0.6, groups)[g] + rng.normal(0.3, 0.3, groups)[g] * x
    y = rng.poisson(np.exp(eta + rng.normal(0, 0.3, 12)[other]))
    responses = {"y": y, "zeros": y * (rng.random(rows) > 0.3), "any": 1 * (y > 1)}
    return pd.DataFrame({"x": x, "g": g, "other": other, **responses})


def timed(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def loop_of_glmm(table, formula, family, responses):
    """The peer's seconds, or None if it is not installed."""
    try:
        import glmm
    except ImportError:
        return None
    table, start = table.assign(g=table.g.astype(str)), time.perf_counter()
    for y in responses:
        glmm.fit(table.assign(**{formula.split()[0]: y}), formula, family, anova_test="Wald")
    return time.perf_counter() - start


def many(family, device):
    table, response = book(500, 50), {"poisson": "y", "binomial": "any"}[family]
    formula = f"{response} ~ x + (1 | g)"
    fit = jc.glmm(formula, table, family)
    drawn = fit.simulate(DRAWS).to_numpy().T
    ys = jax.device_put(drawn, jax.devices(device)[0])
    start = time.perf_counter()
    model = fit.as_jax()

    @jax.jit
    @jax.vmap
    def refits(y):
        refit = model.fit(y=y)
        return refit.beta, refit.cov, refit.converged

    converged = int(refits(ys)[2].sum())
    first, warm = time.perf_counter() - start, min(timed(lambda: refits(ys)) for _ in range(3))
    line = f"{DRAWS} {family} refits, {converged} converged: first {first:.2f} s, warm {warm:.2f} s"
    if (peer := loop_of_glmm(table, formula, family, drawn)) is None:
        return print(line)
    print(f"{line}; glmm {peer:.2f} s, which is {peer / first:.2f} and {peer / warm:.1f} times")


def table_fit(device):
    """A million rows, stepped in NumPy and as one program on the device."""
    table = book(1_000_000, 20_000)
    for name, where in (("stepped on the CPU", None), (f"on the device {device}", device)):
        call = partial(jc.glmm, "any ~ x + (1 | g)", table, "binomial", device=where)
        print(f"A million rows, {name}: first {timed(call):.1f} s, warm {timed(call):.1f} s")


def gradient(name, by):
    table, (formula, family) = book(1200, 60), MODELS[name]
    X, y = np.column_stack([np.ones(1200), table.x]), table[formula.split()[0]].to_numpy(float)
    groups = (table.g.to_numpy(), table.other.to_numpy()), (60, 12)
    groups = groups if name == "crossed" else (groups[0][0], 60)
    model = jc.glmm(formula, table, family).as_jax() if by == "as_jax" else None

    def slope(weights):
        if model is not None:
            return model.fit(weights=weights).beta[1]
        Z = X if name == "slopes" else None
        return jc.models.fit_mixed(family, X, y, *groups, Z=Z, weights=weights).beta[1]

    weights = jnp.ones(1200)
    print(timed(lambda: jax.jit(jax.value_and_grad(slope))(weights)))


def apart(*arguments, source=None):
    path = {"PYTHONPATH": str(source or Path(jc.__file__).parents[1])}
    command = [sys.executable, "-P", __file__, "--only", *arguments]
    done = subprocess.run(command, env=os.environ | path, stdout=subprocess.PIPE, check=True)
    return done.stdout.decode().strip()


def main(device="cpu", released=None):
    for family in ("poisson", "binomial"):
        print(apart("many", family, device), flush=True)
    for name in MODELS:
        ours = float(apart("gradient", name, "as_jax"))
        base = float(apart("gradient", name, "fit_mixed", source=released))
        print(f"First gradient, {name}: {ours:.1f} s, fit_mixed {base:.1f} s, {ours / base:.2f}")
    table_fit(device)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--released")
    parser.add_argument("--only", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only:
        {"many": many, "gradient": gradient}[options.only[0]](*options.only[1:])
    else:
        main(options.device, options.released)
