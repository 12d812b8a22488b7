"""A national map beside GPBoost's Vecchia fit, and `ar1` on a wide and on a long panel.

`python -m experiments.benchmarks.sparse_terms [map] [gpboost] [towns] [memory] [panels]`
"""

import json
import resource
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.timing import alternate, in_new_process, seconds

ROWS_PER_PLACE = 20


def simulated_map(count, towns=False):
    """Counts on a map of variance 0.25 and range 2, and all its places. A tenth have no rows."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 100, (count, 2))
    if towns:
        centres, sizes = rng.uniform(0, 100, (40, 2)), rng.pareto(1, 40) + 1
        town = rng.choice(40, count, p=sizes / sizes.sum())
        urban = centres[town] + rng.normal(size=(count, 2)) * 0.3 * np.sqrt(sizes[town, None])
        places = np.where(rng.random((count, 1)) < 0.85, urban, places)
    # Waves with Cauchy frequencies add up to a field whose correlation is exponential.
    frequencies = rng.normal(size=(4000, 2)) / abs(rng.normal(size=(4000, 1))) / 2
    phases, effect = rng.uniform(0, 2 * np.pi, 4000), np.empty(count)
    for start in range(0, count, 200):
        angles = places[start : start + 200] @ frequencies.T + phases
        effect[start : start + 200] = np.cos(angles).sum(axis=1) * np.sqrt(0.5 / 4000)
    every = pd.DataFrame(places, columns=["east", "north"]).assign(x=0, truth=np.exp(effect - 1.2))
    size = ROWS_PER_PLACE * count
    book = every.iloc[rng.integers(count * 9 // 10, size=size)].assign(x=rng.normal(size=size))
    return book.assign(y=rng.poisson(book.truth * np.exp(0.2 * book.x))), every


def ours(count, towns, judged):
    import jaxcred as jc

    (book, every), start = simulated_map(int(count), int(towns)), time.perf_counter()
    fit = jc.glmm("y ~ x + spatial(east, north)", book, "poisson")
    figures = {"seconds": time.perf_counter() - start, "converged": bool(fit.converged)}
    rates, start = fit.predict(every), time.perf_counter()
    losses = 2e3 * (every.truth * np.log(every.truth / rates) - every.truth + rates)
    is_new = np.arange(len(every)) >= len(every) * 9 // 10
    figures["loss at fitted and new places"] = losses.groupby(is_new).mean().round(2).tolist()
    if int(judged):
        start, ends = time.perf_counter(), fit.get_prediction(every)
        held = every.truth.between(ends["lower"], ends["upper"])
        figures["coverage"] = held.groupby(is_new).mean().round(3).tolist()
        figures["seconds for intervals"] = time.perf_counter() - start
    return figures | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def theirs(count):
    import gpboost

    (book, _), start = simulated_map(int(count)), time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=book[["east", "north"]].to_numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        likelihood="poisson",
    )
    model.fit(book.y.to_numpy(float), np.column_stack([np.ones(len(book)), book.x]))
    return {"seconds": time.perf_counter() - start, "estimates": str(model.get_cov_pars())}


def long_panel(periods, levels=50):
    rng, effects = np.random.default_rng(0), np.zeros((periods, levels))
    effects[0] = rng.normal(0, 0.5, levels)
    for t in range(1, periods):
        effects[t] = 0.8 * effects[t - 1] + rng.normal(0, 0.3, levels)
    period, level = np.divmod(np.arange(effects.size), levels)
    return pd.DataFrame({"t": period, "g": level, "y": rng.poisson(np.exp(effects.ravel()))})


def panels():
    import jaxcred as jc

    plain = CASES["French GLMM"]
    book, cases = plain.table(), [plain._replace(random=("ar1(year | policy)",)), plain]
    plain.ours(book)
    series, lone = alternate([lambda _, c=case: seconds(c.ours, book) for case in cases], 2)
    print(f"French panel: ar1 {series:.2f} s, (1 | policy) {lone:.2f} s, {series / lone:.1f}×")
    given = [("y ~ ar1(t | g)", long_panel(periods), "poisson") for periods in (1000, 100)]
    long, short = alternate([lambda _, own=own: seconds(jc.glmm, *own) for own in given], 3)
    print(f"1,000 periods {long:.2f} s, 100 periods {short:.2f} s, {long / short:.1f}×")


def in_empty_cache(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        print(*arguments, in_new_process("sparse_terms", *arguments, cache=cache), flush=True)


RUNS = {
    "map": lambda: in_empty_cache("ours", 20_000, 0, 1),
    "gpboost": lambda: in_empty_cache("theirs", 20_000),
    "towns": lambda: in_empty_cache("ours", 20_000, 1, 1),
    "memory": lambda: in_empty_cache("ours", 50_000, 0, 0),
    "panels": panels,
}


def main(*names):
    if names and names[0] in ("ours", "theirs"):
        print(json.dumps({"ours": ours, "theirs": theirs}[names[0]](*names[1:])))
        return
    with warnings.catch_warnings(action="ignore"):
        for name in names or RUNS:
            RUNS[name]()


if __name__ == "__main__":
    main(*sys.argv[1:])
