"""Lasso credibility on drifted books against rustystats, and what monotone constraints cost."""

import importlib.util
import warnings

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.timing import alternate, seconds
from experiments.data import data_path

FACTORS, SCALES = ["coverage", "fuel", "use", "sex", "area"], ["age", "bm", "power", "car"]
PENALISED = " + ".join([*(f"lasso({c})" for c in FACTORS), *(f"fused({c})" for c in SCALES)])
PLAIN = " + ".join(f"C({c})" for c in FACTORS + SCALES)
RATING = "nclaims ~ coverage + sex + fuel + use + fleet + power + agec"


def simulated_books():
    spec = importlib.util.spec_from_file_location("books", data_path("../reference/books.py"))
    spec.loader.exec_module(books := importlib.util.module_from_spec(spec))
    return books


def fitted(terms, rows, complement="current"):
    return jc.glm(f"claims ~ {terms}", rows, "poisson", exposure="expo", complement=complement)


def losses(books, seeds=range(10)):
    models = {"The current tariff, scaled": ("1",), "A new GLM": (PLAIN, None)}
    models["lasso and fused"] = (PENALISED,)
    table = pd.DataFrame(0.0, list(models), ["truth", "current"])
    for seed in seeds:
        rows, whole = books.drifted(seed)
        same = rows.assign(claims=np.random.default_rng(seed).poisson(rows.current * rows.expo))
        for name, (terms, *complement) in models.items():
            for truth, own in (("truth", rows), ("current", same)):
                rates = fitted(terms, own, *complement).predict(whole, exposure=1)
                table.loc[name, truth] += books.loss(whole[truth], rates, whole.expo) / len(seeds)
    print(table.round(2).set_axis(["drifted", "not drifted"], axis=1))


def race(books, rounds=3):
    """rustystats has no fused lasso, so it gets a column of 0 and 1 for each step."""
    import polars as pl
    import rustystats

    rows, _ = books.drifted(0)
    steps = {f"{c}_{v}": 1.0 * (rows[c] >= v) for c in SCALES for v in np.unique(rows[c])[1:]}
    columns = rows[["claims", "expo", "current"]].assign(**steps)
    table = pl.DataFrame(
        {name: values.to_numpy() for name, values in columns.items()}
        | {name: rows[name].astype(str).tolist() for name in FACTORS}
    )
    terms = {c: {"type": "categorical"} for c in FACTORS} | {c: {"type": "linear"} for c in steps}

    def peer():
        given = {"family": "poisson", "exposure": "expo", "complement": "current"}
        model = rustystats.glm_dict(response="claims", terms=terms, data=table, **given)
        return model.fit(regularization="lasso")

    first = seconds(fitted, PENALISED, rows)
    measures = [lambda _: seconds(fitted, PENALISED, rows), lambda _: seconds(peer)]
    ours, theirs = alternate(measures, rounds)
    print(
        f"Penalties chosen: jaxcred {ours:.2f} s ({first:.2f} s the first time), rustystats "
        f"{theirs:.2f} s, ratio {theirs / ours:.1f}"
    )


def constraints(rounds=5):
    book = pd.read_csv(data_path("belgian_motor.csv.gz"))
    both = {"bm": "increasing", "ageph": "decreasing"}
    for function, formula, rules in [
        (jc.glm, "nclaims ~ fuel + C(bm)", {"bm": "increasing"}),
        (jc.glm, f"{RATING} + C(ageph) + C(bm)", both),
        (jc.glmm, f"{RATING} + ageph + C(bm) + (1 | postcode)", both),
        (jc.glmm, f"{RATING} + s(ageph) + s(bm) + (1 | postcode)", both),
    ]:

        def fit(rules, function=function, formula=formula):
            return function(formula, book, "poisson", exposure="expo", constraints=rules)

        measures = [lambda _, r=r, f=fit: seconds(f, r) for r in (None, rules)]
        alternate(measures, 1)
        free, held = alternate(measures, rounds)
        print(f"{formula}: {free:.3f} s, monotone {held:.3f} s, ratio {held / free:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the oldest ages have no claims
    race(simulated_books())
    constraints()
    losses(simulated_books())
