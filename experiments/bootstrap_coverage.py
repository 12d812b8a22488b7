"""How often the bootstrap's 95% intervals hold the truth, in simulated Poisson-gamma books."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxcred as jc

SLOPE, VARIANCE, PERIODS = 0.3, 0.3, 4


def covered(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def trial(groups, draws, rng):
    group = np.repeat(np.arange(groups), PERIODS)
    x = rng.normal(size=len(group))
    means = np.exp(SLOPE * x) * rng.gamma(1 / VARIANCE, VARIANCE, groups)[group]
    book = pd.DataFrame({"group": group, "x": x, "claims": rng.poisson(means)})
    fit = jc.hglm("claims ~ x + (1 | group)", book, "poisson")
    boot, truth = fit.bootstrap(draws, seed=int(rng.integers(2**31))), means.reshape(groups, -1)

    table = fit.premiums()
    shape = 1 / max(fit.cov_re["group"].iat[0, 0], 1e-9) + table["observed"] * table["weight"]
    lower, upper = stats.gamma.interval(0.95, shape, scale=table["premium"] / shape)
    return {
        "group's mean": covered(boot.premiums(), truth.mean(axis=1)),
        "same, estimates taken as known": covered({"lower": lower, "upper": upper}, truth.mean(1)),
        "slope": covered(boot.conf_int().loc["x"], SLOPE),
        "variance": covered(boot.variance_intervals().iloc[0], VARIANCE),
        "failed refits": boot.failed / draws,
    }


def main(books=200, draws=199, sizes=(15, 50)):
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    rng = np.random.default_rng(0)
    for groups in sizes:
        trials = pd.DataFrame([trial(groups, draws, rng) for _ in range(books)])
        print(f"{groups} groups\n{trials.agg(['mean', 'sem']).T.round(3)}", flush=True)


if __name__ == "__main__":
    main()
