"""What smooths, a map and `ar1` gain on unseen rows.

`python -m experiments.correlated_effects [belgian] [workers] [french]`
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.data import data_path

FACTORS = "coverage + sex + fuel + use + fleet"
LINES = f"{FACTORS} + ageph + bm + power + agec"
SMOOTHS = f"{FACTORS} + s(ageph) + s(bm) + s(power) + s(agec)"
# In Belgium a degree of longitude is 0.636 of a degree of latitude.
BELGIAN = {
    "GLM": LINES,
    "postcode effect": f"{LINES} + (1 | postcode)",
    "smooths, postcode effect": f"{SMOOTHS} + (1 | postcode)",
    "smooths, map": f"{SMOOTHS} + spatial(long, lat)",
    "smooths, Matérn map": f'{SMOOTHS} + spatial(long, lat, kind="matern")',
    "smooths, map of 15 neighbours": f"{SMOOTHS} + spatial(long, lat, neighbours=15)",
    "smooths, map of k=100": f"{SMOOTHS} + spatial(long, lat, k=100)",
    "smooths, map in true distances": f"{SMOOTHS} + spatial(I(0.636 * long), lat)",
    "smooths, map, postcode effect": f"{SMOOTHS} + spatial(long, lat) + (1 | postcode)",
}


def report(name, formula, seen, unseen, family, scoring=None, **sizes):
    start = time.perf_counter()
    fit = (jc.glmm if "(" in formula.partition("~")[2] else jc.glm)(formula, seen, family, **sizes)
    took, check = time.perf_counter() - start, jc.validate(fit, unseen, family=scoring)
    spreads = fit.variance_intervals().estimate if "ar1" in formula else {}
    rho = "".join(f", rho {value:.3f}" for key, value in spreads.items() if key.endswith("rho"))
    print(
        f"{name:32} deviance {check.deviance:.5f}, actual / expected {check.balance:.3f}{rho}, "
        f"{took:.0f} s{'' if fit.converged else ', NOT CONVERGED'}",
        flush=True,
    )


def belgian():
    book = pd.read_csv(data_path("belgian_motor.csv.gz"))
    book = book.merge(pd.read_csv(data_path("belgian_postcodes.csv")), how="left")
    held = np.arange(len(book)) % 5 == 0
    print("Belgian claim counts, every fifth row unseen")
    for name, terms in BELGIAN.items():
        report(name, f"nclaims ~ {terms}", book[~held], book[held], "poisson", exposure="expo")


def workers():
    """The gamma family takes no year without losses, but the last year is judged whole."""
    book = pd.read_csv(data_path("workers_comp.csv")).query("PR > 0")
    book = book.assign(rate=100 * book.LOSS / book.PR, payroll=book.PR / book.PR.mean())
    seen, unseen = book.query("YR < 7"), book.query("YR == 7")
    years = book.groupby("YR").sum()
    print("Losses for 100 of payroll, by year:", *(100 * years.LOSS / years.PR).round(2))
    scoring = jc.family("tweedie", power=1.5)
    print("Workers' compensation, the last year unseen: Tweedie deviance, weighted by payroll")
    unseen = unseen.assign(one=unseen.payroll)
    for family, rows, weights in (
        ("gamma", seen[seen.LOSS > 0].assign(one=1.0), "one"),
        ("tweedie", seen, "payroll"),
    ):
        for term in ("(1 | CL)", "ar1(YR | CL)", "(1 | CL) + ar1(YR | CL)"):
            given = (f"rate ~ {term}", rows, unseen, family, scoring)
            report(f"{family}, {term}", *given, weights=weights)


def french():
    book = pd.read_csv(data_path("french_motor_panel.csv.gz"))
    seen, unseen = book[book.year < 2007], book[book.year == 2007]
    print("The French panel, 2007 unseen")
    for term in ("(1 | policy)", "ar1(year | policy)"):
        formula = f"claims ~ usage + vehicle_type + power + {term}"
        report(term, formula, seen, unseen, "poisson", exposure="exposure")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    for part in sys.argv[1:] or ("belgian", "workers"):
        {"belgian": belgian, "workers": workers, "french": french}[part]()
