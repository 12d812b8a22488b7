"""Time and peak memory as the data grow. For Linux."""

import json
import re
import statistics
import sys
from pathlib import Path

import pandas as pd

from experiments.benchmarks.cases import CASES, RACES
from experiments.benchmarks.timing import in_new_process, seconds


def measure(name, copies):
    """The French copies are new policies; the Belgian ones are more rows for the same postcodes."""
    case = CASES.get(name) or RACES[name][0]
    one = case.table()
    parts = [one] * copies
    if "policy" in one:
        parts = [one.assign(policy=one.policy + f"-{copy}") for copy in range(copies)]
    table = pd.concat(parts, ignore_index=True)
    if not case.ours(table).converged:
        raise SystemExit(f"{name} did not converge.")
    times = [
        seconds(case.ours, table.iloc[turn:]) for turn in range(1, {1: 6, 10: 3}.get(copies, 2))
    ]
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return {"rows": len(table), "seconds": statistics.median(times), "GB": int(peak) * 1024 / 1e9}


def main():
    tens = dict.fromkeys(["French GLMM", "Tweedie", "Slopes", "Crossed"], (10,))
    for name, sizes in {"Belgian GLMM": (10, 100), **tens, "InstEval": ()}.items():
        base = in_new_process("growth", name, 1)
        print(f"{name}: {base['seconds']:.3f} s, peak {base['GB']:.2f} GB", flush=True)
        for copies in sizes:
            grown = in_new_process("growth", name, copies)
            print(
                f"  {copies}×, {grown['rows']:,} rows: {grown['seconds']:.2f} s "
                f"({grown['seconds'] / base['seconds']:.1f}×), peak {grown['GB']:.2f} GB "
                f"({grown['GB'] / base['GB']:.1f}×)"
            )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], *map(int, sys.argv[2:])))) if sys.argv[1:] else main()
