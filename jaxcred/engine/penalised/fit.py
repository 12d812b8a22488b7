"""The maximum of a log-likelihood less a `Penalty`, for a GLM or a mixed model, on NumPy arrays.

Two steps alternate until the active set repeats. Proximal Newton steps in β, with every other
parameter held, find which kinks the optimum rests on. The engine's ordinary fit then maximises
the smooth problem on that active set, variances and all. So zeros and ties are exact, and the
result meets the Karush-Kuhn-Tucker conditions of the fit's own objective.

A GLM's lone dispersion, which weighs the likelihood against the penalty, is the mean of Pearson's
squares at the optimum. For the normal family that is its joint maximum.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.conditional_modes import find_modes
from jaxcred.engine.fixed_part import varying_derivatives
from jaxcred.engine.glm_start import start_extra
from jaxcred.engine.h_likelihood import HLikelihood, coefficients
from jaxcred.engine.model import (
    Model,
    Modes,
    Parameters,
    Problem,
    WarmStart,
    has_lone_dispersion,
    split,
    unpack,
)
from jaxcred.engine.objectives.choice import choose_objective
from jaxcred.engine.penalised.active_set import ActiveSet, find_active_set
from jaxcred.engine.penalised.choice import Local, choose_weights, pilot_weights
from jaxcred.engine.penalised.penalty import Penalty
from jaxcred.engine.solution import Solution
from jaxcred.engine.start_values import find_start
from jaxcred.engine.tiles import tiles
from jaxcred.likelihoods.correlations import correlation_root
from jaxcred.solvers.drivers import report
from jaxcred.solvers.kinked_quadratic import KinkedQuadratic, KinkedSolution, Kinks
from jaxcred.solvers.newton import Evaluation

_CLOSE = 1e-3  # a decrement after which one more step leaves the active set as good as certain
_FAINT = 1e-10  # the ridge's share of a coefficient's information
Evaluate = Callable[[np.ndarray], Evaluation]


class PenalisedSolution(NamedTuple):
    """`fit` is that of the smooth `problem`, but its `llf` has no penalty."""

    fit: Solution
    problem: Problem
    active: ActiveSet
    penalty: Penalty
    weights: np.ndarray
    signs: np.ndarray
    optimal: bool  # whether the active set settled


def solve_penalised(
    model: Model,
    problem: Problem,
    beta: np.ndarray,
    penalty: Penalty,
    solve: Callable[[Problem, np.ndarray], Solution],
) -> PenalisedSolution:
    """`solve` fits a smooth problem from given coefficients. A `ridge` is given as 0 or 1."""
    search = _Search(model, problem, beta, penalty)
    if model.terms:
        search.add_rough_effects()
    if unknown := [term for term in penalty.terms if term.weight is None]:
        report("choosing the penalties")
        search.choose()
    if any(term.roughness is None for term in unknown):  # again, at the optimum under those
        if not search.is_plain:
            search.settle(solve, rounds=1)
        search.choose()
    return search.settle(solve, rounds=30)


class _Search:
    def __init__(self, model: Model, problem: Problem, beta: np.ndarray, penalty: Penalty) -> None:
        self.model, self.problem = model, problem
        self._plain = Model(model.family)
        self._is_scaled = has_lone_dispersion(model, problem.held) and not model.terms
        # Whether β's own steps are the whole search, since no other parameter bears on it.
        self.is_plain = self._is_scaled or not (model.terms or model.linked or model.free_own())
        eta = problem.design.dot(beta) + problem.rows.offset
        self._extra = start_extra(model.family, eta, problem.rows, problem.held)
        self._evaluate: Evaluate = self._without_effects
        self._last, self._centre = self._evaluate(beta), beta
        if penalty.ridge is not None:  # as if every row had the average information
            sizes = np.diag(problem.design.gram(problem.rows.weight))
            sizes = sizes * np.max(np.diag(self._last.curvature) / sizes)
            penalty = penalty._replace(ridge=penalty.ridge * _FAINT * sizes)
        count = len(penalty.kinks.at)
        self.penalty, self.point = penalty, KinkedSolution(beta, np.zeros(count), np.ones(count))
        self.weights = pilot_weights(penalty, self._local())
        if self._is_scaled and penalty.terms:  # from a dispersion that no penalty has inflated
            light = np.array([term.roughness is None for term in penalty.terms])
            sizes = np.sqrt(np.diag(self._last.curvature).min())
            self.ascend(np.where(light, np.minimum(self.weights, sizes), self.weights))
        self.ascend()

    def _without_effects(self, beta: np.ndarray) -> Evaluation:
        """The GLM's, with one value of each of the family's parameters for all rows."""
        problem = Problem(self.problem.design, self.problem.rows, held=self._extra)
        at = Parameters(beta, (), self._extra)
        return varying_derivatives(self._plain, at, tiles(self._plain, problem))

    def _rescale(self, beta: np.ndarray) -> float:
        """Set the lone dispersion at these coefficients, and return its relative change."""
        name, problem = str(self.model.family.dispersion), self.problem
        eta = problem.design.dot(beta) + problem.rows.offset
        before, self._extra = self._extra, start_extra(self.model.family, eta, problem.rows, {})
        self.problem = problem._replace(held={name: self._extra[name]})
        return float(abs(self._extra[name] / before[name] - 1))

    def _local(self) -> Local:
        H = _semidefinite(self._last.curvature)
        return Local(H, self._last.gradient + H @ self._centre)

    def ascend(self, weights: Any = None, close: float = _CLOSE) -> None:
        """Proximal Newton steps from the last evaluation. The last, short one is not evaluated."""
        weights = self.weights if weights is None else weights
        kinks, precision = self.penalty.weighted(weights), self.penalty.precision(weights)
        precision = 0 * self._last.curvature if precision is None else precision
        hard = kinks.part(np.flatnonzero(np.isinf(kinks.below)))

        def cost(beta: np.ndarray) -> float:
            return kinks.cost(beta) + beta @ precision @ beta / 2

        for _ in range(200):
            (H, b, _), beta = self._local(), self._centre
            if not np.isfinite(b).all():
                return
            self.point = KinkedQuadratic(H + precision, kinks).solve(b, kinks, self.point)
            step = self.point.x - beta
            small = not step @ (H + precision) @ step > close
            rescales = self._is_scaled and len(weights)
            if small and not (rescales and self._rescale(self.point.x) > close):
                return
            t = hard.matrix @ beta - hard.at
            feasible = ((t > -1e-8) & ((t < 1e-8) | (hard.above == 0))).all()
            before = self._last.value - cost(beta) if feasible and not small else -np.inf
            for length in 0.4 ** np.arange(40):
                trial = self._evaluate(beta + length * step)
                gain = trial.value - cost(beta + length * step) - before
                if gain > -1e-10 * abs(trial.value) and np.isfinite(trial.gradient).all():
                    break
            else:
                return
            self._last, self._centre = trial, beta + length * step

    def add_rough_effects(self) -> None:
        """The engine's start values nearly always show the active set, and so spare a fit."""
        active = self._active()
        smooth, free, _ = self._smooth(active)
        start = find_start(self.model, free, smooth)
        at, entries = (
            unpack(self.model, start.params, start.problem),
            split(self.model, start.params, smooth).entries,
        )
        self._evaluate = at_estimates(self.model, self.problem, at, entries, start.modes.effects)
        self._centre = active.origin + active.basis @ coefficients(self.model, at, start.modes)
        self._last = self._evaluate(self._centre)
        self.ascend(close=np.inf)

    def _smooth(self, active: ActiveSet) -> tuple[Problem, np.ndarray, Kinks]:
        """The problem on the present active set, its start, and the kinks."""
        kinks, precision = self.penalty.weighted(self.weights), self.penalty.precision(self.weights)
        free, slopes = self.point.x[active.free], kinks.slopes(self.point.signs) @ kinks.matrix
        prior = active.prior(active.origin + active.basis @ free, slopes, precision)
        return active.problem(self.problem, prior), free, kinks

    def choose(self) -> None:
        local = self._local()
        if self._is_scaled:  # the squares have lost what the pilot's coefficients took up
            rows, free = len(self.problem.rows.y), len(self._active().free)
            local = local._replace(dispersion=rows / max(rows - free, rows / 10))
        self.weights = choose_weights(self.penalty, local, self.weights, self.point)
        self.ascend()

    def _active(self) -> ActiveSet:
        return find_active_set(self.penalty.kinks, self.point.signs)

    def settle(self, solve: Callable, rounds: int) -> PenalisedSolution:
        model, seen = self.model, list[np.ndarray]()
        is_plain = self.is_plain
        if is_plain:
            self.ascend(close=1e-10)
        for _ in range(rounds):
            signs, active = self.point.signs, self._active()
            smooth, start, kinks = self._smooth(active)
            fit = solve(smooth, start)
            if (prior := smooth.prior) is not None:
                fit = fit._replace(llf=fit.llf - prior.derivatives(fit.beta[None]).log_density[0])
            beta, optimal = active.origin + active.basis @ fit.beta, bool(fit.settled)
            kept = (signs * (kinks.matrix @ beta - kinks.at) >= -1e-9).all()
            if not optimal or (is_plain and kept):
                break
            if not is_plain:
                # To confirm an optimum, the gradient alone need be exact.
                known = None if seen or rounds == 1 else self._last.curvature
                given = fit.at, fit.entries, fit.standard, known
                self._evaluate = at_estimates(model, self.problem, *given)
            self._last, self._centre = self._evaluate(beta), beta
            self.ascend(close=1e-10 if seen else _CLOSE)
            moved = self.point.x - beta
            optimal = kept and not moved @ self._last.curvature @ moved > 1e-7
            optimal |= kept and np.array_equal(signs, self.point.signs)
            # A restricted likelihood changes with the active set, so two may lead to each other.
            if optimal or (kept and any(np.array_equal(signs, old) for old in seen)):
                break
            seen.append(signs)
        else:
            fit = fit._replace(settled=np.bool_(kept))
        return PenalisedSolution(fit, smooth, active, self.penalty, self.weights, signs, optimal)


