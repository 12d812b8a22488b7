"""A GLM's log-likelihood.

Model: independent rows, with g(μ) = Xβ + offset, and perhaps predictors for other parameters.

    ℓ(β, φ) = Σᵢ log f(yᵢ | ηᵢ, φ),    ∂ℓ/∂β = X′ℓ′,    −∂²ℓ/∂β² = −X′ diag(ℓ″) X

Cost: one pass over the rows, O(n·d²) for d dense columns; coded columns cost O(n) for each pair.
Reference: Garrido and Zhou (2009), section 2.
"""

import numpy as np
from jaxtyping import Float

from jaxcred.engine.design import cross_sums
from jaxcred.engine.fixed_part import (
    constant_derivatives,
    coordinate_designs,
    steering_constants,
    varying_derivatives,
)
from jaxcred.engine.group_sums import across
from jaxcred.engine.information import with_floor
from jaxcred.engine.model import (
    Model,
    Modes,
    Parameters,
    Problem,
    WarmStart,
    glm_vector,
    has_lone_dispersion,
    unpack,
)
from jaxcred.engine.objectives.objective import Objective, moving_constants
from jaxcred.engine.row_derivatives import fixed_etas, orders, row_extra, row_partials
from jaxcred.engine.tiles import tiles
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace
from jaxcred.solvers.newton import Evaluation


class GLMLikelihood(Objective):
    """A GLM's log-likelihood. Evaluations carry the exact curvature, unless they are `rough`."""

    def value(self, params: Array, modes: Modes) -> Array:
        h = self.h(params)
        (etas,), constants = h.fixed, moving_constants(h, 0)
        value = row_partials(self.model, h.at, etas, self.problem, ((),))[()].sum()
        return value + constants.value if constants else value

    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        model, problem, width = self.model, self.problem, self.problem.design.width
        at = unpack(model, params, problem)
        varying = varying_derivatives(model, at, tiles(model, problem))
        if len(params) == width:
            return varying._replace(carry=warm)
        xp, point = namespace(varying.value), (model, at, problem)
        rest = steering_constants(*point) if self.rough else constant_derivatives(*point, 2)
        return Evaluation(
            varying.value + rest.value,
            varying.gradient + xp.pad(rest.gradient, (width, 0)),
            varying.curvature + xp.pad(rest.curvature, (width, 0)),
            warm,
        )

    def information(self, params: Array, modes: Modes | None = None) -> Evaluation:
        return self.evaluate(params)


def log_likelihood_at(model: Model, at: Parameters, problem: Problem) -> Array:
    """With all its constants."""
    etas = fixed_etas(problem, at.beta, at.linked)
    varying = by_row.varying(model.family, etas[0], problem.rows, row_extra(model, at.extra, etas))
    local = varying.sum() + constant_derivatives(model, at, problem, 0).value
    return across(local, model.axis_name)


def pearson_scale(
    family: Family, eta: Array, rows: Rows, extra: Extra, spent: int, axis_name: str | None = None
) -> Array:
    squares = by_row.pearson_squares(family, eta, rows, by_row.unit_dispersion(family, extra))
    xp = namespace(squares)
    summed, count = across((squares.sum(), xp.count_nonzero(rows.weight)), axis_name)
    return summed / xp.where(count > spent, count - spent, np.nan).astype(eta.dtype)


def glm_covariance(
    model: Model, kind: str, at: Parameters, problem: Problem
) -> Float[Array, "p p"]:
    """The kind "observed" is Garrido and Zhou's Lemma 2.1, and "robust" is White's HC0.

    Both allow for the estimation of the family's own parameters, other than a lone dispersion.
    """
    if has_lone_dispersion(model, ()):
        problem = problem._replace(held=at.extra)
    xp, width = namespace(at.beta), len(at.beta)
    params = glm_vector(model, at, problem.held)
    curvature = GLMLikelihood(model, problem).information(params).curvature
    assert curvature is not None
    bread = linalg.inverse(with_floor(curvature, width))[:width]
    if kind == "observed":
        return bread[:, :width]

    designs, etas = coordinate_designs(model, problem), fixed_etas(problem, at.beta, at.linked)
    wanted = orders(range(len(designs)), 1)
    scores = row_partials(model, at, etas, problem, wanted, "both")
    pairs = [(design, scores[key]) for design, key in zip(designs, wanted, strict=True)]
    meat = xp.block([[cross_sums(a, b, s * t, None, 1)[0] for b, t in pairs] for a, s in pairs])
    return bread @ meat @ bread.T
