"""The exact Hessian for one intercept, from sums by level.

With s = σ², a level's sums Sₖ = Σ ∂ᵏℓ/∂ηᵏ at its mode v = s·S₁, and D = 1 − s·S₂:

    L = Σ S₀ − ½ s·S₁² − ½ log D

For parameters a and b, let Sₖₐ be partial derivatives at a fixed v, and eₐ = 1 for s and else 0:

    vₐ = (s·S₁ₐ + eₐS₁) / D,    Tₖₐ = Sₖₐ + Sₖ₊₁vₐ,    Dₐ = −eₐS₂ − s·T₂ₐ
    Lₐ = Σ S₀ₐ + ½ eₐS₁² − ½ Dₐ/D
    Lₐᵦ = Σ S₀ₐᵦ + S₁ₐvᵦ + eₐS₁T₁ᵦ + ½ DₐDᵦ/D² + c·R₂ₐᵦ + s·m·R₁ₐᵦ + eₐEᵦ + eᵦEₐ

where c = s / 2D, m = c·S₃/D, Eₐ = T₂ₐ / 2D + m·T₁ₐ, and
Rₖₐᵦ = Sₖₐᵦ + Sₖ₊₁,ₐvᵦ + Sₖ₊₁,ᵦvₐ + Sₖ₊₂vₐvᵦ.
"""

from typing import Any

import numpy as np

from jaxcred.engine.design import sums
from jaxcred.engine.fixed_part import constant_derivatives
from jaxcred.engine.glm_start import start_beta
from jaxcred.engine.model import Model, Parameters, Problem, pack_extra, unpack_extra
from jaxcred.engine.row_derivatives import row_partials
from jaxcred.engine.small_fits.objective import MOST_PASSES, NEAR, Pass, SmallFit
from jaxcred.solvers.drivers import Array
from jaxcred.solvers.newton import Evaluation


class OneIntercept(SmallFit):
    def __init__(self, model: Model, problem: Problem) -> None:
        super().__init__(model, problem)
        self.group, self.levels = problem.groupings[0].group, model.terms[0].levels
        self.has_dispersion = bool(model.free_own())
        self.wanted = ((0, 0, 0, 0), (0, 0, 0, 1), (0, 0, 1, 1))[: 1 + 2 * self.has_dispersion]

    def at(self, params: np.ndarray) -> Parameters:
        raw = params[self.width + 1 :]
        return Parameters(
            params[: self.width], (), unpack_extra(self.model.family, raw, {}), raw=raw
        )

    def _by_level(self, column: Array) -> np.ndarray:
        return np.bincount(self.group, column, self.levels)

    def one_pass(self, params: np.ndarray, near: Pass) -> Evaluation:
        problem, p, at = self.problem, self.width, self.at(params)
        design, group, sd = problem.design, self.group, params[self.width]
        fixed, s = design.dot(at.beta) + problem.rows.offset, sd * sd
        v = near.predicted(params)
        for _ in range(MOST_PASSES):
            eta = fixed + v[group]
            rows = row_partials(self.model, at, (eta,), problem, self.wanted)
            S1, S2 = self._by_level(rows[0,]), self._by_level(rows[0, 0])
            step = (s * S1 - v) / (1 - s * S2)
            size = abs(step).max()
            if not size > NEAR:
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
            if self.has_dispersion:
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
        if self.has_dispersion:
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
        modes = Pass(params, v + step, va, size, eta, S1, (-S2,))
        return Evaluation(value, gradient, -(hessian + hessian.T) / 2, modes)

    def standard(self, near: Pass, params: np.ndarray) -> list[np.ndarray]:
        """u, for a positive σ."""
        sd = abs(params[self.width])
        return [
            near.predicted(params) / sd if sd > 1e-3 or near.scores is None else sd * near.scores
        ]

    def start(self, params: np.ndarray) -> np.ndarray:
        """For amounts: σ and the dispersion, from the levels' means and the deviance."""
        if not self.has_dispersion:
            return params
        (design, rows, *_), beta = self.problem, params[: self.width]
        ratios = np.where(rows.weight > 0, rows.y / np.exp(design.dot(beta) + rows.offset), 1)
        level = rows.weight @ ratios / rows.weight.sum()  # a fit of log y lies below the mean
        beta, ratios = start_beta(self.model.family, design, rows, np.log(level))[0], ratios / level
        sizes = self._by_level(rows.weight)
        means = (self._by_level(rows.weight * ratios) + 1) / (sizes + 1)
        ratios = ratios / means[self.group]
        dispersion = 2 * rows.weight @ (ratios - 1 - np.log(ratios)) / np.count_nonzero(rows.weight)
        dispersion /= 1 + min(dispersion, 2) / 8  # the deviance's bias, at a small shape
        variance = np.var(np.log(means[sizes > 0]))
        sd = np.sqrt(max(variance - np.mean(dispersion / (sizes[sizes > 0] + 1)), variance / 4))
        raw = pack_extra(self.model.family, {"dispersion": dispersion}, (), beta)
        return np.concatenate([beta, [sd], raw])
