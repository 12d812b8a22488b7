"""`fit_h_likelihood(..., by_cluster=False)` on two linked daily series, beside TMB. For Linux.

Counts are Poisson(exp(a + u)) and sizes Normal(b + c·u + v, s), where u and v each follow a
stationary AR(1). Both sides give estimates and standard errors, from the same start. TMB needs
`Rscript` with the package, and is left out without it.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy.signal import lfilter

from experiments.benchmarks.timing import in_new_process, seconds
from jaxcred import models

DAYS = 20_000
TEMPLATE = """
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_VECTOR(counts); DATA_VECTOR(sizes); PARAMETER_VECTOR(p); PARAMETER_MATRIX(x);
  Type h = 0;
  for (int k = 0; k < 2; k++) {
    Type sd = exp(p(4 + k)), rho = tanh(p(6 + k)), step = sd * sqrt(1 - rho * rho);
    h += dnorm(x(0, k), Type(0), sd, true);
    for (int t = 1; t < counts.size(); t++) h += dnorm(x(t, k), rho * x(t - 1, k), step, true);
  }
  for (int t = 0; t < counts.size(); t++) {
    h += dpois(counts(t), exp(p(0) + x(t, 0)), true);
    h += dnorm(sizes(t), p(1) + p(2) * x(t, 0) + x(t, 1), exp(p(3)), true);
  }
  return -h;
}
"""
SCRIPT = """
library(TMB)
d <- read.table("series.txt", col.names = c("counts", "sizes"))
compiling <- system.time(compile("series.cpp"))[["elapsed"]]
dyn.load(dynlib("series"))
start <- list(p = c(0, mean(d$sizes), 0, -1, -1, -1, 1, 1), x = matrix(0, nrow(d), 2))
fitting <- system.time({
  f <- MakeADFun(as.list(d), start, random = "x", DLL = "series", silent = TRUE)
  best <- nlminb(f$par, f$fn, f$gr)
  errors <- sdreport(f)
})[["elapsed"]]
cat(sprintf("\\n%f %f %f\\n", compiling + fitting, fitting, -best$objective))
"""


def simulate(days):
    rng, states = np.random.default_rng(0), []
    for rho, sd in ((0.95, 0.5), (0.8, 0.3)):
        steps = rng.normal(0, sd, days) * np.where(np.arange(days), np.sqrt(1 - rho**2), 1)
        states.append(lfilter([1], [1, -rho], steps))
    u, v = states
    return rng.poisson(np.exp(1 + u)), rng.normal(7 + 0.4 * u + v, 0.25)


def h(p, states, data):
    (counts, sizes), (u, v), sd, rho = data, states.T, jnp.exp(p[4:6]), jnp.tanh(p[6:])
    return (
        stats.norm.logpdf(states[0], 0, sd).sum()
        + stats.norm.logpdf(states[1:], rho * states[:-1], sd * jnp.sqrt(1 - rho**2)).sum()
        + stats.poisson.logpmf(counts, jnp.exp(p[0] + u)).sum()
        + stats.norm.logpdf(sizes, p[1] + p[2] * u + v, jnp.exp(p[3])).sum()
    )


def measure(days):
    jax.config.update("jax_enable_x64", True)
    data, found = simulate(days), {}
    start = np.array([0, data[1].mean(), 0, -1, -1, -1, 1, 1])

    def fit():
        result = models.fit_h_likelihood(h, start, np.zeros((days, 2)), data, by_cluster=False)
        if not result.converged:
            raise SystemExit(f"{days:,} days did not converge.")
        found["llf"] = float(result.llf)

    found |= {"first": seconds(fit), "warm": seconds(fit)}
    return found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9}


def by_tmb(days):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "series.txt"), np.column_stack(simulate(days)))
        Path(folder, "series.cpp").write_text(TEMPLATE)
        Path(folder, "fit.R").write_text(SCRIPT)
        done = subprocess.run(
            ["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True, check=False
        )
    if done.returncode:
        print(f"TMB did not run: {done.stderr[-300:]}")
        return None
    return dict(zip(("first", "warm", "llf"), map(float, done.stdout.split()[-3:]), strict=True))


def main():
    def show(name, days, found):
        memory = f", peak {found['GB']:.2f} GB" if "GB" in found else ""
        print(
            f"{name}, {days:,} days: first call {found['first']:.1f} s, "
            f"warm {found['warm']:.1f} s, log-likelihood {found['llf']:.4f}{memory}"
        )

    for days in (DAYS, 10 * DAYS):
        show("jaxcred", days, in_new_process("joint", days))
    if shutil.which("Rscript") and (peer := by_tmb(DAYS)):
        show("TMB", DAYS, peer)


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1])))) if sys.argv[1:] else main()
