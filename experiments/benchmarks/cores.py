"""What a second core gains in a large fit, beside what it gains in a plain threaded kernel.

A shared machine's second core comes and goes, so all four timings take turns in one process.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.benchmarks.cases import RACES
from experiments.benchmarks.timing import alternate, seconds

VALUES = np.linspace(0, 1, 100_000)


def kernel(threads):
    """NumPy's logarithm of arrays that stay in the cache, which holds no lock."""

    def work(_):
        out = np.empty_like(VALUES)
        for _ in range(100):
            np.log1p(VALUES, out=out)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(8)))


def main(names, rounds=9):
    for name in names or ("French Poisson", "French negative binomial", "Negative binomial"):
        case = RACES[name][0]
        table = case.table()

        def fit(threads, turn, case=case, table=table):
            with threadpool_limits(threads):
                return seconds(case.ours, table.iloc[3 * turn :])

        fit(2, 0)
        plain = [lambda _, threads=threads: seconds(kernel, threads) for threads in (1, 2)]
        one, two, slow, quick = alternate([partial(fit, 1), partial(fit, 2), *plain], rounds)
        print(
            f"{name}: {one:.3f} s on one thread and {two:.3f} s on two, {one / two:.2f}×; "
            f"the kernel {slow / quick:.2f}×; a share of {one / two / (slow / quick):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
