"""Forty books of unequal size under `vmap`, against a loop of table fits."""

import warnings

import jax
import numpy as np

import jaxcred as jc
from experiments.benchmarks.timing import alternate, seconds

BOOKS = 40
CASES = {
    "Poisson GLM": (jc.glm, "claims ~ age + usage", "poisson"),
    "Poisson, one factor": (jc.glmm, "claims ~ age + usage + (1 | region)", "poisson"),
    "Binomial, one factor": (jc.glmm, "claimed ~ age + usage + (1 | region)", "binomial"),
}


def race(name, rows, rounds=5):
    """The books have from half to one and a half times `rows` rows."""
    estimator, formula, family = CASES[name]
    book, shares = jc.datasets.motor(BOOKS * rows, 20), np.linspace(0.5, 1.5, BOOKS) / BOOKS
    rng = np.random.default_rng(0)
    book["segment"] = rng.choice(BOOKS, len(book), p=shares)
    # More claims, so that no small book has a level without any.
    book["claims"] += rng.poisson(2.5 * book.groupby("region").claims.transform("mean"))
    book["claimed"] = np.minimum(book.claims, 1)
    tables = [table for _, table in book.groupby("segment")]
    books = jax.device_put(estimator(formula, book, family).as_jax(by="segment"))
    at_once = jax.jit(jax.vmap(lambda one: one.fit().beta))

    def loop():
        return np.array([estimator(formula, table, family).params for table in tables])

    first = seconds(lambda: at_once(books).block_until_ready())
    gap = abs(at_once(books) - loop()).max()
    ours, theirs = alternate(
        [lambda _: seconds(lambda: at_once(books).block_until_ready()), lambda _: seconds(loop)],
        rounds,
    )
    print(
        f"{name}, {rows:,} rows a book: {ours:.3f} s against the loop's {theirs:.3f} s, a ratio of "
        f"{ours / theirs:.2f}. First call {first:.1f} s, largest difference {gap:.0e}.",
        flush=True,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    for name in CASES:
        for rows in (250, 1000):
            race(name, rows)
