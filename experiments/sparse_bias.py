"""How far each GLMM method's estimates are from the truth on sparse counts."""

import jax
import numpy as np

from jaxcred import models

GROUPS, YEARS, VARIANCE, DRAWS = 2000, 3, 1.0, 100


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    group, X = np.repeat(np.arange(GROUPS), YEARS), np.ones((GROUPS * YEARS, 1))
    print("Mean estimate of a variance of 1, and of the mean frequency over the true one")
    for claims in (0.1, 0.3, 1, 3, 10):
        intercept = np.log(claims / YEARS) - VARIANCE / 2
        effects = rng.normal(0, np.sqrt(VARIANCE), (DRAWS, GROUPS))
        counts = rng.poisson(np.exp(intercept + effects[:, group])).astype(float)
        line = f"{claims:4} claims a group"
        for method in ("quadrature", "laplace", "pseudo"):
            fits = [models.fit_mixed("poisson", X, y, group, GROUPS, method=method) for y in counts]
            variance = np.array([fit.variance for fit in fits])
            mean = np.exp(np.array([fit.beta[0] for fit in fits]) + variance / 2) * YEARS / claims
            failed = sum(not fit.converged for fit in fits)
            line += (
                f" | {method} {variance.mean():.2f} ± {variance.std() / DRAWS**0.5:.2f}, "
                f"frequency {mean.mean():.2f}, {failed} failed"
            )
        print(line, flush=True)


if __name__ == "__main__":
    main()
