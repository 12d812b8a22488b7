"""A tariff on a million policies against pandas' look-ups, a review, and five folds."""

import numpy as np
import pandas as pd

import jaxcred as jc
from experiments.benchmarks.timing import alternate, seconds
from experiments.data import data_path

EDGES = [17, 22, 26, 30, 40, 50, 60, 70, 95]
FACTORS = "coverage + sex + fuel + use + fleet + ageph + bm + power + agec"


def pricing(book, rounds):
    ages = f"cut(ageph, {EDGES})"
    formula = f"nclaims ~ coverage + fuel + use + {ages} + bm + log(power) + (1 | postcode)"
    frequency = jc.hglm(formula, book, "poisson", exposure="expo")
    severity = jc.glm(f"amount / nclaims ~ coverage + {ages}", book, "gamma", weights="nclaims")
    tariff = jc.tariff(frequency, severity)
    tables = {name: tariff.table(name)["relativity"] for name in tariff.tables}
    # pandas gets the easiest form of each table: one typed index, and the bands by whole age.
    tables["postcode"] = tables["postcode"][:-1].set_axis(tables["postcode"].index[:-1].astype(int))
    years = np.arange(18, 96)
    tables["ageph"] = pd.Series(
        tables["ageph"].to_numpy()[np.searchsorted(EDGES, years) - 1], years
    )

    text = book.sample(1_000_000, replace=True, random_state=0, ignore_index=True)
    coded = text.astype(dict.fromkeys(["coverage", "fuel", "use"], "category"))
    for name, rows in {"text": text, "categories": coded}.items():

        def peer(rows=rows):
            premium = tariff.base_rate * rows["expo"].to_numpy()
            for column, table in tables.items():
                premium *= rows[column].map(table).to_numpy(float)
            return premium

        np.testing.assert_allclose(tariff.predict(rows), peer(), rtol=1e-12)
        measures = [lambda _, r=rows: seconds(tariff.predict, r), lambda _, f=peer: seconds(f)]
        ours, theirs = alternate(measures, rounds)
        print(
            f"A million policies, labels as {name}: jaxcred {1000 * ours:.0f} ms, "
            f"pandas {1000 * theirs:.0f} ms, ratio {ours / theirs:.2f}"
        )
    return tariff, {"text": text, "categories": coded}


def review(new, books, rounds):
    typed = {
        "coverage": {"TPL": 1, "(other)": 0.95},
        "fuel": {"diesel": 1.15, "gasoline": 1},
        "ageph": {"18-25": 1.7, "26-59": 1, "60+": 0.85},
        "bm": {"0": 0.8, "1-5": 1, "6-10": 1.2, "11+": 1.6},
        "power": {"<50": 0.9, "50+": 1.05},
    }
    current = jc.read_tariff(typed, base_rate=180, exposure="expo")
    for name, rows in books.items():

        def both(rows=rows):
            return new.predict(rows), current.predict(rows)

        def compare(rows=rows):
            return jc.compare(new, current, rows, observed="amount")

        def whole(rows=rows):
            capped = jc.compare(new, current, rows, observed="amount", cap=(-0.1, 0.15))
            return capped.dislocation, capped.double_lift

        measures = [lambda _, f=f: seconds(f) for f in (both, compare, whole)]
        priced, plain, full = alternate(measures, rounds)
        print(
            f"A review of a million policies, labels as {name}: both tariffs {1000 * priced:.0f} "
            f"ms; compare {plain / priced:.2f} times that; with a cap, the dislocation and the "
            f"double lift {full / priced:.2f}"
        )


def folds(book, rounds):
    for estimator, more in ((jc.glm, ""), (jc.hglm, " + (1 | postcode)")):

        def fit(estimator=estimator, more=more):
            return estimator(f"nclaims ~ {FACTORS}{more}", book, "poisson", exposure="expo")

        def scores(result=fit()):  # noqa: B008  (one fit for every round)
            check = jc.cross_validate(result)
            return check.deviance, check.balance, check.gini

        scores()
        measures = [lambda _, f=f: seconds(f) for f in (scores, fit)]
        ours, one = alternate(measures, rounds)
        print(
            f"Five folds of {estimator.__name__}, with deviance and Gini: {ours:.3f} s, "
            f"a warm fit {one:.3f} s, ratio {ours / one:.2f}"
        )


def main(rounds=7):
    book = pd.read_csv(data_path("belgian_motor.csv.gz"))
    review(*pricing(book, rounds), rounds)
    folds(book, rounds)


if __name__ == "__main__":
    main()
