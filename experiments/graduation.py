"""Iceland's mortality and Belgian drivers' claim frequency, graduated over age."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import kl_div

import jaxcred as jc
from experiments.data import data_path, output_path


def held_out(train, test, response, over, exposure):
    """Three curves from the train rows, scored by Poisson deviance on the test totals by age."""
    table = jc.graduate(train, response=response, over=over, exposure=exposure).table
    sums = test.groupby(over)[[response, exposure]].sum().join(table, how="inner").dropna()
    bands = (table["weight"] * table["observed"]).groupby(table.index // 5).transform("sum")
    bands /= table["weight"].groupby(table.index // 5).transform("sum")
    line = jc.glm(f"{response} ~ {over}", train, "poisson", exposure=exposure)
    rates = {
        "graduated": sums["graduated"],
        "five-year bands": bands[sums.index],
        "log-linear": line.predict({over: sums.index}, exposure=1).to_numpy(),
    }
    return {k: 2 * kl_div(sums[response], sums[exposure] * rate).sum() for k, rate in rates.items()}


def draw(axes, title, table):
    axes.fill_between(table.index, table["lower"], table["upper"], alpha=0.25, linewidth=0)
    axes.plot(table["graduated"])
    axes.plot(table["observed"].where(table["observed"] > 0), "k.")
    axes.set(title=title, xlabel="age", yscale="log")


def main():
    men = pd.read_csv(data_path("european_mortality.csv.gz")).query(
        "country == 'IS' and sex == 'M'"
    )
    recent, before = men[men["year"] == 2018], men[men["year"] == 2017]
    drivers = pd.read_csv(data_path("belgian_motor.csv.gz"))
    half = np.random.default_rng(0).random(len(drivers)) < 0.5
    cases = {
        "Icelandic men, 2018": (recent, before, recent, "deaths", "age", "exposure"),
        "Belgian drivers": (drivers, drivers[half], drivers[~half], "nclaims", "ageph", "expo"),
    }
    figure = Figure((11, 4), layout="constrained")
    for axes, (title, case) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        rows, train, test, response, over, exposure = case
        fit = jc.graduate(rows, response=response, over=over, exposure=exposure)
        scores = pd.Series(held_out(train, test, response, over, exposure)).round(1).to_string()
        print(f"\n{title}\n\n{fit.summary()}\n\nDeviance on unseen data\n{scores}")
        draw(axes, title, fit.table)
    figure.savefig(output_path("graduation.png"))
    print("\nWrote experiments/output/graduation.png.")


if __name__ == "__main__":
    main()
