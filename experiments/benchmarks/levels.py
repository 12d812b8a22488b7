"""How `fused`, `lasso` and `interactions` grow with ten times the levels."""

import warnings

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.timing import alternate, seconds


def book(levels, rows):
    """Claims whose rate has five bands in `scale`, and differs in a tenth of the `label`s."""
    rng = np.random.default_rng(0)
    scale, label, other = (rng.permutation(np.arange(rows) % levels) for _ in range(3))
    bands = np.array([0.0, 0.4, 0.1, -0.3, 0.2])[5 * scale // levels]
    moved = rng.normal(0, 0.5, levels) * (rng.random(levels) < 0.1)
    x = rng.normal(size=rows)
    claims = rng.poisson(0.5 * np.exp(bands + moved[label] + 0.2 * x))
    columns = {"scale": scale, "label": label.astype(str), "other": other.astype(str)}
    return pd.DataFrame(columns | {"x": x, "claims": claims})


def fused(rows):
    return lambda: jc.glm("claims ~ x + fused(scale)", rows, "poisson")


def lasso(rows):
    return lambda: jc.glm("claims ~ x + lasso(label)", rows, "poisson")


def interactions(rows):
    fit = jc.glm("claims ~ x", rows, "poisson")
    return lambda: jc.interactions(fit, rows[["claims", "x", "label", "other"]])


def main(rounds=3):
    for task, few in ((fused, 100), (lasso, 100), (interactions, 60)):
        for title, sizes in (("50 rows a level", (50 * few, 500 * few)), ("fixed", (20_000,) * 2)):
            calls = [task(book(*size)) for size in zip((few, 10 * few), sizes, strict=True)]
            measures = [lambda _, call=call: seconds(call) for call in calls]
            alternate(measures, 1)
            small, large = alternate(measures, rounds)
            print(
                f"{task.__name__}, {title} ({sizes[0]:,} and {sizes[1]:,} rows): {few} levels "
                f"{small:.3f} s, {10 * few:,} levels {large:.3f} s, ratio {large / small:.1f}"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # some levels have no claims
    main()
