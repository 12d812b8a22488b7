"""`s(x, by=f)` and `t2` beside mgcv's `bam(discrete=TRUE)`, on a book whose truth is known.

`python -m experiments.benchmarks.surfaces [ROUNDS]`. It needs R with mgcv.
"""

import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxcred as jc
from experiments.benchmarks.timing import alternate, seconds
from experiments.data import data_path

TRUTHS = {"y ~ sex + s(age, by=sex)": "by_sex", "z ~ t2(age, power)": "surface"}
# The first fit warms R. It prints the second's seconds, and then its rates.
MGCV = """
book <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
run <- function() mgcv::bam(as.formula(commandArgs(TRUE)[2]), poisson, book, discrete = TRUE)
fit <- run()
cat(system.time(run())[["elapsed"]], fitted(fit))
"""


def mgcv(path, formula):
    command = ["Rscript", "-e", MGCV, str(path), formula]
    time, *rates = map(float, subprocess.check_output(command, text=True).split())
    return time, rates


def race(books, book, path, formula, rounds):
    truth, loss = book[TRUTHS[formula]], books["loss"]
    losses = (
        loss(truth, jc.glmm(formula, book, "poisson").predict()),
        loss(truth, mgcv(path, formula)[1]),
    )
    measures = [
        lambda _: seconds(jc.glmm, formula, book, "poisson"),
        lambda _: mgcv(path, formula)[0],
    ]
    ours, theirs = alternate(measures, rounds)
    print(
        f"{formula}: loss {losses[0]:.3f}, mgcv {losses[1]:.3f}; "
        f"{ours:.3f} s, mgcv {theirs:.3f} s, {theirs / ours:.2f}×"
    )


def main(rounds=5):
    books = runpy.run_path(str(data_path("../reference/books.py")))
    book = books["curved"]()
    with tempfile.TemporaryDirectory() as folder:
        book.to_csv(path := Path(folder) / "book.csv", index=False)
        for formula in TRUTHS:
            race(books, book, path, formula, int(rounds))


if __name__ == "__main__":
    main(*sys.argv[1:])
