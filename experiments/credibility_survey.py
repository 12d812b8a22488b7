"""The survey's classical tables and worked examples, and actuar's premiums, beside jaxcred's."""

import jax
import pandas as pd

import jaxcred as jc
from experiments.data import data_path
from jaxcred import limited_fluctuation as classical
from jaxcred.datasets.papers import fluctuation_table

QUANTILES = {0.8: 1.282, 0.9: 1.645, 0.95: 1.960, 0.99: 2.576, 0.999: 3.291, 0.9999: 3.891}
ACTUAR = {
    "unbiased": [2055.16535, 1523.70628, 1793.4436, 1442.96655, 1603.2854],
    "iterative": [2053.06255, 1528.63465, 1789.94177, 1467.97726, 1604.85862],
    "trend to quarter 13": [2436.75221, 1650.53292, 2073.2961, 1507.07011, 1759.40304],
}


def show(title, table):
    print(f"\n{title}\n{table.to_string()}")


def limited_fluctuation():
    printed = fluctuation_table()
    chances = classical.probability(printed.index.to_numpy()[:, None], printed.columns.to_numpy())
    ours = pd.DataFrame(chances, printed.index, printed.columns).round(4)
    both = pd.concat({"printed": printed, "ours": ours}, axis=1)
    show("The probability of lying within the tolerance", both)

    table = pd.DataFrame({"printed y": QUANTILES}).rename_axis("confidence")
    claims = classical.standard(table.index.to_numpy(), 0.05)
    show("Standards at a tolerance of 5%", table.assign(ours=0.05 * claims**0.5, claims=claims))

    examples = {
        "500 claims within 10%": (0.975, float(classical.probability(500, 0.1))),
        "100 claims within 5%": (0.3829, float(classical.probability(100, 0.05))),
    }
    show("Worked examples", pd.DataFrame(examples, ["printed", "ours"]).T)


def greatest_accuracy():
    states, columns = (
        pd.read_csv(data_path("hachemeister.csv")),
        {"group": "state", "weights": "weight"},
    )
    ours = {
        method: jc.buhlmann_straub(states, ratio="ratio", method=method, **columns).premiums()
        for method in ("unbiased", "iterative")
    }
    trend = jc.hachemeister("ratio ~ quarter", states, **columns)
    ours["trend to quarter 13"] = trend.premiums(at={"quarter": 13})
    for name, table in ours.items():
        show(f"Hachemeister's data, {name}", table[["z", "premium"]].assign(actuar=ACTUAR[name]))

    classes = pd.read_csv(data_path("workers_comp.csv"))
    print(
        "",
        jc.buhlmann_straub(classes, ratio="LOSS / PR", group="CL", weights="PR").summary(),
        sep="\n",
    )


def main():
    with jax.enable_x64(True):
        limited_fluctuation()
    greatest_accuracy()


if __name__ == "__main__":
    main()
