"""Section 7 of Christiansen and Schinzinger (2016) on 14 European countries, and a holdout test.

The paper fits 36 populations at ages 90 to 100. These data end at age 90, so this fits males of
80 to 90 in the same years. Run as `python -m experiments.cglm_mortality`.
"""

import numpy as np
import pandas as pd
from scipy.special import kl_div

import jaxcred as jc
from experiments.data import data_path, output_path
from jaxcred.plots.mortality import kappa_paths
from jaxcred.plots.style import new_figure

SPLITS = 200


def old_men(table):
    return table.query("sex == 'M' and 80 <= age <= 90 and 1980 <= year <= 2009")


def holdout_deviances(table, rng):
    """Fit on a binomial half of each cell's deaths, and score on the other half."""
    # Rounding at random keeps the expectation of a fractional count.
    whole = np.floor(table.deaths + rng.uniform(size=len(table))).astype(int)
    half = table.assign(deaths=rng.binomial(whole, 0.5), exposure=table.exposure / 2)
    full, yearly = (jc.cbd(half, population="country", between=b) for b in ("full", "yearly"))
    expected = {
        "own": full.predict(random="individual"),
        "full": full.predict(),
        "yearly": yearly.predict(),
    }
    scores = {name: 2 * kl_div(whole - half.deaths, mean) for name, mean in expected.items()}
    return pd.DataFrame(scores).groupby(table.country).sum()


def thinning(table, splits=SPLITS):
    """By country: its own MLE's deviance, and what each kind of credibility takes off it."""
    rng = np.random.default_rng(0)
    scores = pd.concat([holdout_deviances(table, rng) for _ in range(splits)])
    report = {
        "deaths": table.groupby("country").deaths.sum(),
        "own": scores.own.groupby(level=0).mean(),
    }
    for name in ("full", "yearly"):
        gain = scores.own - scores[name]
        report[f"{name} gain"] = gain.groupby(level=0).mean()
        report[f"{name} se"] = gain.groupby(level=0).sem()
        report[f"{name} wins"] = (gain > 0).groupby(level=0).mean()
        report[f"{name} beats"] = report[f"{name} gain"] > 2 * report[f"{name} se"]
    return pd.DataFrame(report).sort_values("deaths")


def main():
    table = old_men(pd.read_csv(data_path("european_mortality.csv.gz")))
    fit = jc.cbd(table, population="country")
    ages = np.unique(table.age) - fit.central_age
    moved = fit.deviations * len(fit.years) * [len(ages), ages @ ages]
    print("Figure 7.1: squared deviations from the MLE, in the normed design")
    print(moved.sort_values("kappa1", ascending=False).round(3).to_string())
    print("In the paper Iceland and Luxembourg stand out clearly, at ages with far fewer deaths.")
    print(f"Here {' and '.join(moved.sum(axis=1).nlargest(2).index)} move most.")

    figure, panels = new_figure(2, width=9, sharey=True)
    for axes, name, title in zip(panels, moved, ("κ₁", "κ₂"), strict=True):
        axes.bar(moved.index, moved[name])
        axes.set_title(f"Squared deviation of {title} from the MLE", loc="left")
    figure.savefig(output_path("cglm_figure_7_1.png"), dpi=120)
    kappa_paths(fit, ["IS", "LU"]).savefig(output_path("cglm_figure_7_2.png"), dpi=120)

    print(f"\nHoldout deviance over {SPLITS} binomial thinnings; a positive gain beats the own MLE")
    print(thinning(table).round(2).to_string())


if __name__ == "__main__":
    main()
