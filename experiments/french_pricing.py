"""Price the French motor panel, against the credibility premium plus the best flat load.

The panel has claim counts only, so the cost of a claim and the persistency are assumptions, and
the gains are the model's expectations. Every policy is offered one more year, and both tariffs
keep the same volume.
"""

import jax
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import jaxcred as jc
from experiments.data import data_path
from jaxcred import persistency

SEVERITY, BASE, VOLUME = 1000.0, 0.95, 0.85
# Each form's sensitivity and own weight. An exponential one is unbounded for the riskiest policies
# at the logistic's values, and one claim in a few days is an observed mean that it cannot follow.
CUSTOMERS = {persistency.Exponential: (0.0005, 0.0), persistency.Logistic: (0.002, 0.3)}


def flat_load(fit, form):
    """The load that keeps VOLUME, which is the best one that does, and its gain for each policy."""
    risks, premium = fit.risks(), fit.premiums()["premium"].to_numpy()
    sensitivity, own_weight = CUSTOMERS[form]
    keep = form(BASE, sensitivity * SEVERITY, own_weight)  # in units of one claim

    def outcome(load):
        return persistency.expected(risks.risk, keep, premium + load, risks.observed, risks.weight)

    load = brentq(lambda load: float(outcome(load).business.mean()) - VOLUME, -1, 5, xtol=1e-8)
    return SEVERITY * load, SEVERITY * float(outcome(load).gain.mean())


def main():
    panel = pd.read_csv(data_path("french_motor_panel.csv.gz"))
    fit = jc.hglm("claims ~ usage + power + (1 | policy)", panel, "poisson", exposure="exposure")
    print(
        f"A claim costs {SEVERITY:g}. The base persistency is {BASE}. "
        f"Both tariffs keep {VOLUME:.0%} of the policies."
    )
    for form, (sensitivity, own_weight) in CUSTOMERS.items():
        keep = form(BASE, sensitivity, own_weight)
        try:
            table = jc.price(fit, keep, size=1, severity=SEVERITY, min_business=VOLUME)
        except jc.JaxcredError as error:
            print(f"{form.__name__}: {error}")
            continue
        with jax.enable_x64(True):
            load, plain = flat_load(fit, form)
        best = np.mean(table["gain"])
        print(
            f"{form.__name__}, sensitivity {sensitivity}, own weight {own_weight}, "
            f"{len(table):,} policies: a flat load of "
            f"{load:.2f} gains {plain:.2f} a policy, and the best prices "
            f"gain {best:.2f} ({best - plain:+.2f})."
        )


if __name__ == "__main__":
    main()
