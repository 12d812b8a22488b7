"""The exact Hessian for two intercepts, crossed or nested, where the second has few levels.

With η = Xβ + ZΛu, M = −Z′ℓ″Z, H = I + ΛMΛ = S⁻¹ and α = Z′ℓ′, take parameters a and b. Let Jₐ be
∂η/∂a at a fixed u, and Eₐ = ∂Λ/∂a. Then along the modes:

    uₐ = S·rₐ,  rₐ = ΛZ′ℓ″Jₐ + Eₐα,    ηₐ = Jₐ + ZΛuₐ,    Hₐ = ΛMₐΛ + EₐMΛ + ΛMEₐ
    Lₐ = ℓ′·Jₐ − ½ tr(SHₐ)
    Lₐᵦ = Jₐ′ℓ″Jᵦ + rₐ·uᵦ + ½ tr(SHₐSHᵦ) + ηₐ′(½cℓ⁗ + ρℓ‴)ηᵦ − tr(SEₐMEᵦ) + Fₐᵦ + Fᵦₐ
    Fₐᵦ = (t + ρℓ″)′ZEₐuᵦ + A′Eₐαᵦ − tr(SEₐMᵦΛ)

where c = z′ΛSΛz for each row, t = ½cℓ‴, the adjoint is A = SΛZ′t, and ρ = ZΛA.
"""

import numpy as np

from jaxcred.engine.model import Model, Parameters, Problem
from jaxcred.engine.row_derivatives import row_partials
from jaxcred.engine.small_fits.objective import MOST_PASSES, NEAR, Pass, SmallFit
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array
from jaxcred.solvers.newton import Evaluation


class _Curvature:
    """H, from M's table of the pairs of levels. The first term is eliminated with the gain G."""

    def __init__(self, table: np.ndarray, sds: np.ndarray) -> None:
        self.table, self.sums = table, (table.sum(axis=1), table.sum(axis=0))
        self.pivots, side = 1 + sds[0] ** 2 * self.sums[0], sds[0] * sds[1] * table
        self.gain = side / self.pivots[:, None]
        self.root = linalg.cholesky(np.diag(1 + sds[1] ** 2 * self.sums[1]) - side.T @ self.gain)
        self.whiten = linalg.lower_inverse(self.root)
        self.corner = self.whiten.T @ self.whiten

    def solve(self, right: np.ndarray) -> np.ndarray:
        first, second = right[..., : len(self.gain)], right[..., len(self.gain) :]
        second = (second - first @ self.gain) @ self.corner
        return np.concatenate([first / self.pivots - second @ self.gain.T, second], axis=-1)


def _gram(stack: np.ndarray) -> np.ndarray:
    flat = stack.reshape(len(stack), -1)
    return flat @ flat.copy().T  # BLAS's symmetric product is slower on a few long rows


