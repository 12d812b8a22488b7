"""A gamma GLMM of the Belgian claims, capped and uncapped, when warm.

Run `python -m experiments.benchmarks.censored`. The capped fit should take at most 4 times as long.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.cases import BELGIAN
from experiments.benchmarks.timing import alternate, seconds
from experiments.data import data_path

FORMULA = f"size ~ {BELGIAN} + (1 | postcode)"
LIMITS = (25_000, 10_000, 2_500)


def claims():
    """The average claim of each policy that has one."""
    book = pd.read_csv(data_path("belgian_motor.csv.gz")).query("nclaims > 0")
    return book.assign(size=book.amount / book.nclaims)


def fits(book):
    """Each fit as a function, by its label."""
    found = {"uncapped": partial(jc.glmm, FORMULA, book, "gamma")}
    for limit in LIMITS:
        capped = book.assign(size=np.minimum(book["size"], limit), limit=limit)
        label = f"capped at {limit:,} ({(book['size'] >= limit).mean():.1%} of claims)"
        found[label] = partial(jc.glmm, FORMULA, capped, jc.censored("gamma", above="limit"))
    return found


def main():
    warnings.simplefilter("ignore", jc.JaxcredWarning)  # of the uncapped claims' heavy tail
    runs = fits(claims())
    for run in runs.values():
        assert run().converged
    times = alternate([lambda _, run=run: seconds(run) for run in runs.values()], 9)
    for label, time in zip(runs, times, strict=True):
        print(f"{label:40} {time:6.3f} s  {time / times[0]:4.1f} times the uncapped")


if __name__ == "__main__":
    main()
