"""The interface between a fit and what it maximises."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax

from jaxcred.engine.conditional_modes import find_modes, follow_modes
from jaxcred.engine.fixed_part import constant_derivatives
from jaxcred.engine.group_sums import across
from jaxcred.engine.h_likelihood import HLikelihood
from jaxcred.engine.information import information_by_autodiff
from jaxcred.engine.model import (
    Layout,
    Model,
    Modes,
    Parameters,
    Problem,
    WarmStart,
    raw_own,
    unpack,
)
from jaxcred.engine.priors import with_precision
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, program, report
from jaxcred.solvers.newton import Evaluation


@dataclass(frozen=True)
class Objective(ABC):
    """A function of the solver's vector, without the constants that no parameter moves.

    A subclass defines `value`. Autodiff gives `evaluate_on_device`, `offset_slopes` and
    `information` under either driver, and a subclass overrides those only for speed.

    `choose_objective` picks one for a fit. The vector starts with β, unless β maximises h along
    with the effects: `width` says which.
    """

    model: Model
    problem: Problem
    # Whether it only steers a search, and so may take short cuts that autodiff must not see.
    rough: bool = field(default=False, kw_only=True)

    @abstractmethod
    def value(self, params: Array, modes: Modes) -> Array:
        """The objective of this device's rows as a JAX function, without the prior of any β in
        the vector. `modes` maximise h at `params`, and autodiff knows how they move."""

    @property
    def width(self) -> int:
        """How many coefficients the vector starts with."""
        return 0 if self.model.joint else self.problem.design.width

    @property
    def profiles_beta(self) -> bool:
        """Whether β is found with the conditional modes, and so is no part of the vector."""
        return self.model.joint

    def point(self, at: Parameters, entries: Sequence[Array], modes: Modes) -> tuple[Array, Modes]:
        """The vector and the modes, from estimates whose β is in `at`."""
        outer, inner = at.beta[: self.width], at.beta[self.width :]
        raw = raw_own(self.model, at, self.problem.held)
        pairs = zip(at.shapes, self.model.terms, strict=False)
        shapes = [shape[: len(term.shape_parameters)] for shape, term in pairs]
        layout = Layout(outer, list(entries), shapes, list(at.linked), raw)
        return layout.joined(), modes._replace(beta=inner)

    def h(self, params: Array) -> HLikelihood:
        """The h-likelihood at these parameters."""
        return HLikelihood(self.model, unpack(self.model, params, self.problem), self.problem)

    def on(self, problem: Problem) -> Self:
        """The same objective, of other data with the same structure."""
        return replace(self, problem=problem)

    def evaluate(
        self, params: Array, warm: WarmStart | None = None, solved: bool = False
    ) -> Evaluation:
        """The value and gradient, which carry the `WarmStart` for a point close by.

        `solved` says that the warm start's modes maximise h already.
        """
        return self.completed(params, self.evaluate_on_device(params, warm, solved))

    def information(self, params: Array, modes: Modes) -> Evaluation:
        """The value, gradient and curvature, given the conditional modes at `params`."""
        report("finding the standard errors")
        return _information(params, modes, self.problem, objective=self._without_data)

    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        """`evaluate` for this device's rows, and without the prior of any β in the vector."""
        modes = warm.modes if warm else Modes(params[:0], ())
        return self.by_autodiff(params, modes, solved)[0]

    def offset_slopes(
        self, params: Array, modes: Modes, solved: bool = True
    ) -> tuple[Evaluation, Array]:
        """`evaluate_on_device`, and the objective's slope in each row's offset."""
        return self.by_autodiff(params, modes, solved)

    def by_autodiff(self, params: Array, modes: Modes, solved: bool) -> tuple[Evaluation, Array]:
        """`offset_slopes` from `value` alone, which every override must equal."""
        if self.model.terms and not solved:
            modes = find_modes(self.h(params), modes)
        return _slopes(params, modes, self.problem, objective=self._without_data)

    def log_likelihood(self, params: Array, modes: Modes) -> Array:
        """What a fit reports, given the conditional modes at `params`."""
        return self.evaluate_on_device(params, WarmStart(modes), True).value

    def variances(self, params: Array, exact: Evaluation, cov: Array) -> Array:
        """The diagonal of the vector's `cov`, with NaN for a parameter that has no error."""
        return namespace(cov).diagonal(cov)

    @property
    def _without_data(self) -> Self:
        nothing: Any = None
        return self.on(nothing)

    def completed(self, params: Array, local: Evaluation) -> Evaluation:
        """Summed over the devices, and with that prior."""
        value, gradient, curvature = across(local[:3], self.model.axis_name)
        if self.problem.prior is not None and self.width:
            xp, rest = namespace(params), (0, len(params) - self.width)
            prior = self.problem.prior.derivatives(params[None, : self.width])
            value, gradient = value + prior.log_density[0], gradient + xp.pad(prior.score[0], rest)
            if curvature is not None:
                zero = xp.zeros((1, self.width, self.width), params.dtype)
                curvature = curvature + xp.pad(with_precision(zero, prior.precision)[0], rest)
        return local._replace(value=value, gradient=gradient, curvature=curvature)


def moving_constants(h: HLikelihood, order: int) -> Evaluation | None:
    """The log-likelihood's terms that are free of the mean, if a parameter moves them."""
    assert h.at.raw is not None
    if h.part == "varying" and len(h.at.raw) + sum(map(len, h.at.linked)):
        return constant_derivatives(h.model, h.at, h.problem, order)
    return None


def left_out(model: Model, params: Array, problem: Problem) -> Any:
    """The constants that an objective lacks."""
    if model.free_own(problem.held) or model.linked:
        return 0.0
    return constant_derivatives(model, unpack(model, params, problem), problem, 0).value


@program
def _slopes(
    params: Array, modes: Modes, problem: Problem, *, objective: Objective
) -> tuple[Evaluation, Array]:
    model = objective.model

    def value(params: Array, offset: Array) -> tuple[Array, Modes]:
        moved, followed = problem._replace(rows=problem.rows._replace(offset=offset)), modes
        if model.terms:
            followed = follow_modes(model, unpack(model, params, moved), modes, moved)
        return objective.on(moved).value(params, followed), followed

    differentiated = jax.value_and_grad(value, (0, 1), has_aux=True)
    (height, followed), (gradient, offsets) = differentiated(params, problem.rows.offset)
    cov = None
    if model.joint:
        cov = linalg.inverse(objective.on(problem).h(params).factor_at(followed, True).schur)
    return Evaluation(height, gradient, None, WarmStart(followed, cov)), offsets


@program
def _information(
    params: Array, modes: Modes, problem: Problem, *, objective: Objective
) -> Evaluation:
    return information_by_autodiff(objective.on(problem).evaluate, params, modes, problem)
