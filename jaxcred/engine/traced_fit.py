"""A fitted regression as a pytree of arrays, whose methods are pure JAX functions.

The methods take the parameters as one vector: β, then the solver's others, as in `Layout`.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcred.engine.cholesky.sparse import field_draws
from jaxcred.engine.conditional_modes import follow_modes
from jaxcred.engine.convergence import is_identified, runs_off
from jaxcred.engine.densities import Outcomes, draw_effects, draw_responses
from jaxcred.engine.fields import centred
from jaxcred.engine.fit import (
    coefficient_covariance,
    follow_params,
    newton_drift,
)
from jaxcred.engine.glm_fit import solve_glm
from jaxcred.engine.h_likelihood import (
    HLikelihood,
    field_priors,
    predictors,
    scaled,
    shifted,
    sides,
)
from jaxcred.engine.model import (
    Fixed,
    Model,
    Modes,
    Parameters,
    Problem,
    WarmStart,
    has_lone_dispersion,
    raw_own,
    unpack,
)
from jaxcred.engine.objectives.choice import choose_objective, general_objective
from jaxcred.engine.objectives.held import holding
from jaxcred.engine.objectives.objective import Objective, left_out
from jaxcred.engine.posterior.averages import unit_means
from jaxcred.engine.posterior.rerating import Targets, expected_rates, with_levels_seen
from jaxcred.engine.posterior.uncertainty import NewRows
from jaxcred.engine.row_derivatives import Etas, row_extra
from jaxcred.engine.search import maximise, zeroed
from jaxcred.engine.start_values import with_presence
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra
from jaxcred.likelihoods.rows import Rows
from jaxcred.likelihoods.special import LOG_2PI
from jaxcred.solvers.drivers import Array
from jaxcred.solvers.implicit import already
from jaxcred.solvers.newton import InverseBFGS, has_converged

Vector = Float[Array, " parameters"]
Effects = tuple[Float[Array, "levels q"], ...]  # u

# The last decrement, as a power of the precision. In float64 that is 2e-9 standard errors, so that
# differences of refits agree with their derivatives.
_TOLERANCE = 1.1


class Maximum(NamedTuple):
    """Where a search ended. Only `vector` has derivatives; the rest serve `TracedFit`'s methods."""

    vector: Vector
    converged: Bool[Array, ""]
    effects: Effects
    value: Array  # the objective's, or a GLM's log-likelihood
    drift: Array  # the last step in β
    solution: Any = None  # a GLM's `Solution`, whose search finds its errors too
    on_face: Any = None  # a `PenalisedFit`'s active set, and the smooth fit on it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFit:
    """Its rows are those that can be predicted, whether or not they count in the fit."""

    model: Model = field(metadata={"static": True})
    held: tuple[int, ...] = field(metadata={"static": True})  # places that a refit does not move
    problem: Problem
    vector: Vector  # the estimates
    effects: Effects  # their conditional modes
    start: Array  # the solver's vector for a refit: the estimates, moved off any boundary
    inverse: Array  # of the information there
    exposure: Float[Array, " n"]
    # If the problem's offset holds the log exposure: what it has beyond that.
    plain_offset: Float[Array, " n"] | None
    columns: Extra | None  # those that a prediction needs
    unexplained: dict[int, Array]  # as in `NewRows`
    count: Array  # of the rows that had weight in the fit

    def with_data(self, y: Any = None, weights: Any = None, offset: Any = None) -> Self:
        """With any of these replaced. Every other method needs this to have been called."""
        fit = jax.lax.optimization_barrier(self)  # or XLA would take long to fold the constants
        old = fit.problem.rows
        y, weights = old.y if y is None else y, old.weight if weights is None else weights
        offset = jnp.asarray(old.offset if offset is None else offset, old.y.dtype)
        # The weights do not depend on y, so that `vmap` over responses does not repeat them.
        new = by_row.make_rows(jnp.zeros_like(offset), weights, offset, offset.dtype)
        y = jnp.where((new.weight == 0) & ~jnp.isfinite(y), 0, y)
        y = jnp.where(jnp.isneginf(offset) & (y * weights != 0), jnp.nan, y)  # with no exposure
        rows = old._replace(y=y, weight=new.weight, offset=new.offset, moving=new.moving)
        exposure = jnp.where(jnp.isneginf(offset), 0, fit.exposure)
        if fit.plain_offset is not None:
            exposure = jnp.exp(offset - fit.plain_offset)
        groupings = tuple(grouping._replace(present=None) for grouping in fit.problem.groupings)
        problem = with_presence(self.model, fit.problem._replace(rows=rows, groupings=groupings))
        return replace(fit, problem=problem, exposure=exposure)

    @property
    def objective(self) -> Objective:
        """What the fit maximised, which may be a restricted or a penalised likelihood."""
        return holding(choose_objective(self.model, self.problem), self.held)

    @property
    def marginal(self) -> Model:
        """The model whose objective is the marginal likelihood, with β in its vector."""
        return self.model.with_beta_in_vector() if self.model.joint else self.model

    def unpack(self, vector: Vector) -> Parameters:
        return unpack(self.marginal, vector, self.problem)

    def log_likelihood(self, vector: Vector) -> Array:
        model, problem = self.marginal, self.problem._replace(prior=None)
        warm = WarmStart(Modes(vector[:0], self.effects))
        value = choose_objective(model, problem).evaluate(vector, warm).value
        return value + left_out(model, vector, problem)

    def h_likelihood(self, vector: Vector, effects: Effects) -> Array:
        """log f(y | u) + log p(u), with all constants."""
        model, at, rows = self.marginal, self.unpack(vector), self.problem.rows
        effects, removed = self.centred(effects)
        etas = predictors(model, at, Modes(at.beta, effects), self.problem)
        extra = row_extra(model, at.extra, etas)
        value = by_row.varying(model.family, etas[0], rows, extra).sum()
        value += by_row.constant(model.family, rows, extra).sum() + removed
        if effects:
            # A level without data follows its law too, for which a fit lets the normal stand in.
            groupings = tuple(g._replace(present=True) for g in self.problem.groupings)
            h = HLikelihood(model, at, self.problem._replace(groupings=groupings))
            for k, u in enumerate(effects):
                value += h.prior(k).derivatives(u, ((0,),)).log_density.sum() - u.size * LOG_2PI / 2
        return value

    def centred(self, effects: Effects) -> tuple[Effects, Any]:
        """The effects without what a graph's constraints remove, and the log-density of that."""
        pairs = [centred(g.field, u) for g, u in zip(self.problem.groupings, effects, strict=True)]
        return tuple(u for u, _ in pairs), sum(removed for _, removed in pairs)

    def rates(self, vector: Vector, effects: Effects | None = None) -> Float[Array, " n"]:
        """For one unit of exposure: each row's posterior mean, or its mean given the `effects`."""
        model, problem, at = self.marginal, self.problem, self.unpack(vector)
        offset = problem.rows.offset if self.plain_offset is None else self.plain_offset
        problem, seen = with_levels_seen(model, problem)
        targets = Targets(
            (Fixed(problem.design, offset), *problem.linked),
            None if model.family.expectation is None else self.exposure,
            self.columns,
            NewRows(problem.groupings, seen=seen, unexplained=self.unexplained),
        )
        if effects is None:
            return expected_rates(model, at, Modes(at.beta, self.effects), problem, targets)
        cases, effects = targets.cases(at), self.centred(effects)[0]
        etas = shifted(cases.etas, sides(model, problem.groupings), scaled(at, effects))
        return unit_means(model, cases._replace(etas=etas))

    def by_level(self, rates: Array, level: Array, count: int) -> Float[Array, " levels"]:
        """Averages by weight and exposure, or plain ones in a level that has none."""
        size = self.problem.rows.weight * self.exposure
        size = jnp.where(jax.ops.segment_sum(size, level, count)[level] > 0, size, 1)
        total = jax.ops.segment_sum(
            size * jnp.where(jnp.isnan(rates) & (size == 0), 0, rates), level, count
        )
        return total / jax.ops.segment_sum(size, level, count)

    def search(self) -> Maximum:
        """A refit, from the fitted values."""
        model, problem, width = self.model, self.problem, self.problem.design.width
        valid = by_row.in_support(model.family, problem.rows).all() & is_identified(problem)
        if not model.terms:
            fit = solve_glm(model, problem, jax.lax.stop_gradient(self.vector[:width]))
            raw = raw_own(model, fit.at, ()) + self._for_fewer_rows()
            vector = jnp.concatenate([fit.beta, *fit.at.linked, raw])
            return Maximum(vector, fit.settled & valid, (), fit.llf, fit.drift, fit)
        objective, tol = self.objective, float(jnp.finfo(self.start.dtype).eps) ** _TOLERANCE
        modes = Modes(self.vector[objective.width : width], self.effects)
        start = jax.lax.stop_gradient((self.start, modes, self.inverse))
        steering = holding(replace(choose_objective(model, problem), rough=True), self.held)
        params, state = maximise(steering, *start, tol=tol, search=InverseBFGS)
        last, converged = state.point, has_converged(state.error) & valid
        params += jnp.where(converged, state.direction, 0)
        params = zeroed(objective, params, InverseBFGS.diagonal(last.curvature))
        vector = self._followed(params, last.carry.modes)
        drift = state.direction[: objective.width]
        return Maximum(vector, converged, last.carry.modes.effects, last.value, drift)

    def _for_fewer_rows(self) -> Any:
        """A normal GLM's scale is its vector's dispersion times the fitted rows' n / (n − p). This
        shift in the logarithm keeps it the residual mean square where a refit has another n."""
        if not (self.model.is_linear and has_lone_dispersion(self.model, self.problem.held)):
            return 0
        width, dtype = self.problem.design.width, self.problem.rows.y.dtype
        counts = jnp.array([self.count, jnp.count_nonzero(self.problem.rows.weight)], dtype)
        idle = 0 if self.problem.idle is None else self.problem.idle.sum()
        spent = jnp.array([width, width - idle], dtype) / counts
        return jnp.where(spent[0] == spent[1], 0, -jnp.diff(jnp.log1p(-spent))[0])

    def followed(self) -> Vector:
        """The estimates as a differentiable function of the data, if those are the fitted ones."""
        if not self.model.terms:
            return self.search().vector
        return self._followed(*self._point(self.vector, self.effects))

    def following(self, maximum: Maximum) -> Maximum:
        """A maximum that was found on constants, as a differentiable function of these data."""
        there = replace(self, vector=maximum.vector, effects=maximum.effects)
        return maximum._replace(vector=there.followed()) if self.model.terms else there.search()

    def _point(self, vector: Vector, effects: Effects) -> tuple[Array, Modes]:
        """The solver's vector, and the modes."""
        inner = self.problem.design.width - self.objective.width
        return vector[inner:], Modes(vector[:inner], effects)

    def _followed(self, params: Array, modes: Modes) -> Vector:
        params = follow_params(self.objective, params, modes)
        if not self.objective.profiles_beta:
            return params
        return jnp.concatenate([self._moving(params, modes).beta, params])

    def _moving(self, params: Array, modes: Modes) -> Modes:
        return follow_modes(
            self.model, unpack(self.model, params, self.problem), modes, self.problem
        )

    def modes_at(self, maximum: Maximum) -> Effects:
        if not self.model.terms:
            return ()
        return self._moving(*self._point(maximum.vector, maximum.effects)).effects

    def covariance_at(self, maximum: Maximum) -> Float[Array, "p p"]:
        """β's, as the table's fit reports it."""
        if not self.model.terms:
            return maximum.solution.cov
        return coefficient_covariance(self.objective, *self._point(maximum.vector, maximum.effects))

    def scale_at(self, maximum: Maximum) -> Array:
        if not self.model.terms:
            return maximum.solution.scale
        extra = self.unpack(maximum.vector).extra
        return extra.get(self.model.family.dispersion or "", jnp.ones_like(maximum.value))

    def llf_at(self, maximum: Maximum) -> Array:
        """As the table's fit reports it: under REML the restricted one, for a quasi family NaN."""
        model = self.model
        if model.family.quasi or not model.terms:
            return maximum.value + (jnp.nan if model.family.quasi else 0)

        def value(inputs: tuple[Array, Modes, Problem]) -> Array:
            if model.joint:
                return general_objective(model, inputs[2]).log_likelihood(*inputs[:2])
            objective = choose_objective(model, inputs[2])
            return objective.evaluate(inputs[0], WarmStart(inputs[1]), True).value

        inputs = *self._point(maximum.vector, maximum.effects), self.problem
        varying = value(inputs) if model.is_linearised else already(maximum.value, value, inputs)
        return varying + left_out(model, inputs[0], self.problem)

    def exists_at(self, maximum: Maximum) -> Bool[Array, ""]:
        """False if a coefficient has run off to ±∞."""
        if not self.model.terms:
            return maximum.solution.exists
        model, (params, modes) = self.model, self._point(maximum.vector, maximum.effects)
        at, drift = unpack(model, params, self.problem), maximum.drift
        if model.joint:
            drift = newton_drift(model, at, modes, self.problem, self.covariance_at(maximum))
        etas = predictors(model, at, modes, self.problem)
        return ~(maximum.converged & runs_off(model, at, etas, drift, self.problem))


