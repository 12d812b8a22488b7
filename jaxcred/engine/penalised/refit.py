"""A penalised or constrained refit that finds its own zeros, ties and bounds, inside the trace.

The search is that of `fit`: proximal Newton steps in β find the active set, in turn with the smooth
fit on it. No derivative goes through that. The smooth problem is then posed once more with the
traced data and penalties, and its implicit derivatives are the optimum's wherever the active set
does not change.

A trace has fixed shapes, so the smooth problem keeps a column for every coefficient. Those that the
active set has eliminated are idle: all 0 in the design, and held at 0 by the prior.

Cost: O(p³) for each Newton step, for p coefficients.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxcred.engine.design import Coded, Design
from jaxcred.engine.model import Model, Problem, has_lone_dispersion, split
from jaxcred.engine.objectives.glm import GLMLikelihood, log_likelihood_at
from jaxcred.engine.penalised import dispersion
from jaxcred.engine.penalised.active_set import eliminate
from jaxcred.engine.penalised.optimality import is_optimal
from jaxcred.engine.penalised.penalty import Penalty
from jaxcred.engine.penalised.whole_design import Evaluate, at_estimates
from jaxcred.engine.priors import Quadratic
from jaxcred.engine.traced_fit import Effects, Maximum, TracedFit, Vector
from jaxcred.solvers import linalg
from jaxcred.solvers.closures import as_constants
from jaxcred.solvers.drivers import Array
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.kinked_quadratic import KinkedSolution
from jaxcred.solvers.proximal_newton import ProximalNewton, ProximalState

_ROUNDS = 30
# An idle coefficient's precision. With this one, integrating it out adds nothing to REML.
_IDLE = 2 * np.pi


class _Face(NamedTuple):
    """An active set: β = origin + basis·γ, where γ is 0 unless it `is_free`."""

    is_free: Array
    basis: Array
    origin: Array
    signs: Array

    def whole(self, vector: Vector) -> Vector:
        """A smooth problem's vector, with β in place of γ."""
        width = len(self.origin)
        return jnp.concatenate([self.origin + self.basis @ vector[:width], vector[width:]])

    def design(self, whole: Design) -> Design:
        """No row of D spans two of the design's blocks, so each keeps its codes."""
        tables, start = [], 0
        for table in (whole.dense, *(block.table for block in whole.coded)):
            columns = slice(start, start := start + table.shape[1])
            tables.append(table @ self.basis[columns, columns])
        blocks = zip(whole.coded, tables[1:], strict=True)
        return Design(tables[0], tuple(Coded(block.codes, table) for block, table in blocks))


class _OnFace(NamedTuple):
    """What a `PenalisedFit` keeps in its `Maximum`: the smooth problem and that one's maximum."""

    face: _Face
    smooth: TracedFit
    maximum: Maximum


