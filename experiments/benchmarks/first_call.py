"""First fits, each set in a new process, without the imports."""

import importlib
import json
import statistics
import sys
import tempfile

from experiments.benchmarks.timing import in_new_process, seconds

ROUNDS = 3


def small_models():
    """Each model's seconds, and R's."""
    import pandas as pd

    import jaxcred as jc
    from experiments.data import data_path

    folder, found = data_path("../reference/small_models"), []
    for model in json.loads((folder / "models.json").read_text()):
        table = pd.read_csv(folder / model["data"])

        def fit(model=model, table=table):
            if not jc.glmm(data=table, **model["glmm"]).llf > model["llf"] - 0.005:
                raise SystemExit(f"{model['name']} falls short of R's log-likelihood.")

        found.append([seconds(fit), model["r_seconds"]])
    return found


def growing_formula(side):
    """One more term at a time. jaxcred also gives each fit's premiums."""
    from experiments.benchmarks.cases import BELGIAN, CASES

    importlib.import_module(side), importlib.import_module("formulaic")
    case, terms = CASES["Belgian GLMM"], BELGIAN.split(" + ")
    table = case.table()

    def fit(case):
        return case.ours(table).premiums() if side == "jaxcred" else case.theirs(table)

    return sum(seconds(fit, case._replace(terms=" + ".join(terms[:n]))) for n in range(2, 10))


def proportions(name):
    import numpy as np
    from jax.scipy.special import betaln, gammaln

    import jaxcred as jc

    def beta_binomial(y, mean, weight, precision):
        hits, a, b = y * weight, mean * precision, (1 - mean) * precision
        ways = gammaln(weight + 1) - gammaln(hits + 1) - gammaln(weight - hits + 1)
        return ways + betaln(hits + a, weight - hits + b) - betaln(a, b)

    rng, group = np.random.default_rng(0), np.arange(1600) // 16
    x = rng.normal(size=1600)
    mean = 1 / (1 + np.exp(-x / 2 - rng.normal(0, 0.6, 100)[group]))
    y = rng.binomial(10, rng.beta(8 * mean, 8 * (1 - mean))) / 10
    table = {"y": y, "x": x, "g": group, "trials": 0 * y + 10}
    family = jc.Family(beta_binomial, "logit", {"precision": 5.0}) if name == "own" else name
    return seconds(lambda: jc.glmm("y ~ x + (1 | g)", table, family, weights="trials"))


def import_jax():
    return seconds(importlib.import_module, "jax")


def in_turns(*calls):
    """Medians, with an empty cache each time."""
    runs = [
        [in_new_process("first_call", *call, cache="") for call in calls] for _ in range(ROUNDS)
    ]
    return [statistics.median(own) for own in zip(*runs, strict=True)]


def main():
    (unit,) = in_turns(["import_jax"])
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            ours, r = zip(*in_new_process("first_call", "small_models", cache=cache), strict=True)
            print(
                f"{len(ours)} small models, {state} cache: {sum(ours):.1f} s, R {sum(r):.1f} s; "
                f"the median {statistics.median(ours):.2f} s; the slowest {max(ours):.2f} s, "
                f"{max(ours) / unit:.1f} times `import jax`"
            )
    ours, theirs = in_turns(["growing_formula", "jaxcred"], ["growing_formula", "gpboost"])
    print(f"Eight Belgian formulas: {ours:.2f} s, GPBoost {theirs:.2f} s, {theirs / ours:.1f}×")
    own, plain = in_turns(["proportions", "own"], ["proportions", "binomial"])
    print(f"With betaln: {own:.2f} s, binomial {plain:.2f} s, {own / plain:.1f} times")


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]))) if sys.argv[1:] else main()
