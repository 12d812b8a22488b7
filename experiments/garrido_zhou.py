"""Garrido and Zhou's (2009) tables and examples, as printed and as jaxcred computes them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxcred as jc
from jaxcred.datasets.papers import car_insurance
from jaxcred.models.full_credibility import probability, sufficient_variance

FORMULA = "claims ~ car + age"
TABLE_3 = {
    "variance": [0.017374, 0.015952, 0.082236, 0.008150, 0.011912, 0.066786],
    "probability": [0.553138, 0.572679, 0.273533, 0.732868, 0.641557, 0.302114],
}
TABLE_5 = {
    0.1: [0.019139, 0.552537, 0.028674, 0.273559],
    0.5: [0.065901, 0.553164, 0.143400, 0.273504],
    1: [0.013181, 0.553139, 0.286768, 0.273533],
    2: [0.263610, 0.553157, 0.573620, 0.273495],
    5: [0.659007, 0.553165, 1.433855, 0.273531],
}


def show(title, printed, ours):
    """`printed` has the rows and columns of `ours`."""
    both = {"printed": pd.DataFrame(printed, ours.index, ours.columns), "ours": ours}
    print(f"\n{title}\n{pd.concat(both, axis=1).round(6).to_string()}")


def credibility(cars, link=None):
    return jc.glm(FORMULA, cars, "poisson", exposure="risks", link=link).full_credibility()


def table_5_row(cars, c):
    link = jc.Link(lambda mean: c * jnp.log(mean), lambda eta: jnp.exp(eta / c))
    rows = credibility(cars, link).loc[[1, 3]]
    return np.column_stack([rows["variance"] ** 0.5, rows["probability"]]).ravel()


def main():
    cars, both = car_insurance(), list(TABLE_3)
    shortcut = (np.log(0.9) / norm.ppf(0.95)) ** 2
    print(
        f"Example 3.1: the bound is {shortcut:.5f} (printed 0.00410). There the probability is "
        f"{probability('log', 1.0, shortcut, 0.1):.4f}; "
        f"90% needs {sufficient_variance('log', 1.0, 0.1, 0.9):.6f}."
    )
    table = credibility(cars)
    show("Example 3.2, Table 3", TABLE_3, table[both])

    larger = cars.assign(risks=23 * cars["risks"], claims=23 * cars["claims"])
    title = f"Example 3.3: 23 times the data, where {table.loc[3, 'multiple']:.3f} would do"
    show(title, [[0.003575, 0.905492]], credibility(larger).loc[[3], both])
    moved = credibility(car_insurance(rearranged=True))
    show("Example 3.4: the claims rearranged", [[0.038200, 0.392182]], moved.loc[[3], both])

    ours = pd.DataFrame({c: table_5_row(cars, c) for c in TABLE_5}, ["s1", "π1", "s3", "π3"]).T
    title = "Example 3.5, Table 5: the printed s1 is a misprint for c = 0.1 and 1"
    show(title, list(TABLE_5.values()), ours.rename_axis("c"))

    mixed = jc.glmm(
        f"{FORMULA} + (1|territory)", cars, "poisson", exposure="risks", method="pseudo"
    )
    summed = mixed.full_credibility(variance="sum").loc[[3, 1], both]
    show('Example 3.6, variance="sum"', [[0.100608, 0.248217], [0.034552, 0.410517]], summed)
    print(f"\nExample 3.6 with the true prediction error\n{mixed.full_credibility().to_string()}")

    links = jc.compare_links(FORMULA, cars, "poisson", ["log", "sqrt"], exposure="risks")
    print(f"\nTheorem 3.5: the probability under each link\n{links.to_string()}")


if __name__ == "__main__":
    main()
