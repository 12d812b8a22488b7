"""What intervals for every Belgian postcode and every French commune cost, in warm fits."""

from functools import partial

import jaxcred as jc
from experiments.benchmarks.cases import BELGIAN, CASES, RACES
from experiments.benchmarks.timing import alternate, seconds


def compare(name, fit, rounds, group=None):
    def intervals(result):
        return result.premiums(group, alpha=0.05)

    count = len(intervals(fit()))
    fitting, rating = alternate(
        [lambda _: seconds(fit), lambda _: seconds(intervals, fit())], rounds
    )
    print(
        f"{name}: a fit takes {fitting:.3f} s, and {count} intervals {rating:.3f} s, "
        f"or {rating / fitting:.1f} fits"
    )


def main(rounds=5):
    table, formula = CASES["Belgian GLMM"].table(), f"nclaims ~ {BELGIAN} + (1 | postcode)"
    for estimator in (jc.glmm, jc.hglm):
        fit = partial(estimator, formula, table, "poisson", exposure="expo")
        compare(estimator.__name__, fit, rounds)
    crossed = RACES["Communes"][0]
    compare("Communes crossed with models", partial(crossed.ours, crossed.table()), 2, "commune")


if __name__ == "__main__":
    main()
