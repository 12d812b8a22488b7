"""The proof that coefficients maximise a log-likelihood less a penalty. For either driver.

By the Karush-Kuhn-Tucker conditions they do if they meet the constraints, and if there are
multipliers ν that take up the gradient:

    D′ν = ∂ℓ/∂β − precision·β,    ν = below where t < 0, above where t > 0, and between at t = 0

A search supplies ν for the resting rows, but nothing here trusts it: it is clipped to its bounds,
the sides are read from β, and the gradient is taken anew on the whole design.
"""

from typing import Any

import numpy as np

from jaxcred.solvers.drivers import Array, namespace
from jaxcred.solvers.kinked_quadratic import Kinks, unit_scales
from jaxcred.solvers.newton import Evaluation


def is_optimal(
    kinks: Kinks, precision: Any, beta: Array, likelihood: Evaluation, multipliers: Array
) -> Array:
    """Whether the conditions hold to 0.003 standard errors, given the `likelihood` at `beta`."""
    xp, eps = namespace(beta), float(np.finfo(beta.dtype).eps)
    gradient, sizes = likelihood.gradient, abs(likelihood.curvature.diagonal())
    if precision is not None:
        gradient, sizes = gradient - precision @ beta, sizes + precision.diagonal()
    errors, lengths = unit_scales(sizes, kinks.matrix)
    t, near = kinks.matrix @ beta - kinks.at, eps**0.25 * lengths
    near += 100 * eps * (abs(kinks.matrix) @ abs(beta))
    resting = multipliers.clip(kinks.below, kinks.above)
    left = errors * (gradient - xp.where(abs(t) > near, kinks.slopes(t), resting) @ kinks.matrix)
    rounding = (100 * eps) ** 2 * xp.sum((beta / errors) ** 2)
    return (left @ left < eps**0.32 + rounding) & is_feasible(kinks, beta, lengths)


def is_feasible(kinks: Kinks, beta: Array, lengths: Array) -> Array:
    """Whether the constraints hold. `lengths` are the rows' standard errors."""
    xp, t = namespace(beta), kinks.matrix @ beta - kinks.at
    slack = float(np.finfo(beta.dtype).eps) ** 0.45 * (lengths + abs(kinks.matrix) @ abs(beta))
    return ~(xp.isinf(xp.where(t > 0, kinks.above, kinks.below)) & ~(abs(t) <= slack)).any()
