"""Every benchmark, each in a process of its own: `python -m experiments.benchmarks [NAME ...]`."""

import subprocess
import sys

NAMES = (
    *("first_call", "race", "warm", "streaming", "growth", "predictors", "correlated"),
    *("buhlmann_straub", "cglm", "pricing", "derivatives", "h_likelihood", "tariff", "intervals"),
    "refits",
    "cached",
    "cores",
    "books",
    "censored",
    "joint",
    "solvers",
    "renewals",
    "complement",
    "levels",
    "sparse_terms",
    "small_fits",
    "convergence",
    "surfaces",
    "sparse_gradients",
)

for name in sys.argv[1:] or NAMES:
    print(f"\n{name}", flush=True)
    subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)
