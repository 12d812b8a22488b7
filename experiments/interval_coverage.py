"""How often 95% premium intervals hold a group's true mean, in simulated books.

`python -m experiments.interval_coverage [BOOKS [MODEL ...]]`
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcred as jc

SLOPE, PERIODS, SIZES = 0.3, 4, (15, 50)


def rows(groups, rng):
    group = np.repeat(np.arange(groups), PERIODS)
    return pd.DataFrame({"group": group, "x": rng.normal(size=len(group)), "weight": 1.0})


def poisson_gamma(groups, rng):
    """About four claims for each group, whose multipliers have variance 0.3."""
    book = rows(groups, rng)
    book["truth"] = np.exp(SLOPE * book.x) * rng.gamma(1 / 0.3, 0.3, groups)[book.group]
    book["y"] = rng.poisson(book.truth)
    return book, jc.hglm("y ~ x + (1 | group)", book, "poisson")


def binomial(groups, rng):
    """From 2 to 10 trials a period, a chance near 27%, and effects of sd 0.6."""
    book = rows(groups, rng).assign(weight=rng.integers(2, 11, groups * PERIODS))
    book["truth"] = expit(-1 + SLOPE * book.x + rng.normal(0, 0.6, groups)[book.group])
    book["y"] = rng.binomial(book.weight, book.truth) / book.weight
    return book, jc.glmm("y ~ x + (1 | group)", book, "binomial", weights="weight")


def buhlmann_straub(groups, rng):
    """Skewed ratios, and groups of unequal size, of which the median has z = 0.5."""
    book = rows(groups, rng)
    book["weight"] = rng.lognormal(0, 0.7, groups)[book.group]
    book["truth"] = rng.gamma(25, 4, groups)[book.group]
    shape = book.weight * 6.5
    book["y"] = rng.gamma(shape, book.truth / shape)
    return book, jc.buhlmann_straub(book, ratio="y", group="group", weights="weight")


MODELS = {model.__name__: model for model in (poisson_gamma, binomial, buhlmann_straub)}
# For each size. A larger book's coverage varies less, so fewer are needed.
BOOKS = {"poisson_gamma": (2000, 200), "binomial": (400, 200), "buhlmann_straub": (2000, 2000)}


def trial(model, groups, rng):
    book, fit = model(groups, rng)
    table = fit.premiums(alpha=0.05)
    truth = np.bincount(book.group, book.weight * book.truth) / np.bincount(book.group, book.weight)
    below, above = np.mean(truth < table.lower), np.mean(truth > table.upper)
    held = np.mean((table.lower <= truth) & (truth <= table.upper))
    return {"held": held, "below": below, "above": above, "z = 0": table.z.max() < 1e-6}


def main(count=None, names=()):
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    for name in names or MODELS:
        for groups, usual in zip(SIZES, BOOKS[name], strict=True):
            books = count or usual
            rng = np.random.default_rng([books, groups])
            trials = 100 * pd.DataFrame([trial(MODELS[name], groups, rng) for _ in range(books)])
            mean = trials.mean()
            print(
                f"{name}, {groups} groups: held {mean.held:.1f}% ± {trials.held.sem():.2f}, "
                f"truth below {mean.below:.1f}% and above {mean.above:.1f}%; "
                f"variance estimated at 0 in {mean['z = 0']:.1f}% of books",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), names=sys.argv[2:])
