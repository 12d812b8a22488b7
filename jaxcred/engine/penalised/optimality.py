"""Whether a fit's active set is still the optimal one after a refit that held it. For any driver.

By the Karush-Kuhn-Tucker conditions, it is if every other row stays on its side of its kink, and
if multipliers ν within the resting rows' slopes take up what is left of the gradient:

    D_A′ν = ∂ℓ/∂β − D′·slopes − precision·β,    below ≤ ν ≤ above

Rows may repeat each other, so ν is found by projecting on that plane and that box in turns.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.design import Design
from jaxcred.engine.h_likelihood import coefficients, predictors
from jaxcred.engine.model import Model, Modes, Problem, unpack
from jaxcred.engine.objectives.choice import general_objective
from jaxcred.engine.penalised.active_set import ActiveSet
from jaxcred.engine.row_derivatives import row_partials
from jaxcred.likelihoods.family import Extra
from jaxcred.solvers.drivers import Array, namespace, scan
from jaxcred.solvers.kinked_quadratic import Kinks

_PROJECTIONS = 100


class Conditions(NamedTuple):
    """β is in units of `errors`, each coefficient's standard error if the others were known."""

    design: Design  # the whole one
    held: Extra  # the dispersion against which a GLM's penalties were weighed
    errors: Array
    active: ActiveSet
    slopes: Array  # of the penalty in β, without the resting rows
    precision: Any
    sides: Array  # these rows times β must stay at least `least`
    least: Array
    resting: Array  # D_A
    inverse: Array  # from a gradient to the least multipliers that take it up
    below: Array
    above: Array

    def hold(self, model: Model, problem: Problem, params: Array, modes: Modes) -> Array:
        """At the optimum of the smooth `problem`, given as the solver's vector and the modes."""
        at, xp = unpack(model, params, problem), namespace(params)
        if model.terms and not model.joint:
            scores = general_objective(model, problem).offset_slopes(params, modes)[1]
        else:
            etas = predictors(model, at, modes, problem)
            scores = row_partials(model, at, etas, problem, ((0,),))[0,]
        beta = self.active.origin + self.active.basis @ coefficients(model, at, modes)
        left = self.design.transposed_dot(scores) - self.slopes
        left = self.errors * (left if self.precision is None else left - self.precision @ beta)

        def project(multipliers: Array, _: Any) -> tuple[Array, None]:
            multipliers = multipliers + self.inverse @ (left - multipliers @ self.resting)
            return xp.clip(multipliers, self.below, self.above), None

        first = xp.zeros(len(self.below), params.dtype)
        multipliers = scan(project, first, (np.arange(_PROJECTIONS),), xp is np)[0]
        tol = max(1e-3, float(np.finfo(params.dtype).eps) ** 0.25)
        is_taken_up = xp.all(abs(left - multipliers @ self.resting) < tol)
        return is_taken_up & xp.all(self.sides @ (beta / self.errors) - self.least > -tol)


def conditions_of(
    design: Design,
    information: np.ndarray,
    held: Extra,
    active: ActiveSet,
    kinks: Kinks,
    signs: np.ndarray,
    precision: Any,
) -> Conditions:
    """`information` is each row's about its η."""
    sizes = np.diag(design.gram(information))
    errors = np.maximum(sizes, 1e-6 * sizes.max()) ** -0.5
    D = kinks.matrix.toarray() * errors
    lengths = np.linalg.norm(D, axis=1)
    D, rests = D / lengths[:, None], signs == 0
    is_kink = ~rests & (kinks.below < kinks.above)
    return Conditions(
        design,
        held,
        errors,
        active,
        kinks.slopes(signs) @ kinks.matrix,
        precision,
        (signs[:, None] * D)[is_kink],
        (signs * kinks.at / lengths)[is_kink],
        D[rests],
        np.linalg.pinv(D[rests].T),
        (kinks.below * lengths)[rests],
        (kinks.above * lengths)[rests],
    )
