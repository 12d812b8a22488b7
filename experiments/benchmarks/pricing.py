"""A million risks priced in one call, against Young's (6.1) and (7.1) written in NumPy."""

import jax
import numpy as np

from experiments.benchmarks.timing import alternate, seconds
from jaxcred import bayes, persistency


def compare(name, ours, peer, repeats):
    np.testing.assert_allclose(ours(), peer(), rtol=1e-12)
    mine, theirs = alternate([lambda _, f=f: 1000 * seconds(f) for f in (ours, peer)], repeats)
    print(f"{name}: jaxcred {mine:.1f} ms, NumPy {theirs:.1f} ms, ratio {mine / theirs:.2f}")


def main(size=1_000_000, repeats=31):
    rng = np.random.default_rng(0)
    weight = rng.uniform(1, 10, size)
    observed = rng.poisson(1.5 * weight) / weight
    keep = persistency.Exponential(1.2, 0.5, 0.4)

    def poisson():
        return 2 + (3 + weight * observed) / (2 + weight - 0.3)

    def normal():
        z = weight * 0.75 / (weight * 0.75 + 1.5)
        return 2 + (1 - z) * 1.5 + z * observed + 0.3 * 0.75 * (1 - z)

    cases = ((bayes.PoissonGamma(3, 2), poisson), (bayes.NormalNormal(1.5, 0.75, 1.5), normal))
    with jax.enable_x64(True):
        inputs = {"NumPy": (observed, weight), "JAX": jax.device_put((observed, weight))}
        for risk, peer in cases:
            for kind, arrays in inputs.items():

                def ours(risk=risk, arrays=arrays):
                    return persistency.premium(risk, keep, *arrays).block_until_ready()

                compare(f"{type(risk).__name__}, {kind} arrays", ours, peer, repeats)


if __name__ == "__main__":
    main()
