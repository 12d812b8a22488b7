"""The maximum of a log-likelihood less a `Penalty`, for a GLM or a mixed model, on NumPy arrays.

Two steps alternate until the active set repeats. Proximal Newton steps in β, with every other
parameter held, find which kinks the optimum rests on. The engine's ordinary fit then maximises
the smooth problem on that active set, variances and all. So zeros and ties are exact, and the
result meets the Karush-Kuhn-Tucker conditions of the fit's own objective.

`optimality` then checks those conditions at the estimates. Where they fail, or where a dispersion
may have a second fixed point (see `dispersion`), a second search starts from hardly any penalty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.glm_start import start_extra
from jaxcred.engine.h_likelihood import coefficients
from jaxcred.engine.model import (
    Model,
    Parameters,
    Problem,
    Solution,
    has_lone_dispersion,
    split,
    unpack,
)
from jaxcred.engine.objectives.glm import log_likelihood_at
from jaxcred.engine.penalised import dispersion
from jaxcred.engine.penalised.active_set import ActiveSet, find_active_set
from jaxcred.engine.penalised.choice import Local, choose_weights, pilot_weights
from jaxcred.engine.penalised.optimality import is_optimal
from jaxcred.engine.penalised.penalty import Penalty
from jaxcred.engine.penalised.whole_design import Evaluate, at_estimates
from jaxcred.engine.start_values import find_start
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import report
from jaxcred.solvers.kinked_quadratic import KinkedSolution, Kinks
from jaxcred.solvers.newton import Evaluation
from jaxcred.solvers.proximal_newton import ProximalNewton

_CLOSE = 1e-3  # a decrement after which one more step leaves the active set as good as certain
_EXACT = 1e-10
_FAINT = 1e-10  # the ridge's share of a coefficient's information
Solve = Callable[[Problem, np.ndarray], Solution]


class PenalisedSolution(NamedTuple):
    """`fit` is that of the smooth `problem`, but its `llf` has no penalty."""

    fit: Solution
    problem: Problem
    active: ActiveSet
    penalty: Penalty
    weights: np.ndarray
    signs: np.ndarray
    optimal: bool  # whether the conditions for an optimum hold
    collapsed: bool  # whether the dispersion fell to 0, so that the penalties count for nothing


def solve_penalised(
    model: Model, problem: Problem, beta: np.ndarray, penalty: Penalty, solve: Solve
) -> PenalisedSolution:
    """`solve` fits a smooth problem from given coefficients. A `ridge` is given as 0 or 1."""
    first = _Search(model, problem, beta, penalty)
    found = first.run(solve)
    if found.fit.settled and not first.may_have_a_rival():
        return found
    second = _Search(model, problem, beta, penalty, is_light=True)
    other = second.run(solve)
    if found.fit.settled and other.fit.settled:
        return other if second.value(other) > first.value(found) + 1e-6 else found
    return other if other.fit.settled else found


class _Search:
    """`is_light` starts it from a fit with hardly any penalty."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        beta: np.ndarray,
        penalty: Penalty,
        is_light: bool = False,
    ) -> None:
        self.model, self.problem, self._scale = model, problem, str(model.family.dispersion)
        self._is_scaled = has_lone_dispersion(model, problem.held) and not model.terms
        self._has_dispersion = self._scale in [p.name for p in model.free_own(problem.held)]
        # Whether β's own steps are the whole search, since no other parameter bears on it.
        self.is_plain = self._is_scaled or not (model.terms or model.linked or model.free_own())
        self._is_chosen = np.array([term.weight is None for term in penalty.terms], bool)
        self._rows, self._centre = np.count_nonzero(problem.rows.weight), beta
        eta = problem.design.dot(beta) + problem.rows.offset
        self._extra = start_extra(model.family, eta, problem.rows, problem.held)
        if self._has_dispersion:
            overall = dispersion.overall_dispersion(model, problem)
            self._least = dispersion.collapsed_dispersion(overall)
            if self._is_scaled or self._extra[self._scale] < dispersion.LIGHT * overall:
                self._extra[self._scale] = overall
        self._use(self._without_effects())
        if penalty.ridge is not None:  # as if every row had the average information
            sizes = np.diag(problem.design.gram(problem.rows.weight))
            sizes = sizes * np.max(np.diag(self._here().curvature) / sizes)
            penalty = penalty._replace(ridge=penalty.ridge * _FAINT * sizes)
        count = len(penalty.kinks.at)
        self.penalty, self.point = penalty, KinkedSolution(beta, np.zeros(count), np.ones(count))
        self.weights = self._pilot_weights()
        if is_light:
            self._step(np.where(self._is_chosen, 1, dispersion.LIGHT) * self.weights, _CLOSE)
            if self._has_dispersion:
                self._rescale(self._pearson(self.point.x))
        self.ascend()
        for _ in range(3 if self._is_scaled and self._is_chosen.any() else 0):
            before, self.weights = self.weights, self._pilot_weights()  # at the new dispersion
            if np.allclose(self.weights, before, rtol=0.1, atol=0):
                break
            self.ascend()

    def run(self, solve: Solve) -> PenalisedSolution:
        if self.model.terms:
            self._add_rough_effects()
        if unknown := [term for term in self.penalty.terms if term.weight is None]:
            report("choosing the penalties")
            self._choose()
        if any(term.roughness is None for term in unknown):  # again, at the optimum under those
            if not self.is_plain:
                self._settle(solve, rounds=1)
            self._choose()
        return self._settle(solve, rounds=30)

    def _without_effects(self) -> Evaluate:
        """The GLM's, with one value of each of the family's parameters for all rows."""
        at, problem = Parameters(self._centre, (), self._extra), self.problem
        return at_estimates(Model(self.model.family), Problem(problem.design, problem.rows), at)

    def _use(self, evaluate: Evaluate) -> None:
        self._evaluate: Evaluate = evaluate
        self._last: tuple[Any, Any] = None, None

    def _at(self, beta: np.ndarray) -> Evaluation:
        if beta is not self._last[0]:
            self._last = beta, self._evaluate(beta)
        return self._last[1]

    def _here(self) -> Evaluation:
        return self._at(self._centre)

    def _pearson(self, beta: np.ndarray) -> float:
        return np.maximum(
            dispersion.pearson_dispersion(self.model, self.problem, beta), self._least
        )

    def _rescale(self, value: float) -> None:
        """Set the dispersion. What the data chose is a penalty on the deviance, and so follows."""
        ratio, self._extra = self._extra[self._scale] / value, self._extra | {self._scale: value}
        self.weights = np.where(self._is_chosen, ratio, 1) * self.weights
        if self._is_scaled and len(self.weights):
            self.problem = self.problem._replace(held={self._scale: value})
        self._use(self._without_effects())

    def _local(self) -> Local:
        _, gradient, H, *_ = self._here()
        H = H if self.model.is_concave else linalg.semidefinite(H)
        return Local(H, gradient + H @ self._centre)

    def _pilot_weights(self) -> np.ndarray:
        return pilot_weights(self.penalty, abs(np.diag(self._here().curvature)))

    def _step(self, weights: np.ndarray, close: float) -> None:
        kinks, precision = self.penalty.weighted(weights), self.penalty.precision(weights)
        search = ProximalNewton(
            self._at, kinks, precision, self.point, close, self.model.is_concave
        )
        self._centre, state = search.run(self._centre)
        self._last, self.point = (self._centre, state.point), state.target

    def ascend(self, close: float = _CLOSE) -> None:
        """Proximal Newton steps, in turn with a lone dispersion's."""
        before = np.zeros(())
        for _ in range(dispersion.ROUNDS):
            self._step(self.weights, close)
            if not (self._is_scaled and len(self.weights)):
                return
            change = np.log(self._pearson(self.point.x) / self._extra[self._scale])
            if not abs(change) > max(close, 1e-8) and self.problem.held:
                return
            step, before = dispersion.extrapolated(change, before)
            self._centre = self.point.x if close < _CLOSE else self._centre
            self._rescale(self._extra[self._scale] * np.exp(step))

    def _add_rough_effects(self) -> None:
        """The engine's start values nearly always show the active set, and so spare a fit."""
        active = self._active()
        smooth, free, _ = self._smooth(active)
        start = find_start(self.model, free, smooth)
        at = unpack(self.model, start.params, start.problem)
        entries = split(self.model, start.params, smooth).entries
        self._use(at_estimates(self.model, self.problem, at, entries, start.modes.effects))
        self._centre = active.origin + active.basis @ coefficients(self.model, at, start.modes)
        self.ascend(close=np.inf)

    def _smooth(self, active: ActiveSet) -> tuple[Problem, np.ndarray, Kinks]:
        """The problem on the present active set, its start, and the kinks."""
        kinks, precision = self.penalty.weighted(self.weights), self.penalty.precision(self.weights)
        free, slopes = self.point.x[active.free], kinks.slopes(self.point.signs) @ kinks.matrix
        prior = active.prior(active.origin + active.basis @ free, slopes, precision)
        return active.problem(self.problem, prior), free, kinks

    def _choose(self) -> None:
        local = self._local()
        if self._is_scaled:  # the squares have lost what the pilot's coefficients took up
            rows, free = self._rows, len(self._active().free)
            local = local._replace(dispersion=rows / max(rows - free, rows / 10))
        self.weights = choose_weights(self.penalty, local, self.weights, self.point)
        self.ascend()

    def _active(self) -> ActiveSet:
        return find_active_set(self.penalty.kinks, self.point.signs)

    def _settle(self, solve: Solve, rounds: int) -> PenalisedSolution:
        seen, is_cycle = list[np.ndarray](), False
        if self.is_plain:
            self.ascend(_EXACT)
        for _ in range(rounds):
            signs, active, weights = self.point.signs, self._active(), self.weights
            smooth, start, kinks = self._smooth(active)
            fit = solve(smooth, start)
            if (prior := smooth.prior) is not None:
                fit = fit._replace(llf=fit.llf - prior.derivatives(fit.beta[None]).log_density[0])
            optimal, collapsed = False, self._has_collapsed(fit, signs)
            if collapsed or not fit.settled:
                break
            beta = active.origin + active.basis @ fit.beta
            # To confirm an optimum, the gradient alone need be exact.
            self._move_to(fit, beta, None if seen or rounds == 1 else self._here().curvature)
            given = kinks, self.penalty.precision(weights), beta, self._here()
            optimal = rounds > 1 and self._is_proved(*given)
            is_repeat = any(np.array_equal(signs, old) for old in seen)
            if optimal and (is_repeat or np.array_equal(signs, self.point.signs)):
                break
            self.ascend(_EXACT if seen or self.is_plain else _CLOSE)
            # A restricted likelihood changes with the active set, so two may lead to each other.
            is_cycle = self.model.restricted and not np.array_equal(signs, self.point.signs)
            is_cycle &= is_repeat
            if is_cycle := is_cycle and (signs * (kinks.matrix @ beta - kinks.at) >= -1e-9).all():
                break
            seen.append(signs)
        fit = fit._replace(settled=np.bool_(optimal or is_cycle))
        found = fit, smooth, active, self.penalty, weights, signs
        return PenalisedSolution(*found, bool(optimal), collapsed)

    def _move_to(self, fit: Solution, beta: np.ndarray, curvature: Any) -> None:
        """To a smooth fit's estimates, with their dispersion."""
        self._centre = beta
        if self._is_scaled:
            self._rescale(self._pearson(beta))
        elif not self.is_plain:
            given = fit.at, fit.entries, fit.standard, curvature
            self._use(at_estimates(self.model, self.problem, *given))

    def _is_proved(self, kinks: Kinks, precision: Any, beta: np.ndarray, here: Evaluation) -> bool:
        """By the multipliers at hand, or else by those of the expansion at `beta`."""
        if self.is_plain and is_optimal(kinks, precision, beta, here, self.point.multipliers):
            return True
        self._step(self.weights, np.inf)
        return is_optimal(kinks, precision, beta, here, self.point.multipliers)

    def _given_terms(self) -> list:
        return [term for term in self.penalty.terms if term.weight and self._has_dispersion]

    def _has_collapsed(self, fit: Solution, signs: np.ndarray) -> bool:
        """Whether terms with a given penalty pass through every row."""
        if not any(signs[term.rows].any() for term in self._given_terms()):
            return False
        return bool(len(fit.beta) >= self._rows or self._extra[self._scale] < 2 * self._least)

    def may_have_a_rival(self) -> bool:
        """Whether the dispersion may have another fixed point.

        For the normal family that needs the squares to halve as the penalties are lifted. The test
        is whether they would fall by a quarter.
        """
        if not self._given_terms():
            return False
        H, gradient = self._local().H, self._here().gradient
        step = linalg.damped_solve(H + 1e-9 * np.diag(np.diag(H)), gradient)
        return gradient @ step > self._rows / 4

    def value(self, found: PenalisedSolution) -> float:
        """The penalised log-likelihood, by which two searches are compared."""
        fit, smooth, active, penalty, weights, *_ = found
        llf = fit.llf
        if not self.model.terms:
            at = fit.at._replace(extra=fit.at.extra | smooth.held)
            llf = log_likelihood_at(self.model, at, smooth._replace(held=at.extra))
        return llf - penalty.cost(weights, active.origin + active.basis @ fit.beta)
