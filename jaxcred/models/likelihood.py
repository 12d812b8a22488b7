"""A GLM's log-likelihood and its derivatives in the coefficients, and the h-likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import multivariate_normal
from jaxtyping import Array, ArrayLike, Float

from jaxcred.engine.design import Design
from jaxcred.engine.group_sums import fold_rows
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
    """The log-likelihood with all its constants (Garrido and Zhou, 2.4).

    `extra` sets the family's own parameters, which otherwise keep their start values.
    """
    family, _, eta, rows, own = evaluate_at(family, beta, X, y, weights, offset, extra)
    return by_row.varying(family, eta, rows, own).sum() + total_constant(family, rows, own)


def score(family: str | Family, beta: ArrayLike, X: ArrayLike, y: ArrayLike, **given: Any) -> Array:
    """The gradient of `log_likelihood` in β (2.5). It takes the same arguments."""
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
    """X′WX. Outside the exponential family the observed information stands in."""
    family, design, eta, rows, own = evaluate_at(family, beta, X, y, weights, offset, extra)
    return design.gram(by_row.fisher_weight(family, eta, rows, own))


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
    own = {k: jnp.asarray(v, X.dtype) for k, v in {**family.extra, **(extra or {})}.items()}
    return family, Design(X), X @ jnp.asarray(beta, X.dtype) + rows.offset, rows, own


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
    """log f(y | v) + log f(v), with all constants.

    `effects` holds each group's v, on the scale of the linear predictor. With `Z` they are normal,
    with shape (groups, q), and `variance` is their covariance matrix. `extra` sets the own
    parameters of the family and of the law, as a fit's `extra` gives them.
    """
    law, extra = laws.as_law(random, as_family(family)), dict(extra or {})
    of_law = {p.name: jnp.asarray(extra.pop(p.name, p.start), float) for p in law.parameters}
    family, _, eta, rows, own = evaluate_at(family, beta, X, y, weights, offset, extra)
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
    data = by_row.varying(family, eta, rows, own).sum() + total_constant(family, rows, own)
    return data + prior.sum()
