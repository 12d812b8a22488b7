"""One likelihood-and-gradient evaluation against one streaming pass over the same bytes."""

import jax

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.timing import alternate, seconds
from jaxcred.engine.model import WarmStart
from jaxcred.runtime.precision import in_float64


@in_float64
def compare(name):
    case = CASES[name]
    fit = case.ours(case.table()).description
    objective, (params, modes) = fit.objective, fit.solver_point()
    arrays = jax.tree.leaves(objective.problem._replace(distinct=None))
    calls = (
        lambda: objective.evaluate(params, WarmStart(modes)),
        lambda: [array.sum() for array in arrays],
    )
    ours, limit = alternate([lambda _, call=call: seconds(call) for call in calls], 41)
    size = sum(array.nbytes for array in arrays) / 1e6
    print(
        f"{name}: {ours * 1e3:.2f} ms, a pass over {size:.0f} MB {limit * 1e3:.2f} ms, "
        f"{ours / limit:.1f} times as long"
    )


def main():
    compare("Belgian GLMM")
    compare("French GLMM")


if __name__ == "__main__":
    main()
