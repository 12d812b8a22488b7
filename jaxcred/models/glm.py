"""Generalised linear models on arrays."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine import (
    Model,
    Problem,
    across,
    solve_glm,
    start_beta,
    whiten,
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
    """Fit a GLM to arrays by maximum likelihood, under `jit`, `vmap` or `grad` if you wish.

    It computes in its inputs' dtype, and reports a failure in the result: check `converged`.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    X : array of shape (n, p)
        The design matrix. No intercept is added, so include a column of ones.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.
    solver : optional
        A jaxopt solver class or an optax optimiser, in place of the built-in search.
    axis_name : str, optional
        Under `shard_map`, the mesh axis that the rows are split over.

    Returns
    -------
    GLMFit
        A named tuple of arrays:

        - `beta`, `cov`: the coefficients on the scale of the link, and their covariance.
        - `llf`: the log-likelihood.
        - `converged`: whether a finite maximum was found, and the responses are possible ones.
        - `scale`: Pearson's dispersion, or the family's fixed one.
        - `extra`, `extra_bse`: the family's parameters as `llf` uses them, and their errors.
        - `exists`: False if columns are aliased, or a coefficient runs off to ±∞.
        - `drift`: the next Newton step, which shows the coefficients that run off.
        - `settled`: whether the likelihood has stopped rising.

    Examples
    --------
    >>> from jaxcred import models
    >>> X = np.array([[1.0, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]])
    >>> claims = np.array([1.0, 3.0, 5.0, 7.0])
    >>> fit = models.fit_glm("poisson", X, claims)
    >>> [round(value, 2) for value in jnp.exp(fit.beta).tolist()]
    [2.0, 3.0]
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
