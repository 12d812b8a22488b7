"""Whittaker's graduation as a mixed model (Nelder and Verrall, section 5).

A curve is a polynomial of degree below the penalty's order, plus one group's effects: the curve's
differences, which are independent and normal with variance φ / smoothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcred.engine import Design, Grouping, Term, choose_model, solve_lone
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array


class Smoothed(NamedTuple):
    eta: Float[Array, " levels"]
    variance: Float[Array, " levels"]  # of η's error
    information: Float[Array, " levels"]  # each level's own, at φ = 1
    edf: Float[Array, ""]
    scale: Float[Array, ""]
    criterion: Float[Array, ""]  # −2 × the restricted log-likelihood, but for a constant
    converged: Bool[Array, ""]


def smooth(family: Family, order: int, rows: Rows, roughness: float) -> Smoothed:
    """Minimise the deviance plus Σ(Δη)² / `roughness`, with one row for each level.

    A roughness of 0 gives the polynomial. A free φ is profiled out of the criterion as in the
    extended quasi-likelihood, which is exact for normal errors.
    """
    count, width = len(rows.y), len(rows.y) - order
    X = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), order - 1)
    Z = np.linalg.pinv(np.diff(np.eye(count), order, axis=0))
    free_scale = family.dispersion is not None and family.dispersion not in dict(family.fixed)
    unit = 1.0 if free_scale else family.extra.get(family.dispersion or "", 1.0)
    term = Term(1, blocks=(1,) * width, shared=True, held=True)
    model = choose_model(
        family, (term,), "laplace", intercept=False, reml=True, scale_given=free_scale
    )
    grouping = Grouping(None, Design(np.asfortranarray(Z)), roughness * unit * np.eye(width))
    held = {str(family.dispersion): np.asarray(unit)} if free_scale else {}
    fit, root = solve_lone(model, X, rows, grouping, held)
    effects = root @ fit.standard[0][0]
    eta, extra = X @ fit.beta + Z @ effects, by_row.unit_dispersion(family, fit.extra)
    at = family, eta + rows.offset, rows, extra
    weight = by_row.working_weight(*at)

    # In units of the effects' own spread, the equations hold at a roughness of 0 too.
    both = np.hstack([X, Z * np.sqrt(roughness)])
    curvature = both.T * weight @ both + np.diag(np.arange(count) >= order)
    variance = np.sum(both.T * linalg.solve(curvature, both.T), axis=0)
    edf, scale, criterion = weight @ variance, fit.scale, -2 * fit.llf
    if free_scale:
        seen = np.count_nonzero(rows.weight)
        scale = by_row.pearson_squares(*at).sum() / (seen - edf)
        penalty = effects @ effects / (roughness or np.inf)
        misfit = np.maximum(by_row.deviances(*at).sum() + penalty, np.finfo(float).tiny)
        criterion = (seen - order) * np.log(misfit) + linalg.logdet(curvature)
    return Smoothed(eta, scale * variance, weight, edf, scale, criterion, fit.settled & fit.exists)
