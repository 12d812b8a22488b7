"""The interface between a fit and what it maximises."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from jaxcred.engine.group_sums import across
from jaxcred.engine.information import observed_information
from jaxcred.engine.model import Layout, Model, Modes, Parameters, Problem, WarmStart, raw_own
from jaxcred.engine.priors import with_precision
from jaxcred.solvers.drivers import Array, namespace, report
from jaxcred.solvers.newton import Evaluation


@dataclass(frozen=True)
class Objective(ABC):
    """A function of the solver's vector, without the constants that no parameter moves.

    `choose_objective` picks one for a fit. The vector starts with β, unless β maximises h along
    with the effects: `width` says which.
    """

    model: Model
    problem: Problem
    # Whether it only steers a search, and so may take short cuts that autodiff must not see.
    rough: bool = field(default=False, kw_only=True)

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
        return observed_information(self.evaluate, self.model, params, modes, self.problem)

    @abstractmethod
    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        """Of this device's rows, and without the prior of any β in the vector."""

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
