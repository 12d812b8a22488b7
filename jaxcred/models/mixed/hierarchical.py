"""The h-likelihood (Nelder and Verrall, 3.4), its curvature, and its maximum."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import multivariate_normal
from jaxtyping import Array, ArrayLike, Float

from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.special import LOG_2PI
from jaxcred.models.design import Design
from jaxcred.models.likelihood import evaluate_at, fisher_weight, total_constant
from jaxcred.models.mixed.blocks import Factored, Stack
from jaxcred.models.mixed.model import Grouping, Model, Modes, Parameters, Problem, Term
from jaxcred.solvers import linalg
from jaxcred.solvers.implicit import implicit
from jaxcred.solvers.separable import SeparableNewton


def h_likelihood(
    family: str | Family,
    beta: ArrayLike,
    effects: ArrayLike,
    variance: ArrayLike,
    X: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    random: str | Law | Callable = "normal",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    Z: ArrayLike | None = None,
    extra: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, ""]:
    """log f(y | v) + log f(v), with all constants.

    `effects` holds each group's v, on the scale of the linear predictor. With `Z` they are normal,
    with shape (groups, q), and `variance` is their covariance matrix.
    """
    family, _, eta, rows, own = evaluate_at(family, beta, X, y, weights, offset, extra)
    law = laws.as_law(random, family)
    effects, variance = jnp.asarray(effects, eta.dtype), jnp.asarray(variance, eta.dtype)
    by_group = effects.at[jnp.asarray(group)].get(mode="fill", wrap_negative_indices=False)
    if Z is None:
        eta, prior = eta + by_group, law.log_probs(effects, variance)
    elif law == laws.NORMAL:
        eta = eta + jnp.sum(jnp.asarray(Z) * by_group, axis=1)
        prior = jnp.asarray(multivariate_normal.logpdf(effects, 0 * effects[0], variance))
    else:
        raise ValueError('Random slopes need random="normal": other laws have one effect a level.')
    data = by_row.varying(family, eta, rows, own).sum() + total_constant(family, rows, own)
    return data + prior.sum()


def coefficients(model: Model, at: Parameters, modes: Modes) -> Array:
    return modes.beta if model.joint else at.beta


def predictor(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Array:
    """η = Xβ + offset + Σ Zv (4.1)."""
    eta = problem.rows.offset
    if problem.design.width:
        eta = eta + problem.design.dot(coefficients(model, at, modes))
    for grouping, root, effects in zip(problem.groupings, at.roots, modes.effects, strict=True):
        own = grouping.spread(effects @ root.T if len(root) > 1 else effects * root)
        eta += own[:, 0] if grouping.Z is None else jnp.sum(grouping.Z * own, axis=1)
    return eta


def log_prior(term: Term, grouping: Grouping, root: Array, effects: Array) -> Array:
    """Each level's log-density of u, plus ½ log 2π for each effect, as Laplace's formula has it.

    A level without data is given the normal law, under which it adds exactly nothing.
    """
    normal = -jnp.sum(effects**2, axis=1) / 2
    if term.law == laws.NORMAL:
        return normal
    spread = root[0, 0]
    own = term.law.log_probs(spread * effects[:, 0], term.law.variance_at(spread))
    assert grouping.present is not None
    return jnp.where(grouping.present, own + jnp.log(spread) + LOG_2PI / 2, normal)


def prior_curvature(term: Term, grouping: Grouping, root: Array, effects: Array) -> Stack:
    """Minus the Hessian of `log_prior` in u, at the given v = Λu."""
    if term.law == laws.NORMAL:
        return jnp.broadcast_to(jnp.eye(len(root), dtype=root.dtype), (len(effects), *root.shape))
    spread = root[0, 0]
    own = spread**2 * term.law.curvature(effects[:, 0], term.law.variance_at(spread))
    assert grouping.present is not None
    return jnp.where(grouping.present, own, 1)[:, None, None]


def level_values(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Array:
    """h for each level of a lone factor."""
    (term,), (grouping,) = model.terms, problem.groupings
    data = by_row.varying(
        model.family, predictor(model, at, modes, problem), problem.rows, at.extra
    )
    prior = log_prior(term, grouping, at.roots[0], modes.effects[0])
    return grouping.total(data, term.levels) + prior


def value(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Array:
    """h, without the terms that hold neither β nor the effects."""
    eta = predictor(model, at, modes, problem)
    total = by_row.varying(model.family, eta, problem.rows, at.extra).sum()
    for parts in zip(model.terms, problem.groupings, at.roots, modes.effects, strict=True):
        total += log_prior(*parts).sum()
    return total + anchor_value(coefficients(model, at, modes), problem)


def anchor_value(beta: Array, problem: Problem) -> Array | float:
    anchor = problem.anchor
    return 0.0 if anchor is None else -anchor.precision @ (beta - anchor.centre) ** 2 / 2


class Curvature(NamedTuple):
    """Minus the Hessian of h: H in the effects, and what is left for β once they are eliminated."""

    effects: Factored
    pull: list[Stack]  # K = H⁻¹Z′WX: how far each effect's mode falls as β rises
    schur: Float[Array, "p p"] | None

    def solve(self, right: Modes, linear: bool = False) -> Modes:
        found = self.effects.solve([part[:, :, None] for part in right.effects], linear)
        effects = [part[:, :, 0] for part in found]
        if self.schur is None:
            return Modes(right.beta, tuple(effects))
        pushed = sum(jnp.tensordot(r, k, 2) for r, k in zip(right.effects, self.pull, strict=True))
        beta = linalg.solve(self.schur, right.beta - pushed)
        return Modes(beta, tuple(u - k @ beta for u, k in zip(effects, self.pull, strict=True)))


def curvature_from(
    problem: Problem,
    roots: Sequence[Array],
    weight: Array,
    priors: Sequence[Stack],
    with_beta: bool,
) -> Curvature:
    """The curvature for given row weights W and prior curvatures."""
    loadings = [g.loading(root) for g, root in zip(problem.groupings, roots, strict=True)]
    factored = problem.plan.factor(problem.groupings, loadings, weight, priors)
    if not with_beta:
        return Curvature(factored, [], None)
    return eliminate_effects(problem, roots, weight, factored, priors)


def eliminate_effects(
    problem: Problem,
    roots: Sequence[Array],
    weight: Array,
    factored: Factored,
    priors: Sequence[Stack],
) -> Curvature:
    loadings = [g.loading(root) for g, root in zip(problem.groupings, roots, strict=True)]
    sides = cross_sums(problem, loadings, weight, [len(prior) for prior in priors])
    pull = factored.solve(sides, False)
    schur = problem.design.gram(weight)
    for side, own in zip(sides, pull, strict=True):
        schur -= jnp.tensordot(side, own, ((0, 1), (0, 1)))
    if problem.anchor is not None:
        schur += jnp.diag(problem.anchor.precision)
    return Curvature(factored, pull, (schur + schur.T) / 2)


def cross_sums(
    problem: Problem, loadings: Sequence[Array], weight: Array, levels: Sequence[int]
) -> list[Stack]:
    """Λ′Z′WX for each term."""
    sums = []
    for grouping, loading, count in zip(problem.groupings, loadings, levels, strict=True):
        assert grouping.group is not None
        each = jax.vmap(problem.design.group_sums, (1, None, None), 1)
        sums.append(each(weight[:, None] * loading, grouping.group, count))
    return sums


def weights_at(
    model: Model, at: Parameters, modes: Modes, problem: Problem, expected: bool = False
) -> tuple[Array, list[Stack]]:
    """The rows' observed or expected information, and the priors' curvatures."""
    eta = predictor(model, at, modes, problem)
    information = fisher_weight if expected else by_row.observed_information
    parts = zip(model.terms, problem.groupings, at.roots, modes.effects, strict=True)
    priors = [prior_curvature(term, g, root, u * root[0, 0]) for term, g, root, u in parts]
    return information(model.family, eta, problem.rows, at.extra), priors


def curvature(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Curvature:
    return curvature_from(problem, at.roots, *weights_at(model, at, modes, problem), model.joint)


def find_modes(model: Model, at: Parameters, start: Modes, problem: Problem) -> Modes:
    """Maximise h, with NaN where that fails. Not differentiable: see `follow_modes`."""
    at, start, problem = jax.lax.stop_gradient((at, start, problem))
    separate = len(model.terms) == 1 and not model.joint
    if not model.joint and problem.design.width:  # Xβ is the same in every step
        rows = problem.rows._replace(offset=problem.rows.offset + problem.design.dot(at.beta))
        problem = without_design(problem._replace(rows=rows))
        at = at._replace(beta=at.beta[:0])

    def evaluate(modes: Modes) -> tuple[Array, Modes, Modes]:
        measure = level_values if separate else value
        values, pull_back = jax.vjp(lambda x: measure(model, at, x, problem), modes)
        (slope,) = pull_back(jnp.ones_like(values))
        weight, priors = weights_at(model, at, modes, problem)
        step = curvature_from(problem, at.roots, weight, priors, model.joint).solve(slope)
        if not model.is_concave:
            priors = [jnp.maximum(p, 0.1) if p.shape[1] == 1 else p for p in priors]
            safe = curvature_from(problem, at.roots, jnp.abs(weight), priors, model.joint)
            step = jax.tree.map(
                lambda a, b: jnp.where(jnp.isfinite(a), a, b), step, safe.solve(slope)
            )
        return values, slope, step

    if model.is_linear:
        return jax.tree.map(jnp.add, start, evaluate(start)[2])

    def on_effects(effects: Array) -> tuple[Array, Array, Array]:
        values, slope, step = evaluate(Modes(start.beta, (effects,)))
        return values, slope.effects[0], step.effects[0]

    if not separate:
        return SeparableNewton(evaluate).solve(start)
    solver = SeparableNewton(on_effects, (model.terms[0].levels,))
    return Modes(start.beta, (solver.solve(start.effects[0]),))


def without_design(problem: Problem) -> Problem:
    empty = jnp.zeros((len(problem.rows.y), 0), problem.rows.y.dtype)
    return problem._replace(design=Design(empty), anchor=None)


def follow_modes(model: Model, at: Parameters, modes: Modes, problem: Problem) -> Modes:
    """The given maximiser of h, as a differentiable function of the parameters and the data."""
    return implicit(
        lambda x, given: jax.grad(lambda x: value(model, given[0], x, given[1]))(x),
        lambda x, given, b: curvature(model, given[0], x, given[1]).solve(b, linear=True),
        modes,
        (at, problem),
    )
