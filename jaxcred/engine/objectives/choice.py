"""The quickest objective for a model. A fast path gives the same as the general one."""

from jaxcred.engine.model import Model, Problem
from jaxcred.engine.objectives import gaussian_process, poisson_totals
from jaxcred.engine.objectives.gauss_hermite import GaussHermite
from jaxcred.engine.objectives.glm import GLMLikelihood
from jaxcred.engine.objectives.laplace import Laplace, PoissonGamma, Restricted
from jaxcred.engine.objectives.linearised import Linearised, RestrictedLinearised
from jaxcred.engine.objectives.objective import Objective

# By a model's `method`, and whether it is `restricted`.
OBJECTIVES: dict[tuple[str, bool], type[Objective]] = {
    ("laplace", False): Laplace,
    ("laplace", True): Restricted,
    ("known", False): Laplace,
    ("exact", False): PoissonGamma,
    ("quadrature", False): GaussHermite,
    ("pseudo", False): Linearised,
    ("pseudo", True): RestrictedLinearised,
    ("eql", False): Linearised,
    ("eql", True): RestrictedLinearised,
}


def general_objective(model: Model, problem: Problem) -> Objective:
    """The objective of a model with terms, by no fast path."""
    return OBJECTIVES[model.method, model.restricted](model, problem)


def choose_objective(model: Model, problem: Problem) -> Objective:
    if not model.terms:
        return GLMLikelihood(model, problem)
    general = general_objective(model, problem)
    is_plain = isinstance(general, Laplace) and not general.profiles_beta
    if is_plain and poisson_totals.applies(model, problem):
        return poisson_totals.PoissonTotals(model, problem, type(general))
    if gaussian_process.applies(model, problem):
        return gaussian_process.GaussianProcess(model, problem)
    return general
