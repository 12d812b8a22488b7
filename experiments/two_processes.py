"""A Poisson-gamma model fitted by several processes, each of which makes only its own part.

python -m experiments.two_processes 0 & python -m experiments.two_processes 1
"""

import argparse

import jax
import numpy as np

from jaxcred.models import distributed

BETA, VARIANCE, YEARS = np.array([-1.5, 0.3, -0.2]), 0.5, 5


def load_part(process, policies):
    """Stands in for reading one file. Later parts are larger, and no policy is in two."""
    rng = np.random.default_rng(process)
    first, count = policies * process * (process + 1) // 2, policies * (process + 1)
    policy = np.repeat(np.arange(count), YEARS)
    X = np.column_stack([np.ones(len(policy)), rng.normal(size=(len(policy), 2))])
    exposure = rng.uniform(0.2, 1, len(policy))
    risk = rng.gamma(1 / VARIANCE, VARIANCE, count)[policy]
    return X, rng.poisson(exposure * risk * np.exp(X @ BETA)), first + policy, exposure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("process", type=int)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--coordinator", default="127.0.0.1:7531")
    parser.add_argument("--host", help="this machine's own address")
    parser.add_argument("--policies", type=int, default=20_000, help="in the smallest part")
    given = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    distributed.initialize(given.coordinator, given.processes, given.process, host=given.host)
    X, claims, policy, exposure = load_part(given.process, given.policies)
    fit = distributed.fit_mixed(
        "poisson", X, claims, policy, offset=np.log(exposure), random="gamma", method="marginal"
    )
    jax.distributed.shutdown()
    if not fit.converged:
        raise SystemExit("The fit did not converge.")
    print(
        f"process {given.process}: {len(claims):,} rows, {len(fit.effects):,} effects\n"
        f"  beta {fit.beta.round(4)} (true {BETA}), variance {fit.variance:.4f} (true {VARIANCE})"
    )


if __name__ == "__main__":
    main()
