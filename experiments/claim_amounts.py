"""How often the heavy-tail warning fires, and each method's score on unseen Belgian severities.

python -m experiments.claim_amounts [books]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.data import data_path

CLAIMS = 3000
SIZES = {
    "lognormal, σ 1.4": lambda rng: rng.lognormal(6, 1.4, CLAIMS),
    "Pareto I, shape 2.2": lambda rng: 1 + rng.pareto(2.2, CLAIMS),
    "Pareto II, shape 2.2": lambda rng: rng.pareto(2.2, CLAIMS),
    "gamma, shape 0.5": lambda rng: rng.gamma(0.5, size=CLAIMS),
    "gamma, shape 2": lambda rng: rng.gamma(2, size=CLAIMS),
}
# The number of groups, and the sd of their true effects on the log scale.
DESIGNS = {"GLM": (1, 0), "30 groups": (30, 0.3), "600 groups": (600, 0), "600, sd 0.7": (600, 0.7)}


def warns(rng, draw, groups, spread):
    group = rng.integers(groups, size=CLAIMS)
    book = {"y": draw(rng) * rng.lognormal(0, spread, groups)[group], "g": group}
    fit = jc.hglm("y ~ (1 | g)", book, "gamma") if groups > 1 else jc.glm("y ~ 1", book, "gamma")
    return any(note.code == "heavy_tail" for note in fit.notes)


def warning_rates(books):
    rng = np.random.default_rng(0)
    rates = {
        title: {
            name: np.mean([warns(rng, draw, *design) for _ in range(books)])
            for name, draw in SIZES.items()
        }
        for title, design in DESIGNS.items()
    }
    return pd.DataFrame(rates)


def belgian_scores():
    book = pd.read_csv(data_path("belgian_motor.csv.gz"))
    unseen = np.arange(len(book)) % 5 == 0
    seen, unseen = (book[part & (book.nclaims > 0)] for part in (~unseen, unseen))
    fixed, given = "amount / nclaims ~ coverage + ageph", (seen, "gamma")
    mixed = f"{fixed} + (1 | postcode)"
    fits = {
        "glm": jc.glm(fixed, *given, weights="nclaims"),
        "glmm": jc.glmm(mixed, *given, weights="nclaims"),
        "hglm": jc.hglm(mixed, *given, weights="nclaims"),
        "moments": jc.hglm(mixed, *given, weights="nclaims", method="moments"),
    }
    rows = {}
    for name, fit in fits.items():
        ratio = unseen.amount / unseen.nclaims / fit.predict(unseen)
        rows[name] = {
            "unseen deviance": np.average(2 * (ratio - 1 - np.log(ratio)), weights=unseen.nclaims),
            "scale": fit.scale,
            "mean z": fit.premiums().z.mean(),
            "balance": seen.nclaims @ fit.predict() / seen.amount.sum(),
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    print(warning_rates(int(sys.argv[1]) if sys.argv[1:] else 100), end="\n\n")
    print(belgian_scores().round(4))
