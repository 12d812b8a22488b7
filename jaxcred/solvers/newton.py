"""Newton and BFGS ascent with step control, at one evaluation for each update."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxcred.solvers.base import LoopSolver, OptStep
from jaxcred.solvers.drivers import Array, namespace, select
from jaxcred.solvers.linalg import cholesky, damped_solve, lower_inverse


class Evaluation(NamedTuple):
    """An objective at one point. Equations without an objective give a constant `value`."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"] = None  # minus the Hessian; None asks for BFGS
    carry: Any = None  # handed to the next evaluation, as a warm start
    guide: Any = None  # a rough curvature in the first parameters, whose changes BFGS follows


class NewtonState(NamedTuple):
    iter_num: Array
    done: Array
    error: Array  # the Newton decrement: the squared step, in standard errors
    point: Evaluation
    direction: Array
    length: Array
    polished: Array  # evaluations spent close to the optimum


def has_converged(decrement: Array) -> Array:
    """Whether the remaining step is negligible. The test is the same in any units."""
    return decrement < 10 * np.finfo(decrement.dtype).eps ** 0.5


def improves(value: Array, trial: Array, slope: Array, trial_slope: Array) -> Array:
    """Whether to accept a step. Where rounding hides the gain in value, the slope decides."""
    xp = namespace(value, trial)
    rounding = float(np.finfo(value.dtype).eps) ** 0.5 * (1 + xp.abs(trial))
    level = (trial >= value - rounding) & (trial_slope >= -0.8 * slope)
    return xp.isfinite(trial) & xp.isfinite(trial_slope) & ((trial > value) | level)


@dataclass(eq=False)
class Newton(LoopSolver):
    """Maximise by `evaluate(params, carry) -> Evaluation`.

    Where `evaluate` gives no curvature, BFGS updates the starting `curvature`. No coordinate
    moves by more than `max_step`, or `max_step(params)`, at once.
    The default `tol` is the limit of the dtype.
    """

    evaluate: Callable[[Array, Any], Evaluation]
    curvature: Array | None = None
    carry: Any = None
    max_step: ArrayLike | Callable[[Array], Array] = np.inf
    tol: ArrayLike | None = None
    maxiter: int = 200

    def init_state(self, params: Array) -> NewtonState:
        xp = namespace(params)
        zero, never = xp.zeros_like(params), xp.array(xp.inf, params.dtype)
        given = self.curvature
        curvature = xp.eye(len(params), dtype=params.dtype) if given is None else given
        point = Evaluation(-never, zero, curvature, self.carry)
        count = xp.zeros((), xp.int32)
        return NewtonState(count, xp.array(False), never, point, zero, xp.ones_like(never), count)

    def update(self, params: Array, state: NewtonState) -> OptStep:
        xp, eps = namespace(params), float(np.finfo(params.dtype).eps)
        old, step = state.point, state.length * state.direction
        new = self.evaluate(params + step, old.carry)
        exact = new.curvature is not None
        if not exact:
            new = new._replace(curvature=self.learned(old, new, step, state.length))
        accept = improves(old.value, new.value, old.gradient @ step, new.gradient @ step)
        point = select(accept, new, old)

        direction = self.direction(point)
        error = xp.where(xp.isfinite(point.value), point.gradient @ direction, xp.nan)
        params = xp.where(accept, params + step, params)
        limit = self.max_step(params) if callable(self.max_step) else self.max_step
        full = 1 / xp.maximum(1, xp.max(xp.abs(direction) / limit, initial=0))
        far_off = ~(new.value > old.value - 100 * state.length * state.error)
        length = xp.where(accept, full, state.length * xp.where(far_off, 0.1, 0.4))

        polished = xp.where(error < eps**0.5, state.polished + 1, 0)
        tol = eps**1.3 if self.tol is None else self.tol
        done = xp.logical_not(error > tol) | (polished > (2 if exact else 10)) | (length < eps**2)
        state = NewtonState(state.iter_num + 1, done, error, point, direction, length, polished)
        return OptStep(params, state)

    def learned(self, old: Evaluation, new: Evaluation, step: Array, length: Array) -> Array:
        """The curvature after a step, which was `length` times the direction."""
        return _guided(old, new, step)

    def direction(self, point: Evaluation) -> Array:
        return damped_solve(point.curvature, point.gradient)

    @staticmethod
    def diagonal(curvature: Array) -> Array:
        """About each parameter's own curvature, from a `curvature` in this search's form."""
        return namespace(curvature).diagonal(curvature)

    @staticmethod
    def widened(curvature: Array, factors: Array) -> Array:
        """A `curvature` in this search's form, with each standard error times its factor."""
        return curvature / factors / factors[:, None]


class InverseBFGS(Newton):
    """BFGS whose `curvature` is the inverse, so it factors no matrix, and compiles to far less."""

    def learned(self, old: Evaluation, new: Evaluation, step: Array, length: Array) -> Array:
        """V + (1 + y′Vy / s′y)·ss′ / s′y − (Vy·s′ + s·y′V) / s′y, for the gradient's fall y."""
        xp, inverse = namespace(step), old.curvature
        fall = _damped(step, old.gradient - new.gradient, length * old.gradient)
        moved, size = inverse @ fall, step @ fall
        half = xp.outer(step, (1 + fall @ moved / size) * step / 2 - moved) / size
        return xp.where(size > 0, inverse + half + half.T, inverse)

    def direction(self, point: Evaluation) -> Array:
        return point.curvature @ point.gradient

    @staticmethod
    def diagonal(curvature: Array) -> Array:
        return 1 / namespace(curvature).diagonal(curvature)

    @staticmethod
    def widened(curvature: Array, factors: Array) -> Array:
        return curvature * factors * factors[:, None]


def _guided(old: Evaluation, new: Evaluation, step: Array) -> Array:
    """The change in the gradient tells of the curvature halfway, so BFGS is applied there."""
    seen = old.gradient - new.gradient
    if new.guide is not None and not step.any():  # the first evaluation
        return _stretched(
            old.curvature, old.curvature[: len(new.guide), : len(new.guide)], new.guide
        )
    if new.guide is None or old.guide is None:
        return _bfgs(old.curvature, step, seen)
    halfway = (old.guide + new.guide) / 2
    found = _bfgs(_stretched(old.curvature, old.guide, halfway), step, seen)
    return _stretched(found, halfway, new.guide)


def _stretched(curvature: Any, before: Any, after: Any) -> Any:
    """By the change of coordinates that takes one guide to the other, so it stays definite."""
    stretch = np.eye(len(curvature))
    stretch[: len(after), : len(after)] = cholesky(after) @ lower_inverse(cholesky(before))
    return stretch @ curvature @ stretch.T


def _damped(step: Array, seen: Array, expected: Array) -> Array:
    """Powell's damping of the gradient's fall, which keeps the curvature positive definite."""
    along, bent = step @ expected, step @ seen
    share = namespace(step).where(bent < 0.2 * along, 0.8 * along / (along - bent), 1)
    return share * seen + (1 - share) * expected


def _bfgs(curvature: Any, step: Array, seen: Array) -> Array:
    xp, expected = namespace(step), curvature @ step
    along, seen = step @ expected, _damped(step, seen, expected)
    change = xp.outer(seen, seen) / (step @ seen) - xp.outer(expected, expected) / along
    return xp.where(along > 0, curvature + change, curvature)
