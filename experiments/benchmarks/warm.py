"""Warm calls beside GPBoost and glum. Each call's table has a few other rows than the last."""

import sys

import numpy as np
from glum import TweedieDistribution

from experiments.benchmarks.cases import CASES, TWEEDIE_POWER, check_optimum
from experiments.benchmarks.timing import alternate, seconds

POWERS = {"poisson": 1, "gamma": 2, "tweedie": TWEEDIE_POWER}
RACED = ("Belgian GLMM", "French GLMM")  # in `race`


def check(case, table):
    """Both sides' criterion on the whole table. A row counts only if ours is no worse."""
    ours, theirs = case.ours(table), case.theirs(table)
    if case.random:
        check_optimum(case, ours.llf)
        return f"llf {ours.llf:.3f} and {-theirs.get_current_neg_log_likelihood():.3f}"
    y = table[case.response].to_numpy(float)
    weights = table[case.weights].to_numpy(float) if case.weights else y * 0 + 1
    deviance = TweedieDistribution(POWERS[case.family]).deviance
    own, peer = (deviance(y, m, weights) for m in (np.array(ours.predict()), theirs.means()))
    if not own <= peer * (1 + 1e-9):
        raise SystemExit(f"The deviance {own} is worse than glum's {peer}.")
    return f"deviance {own:.3f} and {peer:.3f}"


def compare(name, rounds):
    case = CASES[name]
    table = case.table()
    quality = check(case, table)
    ours, theirs = alternate(
        [
            lambda turn, fit=fit: seconds(fit, table.iloc[3 * (turn + 1) :])
            for fit in (case.ours, case.theirs)
        ],
        rounds,
    )
    print(f"{name}: {ours:.3f} s, {case.peer} {theirs:.3f} s, {theirs / ours:.1f}×; {quality}")


def main(names=()):
    for name in names or [name for name in CASES if name not in RACED]:
        compare(name, rounds=7)


if __name__ == "__main__":
    main(sys.argv[1:])
