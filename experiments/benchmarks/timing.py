"""Timing for the benchmarks: alternate the contenders, and take medians."""

import json
import os
import statistics
import subprocess
import sys
import time


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def alternate(measures, rounds):
    """The median of each `measure(round)`, taken in turns."""
    runs = [[measure(turn) for measure in measures] for turn in range(rounds)]
    return [statistics.median(own) for own in zip(*runs, strict=True)]


def in_new_process(module, *arguments, cache=None, limit=None):
    """What `python -m experiments.benchmarks.<module>` prints last, read as JSON.

    `cache` is its folder of compiled programs. Past `limit` seconds it is ended, and gives None.
    """
    command = [sys.executable, "-m", f"experiments.benchmarks.{module}", *map(str, arguments)]
    base = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment = base | ({} if cache is None else {"JAXCRED_CACHE": str(cache)})
    try:
        done = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, text=True, check=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def use_cores(count):
    """For Linux. Call it before a library starts its threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