class TwoIntercepts(SmallFit):
    def __init__(self, model: Model, problem: Problem) -> None:
        super().__init__(model, problem)
        self.shape = first, second = model.terms[0].levels, model.terms[1].levels
        one, other = (grouping.group for grouping in problem.groupings)
        self.cells, self.places = one * second + other, (one, first + other)
        self.ones = np.ones(first), np.ones(second)  # products with these are the quickest sums
        self.spans = slice(first), slice(first, None)
        self.moves = np.empty((self.width + 2, len(one)))  # J
        for j, unit in enumerate(np.eye(self.width)):
            self.moves[j] = problem.design.dot(unit)

    def _table(self, column: Array) -> np.ndarray:
        return np.bincount(self.cells, column, self.shape[0] * self.shape[1]).reshape(self.shape)

    def _by_level(self, column: Array) -> np.ndarray:
        """Z′ times it."""
        table = self._table(column)
        return np.concatenate([table @ self.ones[1], self.ones[0] @ table])

    def _by_row(self, effects: np.ndarray) -> np.ndarray:
        """Z times them."""
        return effects.take(self.places[0], axis=-1) + effects.take(self.places[1], axis=-1)

    def one_pass(self, params: np.ndarray, near: Pass) -> Evaluation:
        p, J, u, (first, _) = self.width, self.moves, near.predicted(params), self.spans
        sds, at = params[p:], Parameters(params[:p], (), {}, raw=params[:0])
        fixed, scale = params[:p] @ J[:p] + self.problem.rows.offset, np.repeat(sds, self.shape)
        for _ in range(MOST_PASSES):
            eta = fixed + self._by_row(scale * u)
            rows = row_partials(self.model, at, (eta,), self.problem, ((0, 0, 0, 0),))
            l0, l1, l2, l3, l4 = (rows[(0,) * order] for order in range(5))
            slope = scale * self._by_level(l1) - u
            step = _Curvature(-self._table(l2), sds).solve(slope)
            shift = self._by_row(scale * step)
            size = abs(shift).max()
            u = u + step / max(size, 1)
            if not (size > NEAR or size**2 * (slope @ step) > 1):  # about the next decrement
                break
        else:
            return Evaluation(np.float64(np.nan), np.nan * params, np.eye(len(params)), near)

        # The rows at the new modes, by Taylor's series.
        value = l0.sum() + shift @ (l1 + shift * (l2 / 2 + shift * (l3 / 6 + shift * l4 / 24)))
        l1 = l1 + shift * (l2 + shift * (l3 / 2 + shift * l4 / 6))
        l2, l3 = l2 + shift * (l3 + shift * l4 / 2), l3 + shift * l4
        H, scores = _Curvature(-self._table(l2), sds), self._by_level(l1)
        side = -H.gain @ H.corner  # S's, and then its diagonals
        diagonals = 1 / H.pivots - (side * H.gain).sum(axis=1), H.corner.diagonal()
        value -= (u @ u + np.log(H.pivots).sum()) / 2 + np.log(H.root.diagonal()).sum()

        J[p], J[p + 1] = u[self.places[0]], u[self.places[1]]
        weighted = l2 * J
        direct = np.array([self._by_level(column) for column in weighted])
        right = scale * direct
        for k, span in enumerate(self.spans):
            right[p + k, span] += scores[span]
        slopes = H.solve(right)
        moved = scale * slopes
        etas = J + self._by_row(moved)
        tables = np.array([self._table(column) for column in etas * -l3])  # Mₐ
        sums = tables @ self.ones[1], self.ones[0] @ tables
        crossed = tables.reshape(len(params), -1) @ side.ravel()
        changes, between = (
            [sd**2 * each for sd, each in zip(sds, sums, strict=True)],
            sds.prod() * tables,
        )
        for k in range(2):  # Hₐ's diagonals and its side
            changes[k][p + k] += 2 * sds[k] * H.sums[k]
            between[p + k] += sds[1 - k] * H.table
        traces = changes[0] @ diagonals[0] + changes[1] @ diagonals[1]
        gradient = J @ l1 - traces / 2 - between.reshape(len(params), -1) @ side.ravel()

        outer = between - changes[0][:, :, None] * H.gain
        inner = (
            changes[1][:, :, None] * np.eye(self.shape[1]) - H.gain.T @ outer - between.mT @ H.gain
        )
        hessian = weighted @ J.T + right @ slopes.T
        hessian += (_gram(changes[0] / H.pivots) + _gram(H.whiten @ inner @ H.whiten.T)) / 2
        hessian += _gram(outer @ H.whiten.T / np.sqrt(H.pivots)[:, None])
        halves = (self._by_row(scale**2 * np.concatenate(diagonals))) / 2
        halves += sds.prod() * side.ravel()[self.cells]  # ½c
        adjoint = H.solve(scale * self._by_level(halves * l3))
        mode_shift = self._by_row(scale * adjoint)
        hessian += (etas * (halves * l4 + mode_shift * l3)) @ etas.T
        pulls, both = self._by_level(halves * l3 + mode_shift * l2), np.vdot(H.table, side)
        for k, (span, other) in enumerate((self.spans, self.spans[::-1])):
            table = H.table.T if span is first else H.table
            in_scores = direct[:, span] - moved[:, span] * H.sums[k] - moved[:, other] @ table
            in_spread = slopes[:, span] @ pulls[span] + in_scores @ adjoint[span]
            in_spread -= sds[k] * sums[k] @ diagonals[k] + sds[1 - k] * crossed
            hessian[p + k] += in_spread
            hessian[:, p + k] += in_spread
            hessian[p + k, p + k] -= H.sums[k] @ diagonals[k]
            hessian[p + k, p + 1 - k] -= both
        modes = Pass(params, u, slopes, size, eta, scores, H.sums)
        return Evaluation(value, gradient, -(hessian + hessian.T) / 2, modes)

    def standard(self, near: Pass, params: np.ndarray) -> list[np.ndarray]:
        """Each term's u, for a positive σ."""
        effects, signs = near.predicted(params), np.copysign(1, params[self.width :])
        return [effects[span] * sign for span, sign in zip(self.spans, signs, strict=True)]
