"""A fast path for the commonest small fit: one normal intercept, by Laplace's method. For NumPy.

The general search costs a small table far more in calls than in arithmetic. Here one pass over the
rows gives the exact gradient and Hessian, so Newton's method needs about six.

With s = σ², a level's sums Sₖ = Σ ∂ᵏℓ/∂ηᵏ at its mode v = s·S₁, and D = 1 − s·S₂:

    L = Σ S₀ − ½ s·S₁² − ½ log D

For parameters a and b, let Sₖₐ be partial derivatives at a fixed v, and eₐ = 1 for s and else 0:

    vₐ = (s·S₁ₐ + eₐS₁) / D,    Tₖₐ = Sₖₐ + Sₖ₊₁vₐ,    Dₐ = −eₐS₂ − s·T₂ₐ
    Lₐ = Σ S₀ₐ + ½ eₐS₁² − ½ Dₐ/D
    Lₐᵦ = Σ S₀ₐᵦ + S₁ₐvᵦ + eₐS₁T₁ᵦ + ½ DₐDᵦ/D² + c·R₂ₐᵦ + s·m·R₁ₐᵦ + eₐEᵦ + eᵦEₐ

where c = s / 2D, m = c·S₃/D, Eₐ = T₂ₐ / 2D + m·T₁ₐ and Rₖₐᵦ = Sₖₐᵦ + Sₖ₊₁,ₐvᵦ + Sₖ₊₁,ᵦvₐ + Sₖ₊₂vₐvᵦ.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.design import sums
from jaxcred.engine.fixed_part import constant_derivatives
from jaxcred.engine.glm_fit import runs_off
from jaxcred.engine.glm_start import start_extra
from jaxcred.engine.model import (
    Model,
    Parameters,
    Problem,
    extra_errors,
    pack_extra,
    unpack_extra,
)
from jaxcred.engine.row_derivatives import row_partials
from jaxcred.engine.solution import Solution
from jaxcred.engine.tiles import TILE
from jaxcred.likelihoods import families
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import on_host
from jaxcred.solvers.newton import Evaluation, Newton, has_converged

_START = 0.5  # σ
_NEAR = 0.2  # a step in the modes that Taylor's series of the sums covers, until the next pass
_TOLERANCE, _SETTLED = 1e-11, 1e-5  # of the last Newton decrement, and of the last such step
_MOST_STEPS = 30


def applies(model: Model, problem: Problem) -> bool:
    term, grouping = model.terms[0], problem.groupings[0]
    lone = model.is_scalar and grouping.Z is None and grouping.group is not None
    plain = model.method == "laplace" and not (model.joint or model.linked or model.axis_name)
    free = term.is_normal and not (term.held or problem.held) and problem.prior is None
    kinds = families.POISSON, families.BINOMIAL, families.GAMMA
    small = on_host(problem.rows.y) and len(problem.rows.y) <= TILE and problem.design.width > 0
    usual = model.is_unitless and families.is_kind(model.family, *kinds)
    return lone and plain and free and small and usual


class _Modes(NamedTuple):
    params: np.ndarray  # β, σ and the family's own
    effects: np.ndarray  # v
    slopes: np.ndarray  # of v in those parameters, a row for each
    scores: np.ndarray  # S₁
    information: np.ndarray  # −S₂
    last_step: float
    eta: np.ndarray


class _Likelihood:
    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.problem, self.width = model, problem, problem.design.width
        self.group, self.levels = problem.groupings[0].group, model.terms[0].levels
        self.has_own = bool(model.free_own())
        self.wanted = ((0, 0, 0, 0), (0, 0, 0, 1), (0, 0, 1, 1))[: 1 + 2 * self.has_own]

    def at(self, params: np.ndarray) -> Parameters:
        raw = params[self.width + 1 :]
        return Parameters(params[: self.width], (), unpack_extra(self.model.family, raw, {}), raw=raw)

    def _by_level(self, column: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, column, self.levels)

    def evaluate(self, params: np.ndarray, near: _Modes) -> Evaluation:
        problem, p, at = self.problem, self.width, self.at(params)
        design, group, sd = problem.design, self.group, params[self.width]
        fixed, s = design.dot(at.beta) + problem.rows.offset, sd * sd
        v = near.effects + np.clip((params - near.params) @ near.slopes, -1, 1)
        for _ in range(_MOST_STEPS):
            eta = fixed + v[group]
            rows = row_partials(self.model, at, (eta,), problem, self.wanted)
            S1, S2 = self._by_level(rows[0,]), self._by_level(rows[0, 0])
            step = (s * S1 - v) / (1 - s * S2)
            size = abs(step).max()
            if not size > _NEAR:
                break
            v = v + np.clip(step, -1, 1)
        else:
            return Evaluation(np.float64(np.nan), np.nan * params, np.eye(len(params)), near)

        # The sums at the mode itself, by Taylor's series.
        S3, S4 = self._by_level(rows[0, 0, 0]), self._by_level(rows[0, 0, 0, 0])
        step += s * step**2 * (S3 + step * S4 / 3) / 2 / (1 - s * (S2 + step * S3))
        value = rows[()].sum() + step @ (S1 + step * (S2 + step * (S3 + step * S4 / 4) / 3) / 2)
        S1 = S1 + step * (S2 + step * (S3 + step * S4 / 3) / 2)
        S2, S3 = S2 + step * (S3 + step * S4 / 2), S3 + step * S4
        partial = np.zeros((3, len(params), self.levels))
        for k in (1, 2, 3):
            partial[k - 1, :p] = sums(design, rows[(0,) * (k + 1)], group, self.levels).T
            if self.has_own:
                partial[k - 1, -1] = self._by_level(rows[(0,) * k + (1,)])
        S1a, S2a, S3a = partial
        gradient = (S1a + step * (S2a + step * S3a / 3) / 2) @ step
        S1a, S2a = S1a + step * (S2a + step * S3a / 2), S2a + step * S3a

        D = 1 - s * S2
        va = s * S1a
        va[p] = S1
        va /= D
        T1, T2 = S1a + S2 * va, S2a + S3 * va
        Da = -s * T2
        Da[p] -= S2
        Da /= D
        value -= (s * S1 @ S1 + np.log(D).sum()) / 2
        gradient -= Da.sum(axis=1) / 2
        gradient[:p] += design.transposed_dot(rows[0,])
        gradient[p] += S1 @ S1 / 2

        c = s / (2 * D)
        m = c * S3 / D
        half = (c * S3a + s * m * S2a + (c * S4 + s * m * S3) / 2 * va) @ va.T
        half[p] += T2 @ (0.5 / D) + T1 @ m
        hessian = half + half.T + S1a @ va.T + Da @ Da.T / 2
        hessian[p] += T1 @ S1
        by_row = c[group], (s * m)[group]

        def second(*key: int) -> np.ndarray:
            return rows[key] + by_row[0] * rows[0, 0, *key] + by_row[1] * rows[0, *key]

        hessian[:p, :p] += design.gram(second(0, 0))
        if self.has_own:
            constants: Any = constant_derivatives(self.model, at, problem, 2)
            value += constants.value
            gradient[-1] += rows[1,].sum() + constants.gradient[0]
            hessian[:p, -1] += (crossed := design.transposed_dot(second(0, 1)))
            hessian[-1, :p] += crossed
            hessian[-1, -1] += second(1, 1).sum() - constants.curvature[0, 0]

        hessian[p] *= 2 * sd  # from s to σ
        hessian[:, p] *= 2 * sd
        hessian[p, p] += 2 * gradient[p]
        gradient[p] *= 2 * sd
        va[p] *= 2 * sd
        modes = _Modes(params, v + step, va, S1, -S2, size, eta)
        return Evaluation(value, gradient, -(hessian + hessian.T) / 2, modes)


def solve(model: Model, problem: Problem, beta: np.ndarray) -> Solution | None:
    """As `fit.solve_mixed`, which is left any fit that does not plainly converge."""
    likelihood, family, rows, p = _Likelihood(model, problem), model.family, problem.rows, len(beta)
    params, zeros = np.append(beta, _START), np.zeros(likelihood.levels)
    if likelihood.has_own:
        extra = start_extra(family, problem.design.dot(beta) + rows.offset, rows, {})
        params = np.append(params, pack_extra(family, extra, (), beta))
    limits = np.where(np.arange(len(params)) < p, np.inf, 1.5)

    def max_step(params: np.ndarray) -> np.ndarray:
        limits[p] = 0.7 * abs(params[p]) + 0.05
        return limits

    start = _Modes(params, zeros, np.zeros((len(params), len(zeros))), zeros, zeros, 0, zeros)
    search = Newton(likelihood.evaluate, None, start, max_step, _TOLERANCE, _MOST_STEPS)
    params, state = search.run(params)
    last, modes, step = state.point, state.point.carry, state.direction
    joint = linalg.inverse(last.curvature)
    if not (has_converged(state.error) and modes.last_step < _SETTLED and np.isfinite(joint).all()):
        return None
    at, sd = likelihood.at(params + step), params[p] + step[p]
    if runs_off(model, at, (modes.eta,), step[:p], problem):
        return None

    # As from `find_start`: T is 1, unless σ is far below that which gives a level z = ½.
    half = np.count_nonzero(modes.information) / modes.information.sum()
    basis = np.full((1, 1), max(abs(sd), 0.2 * min(half, 0.25) ** 0.5))
    is_zero = has_converged(sd**2 * last.curvature[p, p]) and abs(sd) < 0.01 * basis.item()
    standard = abs(sd) * modes.scores if is_zero else (modes.effects + step @ modes.slopes) / abs(sd)
    joint[p] *= np.copysign(1, sd) / basis.item()
    joint[:, p] *= np.copysign(1, sd) / basis.item()
    constants = 0 if likelihood.has_own else constant_derivatives(model, at, problem, 0).value
    roots = (np.full((1, 1), abs(sd)),)
    return Solution(
        beta=at.beta,
        cov=joint[:p, :p],
        llf=last.value + constants,
        scale=at.extra.get(family.dispersion or "", np.ones(())),
        extra=at.extra,
        extra_bse=extra_errors(family, at.raw, (), np.diagonal(joint)[p + 1 :]),
        at=at._replace(roots=roots, shapes=(beta[:0],), raw=None, bases=(basis,)),
        entries=(abs(sd) / basis[0] * (not is_zero),),
        standard=(standard[:, None],),
        joint=joint,
        exists=np.True_,
        settled=np.True_,
        drift=step[:p],
    )
