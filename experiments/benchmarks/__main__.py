"""Every benchmark, each in a process of its own: `python -m experiments.benchmarks [NAME ...]`."""

import subprocess
import sys

NAMES = (
    *("warm", "first_call", "streaming", "growth"),
    *("buhlmann_straub", "cglm", "pricing", "derivatives"),
)

for name in sys.argv[1:] or NAMES:
    print(f"\n{name}", flush=True)
    subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)