class _Round(NamedTuple):
    """The state between a search for the active set and the next."""

    count: Array
    done: Array
    optimal: Array
    face: _Face
    earlier_signs: Array
    point: KinkedSolution
    maximum: Maximum  # of the smooth problem on `face`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PenalisedFit(TracedFit):
    """A `TracedFit` on the whole design, whose `search` maximises under a `penalty`."""

    penalty: Penalty  # with a dense matrix
    penalty_weights: Array
    unspent: Array  # (n − p) / n for the table's n rows and p free coefficients

    def search(self) -> Maximum:
        """A refit, from the fitted values. It has converged if `is_optimal` proves it."""
        model, fixed = self.model, jax.lax.stop_gradient(self)
        has_others = model.terms or model.linked or model.free_own(self.problem.held)
        if model.terms or (has_others and not has_lone_dispersion(model, self.problem.held)):
            found, optimal = self._with_other_parameters(fixed._alternate())
        else:
            found, optimal = self._of_beta_alone(fixed)
        face, _, maximum = found
        converged = maximum.converged & optimal & (self.penalty_weights >= 0).all()
        vector = face.whole(maximum.vector)
        return maximum._replace(vector=vector, converged=converged, solution=None, on_face=found)

    def following(self, maximum: Maximum) -> Maximum:
        """A maximum that was found on constants, as a differentiable function of these data."""
        if not self.model.terms:
            return super().following(maximum)
        face, found, inner = maximum.on_face
        smooth = self._smooth(face, maximum.vector, maximum.effects)
        # The objective's value is that under the search's prior, which had another centre.
        centre = face.whole(found.problem.prior.centre)
        prior = self._smooth(face, centre, ()).problem.prior
        smooth = replace(smooth, problem=smooth.problem._replace(prior=prior))
        inner = smooth.following(inner)
        on_face = _OnFace(face, smooth, inner)
        return maximum._replace(vector=face.whole(inner.vector), on_face=on_face)

    def modes_at(self, maximum: Maximum) -> Effects:
        return maximum.on_face.smooth.modes_at(maximum.on_face.maximum)

    def scale_at(self, maximum: Maximum) -> Array:
        return maximum.on_face.smooth.scale_at(maximum.on_face.maximum)

    def exists_at(self, maximum: Maximum) -> Array:
        return maximum.on_face.smooth.exists_at(maximum.on_face.maximum)

    def covariance_at(self, maximum: Maximum) -> Array:
        """β's, with the active set taken as given."""
        face, smooth, inner = maximum.on_face
        return face.basis @ smooth.covariance_at(inner) @ face.basis.T

    def llf_at(self, maximum: Maximum) -> Array:
        """Without the penalty."""
        face, smooth, inner = maximum.on_face
        if not self.model.terms:
            return smooth.llf_at(inner)
        prior = smooth.problem.prior.derivatives(inner.vector[None, : len(face.origin)])
        return smooth.llf_at(inner) - prior.log_density[0]

    @property
    def _first_point(self) -> KinkedSolution:
        beta, kinks = self.vector[: self.problem.design.width], self.penalty.kinks
        return KinkedSolution(beta, 0 * kinks.at, jnp.ones(len(kinks.at), int))

    def _ascend(
        self, evaluate: Evaluate, start: KinkedSolution, power: float, share: Any = 1.0
    ) -> tuple[Array, ProximalState]:
        """Under a `share` of the penalties, to a decrement that is a `power` of the precision."""
        weights, tol = share * self.penalty_weights, float(jnp.finfo(start.x.dtype).eps) ** power
        given = self.penalty.weighted(weights), self.penalty.precision(weights), start, tol
        return ProximalNewton(evaluate, *given, self.model.is_concave).run(start.x)

    def _is_optimal(self, beta: Array, likelihood: Any, multipliers: Array) -> Array:
        weights = self.penalty_weights
        kinks, precision = self.penalty.weighted(weights), self.penalty.precision(weights)
        return is_optimal(kinks, precision, beta, likelihood, multipliers)

    def _face(self, signs: Array) -> _Face:
        kinks, width = self.penalty.kinks, self.problem.design.width
        unit, sizes = jnp.eye(width, dtype=kinks.at.dtype), abs(kinks.matrix).max(0, initial=0)
        return _Face(*eliminate(kinks, signs == 0, unit, unit.diagonal() * 0, sizes), signs)

    def _smooth(self, face: _Face, vector: Vector, effects: Effects) -> TracedFit:
        """The ordinary fit of γ, which starts from this vector of β and the others."""
        problem, weights, width = self.problem, self.penalty_weights, len(face.origin)
        kinks, precision = self.penalty.weighted(weights), self.penalty.precision(weights)
        precision = jnp.zeros_like(face.basis) if precision is None else precision
        centre = jnp.where(face.is_free, vector[:width], 0)
        slopes = kinks.slopes(face.signs) @ kinks.matrix + precision @ face.whole(centre)
        idle = jnp.diag(_IDLE * ~face.is_free).astype(centre.dtype)
        problem = problem._replace(
            design=face.design(problem.design),
            rows=problem.rows._replace(
                offset=problem.rows.offset + problem.design.dot(face.origin)
            ),
            prior=Quadratic(
                centre, -slopes @ face.basis, face.basis.T @ precision @ face.basis + idle
            ),
            idle=~face.is_free,
        )
        shared = {each.name: getattr(self, each.name) for each in fields(TracedFit)}
        changed = {"problem": problem, "vector": vector.at[:width].set(centre), "effects": effects}
        return TracedFit(**shared | changed)

    # A GLM in which nothing but a dispersion bears on β.

    def _of_beta_alone(self, fixed: "PenalisedFit") -> tuple[_OnFace, Array]:
        model, width = self.model, self.problem.design.width
        is_scaled = has_lone_dispersion(model, self.problem.held)
        with as_constants():
            if is_scaled:
                point, scale, least = fixed._with_dispersion()
            else:
                point = fixed._ascend(fixed._likelihood(None), fixed._first_point, 0.64)[1].target
            face = fixed._face(point.signs)
        smooth = self._smooth(face, fixed.vector.at[:width].set(point.x), ())
        if is_scaled:
            scale = _followed_dispersion(model, smooth.problem, smooth.vector[:width], scale)
            smooth = replace(smooth, problem=_at_dispersion(model, smooth.problem, scale))
        maximum = smooth.search()
        if is_scaled and model.is_linear:  # the user's scale is the vector's, over `unspent`
            raw = model.free_own()[0].unconstrain(maximum.solution.scale * self.unspent)
            maximum = maximum._replace(vector=maximum.vector.at[-1].set(raw))
        beta, scale = jax.lax.stop_gradient(face.whole(maximum.vector)[:width]), None
        with as_constants():
            if is_scaled:
                scale = jnp.maximum(
                    dispersion.pearson_dispersion(model, fixed.problem, beta), least
                )
            optimal = fixed._is_optimal(beta, fixed._likelihood(scale)(beta), point.multipliers)
        if is_scaled:
            optimal &= ~fixed._has_collapsed(face.signs, scale, least)
        return _OnFace(face, smooth, maximum), optimal

    def _likelihood(self, scale: Any) -> Evaluate:
        return at_estimates(self.model, self.problem, self._parameters(self.vector, scale))

    def _parameters(self, vector: Vector, scale: Any) -> Any:
        at = self.unpack(vector)._replace(raw=None)
        return at if scale is None else at._replace(extra=at.extra | {self._scale_name: scale})

    @property
    def _scale_name(self) -> str:
        return str(self.model.family.dispersion)

    def _has_collapsed(self, signs: Array, scale: Array, least: Array) -> Array:
        slopes = self.penalty.weighted(self.penalty_weights).slopes(signs)
        return (scale < 2 * least) & slopes.any()

    def _with_dispersion(self) -> tuple[KinkedSolution, Array, Array]:
        """The better of the largest and the least fixed point, and the dispersion that is none."""
        model, problem = self.model, self.problem
        overall = dispersion.overall_dispersion(model, problem)
        least, tol = dispersion.collapsed_dispersion(overall), jnp.finfo(overall.dtype).eps ** 0.5

        def step(state: tuple) -> tuple:
            point, scale, share, _, before, count = state
            point = self._ascend(self._likelihood(scale), point, 0.64, share)[1].target
            pearson = jnp.maximum(dispersion.pearson_dispersion(model, problem, point.x), least)
            change = jnp.log(pearson / scale)
            length, before = dispersion.extrapolated(change, before)
            going = ((abs(change) > tol) | (share < 1)) & (count < dispersion.ROUNDS)
            return point, scale * jnp.exp(length), jnp.ones_like(share), going, before, count + 1

        def fixed_point(share: Array) -> tuple:
            first = self._first_point, overall, share, True, 0 * overall, 0
            point, scale, *_ = jax.lax.while_loop(lambda state: state[3], step, first)
            at = self._parameters(self.vector, scale)._replace(beta=point.x)
            value = log_likelihood_at(model, at, problem._replace(held=at.extra))
            value -= self.penalty.cost(self.penalty_weights, point.x)
            return (point, scale), jnp.where(
                self._has_collapsed(point.signs, scale, least), -jnp.inf, value
            )

        shares = jnp.array([1, dispersion.LIGHT][: 1 + bool(self.penalty.terms)], overall.dtype)
        found, values = jax.lax.map(fixed_point, shares)
        best = jnp.where(values[-1] > values[0] + 1e-6, -1, 0)
        return *jax.tree.map(lambda x: x[best], found), least

    # Any other model.

    @as_constants()
    def _alternate(self) -> _Round:
        model, problem, width = self.model, self.problem, self.problem.design.width

        def step(last: _Round) -> _Round:
            vector, effects = last.face.whole(last.maximum.vector), last.maximum.effects
            entries = split(self.marginal, vector, problem).entries
            evaluate = at_estimates(model, problem, self.unpack(vector), entries, effects)
            beta, state = self._ascend(evaluate, last.point._replace(x=vector[:width]), 0.42)
            point, is_fitted = state.target, last.count > 0
            optimal = is_fitted & (beta == vector[:width]).all()
            optimal &= self._is_optimal(beta, state.point, point.multipliers)
            done = optimal | (is_fitted & ~last.maximum.converged) | (last.count >= _ROUNDS)
            if model.restricted:  # two active sets may lead to each other: end on the feasible one
                kinks, signs = self.penalty.kinks, last.face.signs
                is_kept = (signs * (kinks.matrix @ vector[:width] - kinks.at) >= -1e-9).all()
                done |= (last.count > 2) & is_kept & (point.signs == last.earlier_signs).all()

            def fit_again() -> _Round:
                face = self._face(point.signs)
                smooth = self._smooth(face, vector.at[:width].set(point.x), effects)
                maximum = self._started(smooth, face, state.point.curvature).search()
                found = face, last.face.signs, point, maximum._replace(solution=None)
                return _Round(last.count + 1, done, optimal, *found)

            return jax.lax.cond(done, lambda: last._replace(done=done, optimal=optimal), fit_again)

        point, no, zeros = self._first_point, jnp.array(False), jnp.zeros(width, self.vector.dtype)
        face = _Face(zeros == 0, jnp.diag(zeros + 1), zeros, point.signs)
        drift = zeros[: self.objective.width]
        maximum = Maximum(self.vector, no, self.effects, zeros.sum(), drift)
        first = _Round(jnp.array(0), no, no, face, point.signs, point, maximum)
        return jax.lax.while_loop(lambda last: ~last.done, step, first)

    def _started(self, smooth: TracedFit, face: _Face, curvature: Array) -> TracedFit:
        """With γ's part of the start and of the inverse information, where a search moves it."""
        width = self.objective.width
        if not (self.model.terms and width):
            return smooth
        prior: Any = smooth.problem.prior
        whiten = linalg.damped_whitening(face.basis.T @ curvature @ face.basis + prior.precision)
        return replace(
            smooth,
            start=jnp.concatenate([smooth.vector[:width], self.start[width:]]),
            inverse=block_diag(whiten.T @ whiten, self.inverse[width:, width:]),
        )

    def _with_other_parameters(self, last: _Round) -> tuple[_OnFace, Array]:
        face, maximum = last.face, last.maximum
        smooth = self._smooth(face, face.whole(maximum.vector), maximum.effects)
        if not self.model.terms:
            return _OnFace(face, smooth, smooth.search()), last.optimal
        # The objective's value is that under the search's prior, which had another centre.
        centred = smooth.problem._replace(prior=self._smooth(face, last.point.x, ()).problem.prior)
        smooth = replace(smooth, problem=centred)
        return _OnFace(face, smooth, maximum._replace(vector=smooth.followed())), last.optimal


