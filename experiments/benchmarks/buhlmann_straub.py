"""Bühlmann-Straub on 10 million rows and a million groups, against one pandas groupby().sum()."""

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.timing import alternate, seconds


def portfolio(groups, periods, rng):
    group = np.repeat(np.arange(groups), periods)
    weight = rng.gamma(2, 1, len(group))
    ratio = rng.normal(10, 1, groups)[group] + rng.normal(0, 3, len(group)) / np.sqrt(weight)
    return pd.DataFrame({"group": group, "ratio": ratio, "weight": weight})


def ours(table):
    return jc.buhlmann_straub(table, ratio="ratio", group="group", weights="weight").premiums()


def peer(table):
    return table.groupby("group").sum()


def main(groups=1_000_000, periods=10, repeats=5):
    rng = np.random.default_rng(0)
    table = portfolio(groups, periods, rng)
    print(f"First call, with compilation: {seconds(ours, table):.2f} s")
    shuffled = table.take(rng.permutation(len(table))).reset_index(drop=True)
    cases = {
        "sorted": table,
        "shuffled": shuffled,
        "shuffled, sparse codes": shuffled.assign(group=shuffled["group"] * 1009),
    }
    for name, case in cases.items():
        measures = [lambda _, f=f, case=case: seconds(f, case) for f in (ours, peer)]
        mine, theirs = alternate(measures, repeats)
        print(f"{name}: jaxcred {mine:.2f} s, pandas {theirs:.2f} s, ratio {mine / theirs:.2f}")


if __name__ == "__main__":
    main()
