"""A renewal's two jobs: one more year of the French panel, and a million bounded prices."""

import warnings

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.timing import alternate, seconds
from experiments.data import data_path

FORMULA = "claims ~ usage + vehicle_type + power + (1 | policy)"


def updating(repeats=7):
    panel = pd.read_csv(data_path("french_motor_panel.csv.gz"))
    early, both = panel[panel.year < 2006], panel[panel.year < 2007]
    year, later = panel[panel.year == 2006], panel[panel.year == 2007]
    for model in (jc.hglm, jc.glmm):
        fit = model(FORMULA, early, "poisson", exposure="exposure")

        def update(fit=fit):
            return fit.update(year)

        def refit(model=model):
            return model(FORMULA, both, "poisson", exposure="exposure")

        deviances = [jc.validate(call(), later).deviance for call in (update, refit)]
        times = alternate([lambda _, f=f: seconds(f) for f in (update, refit)], repeats)
        print(
            f"{model.__name__}: deviance in 2007 {deviances[0]:.5f} updated, {deviances[1]:.5f} "
            f"refitted; {times[0]:.3f} s against {times[1]:.3f} s, ratio {times[0] / times[1]:.2f}"
        )


def pricing(repeats=5):
    records = pd.read_csv(data_path("renewal_lapses.csv.gz"))
    columns = {"lapse": "lapse", "price": "prem_final", "anchor": "prem_market"}
    keep = jc.persistency_fit(records, **columns, form="logistic", relative=True)
    options = {"cost": "prem_pure", "current": "prem_last", "change": (-0.1, 0.15)}
    options["min_business"] = 1 - records["lapse"].mean()
    prices = jc.price(records, keep, **options)
    today = keep.keep(records.prem_final / records.prem_market - 1) @ np.asarray(
        records.prem_final - records.prem_pure
    )
    print(f"gain {prices.attrs['gain']:,.0f}, against {today:,.0f} at the prices that were offered")
    books = [records.sample(size, replace=True, random_state=0) for size in (10**5, 10**6)]
    calls = [lambda book=book: jc.price(book, keep, **options) for book in books]
    first = [seconds(call) for call in calls]
    warm = alternate([lambda _, f=f: seconds(f) for f in calls], repeats)
    for name, (small, large) in {"first": first, "warm": warm}.items():
        print(f"{name}: 100,000 in {small:.3f} s, 10⁶ in {large:.3f} s, ratio {large / small:.1f}")


def main():
    warnings.filterwarnings("ignore", ".*gap outside")
    updating()
    pricing()


if __name__ == "__main__":
    main()
