"""The first call in a new process, with and without the imports that it needs."""

import importlib
import json
import sys
import tempfile
import time

from experiments.benchmarks.timing import in_new_process, seconds

ROUNDS = 3


def measure(name, package):
    if package == "jax":
        return {"call": seconds(importlib.import_module, "jax"), "imports": 0}
    from experiments.benchmarks.cases import CASES, check_optimum

    case = CASES[name]
    table = case.table()
    imports = sum(seconds(importlib.import_module, module) for module in (package, "formulaic"))
    start = time.perf_counter()
    fit = case.ours(table) if package == "jaxcred" else case.theirs(table)
    call = time.perf_counter() - start
    if package == "jaxcred":
        check_optimum(case, fit.llf)
    return {"call": call, "imports": imports}


def compare(name, peer, cache=None):
    environment = cache and {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    if cache:
        in_new_process("first_call", name, "jaxcred", environment=environment)
    runs = [
        [
            in_new_process("first_call", name, side, environment=environment)
            for side in ("jaxcred", peer)
        ]
        for _ in range(ROUNDS)
    ]
    line = f"{name}, {'filled' if cache else 'empty'} cache"
    for label, parts in (("call", ["call"]), ("with imports", ["call", "imports"])):
        ours, theirs = (
            sorted(sum(run[part] for part in parts) for run in side)[ROUNDS // 2]
            for side in zip(*runs, strict=True)
        )
        line += f"; {label} {ours:.2f} s, {peer} {theirs:.2f} s, {theirs / ours:.2f}×"
    print(line)


def main():
    compare("French GLMM", "gpboost")
    compare("Belgian GLMM", "gpboost")
    with tempfile.TemporaryDirectory() as cache:
        compare("Belgian GLMM", "gpboost", cache)
    compare("cbpp", "jax")
    compare("sleepstudy", "jax")


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]))) if sys.argv[1:] else main()
