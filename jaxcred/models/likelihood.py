"""A GLM's log-likelihood and its derivatives in the coefficients."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import as_family
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows, float_dtype, make_rows
from jaxcred.models.design import Design, fold_rows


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
    return design.gram(fisher_weight(family, eta, rows, own))


def fisher_weight(family: Family, eta: Array, rows: Rows, extra: Extra) -> Array:
    """Each row's expected information, or its observed one outside the exponential family."""
    expected = by_row.working_weight(family, eta, rows, extra)
    if family.kernel is not None:
        return expected
    observed = by_row.observed_information(family, eta, rows, extra)
    return jnp.where(by_row.is_exponential(family, eta, rows, extra), expected, observed)


def total_constant(family: Family, rows: Rows, extra: Extra) -> Array:
    return fold_rows(
        lambda total, chunk: total + by_row.constant(family, chunk, extra).sum(),
        jnp.zeros((), rows.y.dtype),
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
    X, rows = checked_arrays(X, y, weights, offset, beta)
    own = {k: jnp.asarray(v, X.dtype) for k, v in {**family.extra, **(extra or {})}.items()}
    return family, Design(X), X @ jnp.asarray(beta, X.dtype) + rows.offset, rows, own