def simulate(
    model: Model, outcomes: Outcomes | None, at: Parameters, problem: Problem, key: Array
) -> Float[Array, " n"]:
    """New effects, and new responses given them. Rows of weight 0 keep theirs."""
    etas, key = simulate_predictors(model, at, problem, key)
    return simulate_given(model, outcomes, at.extra, problem.rows, etas, key)


def simulate_predictors(
    model: Model, at: Parameters, problem: Problem, key: Array
) -> tuple[Etas, Array]:
    """The predictors under new effects, whatever the family; and a key for the responses."""
    first, *keys = jax.random.split(key, 1 + len(model.terms))
    effects = []
    for k, (term, root, term_key) in enumerate(zip(model.terms, at.roots, keys, strict=True)):
        shape, spread = (term.levels, term.width), root[0, 0]
        if term.is_normal:
            effects.append(jax.random.normal(term_key, shape, root.dtype))
        else:
            variance, raw = term.law.variance_at(spread), at.shapes[k] if at.shapes else None
            effects.append(draw_effects(term.law, term_key, variance, shape, raw) / spread)
    if fields := field_priors(model, at, problem):
        effects = field_draws(fields, problem.plan, effects)
    return predictors(model, at, Modes(at.beta, tuple(effects)), problem), first


def simulate_given(
    model: Model, outcomes: Outcomes | None, extra: Extra, rows: Rows, etas: Etas, key: Array
) -> Float[Array, " n"]:
    """New responses at these predictors, whatever the terms."""
    mean, weight = by_row.filled(rows, by_row.mean(model.family, etas[0], rows), rows.weight)
    named = by_row.keywords(rows, row_extra(model, extra, etas))
    drawn = draw_responses(model.family, outcomes, key, mean, weight, named)
    return jnp.where(rows.weight != 0, drawn, rows.y)