def _at_dispersion(model: Model, problem: Problem, scale: Array) -> Problem:
    return problem._replace(held=problem.held | {str(model.family.dispersion): scale})


def _followed_dispersion(model: Model, smooth: Problem, gamma: Array, scale: Array) -> Array:
    """φ as a differentiable function of the data, by the equations for γ and for log φ."""

    def likelihood(x: Array, problem: Problem) -> Any:
        return GLMLikelihood(model, _at_dispersion(model, problem, jnp.exp(x[-1]))).information(
            x[:-1]
        )

    def pearson(x: Array, problem: Problem) -> Array:
        return dispersion.pearson_dispersion(model, problem, x[:-1]) / jnp.exp(x[-1]) - 1

    def equation(x: Array, problem: Problem) -> Array:
        return jnp.append(likelihood(x, problem).gradient, pearson(x, problem))

    def solve(x: Array, problem: Problem, right: Array) -> Array:
        along = jnp.zeros_like(x).at[-1].set(1)
        point, change = jax.jvp(lambda x: likelihood(x, problem), (x,), (along,))
        upper = jnp.column_stack([point.curvature, -change.gradient])
        return linalg.general_inverse(jnp.vstack([upper, -jax.grad(pearson)(x, problem)])) @ right

    return jnp.exp(implicit(equation, solve, jnp.append(gamma, jnp.log(scale)), smooth)[-1])
