"""Seeded portfolios, and the program that fits them in a subprocess."""

import os
import pickle
import re
import signal
import sys

import jax
import numpy as np

from jaxcred.models import distributed
from jaxcred.models.distributed.team import Team

GROUPS, CLUSTERS = 203, 43
BY_ROW = ("X", "y", "group", "Z", "weights", "offset")


def cases():
    """For each name: the function, its arguments, and the process that holds each row."""
    rng = np.random.default_rng(7)
    rows = 1500
    group = rng.choice(GROUPS - 1, rows, p=rng.dirichlet(np.ones(GROUPS - 1)))
    # Neither ranges nor remainders separate these parts, and one is far larger.
    holder = (rng.random(GROUPS) < 0.3).astype(int)[group]
    rare = (np.arange(rows) < 150) & (holder == 0)  # a level that most shards lack
    X = np.column_stack([np.ones(rows), rng.normal(size=rows), rare])
    effects = rng.normal(0, 0.6, (GROUPS, 2))[group]
    eta, offset = X @ [0.2, 0.3, -0.4] + effects[:, 0], rng.normal(0, 0.3, rows)
    counts = {"family": "poisson", "X": X, "y": rng.poisson(np.exp(eta + offset)), "offset": offset}
    trials = rng.integers(1, 9, rows)
    shares = rng.binomial(trials, 1 / (1 + np.exp(-eta))) / trials
    amounts = eta + effects[:, 1] * X[:, 1] + rng.normal(size=rows)
    grouped = {"X": X, "group": group, "n_groups": GROUPS}
    mixed = {
        "poisson_gamma": counts | {"random": "gamma", "method": "marginal"},
        "binomial": {"family": "binomial", "y": shares, "weights": trials},
        "reml_slopes": {"family": "normal", "y": amounts, "Z": X[:, :2]},
    }

    years = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])
    claims = rng.poisson(np.exp(rng.normal([1.5, 0], 0.5, (CLUSTERS, 2)) @ years.T))
    claims[3] = 0
    clusters = {"family": "poisson", "X": years, "y": claims}
    exposed = clusters | {"offset": rng.normal(0, 0.2, claims.shape)}
    late = (np.arange(CLUSTERS) >= 30).astype(int)
    return {
        "glm": ("fit_glm", counts, holder),
        **{name: ("fit_mixed", grouped | own, holder) for name, own in mixed.items()},
        "cglm": ("fit_cglm", clusters | {"absent": "zero"}, late),
        "cglm_exposed": ("fit_cglm", exposed, late),
    }


def part(arguments, mine):
    return {k: v[mine] if k in BY_ROW and len(v) == len(mine) else v for k, v in arguments.items()}


def collectives(text):
    """The kind of each collective in a compiled program, and the size of its largest array."""
    kinds = r"all-[a-z-]+?|collective-[a-z-]+?|reduce-scatter|send|recv"
    return [
        (kind, max(np.prod([int(n) for n in re.findall(r"\d+", s)]) for s in shapes))
        for result, kind in re.findall(rf" = (.*?) ({kinds})(?:-start)?\(", text)
        for shapes in [re.findall(r"\[(.*?)\]", result)]
    ]


def fit_all(process):
    found, programs, run = {}, [], Team.run

    def recorded(team, program, *arrays):
        fit = run(team, program, *arrays)
        programs.append(collectives(program.lower(*arrays).compile().as_text()))
        return fit

    Team.run = recorded
    for name, (function, arguments, holder) in cases().items():
        own = arguments if process is None else part(arguments, holder == process)
        found[name] = getattr(distributed, function)(**own), programs[-1]
    return found


def mistakes(process):
    _, glm, holder = cases()["glm"]
    binomial = cases()["binomial"][1]
    own, odd = part(glm, holder == process), np.arange(len(holder)) % 2 == process
    calls = {
        "split": lambda: distributed.fit_mixed(**part(binomial, odd)),
        "shape": lambda: distributed.fit_glm(**own | {"y": own["y"][process:]}),
        "columns": lambda: distributed.fit_glm(**own | {"X": own["X"][:, process:]}),
        "empty": lambda: distributed.fit_glm(**part(glm, np.full(len(holder), process == 1))),
    }
    found = {}
    for name, call in calls.items():
        try:
            found[name] = call()
        except ValueError as error:
            found[name] = str(error)
    return found


def main(task, output, process=None, port=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4 if process is None else 2)
    if process is not None:
        process, timeout = int(process), 120 if task == "fit" else 10
        distributed.initialize(f"127.0.0.1:{port}", 2, process, timeout=timeout)
    if task == "fit":
        found = fit_all(process) | ({} if process is None else mistakes(process))
        with open(output, "wb") as file:
            pickle.dump(found, file)
        return
    if task == f"kill {process}":
        os.kill(os.getpid(), signal.SIGKILL)
    distributed.fit_glm(**cases()["glm"][1])
    print("fitted", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
