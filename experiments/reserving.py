"""Reserves with fixed and random years, beside the chainladder package's and in simulation."""

import warnings

import chainladder
import numpy as np
import pandas as pd

import jaxcred as jc

TRENDS = [(0.05, 1e-6), (0, 1e-6), (0, 0.05)]  # the levels' growth and variance


def compare(name):
    sample = chainladder.load_sample(name)
    triangle = pd.DataFrame(sample.values[0, 0], sample.origin.year)
    table = {
        "chainladder": np.nan_to_num(chainladder.Chainladder().fit(sample).ibnr_.values.ravel())
    }
    table["chainladder"] = np.append(table["chainladder"], table["chainladder"].sum())
    for years in ("fixed", "random"):
        fit = jc.reserve(triangle, cumulative=True, years=years)
        for label, column in ((years, "reserve"), (f"{years}: error", "prediction_error")):
            table[label] = [*fit.reserves[column], fit.total[column]]
    shown = pd.DataFrame(table, [*triangle.index, "total"]).to_string(float_format="{:,.0f}".format)
    print(f"\n{name}: the years' variance is {fit.variance:.4g}\n{shown}")


def simulate(variance, runs, rng):
    """The total's true and stated root mean squared errors, on triangles like Taylor and Ashe's."""
    pattern = np.array([7, 17, 18, 19, 10, 7, 7, 5, 7, 3])
    past, found = np.add.outer(range(10), range(10)) < 10, []
    for _ in range(runs):
        paid = 50_000 * rng.poisson(np.outer(rng.gamma(1 / variance, variance, 10), pattern))
        for years in ("fixed", "random"):
            total = jc.reserve(np.where(past, paid, np.nan), years=years).total
            found.append((years, total["reserve"] - paid[~past].sum(), total["prediction_error"]))
    errors = pd.DataFrame(found, columns=["years", "true", "stated"]).set_index("years")
    return (errors**2).groupby("years").mean() ** 0.5


def trend_warnings(growth, variance, runs, rng):
    """The share of such triangles that get the warning of a trend."""
    pattern = np.array([7, 17, 18, 19, 10, 7, 7, 5, 7, 3])
    past, warned = np.add.outer(range(10), range(10)) < 10, 0
    for _ in range(runs):
        levels = rng.gamma(1 / variance, variance, 10) * (1 + growth) ** np.arange(10)
        paid = 50_000 * rng.poisson(np.outer(levels, pattern))
        warned += any("trend" in note for note in jc.reserve(np.where(past, paid, np.nan)).notes)
    return warned / runs


def main(runs=500):
    with warnings.catch_warnings(action="ignore"):
        for name in ("genins", "raa"):
            compare(name)
        rng = np.random.default_rng(0)
        errors = {variance: simulate(variance, runs, rng) for variance in (0.001, 0.01, 0.2)}
        for growth, variance in TRENDS:
            share = trend_warnings(growth, variance, runs, np.random.default_rng(0))
            print(f"Growth {growth:.0%}, variance {variance:g}: {share:.0%} are warned of a trend")
    table = pd.concat(errors, names=["variance"]).to_string(float_format="{:,.0f}".format)
    print(f"\nThe total's prediction error in {runs} simulated triangles\n{table}")


if __name__ == "__main__":
    main()
