"""Three uses of a fit as a JAX function: tuned penalties, a learned column, and many segments.

`python -m experiments.through_a_fit [penalties] [network] [segments]`
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.scipy.special import xlogy

import jaxcred as jc
from experiments.benchmarks.complement import PENALISED, fitted, simulated_books
from experiments.data import data_path
from experiments.interactions import LIGHTGBM

HIDDEN = 16


def deviance(claims, means):
    return 2 * jnp.mean(xlogy(claims, claims) - claims * jnp.log(means) - claims + means)


def descend(loss, start, rate, steps, *given):
    """By Adam. It gives the point after each step."""
    adam = optax.adam(rate)

    @jax.jit
    def step(point, state, *given):
        change, state = adam.update(jax.grad(loss)(point, *given), state)
        return optax.apply_updates(point, change), state

    point, state = start, adam.init(start)
    for _ in range(steps):
        point, state = step(point, state, *given)
        yield point


def penalties(seeds=(0,), steps=30):
    """Tuned on a third of the rows. Both sets of penalties are then fitted to all the rows."""
    books = simulated_books()
    for seed in seeds:
        rows, whole = books.drifted(seed)
        fit, is_held = fitted(PENALISED, rows), np.arange(len(rows)) % 3 == 0
        model, claims = fit.as_jax(), rows.claims.to_numpy()[is_held]
        held, everyone = model.encode(rows[is_held]), model.encode(whole, exposure=1)

        def loss(logs, model, held, claims, weights):
            refit = model.fit(weights=weights, penalties=jax.tree.map(jnp.exp, logs))
            return len(claims) * deviance(claims, model.predict(refit.params, new=held))

        start = {name: np.log(value) for name, value in dict(fit.penalties).items()}
        *_, logs = descend(loss, start, 0.1, steps, model, held, claims, 1.0 * ~is_held)
        refit = model.fit(penalties=jax.tree.map(jnp.exp, logs))
        rates = fit.predict(whole, exposure=1), model.predict(refit.params, new=everyone)
        chosen, tuned = (books.loss(whole.truth, each, whole.expo) for each in rates)
        before, after = (loss(each, model, held, claims, 1.0 * ~is_held) for each in (start, logs))
        print(
            f"Book {seed}: held-out deviance falls by {before - after:.1f}. Loss against the truth "
            f"{tuned:.2f}, beside {chosen:.2f} for the built-in choice.",
            flush=True,
        )


def belgian():
    book = pd.read_csv(data_path("belgian_motor.csv.gz"))
    book = book.merge(pd.read_csv(data_path("belgian_postcodes.csv")), how="left")
    return book, np.arange(len(book)) % 5 == 0


def network(steps=200):
    """An eighth of the fitted rows says when to stop, and the unseen fifth is scored once."""
    book, is_unseen = belgian()
    numeric = book[["ageph", "bm", "power", "agec", "long", "lat"]]
    inputs = pd.get_dummies(book[["coverage", "sex", "fuel", "use", "fleet"]], drop_first=True)
    inputs = inputs.join((numeric - numeric.mean()) / numeric.std()).to_numpy(float)
    first, second = jax.random.split(jax.random.key(0))
    net = {
        "hidden": jax.random.normal(first, (inputs.shape[1], HIDDEN)) / inputs.shape[1] ** 0.5,
        "bias": jnp.zeros(HIDDEN),
        "last": jax.random.normal(second, (HIDDEN,)) / HIDDEN,
    }

    def score(net, inputs):
        return jnp.tanh(inputs @ net["hidden"] + net["bias"]) @ net["last"]

    def table_fit(terms, rows):
        formula = f"nclaims ~ coverage + fuel + fleet + {terms} + (1 | postcode)"
        return jc.glmm(formula, rows, "poisson", exposure="expo")

    is_checked = np.arange(len(book)) % 10 == 1
    is_trained, book["score"] = ~is_unseen & ~is_checked, score(net, inputs)
    model = table_fit("ageph + bm + score", book[is_trained]).as_jax()
    checked, trained = model.encode(book[is_checked]), inputs[is_trained]

    def loss(net, model, inputs):
        return -model.fit(columns={"score": score(net, inputs)}).llf

    @jax.jit
    def check(net, model, new, trained, others, claims):
        columns, new = (
            {"score": score(net, trained)},
            new.with_columns({"score": score(net, others)}),
        )
        params = model.fit(columns=columns).params
        return deviance(claims, model.predict(params, new=new, columns=columns))

    given = model, checked, trained, inputs[is_checked], book.nclaims[is_checked].to_numpy()
    nets = list(descend(loss, net, 0.03, steps, model, trained))[9::10]
    best = int(np.argmin([check(each, *given) for each in nets]))
    book["score"] = score(nets[best], inputs)
    print(f"Stopped after {10 * best + 10} of {steps} steps. LightGBM has {LIGHTGBM}.")
    for terms in ("ageph + bm", "ageph + bm + score"):
        unseen = jc.validate(table_fit(terms, book[~is_unseen]), book[is_unseen]).deviance
        print(f"Unseen deviance with {terms}: {unseen:.5f}", flush=True)


def segments():
    """Each zone is the first digit of a postcode."""
    book, is_unseen = belgian()
    book["zone"] = book.postcode // 1000
    formula = "nclaims ~ coverage + fuel + ageph + bm + (1 | postcode)"
    fit = jc.glmm(formula, book[~is_unseen], "poisson", exposure="expo")
    books, unseen = fit.as_jax(by="zone"), book[is_unseen]
    new = books.encode(unseen)

    def of_zone(one):
        refit = one.fit()
        return refit, one.predict(refit.params, new=new)

    refits, means = jax.jit(jax.vmap(of_zone))(books)
    place, zone = fit.params.index.get_loc("bm"), books.labels.get_indexer(unseen.zone)
    table = {"rows": (books.rows >= 0).sum(axis=1), "converged": refits.converged}
    table |= {"bm": refits.beta[:, place], "std err": refits.cov[:, place, place] ** 0.5}
    print(pd.DataFrame(table, books.labels).round(4), f"\nPooled: {fit.params['bm']:.4f}")
    claims, apart = unseen.nclaims.to_numpy(), means[zone, np.arange(len(unseen))]
    pooled = deviance(claims, fit.predict(unseen).to_numpy())
    print(f"Unseen deviance by zone: {deviance(claims, apart):.5f}, and pooled: {pooled:.5f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    for name in sys.argv[1:] or ["penalties", "network", "segments"]:
        {"penalties": penalties, "network": network, "segments": segments}[name]()
