"""Proximal Newton steps: the maximum of a smooth function less a penalty with kinks.

Each step solves the `KinkedQuadratic` of the function's local expansion, and is shortened until the
penalised value rises. For either driver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcred.solvers.base import LoopSolver, OptStep
from jaxcred.solvers.drivers import Array, branch, namespace, select
from jaxcred.solvers.kinked_quadratic import KinkedQuadratic, KinkedSolution, Kinks
from jaxcred.solvers.linalg import semidefinite
from jaxcred.solvers.newton import Evaluation


class ProximalState(NamedTuple):
    done: Array
    error: Array  # the squared step to `target`, in standard errors
    point: Evaluation  # of the smooth function, at the parameters
    target: KinkedSolution  # the maximum of its expansion there, less the penalty
    length: Array  # the share of that step to try next
    polished: Array  # steps spent close to the optimum


@dataclass(eq=False)
class ProximalNewton(LoopSolver):
    """Maximise `evaluate(x).value − kinks.cost(x) − ½x′·precision·x`.

    The last step, whose squared length is under `tol`, is not taken: the state's `target` has it.
    `guess` starts the first `KinkedQuadratic`. Without `is_concave`, the curvature is checked.
    """

    evaluate: Callable[[Array], Evaluation]
    kinks: Kinks
    precision: Any
    guess: KinkedSolution
    tol: float
    is_concave: bool = False
    maxiter: int = 400

    def init_state(self, x: Array) -> ProximalState:
        xp = namespace(x)
        never = xp.array(xp.inf, x.dtype)
        point = Evaluation(-never, 0 * x, xp.zeros((len(x),) * 2, x.dtype))
        return ProximalState(
            xp.array(False), never, point, self.guess, xp.zeros_like(never), xp.array(0)
        )

    def _penalised(self, value: Array, x: Array) -> Array:
        quadratic = 0 if self.precision is None else x @ self.precision @ x / 2
        return value - self.kinks.cost(x) - quadratic

    def update(self, x: Array, state: ProximalState) -> OptStep:
        xp, eps, kinks = namespace(x), float(np.finfo(x.dtype).eps), self.kinks
        is_first = state.length == 0
        trial = select(is_first, x, x + state.length * (state.target.x - x))
        new = Evaluation(*self.evaluate(trial)[:3])
        t = kinks.matrix @ x - kinks.at
        breaks = xp.isinf(xp.where(t > 0, kinks.above, kinks.below)) & (abs(t) > eps**0.5)
        least = self._penalised(state.point.value, x) - eps**0.65 * abs(new.value)
        # Close to the optimum rounding hides the gain, and a step to the constraints may lose.
        gains = (
            (self._penalised(new.value, trial) > least) | (state.error < eps**0.4) | breaks.any()
        )
        is_finite = xp.isfinite(new.value + new.gradient.sum() + new.curvature.trace())

        def accepted() -> OptStep:
            H = new.curvature if self.is_concave else semidefinite(new.curvature)
            solver = KinkedQuadratic(H if self.precision is None else H + self.precision, kinks)
            target = solver.solve(new.gradient + H @ trial, kinks, state.target)
            error = (target.x - trial) @ solver.times(target.x - trial)
            polished = xp.where(error < eps**0.4, state.polished + 1, 0)
            done = ~(error > self.tol) | (polished > 5)
            whole = xp.ones_like(error)
            return OptStep(trial, ProximalState(done, error, new, target, whole, polished))

        def shortened() -> OptStep:
            point = select(is_first, new, state.point)
            done, length = state.length < eps, 0.4 * state.length
            return OptStep(x, state._replace(done=done, point=point, length=length))

        return branch(is_finite & gains, accepted, shortened)
