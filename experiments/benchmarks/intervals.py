"""What intervals for every Belgian postcode cost, in warm fits."""

import jaxcred as jc
from experiments.benchmarks.cases import BELGIAN, CASES
from experiments.benchmarks.timing import alternate, seconds


def compare(estimator, table, rounds):
    def fit():
        return estimator(f"nclaims ~ {BELGIAN} + (1 | postcode)", table, "poisson", exposure="expo")

    def intervals(result):
        return result.premiums(alpha=0.05)

    count = len(intervals(fit()))
    fitting, rating = alternate(
        [lambda _: seconds(fit), lambda _: seconds(intervals, fit())], rounds
    )
    print(
        f"{estimator.__name__}: a fit takes {fitting:.3f} s, and {count} intervals {rating:.3f} s, "
        f"or {rating / fitting:.1f} fits"
    )


def main(rounds=5):
    table = CASES["Belgian GLMM"].table()
    for estimator in (jc.glmm, jc.hglm):
        compare(estimator, table, rounds)


if __name__ == "__main__":
    main()
