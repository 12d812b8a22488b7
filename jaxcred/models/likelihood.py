"""A GLM's log-likelihood and its derivatives in the coefficients, and the h-likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import multivariate_normal
from jaxtyping import Array, ArrayLike, Float

from jaxcred.engine import Design, fold_rows
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.rows import Rows, float_dtype, make_rows
from jaxcred.solvers.drivers import namespace
from jaxcred.support.refusals import refusal


def log_likelihood(
    family: str | Family,
    beta: ArrayLike,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    extra: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, ""]:
    """A GLM's log-likelihood at given coefficients, with all constants (Garrido and Zhou, 2.4).

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    beta : array of shape (p,)
        The coefficients, on the scale of the link.
    X : array of shape (n, p)
        The design matrix. No intercept is added, so include a column of ones.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.
    extra : dict, optional
        Values of the family's parameters, such as `dispersion`, which otherwise keep their start
        values.

    Returns
    -------
    array
        One number: the sum over the rows.

    Examples
    --------
    >>> from jaxcred import models
    >>> X = np.array([[1.0, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]])
    >>> claims = np.array([1.0, 3.0, 5.0, 7.0])
    >>> round(float(models.log_likelihood("poisson", np.log([2.0, 3.0]), X, claims)), 2)
    -6.83
    """
    family, _, eta, rows, parameters = evaluate_at(family, beta, X, y, weights, offset, extra)
    return _total(family, eta, rows, parameters)


def score(family: str | Family, beta: ArrayLike, X: ArrayLike, y: ArrayLike, **given: Any) -> Array:
    """The gradient of a GLM's log-likelihood in its coefficients (Garrido and Zhou, 2.5).

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    beta : array of shape (p,)
        The coefficients, on the scale of the link.
    X : array of shape (n, p)
        The design matrix. No intercept is added, so include a column of ones.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    **given
        `weights`, `offset` and `extra`, as in `log_likelihood`.

    Returns
    -------
    array of shape (p,)
        The gradient, which is 0 at the maximum likelihood estimate.

    Examples
    --------
    >>> from jaxcred import models
    >>> X = np.array([[1.0, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]])
    >>> claims = np.array([1.0, 3.0, 5.0, 7.0])
    >>> [round(value, 2) for value in models.score("poisson", np.zeros(2), X, claims).tolist()]
    [12.0, 10.0]
    """
    beta = jnp.asarray(beta, float_dtype(beta, X, y))
    return jax.grad(lambda at: log_likelihood(family, at, X, y, **given))(beta)


def fisher_information(
    family: str | Family,
    beta: ArrayLike,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    extra: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, "p p"]:
    """A GLM's information matrix X′WX, whose inverse is the coefficients' covariance.

    Outside the exponential family the observed information stands in.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    beta : array of shape (p,)
        The coefficients, on the scale of the link.
    X : array of shape (n, p)
        The design matrix. No intercept is added, so include a column of ones.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.
    extra : dict, optional
        Values of the family's parameters, such as `dispersion`, which otherwise keep their start
        values.

    Returns
    -------
    array of shape (p, p)
        The information at `beta`.

    Examples
    --------
    >>> from jaxcred import models
    >>> X = np.array([[1.0, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]])
    >>> claims = np.array([1.0, 3.0, 5.0, 7.0])
    >>> models.fisher_information("poisson", np.log([2.0, 3.0]), X, claims).round().tolist()
    [[16.0, 12.0], [12.0, 12.0]]
    """
    family, design, eta, rows, parameters = evaluate_at(family, beta, X, y, weights, offset, extra)
    return design.gram(by_row.fisher_weight(family, eta, rows, parameters))


def _total(family: Family, eta: Array, rows: Rows, extra: Extra) -> Array:
    """The rows' log-likelihood at the linear predictor `eta`, with all its constants."""
    return by_row.varying(family, eta, rows, extra).sum() + total_constant(family, rows, extra)


def total_constant(family: Family, rows: Rows, extra: Extra) -> Array:
    return fold_rows(
        lambda total, chunk: total + by_row.constant(family, chunk, extra).sum(),
        namespace(rows.y).zeros((), rows.y.dtype),
        rows,
    )


