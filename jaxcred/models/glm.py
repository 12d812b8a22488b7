"""Generalised linear models on arrays."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine.design import whiten
from jaxcred.engine.glm_fit import solve_glm
from jaxcred.engine.glm_start import start_beta
from jaxcred.engine.group_sums import across
from jaxcred.engine.model import (
    Model,
    Problem,
)
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.captured import Capturing
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.likelihood import checked_arrays


class GLMFit(NamedTuple):
    beta: Float[Array, " p"]
    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    converged: Bool[Array, ""]  # a finite maximum was found
    scale: Float[Array, ""]  # Pearson's dispersion, or the family's fixed one
    extra: Extra  # the family's own parameters, as `llf` uses them
    extra_bse: Extra
    exists: Bool[Array, ""]  # False if columns are aliased or a coefficient runs off to ±∞
    drift: Float[Array, " p"]  # the next Newton step, which shows the coefficients that run off
    settled: Bool[Array, ""]  # the likelihood has stopped rising


def fit_glm(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: Any = None,
    axis_name: str | None = None,
) -> GLMFit:
    """Fit a GLM by maximum likelihood.

    `solver` is a jaxopt solver class or an optax optimiser. Under `shard_map`, `axis_name` names
    the mesh axis that the rows are split over.
    """
    X, rows = checked_arrays(X, y, weights, offset)
    capturing = Capturing(X.dtype)
    family = capturing.family(as_family(family))
    with capturing:
        return _fit_dense(family, X, rows, solver, axis_name)


@partial(jax.jit, static_argnums=(0, 3, 4))
def _fit_dense(family: Family, X: Array, rows: Rows, solver: Any, axis_name: str | None) -> GLMFit:
    design, basis = whiten(X, rows.weight, axis_name)
    start, _ = start_beta(family, design, rows, axis_name=axis_name)
    fit = solve_glm(Model(family, axis_name=axis_name), Problem(design, rows), start, solver)
    valid = across(jnp.sum(~by_row.in_support(family, rows)), axis_name) == 0
    return GLMFit(
        beta=basis @ fit.beta,
        cov=basis @ fit.cov @ basis.T,
        llf=fit.llf,
        converged=fit.settled & fit.exists & valid,
        scale=fit.scale,
        extra=fit.extra,
        extra_bse=fit.extra_bse,
        exists=fit.exists,
        drift=basis @ fit.drift,
        settled=fit.settled,
    )
