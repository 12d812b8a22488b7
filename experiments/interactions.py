"""A Belgian tariff whose interactions the fitted rows choose, and the screen's level.

`python -m experiments.interactions [belgian] [level]`
"""

import sys

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.data import data_path

TERMS = "coverage + sex + fuel + use + fleet + s(ageph) + s(bm) + s(power) + s(agec)"
# What a smooth misses of a number that has few values, such as the bonus-malus scale's entry class.
ROUGHNESS = ["(1 | bm)", "(1 | agec)", "(1 | ageph)", "(1 | power)"]
LIGHTGBM = 0.52411
LEVEL = 0.05


def belgian():
    """Every choice is made on the fitted rows, and the unseen ones are scored once at the end."""
    book = pd.read_csv(data_path("belgian_motor.csv.gz"))
    book = book.merge(pd.read_csv(data_path("belgian_postcodes.csv")), how="left")
    held = np.arange(len(book)) % 5 == 0

    def fitted(*terms):
        formula = " + ".join([f"nclaims ~ {TERMS}", *terms])
        return jc.glmm(formula, book[~held], "poisson", exposure="expo")

    # The search has a postcode effect in the map's place, which is many times as quick.
    rough = fitted("(1 | postcode)", *ROUGHNESS)
    chosen = [term for term in ROUGHNESS if rough.cov_re[term[5:-1]].iat[0, 0] > 1e-4]
    print(f"Kept for their variance: {', '.join(chosen)}", flush=True)
    while True:
        pairs = jc.interactions(fitted("(1 | postcode)", *chosen))
        pairs = pairs[(pairs["first"] != "postcode") & (pairs["second"] != "postcode")]
        best = pairs.iloc[0]
        if best.pvalue > LEVEL:
            break
        print(f"{best.statistic:5.2f}  p = {best.pvalue:.1e}  {best.term}", flush=True)
        chosen.append(best.term)
    fit = fitted("spatial(long, lat)", *chosen)
    for name, model in {"fit": fit, "tariff": jc.tariff(fit)}.items():
        deviance = jc.validate(model, book[held]).deviance
        print(f"Unseen deviance of the {name}: {deviance:.5f}, beside LightGBM's {LIGHTGBM}")


def level(books=50, rows=10_000):
    """Real policies with simulated claims, whose effects multiply."""
    real = pd.read_csv(data_path("belgian_motor.csv.gz"))
    formula = "y ~ coverage + sex + fuel + use + ageph + bm + power"
    draws = {
        "poisson": lambda rng, mean: rng.poisson(mean),
        "negative_binomial": lambda rng, mean: rng.poisson(rng.gamma(1, mean)),
        "gamma": lambda rng, mean: rng.gamma(0.7, mean / 0.7),
    }
    for family, draw in draws.items():
        pvalues = []
        for seed in range(books):
            rng, book = np.random.default_rng(seed), real.sample(rows, random_state=seed)
            eta = -1.7 - 0.01 * book.ageph + 0.06 * book.bm + 0.15 * (book.fuel == "diesel")
            book = book.assign(y=draw(rng, np.exp(eta.to_numpy())))
            pvalues += [*jc.interactions(jc.glm(formula, book, family, link="log")).pvalue]
        shares = ", ".join(f"{np.mean(np.array(pvalues) < a):.3f} under {a}" for a in (0.05, 0.01))
        print(f"{family}: of {len(pvalues):,} p-values, {shares}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["belgian", "level"]:
        {"belgian": belgian, "level": level}[name]()
