"""Full Bayes for a formula, by BlackJAX's NUTS on the h-likelihood.

Each parameter has a flat prior, which for the spread is flat in the effects' standard deviation.
`premiums(alpha=)` approximates the same posterior without a sampler.
"""

import blackjax
import jax
import numpy as np

import jaxcred as jc


def sample(model, key, draws=2000):
    def log_density(point):
        return model.h_likelihood(*point)

    tuning, drawing = jax.random.split(key)
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, tuned), _ = adaptation.run(tuning, (model.params, model.effects), 1000)
    step = blackjax.nuts(log_density, **tuned).step

    def advance(state, key):
        state, info = step(key, state)
        return state, (state.position, info.is_divergent)

    return jax.lax.scan(advance, state, jax.random.split(drawing, draws))[1]


def main():
    book = jc.datasets.motor(2000, 20)
    fit = jc.glmm("claims ~ usage + (1 | region)", book, "poisson", exposure="exposure")
    model = fit.as_jax()
    (params, effects), divergent = sample(model, jax.random.key(0))
    means = jax.vmap(lambda p, u: model.premiums(p, effects=u))(params, effects)
    table = fit.premiums(alpha=0.05)[["premium", "lower", "upper"]]
    sampled = np.column_stack([means.mean(axis=0), *np.quantile(means, [0.025, 0.975], axis=0)])
    print(table.assign(**dict(zip(["NUTS", "2.5%", "97.5%"], sampled.T, strict=True))).round(4))
    print(f"{divergent.sum()} divergent draws. The largest gaps, and then the median ones:")
    print(abs(table / sampled - 1).agg(["max", "median"]).map("{:.1%}".format))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
