"""What one more claim does to Young's optimal gain, through the fit of a formula."""

import jax
import jax.numpy as jnp

import jaxcred as jc
from jaxcred import bayes, persistency

SEVERITY = 2000


def main():
    book = jc.datasets.motor(2000, 20)
    fit = jc.hglm("claims ~ usage + (1 | region)", book, "poisson", exposure="exposure")
    model, keep = fit.as_jax(), persistency.Exponential(0.9, 0.004, 0.3)
    weight = fit.premiums().weight.to_numpy()
    region = fit.premiums().index.get_indexer(book.region)

    def gain(claims):
        params = model.fit(y=claims).params
        shape = 1 / model.estimates(params).cov_re["region"][0, 0]
        prior = model.premiums(params, effects=jax.tree.map(jnp.zeros_like, model.effects))
        observed = jax.ops.segment_sum(claims, region, len(weight)) / weight
        risks = bayes.PoissonGamma(shape, shape / prior)
        prices = persistency.price_book(risks, keep, observed, weight, weight, severity=SEVERITY)
        return prices.gain.sum()

    both, claims = jax.jit(jax.value_and_grad(gain)), model.data["y"]
    value, slopes = both(claims)
    print(f"The best prices gain {value:,.0f}")
    for row in (slopes.argmin(), slopes.argmax()):
        more = both(claims.at[row].add(1))[0] - value
        print(f"A claim in row {row}: slope {slopes[row]:.1f}, and by a refit {more:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
