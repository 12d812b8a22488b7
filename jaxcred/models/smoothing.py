"""Whittaker's graduation as a mixed model (Nelder and Verrall, section 5).

A curve is a polynomial of degree below the penalty's order, plus one group's effects: the curve's
differences, which are independent and normal with variance φ / smoothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.mixed.fit import fit_mixed
from jaxcred.solvers import linalg


class Smoothed(NamedTuple):
    eta: Float[Array, " levels"]
    variance: Float[Array, " levels"]  # of η's error
    information: Float[Array, " levels"]  # each level's own, at φ = 1
    edf: Float[Array, ""]
    scale: Float[Array, ""]
    criterion: Float[Array, ""]  # −2 × the restricted log-likelihood, but for a constant
    converged: Bool[Array, ""]


def smooth(family: Family, order: int, rows: Rows, roughness: ArrayLike) -> Smoothed:
    """Minimise the deviance plus Σ(Δη)² / `roughness`, with one row for each level.

    A roughness of 0 gives the polynomial. A free φ is profiled out of the criterion as in the
    extended quasi-likelihood, which is exact for normal errors.
    """
    count, dtype = len(rows.y), rows.y.dtype
    roughness = jnp.asarray(roughness, dtype)
    X = jnp.asarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), order - 1), dtype)
    Z = jnp.asarray(np.linalg.pinv(np.diff(np.eye(count), order, axis=0)), dtype)
    free_scale = family.dispersion is not None and family.dispersion not in dict(family.fixed)
    unit = 1.0 if free_scale else family.extra.get(family.dispersion or "", 1.0)
    fit = fit_mixed(
        family,
        X,
        rows.y,
        jnp.zeros(count, int),
        1,
        Z=Z,
        weights=rows.weight,
        offset=rows.offset,
        covariance="shared",
        reml=True,
        variance=roughness * unit,
        scale=unit if free_scale else None,
    )
    eta, extra = X @ fit.beta + Z @ fit.effects[0], by_row.unit_dispersion(family, fit.extra)
    at = family, eta + rows.offset, rows, extra
    weight = by_row.working_weight(*at)

    # In units of the effects' own spread, the equations hold at a roughness of 0 too.
    both = jnp.hstack([X, Z * jnp.sqrt(roughness)])
    curvature = both.T * weight @ both + jnp.diag(jnp.arange(count) >= order)
    variance = jnp.sum(both.T * linalg.solve(curvature, both.T), axis=0)
    edf, scale, criterion = weight @ variance, fit.scale, -2 * fit.llf
    if free_scale:
        seen = jnp.count_nonzero(rows.weight).astype(dtype)
        scale = by_row.pearson_squares(*at).sum() / (seen - edf)
        penalty = jnp.sum(fit.effects**2) / jnp.where(roughness > 0, roughness, jnp.inf)
        misfit = jnp.maximum(by_row.deviances(*at).sum() + penalty, jnp.finfo(dtype).tiny)
        criterion = (seen - order) * jnp.log(misfit) + linalg.logdet(curvature)
    return Smoothed(eta, scale * variance, weight, edf, scale, criterion, fit.converged)
