"""The quickest objective for a model. A fast path gives the same as the general one."""

from jaxcred.engine.model import Model, Problem
from jaxcred.engine.objectives import gaussian_process, poisson_totals
from jaxcred.engine.objectives.gauss_hermite import GaussHermite
from jaxcred.engine.objectives.glm import GLMLikelihood
from jaxcred.engine.objectives.laplace import Laplace
from jaxcred.engine.objectives.objective import Objective


def general_objective(model: Model, problem: Problem) -> Laplace:
    """For a model with terms, by no fast path."""
    return (GaussHermite if model.method == "quadrature" else Laplace)(model, problem)


def choose_objective(model: Model, problem: Problem) -> Objective:
    if not model.terms:
        return GLMLikelihood(model, problem)
    general = general_objective(model, problem)
    if poisson_totals.applies(model, problem) and not general.profiles_beta:
        return poisson_totals.PoissonTotals(model, problem, type(general))
    if gaussian_process.applies(model, problem):
        return gaussian_process.GaussianProcess(model, problem)
    return general
