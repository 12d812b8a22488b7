"""A fitted regression's premiums as a JAX function of its parameters and its data.

`at.beta` always holds the coefficients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcred.engine.cholesky.blocks import spread
from jaxcred.engine.group_sums import sum_by
from jaxcred.engine.model import Fixed, Model, Modes, Parameters, Problem
from jaxcred.engine.objectives.gauss_hermite import level_integrands
from jaxcred.engine.posterior.averages import Cases, unit_means
from jaxcred.engine.posterior.posterior import Posterior
from jaxcred.engine.posterior.uncertainty import NewRows
from jaxcred.engine.row_derivatives import Etas
from jaxcred.likelihoods.family import Extra
from jaxcred.solvers.drivers import Array, namespace
from jaxcred.solvers.quadrature import stretched_trapezoid

_GRID, _LOG_WIDTHS = stretched_trapezoid(101, reach=60.0)


class Targets(NamedTuple):
    """The rows to rate, and how they average into premiums."""

    fixed: tuple[Fixed, ...]  # of each predictor, without the exposure
    exposure: Float[Array, " n"] = None
    columns: Extra | None = None
    new_rows: NewRows = NewRows(())
    level: Int[Array, " n"] = None
    share: Float[Array, " n"] = None  # of its level's premium

    def cases(self, at: Parameters) -> Cases:
        parts = zip(self.fixed, (at.beta, *at.linked), strict=True)
        etas = tuple(offset + design.dot(beta) for (design, offset), beta in parts)
        return Cases(etas, at.extra | (self.columns or {}), self.exposure)

    def by_level(self, means: Array, levels: int) -> Float[Array, " levels"]:
        weighted = namespace(means).where(self.share > 0, self.share * means, 0)
        return sum_by(weighted, self.level, levels)


def with_levels_seen(model: Model, problem: Problem) -> tuple[Problem, list[Array]]:
    """The problem for rating its own rows, and for each term whether a row's level has data.

    Under a lone intercept an empty level is rated as any other: its posterior is then its law, and
    its premium has a slope in its first weight.
    """
    if model.is_scalar and problem.groupings[0].Z is None:
        every = problem.groupings[0]._replace(present=jnp.ones(model.terms[0].levels, bool))
        problem = problem._replace(groupings=(every,))
    return problem, [spread(grouping.present, grouping.group) for grouping in problem.groupings]


def expected_rates(
    model: Model, at: Parameters, warm: Modes, problem: Problem, targets: Targets
) -> Float[Array, " n"]:
    """Each target's posterior mean for one unit of exposure, or its mode's if there is none."""
    cases = targets.cases(at)
    if not model.terms:
        return unit_means(model, cases)
    posterior = Posterior(model, at, warm, problem)
    means = posterior.means(cases, targets.new_rows)
    xp = namespace(means)
    return xp.where(xp.isnan(means), posterior.at_modes(cases, targets.new_rows), means)


def drawn_rates(
    model: Model, at: Parameters, warm: Modes, problem: Problem, targets: Targets, key: Array
) -> Float[Array, " n"]:
    """Each target's true mean for one unit of exposure, under one draw from the posterior."""
    cases = targets.cases(at)
    if model.terms:
        posterior = Posterior(model, at, warm, problem)
        draw = (
            _draw_on_grid if posterior.is_lone_intercept and not model.is_linear else _draw_normal
        )
        cases = cases.moved(draw(posterior, targets.new_rows, key))
    return unit_means(model, cases)


def _draw_on_grid(posterior: Posterior, new_rows: NewRows, key: Array) -> list:
    """Inverts each level's exact posterior, which on thin data is far from normal."""
    (term,), (grouping,), (law, size, raw) = (
        posterior.model.terms,
        posterior.problem.groupings,
        posterior.law(0),
    )
    h, modes, rule = posterior.h, posterior.modes, (_GRID[:, None], _LOG_WIDTHS)
    nodes, terms = level_integrands(h, modes, h.factor_at(modes, False).inverse_root(), rule, True)
    effects, grid = size * nodes[:, :, 0], size * jnp.asarray(_GRID[:, None], terms.dtype)
    if not term.is_normal and grouping.present is not None:
        prior = jnp.nan_to_num(law.log_probs(grid, law.variance_at(size), raw), nan=-jnp.inf)
        effects = jnp.where(grouping.present, effects, grid)
        terms = jnp.where(grouping.present, terms, prior + _LOG_WIDTHS[:, None].astype(terms.dtype))
    masses = jax.nn.softmax(terms, axis=0)
    chance = jax.random.uniform(key, (term.levels,), terms.dtype)
    drawn = jax.vmap(jnp.interp, (0, 1, 1))(chance, masses.cumsum(axis=0) - masses / 2, effects)
    by_row = spread(drawn, new_rows.groupings[0].group)
    return [by_row if r == term.predictor else 0 for r in range(1 + len(posterior.model.linked))]


def _draw_normal(posterior: Posterior, new_rows: NewRows, key: Array) -> Etas:
    factor = posterior.h.factor_at(posterior.modes, False)
    keys = jax.random.split(key, len(posterior.modes.effects))
    pairs = zip(keys, posterior.modes.effects, strict=True)
    steps = factor.sample([jax.random.normal(term_key, u.shape, u.dtype) for term_key, u in pairs])
    pairs = zip(posterior.moments(new_rows)[0], posterior.shifts(new_rows, (), steps), strict=True)
    return tuple(mean + step for mean, step in pairs)
