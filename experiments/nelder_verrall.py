"""Nelder and Verrall (1997): the h-likelihood's maximum is the credibility formula (3.6)."""

import jax
import numpy as np
import pandas as pd
from scipy import optimize

import jaxcred as jc
from experiments.data import data_path
from jaxcred import models


def conjugate_pairs():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(4), [1, 3, 6, 12])
    weights, ones, a2 = rng.integers(1, 6, 22) * 1.0, np.ones((22, 1)), 5.0
    pairs = {
        "normal": (jc.family("normal"), 2.0, rng.normal(2, 1, 22)),
        "gamma": (jc.family("poisson"), 1.0, rng.poisson(1.3, 22)),
        "beta": (jc.family("binomial"), 0.5, rng.binomial(5, 0.4, 22) / 5),
        "inverse_gamma": (jc.family("gamma", "inverse"), 1.0, rng.gamma(1, 1.2, 22)),
    }
    for law, (family, mean, y) in pairs.items():
        beta = family.link.forward(np.array([mean]))

        def h(v, family=family, law=law, beta=beta, y=y):
            return models.h_likelihood(
                family, beta, v, 1 / a2, ones, y, group, random=law, weights=weights
            )

        modes = optimize.root(jax.jit(jax.grad(h)), np.zeros(4), tol=1e-12).x
        k = np.bincount(group, weights)
        z = k / (k + a2)
        formula = z * np.bincount(group, weights * y) / k + (1 - z) * mean
        table = {"k": k, "Z": z, "formula": formula, "max of h": family.link.inverse(beta + modes)}
        print(f"\n{family.name}-{law}\n{pd.DataFrame(table)}")


def classic_examples():
    pump, seeds = (pd.read_csv(data_path(name)) for name in ("pump.csv", "seeds.csv"))
    fit = jc.hglm("S ~ Gr + (1 | System)", pump, "poisson", exposure="t", method="eql")
    print(f"\n{fit.summary()}\nR's hglm: 0.074787, -1.665281, λ = 1.046638")
    fit = jc.hglm(
        "r/n ~ extract * seed + (1 | plate)", seeds, "binomial", weights="n", method="eql"
    )
    print(f"\n{fit.summary()}\nR's hglm: -0.465688, 0.513568, -0.076724, 0.825444, λ = 0.024350")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    conjugate_pairs()
    classic_examples()
