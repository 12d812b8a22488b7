"""A simulation study under `vmap`: a variance's bias, and the coverage of Wald's interval."""

import jax
import jax.numpy as jnp

import jaxcred as jc


def main(draws=1000):
    book = jc.datasets.motor(2000, 20)
    fit = jc.glmm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
    model = fit.as_jax()

    def trial(key):
        refit = model.fit(y=model.simulate(key, model.params))
        misses = abs(refit.beta - fit.params.to_numpy()) / jnp.sqrt(jnp.diag(refit.cov))
        return refit.converged, model.estimates(refit.params).cov_re["region"][0, 0], misses < 1.96

    keys = jax.random.split(jax.random.key(0), draws)
    converged, variances, covered = jax.jit(jax.vmap(trial))(keys)
    truth = fit.cov_re["region"].iat[0, 0]
    print(f"{converged.sum()} of {draws} refits converged")
    print(f"The variance is {truth:.4f}, and its estimates average {variances.mean():.4f}")
    for name, share in zip(fit.params.index, covered.mean(axis=0), strict=True):
        print(f"The 95% interval of {name} holds {share:.1%}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
