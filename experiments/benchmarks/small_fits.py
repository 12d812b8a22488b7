"""Warm GLMMs of 500 rows and 50 groups beside the `glmm` package's, and the race's two shortest.

The sides take turns in one process, since the machine's speed drifts more than such fits last.

`python -m experiments.benchmarks.small_fits`
"""

from functools import partial

import glmm
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcred as jc
from experiments.benchmarks.cases import RACES
from experiments.benchmarks.timing import alternate, seconds

FORMULA, TABLES = "y ~ x + (1|g)", 200


def table(seed, family):
    rng = np.random.default_rng(seed)
    group, x = rng.integers(50, size=500), rng.normal(size=500)
    eta = 0.3 * x + rng.normal(0, 0.6, 50)[group]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    return pd.DataFrame({"g": group.astype(str), "x": x, "y": y})


def race(family):
    tables = [table(seed, family) for seed in range(TABLES)]
    fits = partial(jc.glmm, FORMULA), partial(glmm.fit, formula=FORMULA, anova_test="Wald")
    measures = [
        lambda turn, fit=fit: seconds(partial(fit, family=family), tables[turn]) for fit in fits
    ]
    ours, theirs = alternate(measures, TABLES)
    print(
        f"{family}: {1e3 * ours:.1f} ms, glmm {1e3 * theirs:.1f} ms, {ours / theirs:.1f}× as long"
    )


def race_on_real_rows(name, peer):
    case = RACES[name][0]
    rows, fits = case.table(), (case.ours, lambda rows: case.theirs(rows, peer))
    measures = [lambda turn, fit=fit: seconds(fit, rows.iloc[3 * turn :]) for fit in fits]
    ours, theirs = alternate(measures, 50)
    print(f"{name}: {1e3 * ours:.0f} ms, {peer} {1e3 * theirs:.0f} ms, {theirs / ours:.1f}×")


if __name__ == "__main__":
    race("poisson")
    race("binomial")
    race_on_real_rows("Gamma", "gpboost")
    race_on_real_rows("VerbAgg", "glmm")
