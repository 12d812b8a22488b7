"""A neural network as the a priori rate, trained by optax together with the credibility effect.

It learns from the French panel up to 2006, on minibatches of policies, and is judged on 2007
beside the log-linear Poisson-gamma model.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from scipy.special import xlogy

import jaxcred as jc
from experiments.data import data_path
from jaxcred import models

FACTORS = ["usage", "vehicle_type", "power"]
HIDDEN, BATCH, EPOCHS = 32, 512, 12


def initial(key, levels, rate):
    first, second = jax.random.split(key)
    return {
        "embedding": 0.3 * jax.random.normal(first, (levels, HIDDEN)),
        "hidden": jax.random.normal(second, (HIDDEN, HIDDEN)) / HIDDEN**0.5,
        "output": jnp.zeros(HIDDEN),
        "linear": jnp.zeros(levels),
        "intercept": jnp.log(jnp.float32(rate)),
        "log_shape": jnp.zeros(()),
    }


def log_rate(net, codes):
    """The log-linear tariff, plus two hidden layers for the interactions."""
    hidden = jnp.tanh(jnp.tanh(net["embedding"][codes].sum(axis=-2)) @ net["hidden"])
    return net["intercept"] + net["linear"][codes].sum(axis=-1) + hidden @ net["output"]


def posterior(net, panel):
    """The shape and rate of each policy's gamma multiplier, and each of its years' log mean."""
    codes, claims, exposure = panel
    offset = log_rate(net, codes) + jnp.log(jnp.where(exposure > 0, exposure, 1))
    shape = jnp.exp(net["log_shape"])
    expected = jnp.sum(jnp.exp(offset) * (exposure > 0), axis=1)
    return shape + claims.sum(axis=1), shape + expected, offset


def loss(net, panel):
    """Minus the mean marginal log-likelihood: log f(y) = h(y, v) − log f(v | y), at any v."""
    _, claims, exposure = panel
    shape, rate, offset = posterior(net, panel)
    policies, years = claims.shape
    h = models.h_likelihood(
        "poisson",
        jnp.zeros(0),
        jnp.zeros(policies),
        jnp.exp(-net["log_shape"]),
        jnp.zeros((claims.size, 0)),
        claims.ravel(),
        jnp.repeat(jnp.arange(policies), years),
        random="gamma",
        weights=(exposure > 0).ravel(),
        offset=offset.ravel(),
    )
    return (jax.scipy.stats.gamma.logpdf(1.0, shape, scale=1 / rate).sum() - h) / policies


def train(panel, levels, rng):
    """The epoch that does best on a tenth of the policies, which the optimiser never sees."""
    held_out, used = np.split(rng.permutation(len(panel[0])), [len(panel[0]) // 10])
    steps = len(used) // BATCH
    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, EPOCHS * steps))

    @jax.jit
    def epoch(net, state, panel, batches):
        def step(carry, batch):
            slopes = jax.grad(loss)(carry[0], [part[batch] for part in panel])
            move, state = optimiser.update(slopes, carry[1])
            return (optax.apply_updates(carry[0], move), state), None

        net, state = jax.lax.scan(step, (net, state), batches)[0]
        return net, state, loss(net, [part[held_out] for part in panel])

    net = initial(jax.random.key(0), levels, panel[1].sum() / panel[2].sum())
    state, history = optimiser.init(net), []
    for _ in range(EPOCHS):
        batches = rng.permutation(used)[: steps * BATCH].reshape(steps, BATCH)
        net, state, score = epoch(net, state, panel, batches)
        history.append((float(score), net))
    return min(history, key=lambda entry: entry[0])[1]


def deviance(claims, means):
    return 2 * np.mean(xlogy(claims, claims / means) - claims + means)


def main():
    book = pd.read_csv(data_path("french_motor_panel.csv.gz"))
    past = (book["year"] < 2007).to_numpy()
    policy, year = pd.factorize(book["policy"])[0], (book["year"] - book["year"].min()).to_numpy()
    codes = np.column_stack([pd.factorize(book[name])[0] for name in FACTORS])
    codes += np.cumsum([0, *(codes.max(axis=0) + 1)[:-1]])

    def by_policy(values):
        table = np.zeros((policy.max() + 1, year.max(), *values.shape[1:]), values.dtype)
        table[policy[past], year[past]] = values[past]
        return table

    panel = [by_policy(codes), *(by_policy(book[c].to_numpy("f")) for c in ("claims", "exposure"))]
    seen = panel[2].any(axis=1)
    net = train([part[seen] for part in panel], codes.max() + 1, np.random.default_rng(0))
    shape, rate, _ = jax.jit(posterior)(net, panel)
    future = book[~past]
    prior = np.exp(log_rate(net, codes[~past])) * future["exposure"]

    formula = f"claims ~ {' + '.join(FACTORS)} + (1 | policy)"
    plain = jc.hglm(formula, book[past], "poisson", exposure="exposure")
    forecasts = {
        "log-linear, a priori": plain.predict(future, random="none"),
        "network, a priori": prior,
        "log-linear with credibility": plain.predict(future),
        "network with credibility": prior * np.asarray(shape / rate)[policy[~past]],
    }
    print(f"Mean Poisson deviance on the {len(future):,} rows of 2007")
    for name, means in forecasts.items():
        print(f"  {name:28} {deviance(future['claims'], means):.5f}")
    variances = plain.cov_re["policy"].iat[0, 0], np.exp(-net["log_shape"])
    print("Variance of the multiplier: log-linear {:.4f}, network {:.4f}".format(*variances))


if __name__ == "__main__":
    main()
