"""Mixed models on arrays."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine import (
    Design,
    Model,
    Modes,
    NewRows,
    Parameters,
    Plan,
    Problem,
    Targets,
    across,
    choose_model,
    expected_rates,
    held_root,
    solve_mixed,
    start_beta,
    term_root,
    whiten,
    with_levels_seen,
    with_presence,
)
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.captured import Capturing
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.likelihood import checked_arrays
from jaxcred.models.mixed.arguments import arrange
from jaxcred.support.refusals import refusal


class MixedFit(NamedTuple):
    """With several grouping factors, `variance` and `effects` are tuples with an entry for each."""

    beta: Float[Array, " p"]
    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    converged: Bool[Array, ""]
    variance: Any  # a number, or with Z the effects' covariance (q, q)
    effects: Any  # the modes on the linear predictor's scale: (groups,), or with Z (groups, q)
    scale: Float[Array, ""]
    extra: Extra
    extra_bse: Extra
    exists: Bool[Array, ""]  # False if columns are aliased or a coefficient runs off to ±∞


def fit_mixed(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    group: ArrayLike | tuple[ArrayLike, ...],
    n_groups: int | tuple[int, ...],
    *,
    Z: Any = None,
    random: str | laws.Law | Callable = "normal",
    method: str = "laplace",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    nodes: int | None = None,
    reml: bool | None = None,
    variance: Any = None,
    scale: ArrayLike | None = None,
    covariance: str = "full",
    solver: Any = None,
    axis_name: str | None = None,
) -> MixedFit:
    """Fit a GLMM or an HGLM to arrays, under `jit`, `vmap` or `grad` if you wish.

    It computes in its inputs' dtype, and reports a failure in the result: check `converged`. For
    several grouping factors, `group` and `n_groups` are tuples, as are `Z` and `variance` if given.
    `posterior_means` gives the premiums.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    X : array of shape (n, p)
        The design matrix. No intercept is added, so include a column of ones.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    group : integer array of shape (n,)
        Each row's group, as a code from 0 to `n_groups` − 1, in any order.
    n_groups : int
        The number of groups. It must be static under `jit`.
    Z : array of shape (n, q), optional
        The columns that each group's effects multiply. By default there is one random intercept.
        More than one column needs the normal law.
    random : str, Law or callable, default "normal"
        The effects' law: "normal", "gamma", "beta", "free_beta", "inverse_gamma", the family's
        "conjugate", or your own. A function is taken as a `Law`'s `log_prob`.
    method : str, default "laplace"
        "laplace", "quadrature" or "pseudo", as in `jaxcred.glmm`; or "marginal", "h" or "eql", as
        in `jaxcred.hglm`.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.
    nodes : int, optional
        The quadrature's points for each effect: by default 25 for one normal effect, fewer for
        more, and 61 under another law.
    reml : bool, optional
        Whether to restrict the likelihood. By default it is restricted under "pseudo", "h" and
        "eql", and for the normal family under "laplace" or, in a linear model, "quadrature".
    variance : float or array of shape (q, q), optional
        Holds the effects' variance, or their covariance matrix, at this value. By default it is
        estimated.
    scale : float, optional
        Holds the family's dispersion at this value.
    covariance : {"full", "diagonal", "shared"}, default "full"
        The effects of the columns of `Z` are correlated, independent, or independent with one
        variance.
    solver : optional
        A jaxopt solver class or an optax optimiser, in place of the built-in search.
    axis_name : str, optional
        Under `shard_map`, the mesh axis that the groups are split over. Each device numbers its
        groups from 0, and there may be only one factor.

    Returns
    -------
    MixedFit
        A named tuple of arrays. With several factors, `variance` and `effects` are tuples.

        - `beta`, `cov`: the fixed coefficients on the scale of the link, and their covariance.
        - `llf`: the log-likelihood by the chosen method.
        - `converged`: whether a finite maximum was found, on valid responses and codes.
        - `variance`: that of the effects' law, or with `Z` their covariance, of shape (q, q).
        - `effects`: the modes on the linear predictor's scale, (groups,) or with `Z` (groups, q).
        - `scale`: the dispersion.
        - `extra`, `extra_bse`: the family's and the law's parameters, and the family's errors.
        - `exists`: False if columns are aliased, or a coefficient runs off to ±∞.

    Examples
    --------
    >>> from jaxcred import models
    >>> X, group = np.ones((6, 1)), np.array([0, 0, 1, 1, 2, 2])
    >>> claims = np.array([0.0, 2.0, 4.0, 4.0, 9.0, 11.0])
    >>> fit = models.fit_mixed("poisson", X, claims, group, 3, random="gamma", method="marginal")
    >>> bool(fit.converged), round(float(fit.variance), 2)
    (True, 0.56)
    """
    family = as_family(family)
    X, rows = checked_arrays(X, y, weights, offset, *jax.tree.leaves(Z))
    capturing = Capturing(X.dtype)
    law, family = capturing.law(laws.as_law(random, family)), capturing.family(family)
    factors = arrange(rows, group, n_groups, Z, variance, law, covariance)
    if axis_name is not None and len(factors.terms) > 1:
        raise refusal("devices", "several_factors")
    if family.dispersion is None and isinstance(scale, int | float) and scale == 1:
        scale = None
    model = choose_model(
        family,
        factors.terms,
        method,
        intercept=factors.groupings[0].Z is None,
        reml=reml,
        nodes=nodes,
        scale_given=scale is not None,
        axis_name=axis_name,
    )
    held = {} if scale is None else {family.dispersion: jnp.asarray(scale, X.dtype)}
    with capturing:
        fit = _fit(model, solver, X, rows, factors.groupings, factors.plan, held)
    return fit._replace(
        converged=fit.converged & (across(factors.faults, axis_name) == 0),
        variance=factors.as_given(fit.variance),
        effects=factors.as_given(fit.effects),
    )


@partial(jax.jit, static_argnums=(0, 1))
def _fit(
    model: Model, solver: Any, X: Array, rows: Rows, groupings: tuple, plan: Plan, held: Extra
) -> MixedFit:
    design, basis = whiten(X, rows.weight, model.axis_name)
    start, _ = start_beta(model.family, design, rows, axis_name=model.axis_name)
    found = solve_mixed(model, Problem(design, rows, groupings, plan, held), start, solver)

    valid = across(jnp.sum(~by_row.in_support(model.family, rows)), model.axis_name) == 0
    variances, effects = [], []
    for k, (term, grouping) in enumerate(zip(model.terms, groupings, strict=True)):
        root = term_root(term._replace(law=laws.NORMAL), found.at.bases[k], found.entries[k])
        root = root if term.is_normal else jnp.abs(root)
        variance = root @ root.T if term.is_normal else term.law.variance_at(root)
        variance, modes = grouping.basis if term.held else variance, found.standard[k] @ root.T
        valid &= (jnp.diagonal(variance) >= 0).all()
        variances.append(variance[0, 0] if grouping.Z is None else variance)
        effects.append(modes[:, 0] if grouping.Z is None else modes)
    # REML integrates over β, so it depends on β's units.
    units = jnp.log(jnp.abs(jnp.diagonal(basis))).sum() if model.restricted else 0
    exists = found.exists & jnp.isfinite(basis).all()
    law = model.terms[0].law.constrained(found.at.shapes[0])
    return MixedFit(
        beta=basis @ found.beta,
        cov=basis @ found.cov @ basis.T,
        llf=found.llf + units,
        converged=found.settled & exists & valid,
        variance=variances,
        effects=effects,
        scale=found.scale,
        extra=found.extra | law,
        extra_bse=found.extra_bse,
        exists=exists,
    )


def posterior_means(
    family: str | Family,
    fit: MixedFit,
    X: ArrayLike,
    y: ArrayLike,
    group: ArrayLike | tuple[ArrayLike, ...],
    *,
    Z: Any = None,
    random: str | laws.Law | Callable = "normal",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """Each row's premium: its expected response, offset included, over the effects' posterior.

    Pass the arguments of the `fit_mixed` that gave `fit`. To price a new row, add it with weight 0.
    Derivatives flow through `fit` and through the experience.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    fit : MixedFit
        The result of `fit_mixed`, whose estimates are taken as known.
    X : array of shape (n, p)
        The design matrix. No intercept is added, so include a column of ones.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    group : integer array of shape (n,), or a tuple of them
        Each row's group, as a code from 0. A code out of range in a row with weight gives NaN.
    Z : array of shape (n, q), or a tuple of them, optional
        The columns that each group's effects multiply. By default there is one random intercept.
    random : str, Law or callable, default "normal"
        The effects' law: "normal", "gamma", "beta", "free_beta", "inverse_gamma", the family's
        "conjugate", or your own. A function is taken as a `Law`'s `log_prob`.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.

    Returns
    -------
    array of shape (n,)
        The premiums, in the response's units.

    Examples
    --------
    >>> from jaxcred import models
    >>> X, group = np.ones((6, 1)), np.array([0, 0, 1, 1, 2, 2])
    >>> claims = np.array([0.0, 2.0, 4.0, 4.0, 9.0, 11.0])
    >>> fit = models.fit_mixed("poisson", X, claims, group, 3, random="gamma", method="marginal")
    >>> premiums = models.posterior_means("poisson", fit, X, claims, group, random="gamma")
    >>> [round(value, 1) for value in premiums[::2].tolist()]
    [1.6, 4.2, 9.2]
    """
    family = as_family(family)
    X, rows = checked_arrays(X, y, weights, offset, fit.beta)
    counts = jax.tree.map(len, fit.effects)
    capturing = Capturing(X.dtype)
    law, family = capturing.law(laws.as_law(random, family)), capturing.family(family)
    factors = arrange(rows, group, counts, Z, fit.variance, law, "full")
    model = Model(family, factors.terms)
    with capturing:
        means = _means(model, X, rows, factors.groupings, factors.plan, fit.beta, fit.extra)
    return jnp.where(factors.faults == 0, means, jnp.nan)


@partial(jax.jit, static_argnums=0)
def _means(
    model: Model, X: Array, rows: Rows, groupings: tuple, plan: Plan, beta: Array, extra: Extra
) -> Array:
    X = jnp.where((rows.weight == 0)[:, None] & ~jnp.isfinite(X), 0, X)
    of_family = {name: extra[name] for name in model.family.extra}
    problem = with_presence(model, Problem(Design(X), rows, groupings, plan, of_family))
    unit, law = jnp.asarray(1e-2, X.dtype), model.terms[0].law
    roots = [held_root(term, g.basis, unit) for term, g in zip(model.terms, groupings, strict=True)]
    raw = jnp.array([p.unconstrain(extra[p.name]) for p in law.parameters], X.dtype)
    at = Parameters(beta, tuple(roots), of_family, shapes=(raw,) * len(roots))
    warm = Modes(beta, tuple(jnp.zeros((t.levels, t.width), X.dtype) for t in model.terms))
    problem, seen = with_levels_seen(model, problem)
    targets = Targets(problem.fixed, new_rows=NewRows(problem.groupings, seen=seen))
    return expected_rates(model, at, warm, problem, targets)
