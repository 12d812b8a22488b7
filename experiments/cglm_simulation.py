"""Section 6 of Christiansen and Schinzinger (2016): Table 6.1 and Figure 6.1.

Run as `python -m experiments.cglm_simulation [--scenarios 10000]`.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

from experiments.data import output_path
from jaxcred.models.cglm import combine, fit_cglm
from jaxcred.plots.style import legend, new_figure
from jaxcred.runtime.compiled import compiled

SIZES, PORTFOLIOS = (15, 25, 50, 100), (5, 10, 20, 30, 50)
ESTIMATORS = ("clipped", "plain mean", "raw", "shrunk")
BATCH = 250

# Table 6.1 as printed: a row for each N, and (raw T, clipped T) for each n.
PAPER = np.reshape(
    [
        [2.14, 1.02, 3.33, 1.06, 5.89, 1.05, 12.04, 1.05],
        [1.12, 0.90, 1.47, 0.95, 2.02, 0.98, 3.28, 0.98],
        [0.90, 0.85, 1.01, 0.90, 1.18, 0.95, 1.49, 0.97],
        [0.86, 0.83, 0.93, 0.89, 1.04, 0.94, 1.20, 0.97],
        [0.82, 0.81, 0.89, 0.88, 0.97, 0.93, 1.05, 0.96],
    ],
    (5, 4, 2),
)
PAPER_MSE = (0.132, 0.078, 0.038, 0.019)
# The same design, simulated independently in NumPy: (raw T, clipped T, MSE) by (N, n).
RECOMPUTED_SCENARIOS = 4000
RECOMPUTED = {
    (5, 15): (1.29, 1.00, 0.197),
    (10, 15): (0.93, 0.92, np.nan),
    (30, 15): (np.nan, 0.874, np.nan),
    (50, 15): (np.nan, 0.845, np.nan),
    (5, 25): (1.21, 1.05, np.nan),
    (10, 25): (0.947, 0.943, np.nan),
    (30, 25): (np.nan, 0.903, 0.114),
    (20, 50): (np.nan, 0.964, 0.053),
    (5, 100): (1.08, 1.04, np.nan),
    (20, 100): (np.nan, 0.978, 0.026),
}


@partial(compiled, static_argnums=(0, 1))
def _squared_errors(family, absent, X, y, weights, truth):
    def one(y, truth):
        fit = fit_cglm(family, X, y, weights=weights, absent=absent)
        counted = fit.exists | (absent == "zero")
        again = partial(combine, fit.individual, fit.within, exists=counted)
        estimates = [fit.beta, again(collective="plain").beta, again(psd=False).beta]
        estimates.append(again(psd="shrink").beta)
        return jnp.sum((jnp.stack([*estimates, fit.individual]) - truth) ** 2, axis=-1), fit.exists

    return jax.vmap(one)(y, truth)


def simulate(family, clusters, rows, scenarios, absent="zero"):
    """Squared errors by scenario, estimator and cluster, with the MLE last, and `exists`."""
    rng = np.random.default_rng([clusters, rows])
    X = np.column_stack([np.ones(rows), np.arange(1, rows + 1) / rows])
    trials = 10 + np.arange(1, clusters + 1)[:, None] if family == "binomial" else None
    parts = []
    for _ in range(-(-scenarios // BATCH)):
        truth = rng.normal([2, 1], 1, (BATCH, clusters, 2))
        eta = truth @ X.T
        y = (
            rng.poisson(np.exp(eta))
            if trials is None
            else rng.binomial(trials, expit(eta)) / trials
        )
        with jax.enable_x64(True):
            parts.append(jax.device_get(_squared_errors(family, absent, X, y, trials, truth)))
    return tuple(np.concatenate(part)[:scenarios] for part in zip(*parts, strict=True))


def ratio(errors, baseline):
    """(6.2) over all clusters, and its Monte Carlo standard error."""
    top, bottom = errors.mean(axis=1), baseline.mean(axis=1)
    value = top.sum() / bottom.sum()
    return value, np.std(top - value * bottom) / bottom.mean() / np.sqrt(len(top))


def poisson_cell(clusters, rows, scenarios):
    errors, exists = simulate("poisson", clusters, rows, scenarios)
    failed = np.isnan(errors).any(axis=(1, 2))
    errors = errors[~failed]
    mle = errors[:, -1]
    cell = {}
    for name, values in (
        ("raw", errors[:, 2]),
        ("clipped", errors[:, 0]),
        ("shrunk", errors[:, 3]),
    ):
        cell[name], cell[f"{name} se"] = ratio(values, mle)
    cell["mse"], cell["mse se"] = ratio(mle, np.ones_like(mle))
    return cell | {"no MLE": (~exists).sum(), "failed": failed.sum()}


def table_6_1(scenarios):
    cells = {}
    for i, clusters in enumerate(PORTFOLIOS):
        for j, rows in enumerate(SIZES):
            cell = poisson_cell(clusters, rows, scenarios)
            paper = (*PAPER[i, j], PAPER_MSE[j])
            other = RECOMPUTED.get((clusters, rows), [np.nan] * 3)
            for k, name in enumerate(("raw", "clipped", "mse")):
                cell[f"{name} paper"], cell[f"{name} numpy"] = paper[k], other[k]
            cells[clusters, rows] = cell
    table = pd.DataFrame(cells).T.rename_axis(["N", "n"])
    table.to_csv(output_path("cglm_table_6_1.csv"))
    print(f"Table 6.1: {scenarios:,} scenarios, averaged over all clusters")
    titles = {"clipped": "Ratio, clipped T", "raw": "Ratio, raw T", "mse": "MSE of the MLE"}
    for name, title in titles.items():
        part = table.filter(like=name).set_axis(["ours", "std err", "paper", "NumPy"], axis=1)
        error = part["std err"] * np.sqrt(1 + scenarios / RECOMPUTED_SCENARIOS)
        part["z, NumPy"] = ((part.ours - part.NumPy) / error).round(1)
        part["paper differs"] = (part.ours - part.paper).abs() > 3 * part["std err"] + 0.005 * (
            name != "mse"
        )
        print(f"\n{title}\n{part.round(3).to_string(na_rep='')}")
    both = table[["clipped", "clipped se", "shrunk", "shrunk se"]]
    print(f"\nRatio, clipped T and shrunk T\n{both.round(3).to_string()}")
    print(
        f"\n{table['no MLE'].sum():.0f} clusters had no MLE and count as zero. "
        f"{table['failed'].sum():.0f} scenarios failed and are left out.\nThe printed MSE is "
        f"{(table['mse paper'] / table['mse']).mean():.2f} of what the stated design yields."
    )


def figure_6_1(scenarios):
    print(
        "\nFigure 6.1: the ratio by cluster. The paper has 0.35 to 0.70 for N = 30, about 5% less"
    )
    print("for N = 60, the same for the plain mean, and up to 15.40 for the raw T.")
    figure, panels = new_figure(2, 2, width=9, height=6, sharex="col", sharey="row")
    for absent, style in (("zero", "-"), ("collective", ":")):
        for column, clusters in enumerate((30, 60)):
            errors, exists = simulate("binomial", clusters, 25, scenarios, absent)
            failed = np.isnan(errors[:, :2]).any(axis=(1, 2))
            # With "collective", only a cluster that has an MLE can be compared with it.
            scored = (exists | (absent == "zero")) & ~failed[:, None]
            totals = np.nansum(errors * scored[:, None], axis=0)
            ratios = totals[:-1] / totals[-1]
            print(
                f"\nN = {clusters}, absent={absent!r}: {(~exists).mean():.2%} of clusters have no "
                f"MLE, {failed.sum()} scenarios failed"
            )
            for k, (name, line) in enumerate(zip(ESTIMATORS, ratios, strict=True)):
                print(
                    f"  {name:11} {line.min():.3f} to {line.max():.3f}, "
                    f"mean of the first 30 {line[:30].mean():.3f}"
                )
                axes = panels[column + 2 * (name == "raw")]
                title = None if column else f"{name}, {absent}"
                colour = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")[k]
                axes.plot(np.arange(1, clusters + 1), line, style, color=colour, label=title)
            panels[column].set_title(f"N = {clusters}", loc="left")
            panels[column + 2].set_xlabel("Cluster i, with 10 + i trials")
    for axes in panels[::2]:
        axes.set_ylabel("MSE over the MLE's")
    legend(figure)
    figure.savefig(output_path("cglm_figure_6_1.png"), dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=10_000)
    scenarios = parser.parse_args().scenarios
    table_6_1(scenarios)
    figure_6_1(scenarios)


if __name__ == "__main__":
    main()
