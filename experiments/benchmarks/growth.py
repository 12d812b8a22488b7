"""Time and peak memory as the data grow, and the gain from a second core. For Linux."""

import json
import os
import re
import statistics
import sys
from pathlib import Path

import pandas as pd

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.timing import in_new_process, seconds


def measure(name, copies, cores):
    """The French copies are new policies; the Belgian ones are more rows for the same postcodes."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    case = CASES[name]
    one = case.table()
    parts = [one] * copies
    if "policy" in one:
        parts = [one.assign(policy=one.policy + f"-{copy}") for copy in range(copies)]
    table = pd.concat(parts, ignore_index=True)
    if not case.ours(table).converged:
        raise SystemExit(f"{name} did not converge.")
    times = [seconds(case.ours, table.iloc[turn:]) for turn in range(1, 4 if copies > 1 else 8)]
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return {"rows": len(table), "seconds": statistics.median(times), "GB": int(peak) * 1024 / 1e9}


def main():
    for name, sizes in {"Belgian GLMM": (10, 100), "French GLMM": (10,), "InstEval": ()}.items():
        base, alone = (in_new_process("growth", name, 1, cores) for cores in (2, 1))
        print(
            f"{name}: {base['seconds']:.3f} s, peak {base['GB']:.2f} GB; "
            f"the second core gains {alone['seconds'] / base['seconds']:.2f}×"
        )
        for copies in sizes:
            grown = in_new_process("growth", name, copies, 2)
            print(
                f"  {copies}×, {grown['rows']:,} rows: {grown['seconds']:.2f} s "
                f"({grown['seconds'] / base['seconds']:.1f}×), peak {grown['GB']:.2f} GB "
                f"({grown['GB'] / base['GB']:.1f}×)"
            )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], *map(int, sys.argv[2:])))) if sys.argv[1:] else main()
