"""One small fit of each kind, on simulated data, which every later release must open.

`python tests/results/saved/examples.py` writes those that have no file yet for today's format
version. Never rewrite one that a release has shipped.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcred as jc
from jaxcred.results.archive import VERSION

FOLDER = Path(__file__).parent
NEW = pd.DataFrame(
    {
        "region": ["R1", "R2", "R4"],
        "area": ["rural", "urban", "urban"],
        "usage": ["private", "business", "commute"],
        "age": [61, 63, 65],
        "year": [2001, 2002, 2003],
        "exposure": [1.0, 0.5, 2.0],
    }
)


def book():
    rng = np.random.default_rng(0)
    table = jc.datasets.motor(240, 4).assign(region=["R1", "R2", "R3", "R4"] * 60)
    table = table.assign(year=rng.integers(2001, 2004, 240), age=rng.integers(60, 70, 240))
    risk = np.tile([3, 5, 8, 12], 60) * np.where(table["area"] == "urban", 1.6, 1)
    slope = np.tile([0.02, 0.05, 0.1, 0.15], 60)
    table["claims"] = rng.poisson(table["exposure"] * risk * np.exp(slope * (table["age"] - 65)))
    return table.assign(rate=table["claims"] / table["exposure"])


def mortality():
    rng = np.random.default_rng(0)
    levels = [[f"R{i}" for i in range(1, 9)], range(2001, 2004), range(60, 70)]
    table = pd.MultiIndex.from_product(levels, names=["region", "year", "age"]).to_frame(False)
    level = np.repeat(rng.normal(-4, 0.2, 24), 10) + 0.1 * (table["age"] - 65)
    return table.assign(exposure=5000.0, deaths=rng.poisson(5000 * np.exp(level)))


def triangle():
    mean = np.outer([10, 14, 9, 17, 12], [40, 25, 15, 8, 4])
    paid = 100.0 * np.random.default_rng(0).poisson(mean)
    return pd.DataFrame(np.where(np.add.outer(range(5), range(5)) < 5, paid, np.nan))


def renewals():
    rng = np.random.default_rng(0)
    offered = rng.uniform(80, 130, 240).round()
    lapsed = rng.uniform(size=240) > 0.6 * np.exp(-0.02 * (offered - 100))
    return pd.DataFrame({"lapsed": lapsed.astype(int), "offered": offered, "last": 100.0})


def counts(function, terms, **options):
    return function(f"claims ~ {terms}", book(), "poisson", exposure="exposure", **options)


def predictions(fit):
    return fit.predict(NEW)


def placed(table):
    """The table with a place for each age, on a circle."""
    return table.assign(east=np.cos(table["age"]), north=np.sin(table["age"]))


def with_terms(terms, function=jc.glmm, **options):
    formula = f"claims ~ {terms}"
    return function(formula, placed(book()), "poisson", exposure="exposure", **options)


def placed_predictions(fit):
    return fit.predict(placed(NEW))


REGIONS = ["R1", "R2", "R3", "R4"]
BORDERS = pd.DataFrame({"region": REGIONS[:3], "neighbour": REGIONS[1:]})
KINSHIP = pd.DataFrame(0.5 ** abs(np.subtract.outer(range(4), range(4))), REGIONS, REGIONS)
TERMS = {
    "slopes": lambda: with_terms("center(age) + (center(age) | region)"),
    "ar1": lambda: with_terms("area + ar1(year | region)"),
    "smooth": lambda: with_terms("s(age, k=5) + (1 | region)"),
    "map": lambda: with_terms("spatial(east, north) + (1 | region)"),
    "reduced_map": lambda: with_terms("spatial(east, north, k=5) + (1 | region)"),
    "sparse_map": lambda: with_terms("spatial(east, north, neighbours=3) + (1 | region)"),
    "mrf": lambda: with_terms('area + mrf(region, using="b")', correlations={"b": BORDERS}),
    "known": lambda: with_terms('correlated(region, using="k")', correlations={"k": KINSHIP}),
    "penalised": lambda: with_terms(
        "lasso(region) + fused(age) + area", jc.glm, constraints={"age": "increasing"}
    ),
    "rising_smooth": lambda: with_terms("s(age, k=5) + area", constraints={"age": "increasing"}),
    "complement": lambda: with_terms(
        "lasso(region)", jc.glm, complement=jc.tariff(counts(jc.glm, "area"))
    ),
    "smooth_by": lambda: with_terms("s(age, by=area, k=5)"),
    "surface": lambda: with_terms("t2(age, north, k=4)"),
    "censored": lambda: jc.glm("pmin(claims, 15) ~ area", book(), jc.censored("poisson", above=15)),
    "fee_tariff": lambda: jc.tariff(with_terms("s(age, by=area, k=5)")).edit(
        {"fee": 1, "minimum": 9}
    ),
    "term_tariff": lambda: jc.tariff(with_terms("s(age, k=5) + (1 | region) + area")),
    "map_tariff": lambda: jc.tariff(with_terms("spatial(east, north) + (1 | region)")),
}

# Each example's fit, and the numbers that it must go on giving.
EXAMPLES = {
    "glm": (lambda: counts(jc.glm, "usage + area + bs(age, df=4)"), predictions),
    "glmm": (lambda: counts(jc.glmm, "area + center(age) + (1 | region)"), predictions),
    "hglm": (lambda: counts(jc.hglm, "area + center(age) + (1 | region)"), predictions),
    "moments": (
        lambda: counts(jc.hglm, "center(age) + (1 | region/area)", method="moments"),
        predictions,
    ),
    "cglm": (lambda: counts(jc.cglm, "I(age - 65)", cluster="region"), predictions),
    "combine": (lambda: jc.combine([1.0, 2.0, 4.0], [0.5, 0.2, 1.0]), lambda fit: fit.params),
    "cbd": (lambda: jc.cbd(mortality(), population="region"), predictions),
    "buhlmann_straub": (
        lambda: jc.buhlmann_straub(book(), ratio="rate", group="region", weights="exposure"),
        predictions,
    ),
    "jewell": (
        lambda: jc.jewell(book(), ratio="rate", levels=["region", "area"], weights="exposure"),
        predictions,
    ),
    "hachemeister": (
        lambda: jc.hachemeister("rate ~ age", book(), group="region", weights="exposure"),
        predictions,
    ),
    "persistency": (
        lambda: jc.persistency_fit(renewals(), lapse="lapsed", price="offered", anchor="last"),
        lambda fit: fit.params,
    ),
    "bootstrap": (lambda: counts(jc.glm, "area").bootstrap(20), lambda fit: fit.conf_int()),
    "reserves": (lambda: jc.reserve(triangle()), lambda fit: fit.reserves["reserve"]),
    "graduation": (
        lambda: jc.graduate(
            book(), response="claims", over="age", exposure="exposure", smoothing=50
        ),
        lambda fit: fit.table["graduated"],
    ),
} | {name: (make, placed_predictions) for name, make in TERMS.items()}


def numbers(name, fit):
    return np.ravel(EXAMPLES[name][1](fit)).tolist()


def main():
    for name, (make, _) in EXAMPLES.items():
        path = FOLDER / f"{name}.v{VERSION}.fit"
        if not path.exists():
            fit = make()
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps(numbers(name, fit)) + "\n")
            print(f"Wrote {path.name}")


if __name__ == "__main__":
    main()
