"""One likelihood-and-gradient evaluation against one streaming pass over the same bytes."""

import jax

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.timing import alternate, seconds
from jaxcred.models.mixed import solve
from jaxcred.regression.mixed.diagnostics import solver_point


@jax.jit
def stream(arrays):
    return [array.sum(dtype=array.dtype) for array in arrays]


def compare(name):
    case = CASES[name]
    fit = case.ours(case.table())
    model, _, _, problem = fit._fitted
    params, modes = solver_point(fit._fitted, fit._effects.triangles)
    params = jax.device_put(params)

    @jax.jit
    def evaluate(params, problem):
        # Without the Hessian, which the compiler drops when it is not returned.
        return solve.derivatives(model, params, modes, problem)[:2]

    arrays = jax.tree.leaves(problem)
    calls = (lambda: evaluate(params, problem), lambda: stream(arrays))
    ours, limit = alternate(
        [lambda _, call=call: seconds(lambda: jax.block_until_ready(call())) for call in calls], 41
    )
    size = sum(array.nbytes for array in arrays) / 1e6
    print(
        f"{name}: {ours * 1e3:.2f} ms, a pass over {size:.0f} MB {limit * 1e3:.2f} ms, "
        f"{ours / limit:.1f} times as long"
    )


def main():
    with jax.enable_x64(True):
        compare("Belgian GLMM")
        compare("French GLMM")


if __name__ == "__main__":
    main()
