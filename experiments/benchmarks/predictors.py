"""Models with several predictors: each warm fit, against the time that glmmTMB took."""

import json
import statistics
import warnings
from functools import partial

import pandas as pd

import jaxcred as jc
from experiments.benchmarks.timing import seconds
from experiments.data import data_path

ROUNDS = 7
SPECIES = "count ~ mined + spp + (1 | site)"


def cases():
    belgian, sites = (
        pd.read_csv(data_path(n)) for n in ("belgian_motor.csv.gz", "salamanders.csv")
    )
    single, city = belgian.query("nclaims == 1"), belgian.query("expo == 1 and postcode < 2000")
    salamanders = partial(jc.glmm, data=sites)
    return {
        "severity_dispersion": lambda: jc.glmm(
            "amount ~ coverage + ageph + (1 | postcode)",
            single,
            "gamma",
            formulas={"dispersion": "~ coverage + fuel"},
        ),
        "tweedie_dispersion": lambda: jc.glm(
            "amount ~ coverage + bm", city, "tweedie", formulas={"dispersion": "~ coverage + bm"}
        ),
        "salamanders_zero_inflated": lambda: salamanders(
            SPECIES, family=jc.zero_inflated("poisson"), formulas={"zero": "~ mined"}
        ),
        "salamanders_both": lambda: salamanders(
            SPECIES,
            family=jc.zero_inflated("negative_binomial"),
            formulas={"zero": "~ mined", "shape": "~ DOY"},
        ),
        "salamanders_hurdle": lambda: salamanders(
            "count ~ mined + (1 | site)",
            family=jc.hurdle("poisson"),
            formulas={"zero": "~ mined + (1 | site)"},
        ),
        "salamanders_nb1": lambda: salamanders(SPECIES, family="negative_binomial_1"),
    }


def main():
    warnings.simplefilter("ignore", jc.JaxcredWarning)  # real claims have heavy tails
    reference = json.loads(data_path("../reference/extended.json").read_text())
    for name, fit in cases().items():
        theirs, gap = reference[name]["seconds"], fit().llf - reference[name]["llf"]
        if not gap > -0.005:
            raise SystemExit(f"{name}: the log-likelihood is {-gap:.3g} below glmmTMB's.")
        ours = statistics.median(seconds(lambda fit=fit: fit().llf) for _ in range(ROUNDS))
        print(f"{name}: {ours:.3f} s, glmmTMB {theirs:.1f} s, {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
