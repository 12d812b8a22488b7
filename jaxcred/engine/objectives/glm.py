"""A GLM's covariance from the observed Hessian, and the sandwich around it."""

from jaxtyping import Float

from jaxcred.models.design import cross_sums
from jaxcred.models.fixed_part import coordinate_designs
from jaxcred.models.glm import derivatives, with_ridge
from jaxcred.models.passes import fixed_etas, orders, row_partials
from jaxcred.models.specification import Model, Parameters, Problem, has_lone_dispersion, raw_own
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace


def covariance(model: Model, kind: str, at: Parameters, problem: Problem) -> Float[Array, "p p"]:
    """ "observed" is Garrido and Zhou's Lemma 2.1, and "robust" is White's HC0.

    Both allow for the estimation of the family's own parameters, other than a lone dispersion.
    """
    if has_lone_dispersion(model, ()):
        problem = problem._replace(held=at.extra)
    xp, width = namespace(at.beta), len(at.beta)
    params = xp.concatenate([at.beta, *at.linked, raw_own(model, at, problem.held)])
    curvature = derivatives(model, params, problem).curvature
    assert curvature is not None
    bread = linalg.inverse(with_ridge(curvature, width))[:width]
    if kind == "observed":
        return bread[:, :width]

    designs, etas = coordinate_designs(model, problem), fixed_etas(problem, at.beta, at.linked)
    wanted = orders(range(len(designs)), 1)
    found = row_partials(model, at, etas, problem, wanted, "both")
    pairs = [(design, found[key]) for design, key in zip(designs, wanted, strict=True)]
    meat = xp.block([[cross_sums(a, b, s * t, None, 1)[0] for b, t in pairs] for a, s in pairs])
    return bread @ meat @ bread.T