def checked_arrays(
    X: ArrayLike, y: ArrayLike, weights: ArrayLike | None, offset: ArrayLike | None, *more: Any
) -> tuple[Array, Rows]:
    """X and the rows in one floating-point type, which `more` inputs may widen."""
    dtype = float_dtype(X, y, weights, offset, *more)
    X, y = jnp.asarray(X, dtype), jnp.asarray(y, dtype)
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise ValueError(f"X must have shape (n, p) and y shape (n,), not {X.shape} and {y.shape}.")
    return X, make_rows(y, weights, offset, dtype)


def evaluate_at(
    family: str | Family,
    beta: ArrayLike,
    X: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None,
    offset: ArrayLike | None,
    extra: Mapping[str, ArrayLike] | None,
) -> tuple[Family, Design, Array, Rows, Extra]:
    family = as_family(family)
    if unknown := set(extra or {}) - set(family.extra):
        names = ", ".join(family.extra) or "none"
        raise ValueError(f"The {family.name} family has no {min(unknown)!r}. It has: {names}.")
    X, rows = checked_arrays(X, y, weights, offset, beta)
    parameters = {k: jnp.asarray(v, X.dtype) for k, v in {**family.extra, **(extra or {})}.items()}
    return family, Design(X), X @ jnp.asarray(beta, X.dtype) + rows.offset, rows, parameters


def h_likelihood(
    family: str | Family,
    beta: ArrayLike,
    effects: ArrayLike,
    variance: ArrayLike,
    X: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    random: str | Law | Callable = "normal",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    Z: ArrayLike | None = None,
    extra: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, ""]:
    """A mixed model's h-likelihood, log f(y | v) + log f(v), with all constants.

    Parameters
    ----------
    family : str or Family
        The response's distribution with its link, such as "poisson".
    beta : array of shape (p,)
        The coefficients, on the scale of the link.
    effects : array of shape (groups,), or with `Z` (groups, q)
        Each group's effect v, on the scale of the linear predictor.
    variance : float, or with `Z` an array of shape (q, q)
        The variance of the effects' law, or their covariance matrix.
    X : array of shape (n, p)
        The design matrix. No intercept is added, so include a column of ones.
    y : array of shape (n,)
        The response. A binomial one is a proportion, with the trials as `weights`.
    group : integer array of shape (n,)
        Each row's group, as a code from 0. A code out of range gives NaN.
    random : str, Law or callable, default "normal"
        The effects' law: "normal", "gamma", "beta", "free_beta", "inverse_gamma", the family's
        "conjugate", or your own. A function is taken as a `Law`'s `log_prob`.
    weights : array of shape (n,), optional
        Prior weights, which divide the variance. By default 1. A row of weight 0 counts for
        nothing.
    offset : array of shape (n,), optional
        Added to the linear predictor: under the log link, the log of the exposure. By default 0.
    Z : array of shape (n, q), optional
        The columns that each group's effects multiply, which must then be normal. By default there
        is one random intercept.
    extra : dict, optional
        The parameters of the family and of the law, as a fit's `extra` gives them. By default they
        keep their start values.

    Returns
    -------
    array
        One number: the sum over the rows and the groups.

    Examples
    --------
    >>> from jaxcred import models
    >>> X, group = np.ones((6, 1)), np.array([0, 0, 1, 1, 2, 2])
    >>> claims = np.array([0.0, 2.0, 4.0, 4.0, 9.0, 11.0])
    >>> effects = np.array([-1.0, 0.0, 1.0])
    >>> round(float(models.h_likelihood("poisson", [1.3], effects, 0.5, X, claims, group)), 2)
    -14.06
    """
    law, extra = laws.as_law(random, as_family(family)), dict(extra or {})
    of_law = {p.name: jnp.asarray(extra.pop(p.name, p.start), float) for p in law.parameters}
    family, _, eta, rows, parameters = evaluate_at(family, beta, X, y, weights, offset, extra)
    effects, variance = jnp.asarray(effects, eta.dtype), jnp.asarray(variance, eta.dtype)
    by_group = effects.at[jnp.asarray(group)].get(mode="fill", wrap_negative_indices=False)
    if Z is None:
        raw = [p.unconstrain(of_law[p.name]) for p in law.parameters]
        eta, prior = eta + by_group, law.log_probs(effects, variance, raw)
    elif law == laws.NORMAL:
        eta = eta + jnp.sum(jnp.asarray(Z) * by_group, axis=1)
        prior = jnp.asarray(multivariate_normal.logpdf(effects, 0 * effects[0], variance))
    else:
        raise refusal("mixed", "slopes_under_other_law")
    data = _total(family, eta, rows, parameters)
    return data + prior.sum()
