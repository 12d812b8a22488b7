"""What the small fits' objectives share: Laplace's value, and one pass's record for the next."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from jaxcred.engine.model import Modes, WarmStart
from jaxcred.engine.objectives.laplace import Laplace
from jaxcred.solvers.newton import Evaluation

NEAR = 0.2  # a step in the modes that Taylor's series covers, until the next pass
MOST_PASSES = 30


class Pass(NamedTuple):
    """What one pass over the rows hands to the next."""

    params: np.ndarray  # β, each σ, and the family's free parameters
    effects: np.ndarray  # of every level: v for one intercept, and u for two
    slopes: np.ndarray  # of those in the parameters, a row for each
    last_step: float = 0.0
    eta: np.ndarray | None = None
    scores: np.ndarray | None = None  # Z′ℓ′
    information: tuple[np.ndarray, ...] = ()  # each term's −Z′ℓ″

    def predicted(self, params: np.ndarray) -> np.ndarray:
        return self.effects + np.minimum(np.maximum((params - self.params) @ self.slopes, -1), 1)


class SmallFit(Laplace):
    """Laplace's objective with its exact curvature, where each term's basis is 1, so T is σ."""

    @abstractmethod
    def one_pass(self, params: np.ndarray, near: Pass) -> Evaluation:
        """The value, gradient and curvature, which carry this pass."""

    @abstractmethod
    def standard(self, near: Pass, params: np.ndarray) -> list[np.ndarray]:
        """Each term's u at `params`, for a positive σ."""

    def start(self, params: np.ndarray) -> np.ndarray:
        """The search's first point, from β and each σ."""
        return params

    def first_pass(self, params: np.ndarray) -> Pass:
        slopes = np.zeros((len(params), sum(term.levels for term in self.model.terms)))
        return Pass(params, slopes[0], slopes)

    def evaluate_on_device(self, params: np.ndarray, warm: WarmStart | None, _: bool) -> Evaluation:
        found = self.one_pass(params, (warm and warm.curvature) or self.first_pass(params))
        signs = np.copysign(1, params[self.width :])
        pairs = zip(self.standard(found.carry, params), signs, strict=False)
        modes = Modes(params[:0], tuple(sign * u[:, None] for u, sign in pairs))
        return found._replace(carry=WarmStart(modes, None, found.carry))

    def information(self, params: np.ndarray, modes: Modes) -> Evaluation:
        found = self.evaluate(params)
        for _ in range(2):  # the curvature is off by about the modes' last step
            found = self.evaluate(params, found.carry)
        return found