def _semidefinite(curvature: np.ndarray) -> np.ndarray:
    """Far from the optimum, a likelihood may curve the wrong way."""
    sizes = np.sqrt(np.maximum(abs(np.diag(curvature)), np.finfo(float).tiny))
    scaled = (curvature + curvature.T) / 2 / np.outer(sizes, sizes)
    try:
        np.linalg.cholesky(scaled + 1e-10 * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        if np.isfinite(scaled).all():
            values, axes = np.linalg.eigh(scaled)
            scaled = (axes * abs(values)) @ axes.T
    return scaled * np.outer(sizes, sizes)


def at_estimates(
    model: Model,
    problem: Problem,
    at: Parameters,
    entries: Sequence,
    effects: tuple,
    curvature: Any = None,
) -> Evaluate:
    """What β maximises on the whole design, with the other parameters held at these values.

    A `curvature` that is given may stand in for its own.
    """
    at, width = at._replace(raw=None), problem.design.width
    if not model.terms:
        held = tiles(model, problem._replace(held=at.extra))

        def of_glm(beta: np.ndarray) -> Evaluation:
            value, gradient, curvature, *_ = varying_derivatives(
                model, at._replace(beta=beta), held
            )
            return Evaluation(value, gradient[:width], curvature[:width, :width])

        return of_glm

    groupings = []
    for k, (term, grouping) in enumerate(zip(model.terms, problem.groupings, strict=True)):
        basis = at.bases[k]
        if term.correlation is not None and not term.sparse:
            unit = correlation_root(term.correlation, at.shapes[k], grouping.points)[0, 0]
            basis = basis[:1, :1] / unit
        groupings.append(grouping._replace(basis=basis))
    problem, modes = problem._replace(groupings=tuple(groupings)), Modes(at.beta[:0], effects)
    given_beta = model._replace(method="known", restricted=False)
    objective = choose_objective(model, problem)

    def of_mixed(beta: np.ndarray) -> Evaluation:
        h = HLikelihood(given_beta, at._replace(beta=beta), problem)
        if model.joint:  # β maximises h
            point = [*find_modes(h, modes).effects, 0 * beta[None]]
            expansion = h.second_order(point)
            schur = h.factor(expansion.hessian_blocks, expansion.priors).schur
            return Evaluation(expansion.value, expansion.gradient[-1][0], schur)
        params, _ = objective.point(h.at, entries, modes)
        value, gradient, _, warm, _ = objective.evaluate(params, WarmStart(modes))
        schur = h.factor_at(warm.modes, True, "safe").schur if curvature is None else curvature
        return Evaluation(value, gradient[:width], schur)

    return of_mixed
