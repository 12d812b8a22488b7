"""Penalised quasi-likelihood (PQL) and the extended quasi-likelihood's equations.

Model: Laplace's, with each row's log-likelihood replaced by its working normal model. H holds
Fisher's weights, which count as constant in η, so the adjoint is zero. The estimates solve
equations that are no function's gradient, and so a search is given the value 0.

Cost: Laplace's, less one pass over the rows.
Reference: Garrido and Zhou (2009), section 3; Nelder and Verrall (1997), section 5.
"""

from collections.abc import Sequence

from jaxcred.engine.h_likelihood import Expansion, HLikelihood
from jaxcred.engine.model import Modes
from jaxcred.engine.objectives.laplace import Laplace, Restricted
from jaxcred.engine.priors import LawPrior, QuasiLawPrior
from jaxcred.solvers.drivers import Array


class Linearised(Laplace):
    """Estimating equations in the place of a gradient. A fit reports Laplace's likelihood."""

    corrects_modes = False

    def expand(self, h: HLikelihood, point: Sequence[Array], hessians: int) -> Expansion:
        priors = [
            QuasiLawPrior(**vars(prior)) if isinstance(prior, LawPrior) else prior
            for prior in h.term_priors()
        ]
        return h.third_order(point, hessians, priors, part=self.model.method)

    def moves_with_modes(self, h: HLikelihood) -> bool:
        return False

    def finished(self, h: HLikelihood, value: Array, gradient: Array) -> tuple[Array, Array]:
        return 0 * value, gradient

    def log_likelihood(self, params: Array, modes: Modes) -> Array:
        return Laplace(self.model, self.problem).log_likelihood(params, modes)


class RestrictedLinearised(Linearised, Restricted):
    """The equations that allow for the estimation of β, as REML does."""

    def log_likelihood(self, params: Array, modes: Modes) -> Array:
        return Restricted(self.model, self.problem).log_likelihood(params, modes)
