"""Delta-method intervals for any function of a fit."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.linalg import block_diag

from jaxcred.engine.information import with_floor
from jaxcred.engine.model import Parameters, unpack
from jaxcred.engine.posterior.rerating import expected_rates
from jaxcred.likelihoods import laws
from jaxcred.regression.description import Description
from jaxcred.regression.inference.targets import rated_by
from jaxcred.results.confidence import normal_quantile
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.notes import with_code

_DIRECTIONS_AT_ONCE = 16
_expected_rates = compiled(expected_rates, static_argnums=0)


class Point:
    """A fit's estimates as JAX values, under the result's own names.

    `params` and `extra` are dicts of numbers, `cov_re` is a dict of matrices, and `beta` holds
    the coefficients in order. `point[name]` is short for `point.params[name]`.
    """

    def __init__(self, fit: Description, at: Parameters) -> None:
        self._fit, self._at, self._fitted = fit, at, fit.converged_fit()
        self.beta = fit.coefficients.named(np.eye(len(at.beta))) @ at.beta + fit.coefficients.origin
        self.params = dict(zip(fit.coefficients.names, self.beta, strict=True))
        self.extra = {name: at.extra[name] for name in fit.own_names}
        name = fit.family.dispersion
        ratio = 1 if name not in at.extra else at.extra[name] / self._fitted.at.extra[name]
        self.scale = jnp.asarray(fit.estimates.scale * ratio)
        parts = zip(fit.factors, self._fitted.model.terms, at.roots, strict=True)
        self.cov_re = {factor.name: covariance(term.law, root) for factor, term, root in parts}
        for (name, own), beta in zip(fit.linked.items(), at.linked, strict=True):
            named = own.named(np.eye(len(beta))) @ beta
            self.params |= zip((f"{name}: {term}" for term in own.names), named, strict=True)

    def __getitem__(self, name: str) -> Array:
        if name not in self.params:
            known = listing(self.params, limit=15)
            raise JaxcredError(f"There is no coefficient {quoted(name)}: choose from {known}.")
        return self.params[name]

    def premiums(self, group: str | None = None) -> Array:
        """The premiums on today's experience, in the order of the result's `premiums(group)`."""
        model, _, modes, problem = self._fitted
        table, targets, _ = rated_by(self._fit, group)
        rates = _expected_rates(model, self._at, modes, problem, targets)
        return targets.by_level(rates, len(table))


def covariance(law: laws.Law, root: Array) -> Array:
    """`cov_re` from Λ, or from a stack of them."""
    return root @ root.mT if law == laws.NORMAL else law.variance_at(root)


@in_float64
def delta_method(
    fit: Description, function: Callable[[Point], Any], alpha: float = 0.05
) -> pd.DataFrame:
    """The `estimate`, `std err`, `lower` and `upper` of each number in `function(point)`.

    The function is written in `jax.numpy`, and returns a number, an array or a dict of those.
    """
    quantile, (model, at, _, problem) = normal_quantile(alpha), fit.converged_fit()
    params = fit.solver_point()[0]
    inner = fit.objective.profiles_beta
    width = len(at.beta)
    labels: list[Any] = []

    def values(vector: Array) -> Array:
        point = unpack(model, vector[width * inner :], problem)._replace(beta=vector[:width])
        flat, labels[:] = _flatten(function(Point(fit, point)))
        return flat

    vector = np.concatenate([at.beta, params]) if inner else params
    try:
        estimate, along = jax.linearize(values, jnp.asarray(vector))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as cause:
        raise JaxcredError(
            "The function cannot be differentiated: write it with jax.numpy, without NumPy, "
            "math, float() or pandas."
        ) from cause
    batches = np.array_split(np.eye(len(vector)), -(-len(vector) // _DIRECTIONS_AT_ONCE))
    slopes = np.vstack([jax.vmap(along)(batch) for batch in batches])
    cov = _joint_covariance(fit, params, inner)
    estimate, error = np.asarray(estimate), np.sqrt(np.sum(slopes * (cov @ slopes), axis=0))
    if with_code(fit.estimates.notes, "singular"):
        warn("The delta method takes a variance on its boundary as known: prefer the bootstrap.")
    ends = {"lower": estimate - quantile * error, "upper": estimate + quantile * error}
    return pd.DataFrame({"estimate": estimate, "std err": error, **ends}, labels)


def _flatten(returned: Any) -> tuple[Array, list]:
    if not isinstance(returned, Mapping):
        flat = jnp.asarray(returned, float).ravel()
        return flat, list(range(len(flat)))
    parts = {name: jnp.asarray(value, float).ravel() for name, value in returned.items()}
    labels = [
        name if len(part) == 1 else f"{name}[{i}]"
        for name, part in parts.items()
        for i in range(len(part))
    ]
    return jnp.concatenate(list(parts.values())), labels


def _joint_covariance(fit: Description, params: Any, inner: bool) -> np.ndarray:
    """Of β and the other parameters. β's block is the reported one, so `bse` is reproduced."""
    reported = fit.cov
    width = 0 if inner else len(reported)
    if len(params) == width:
        return reported
    cov = np.linalg.inv(with_floor(fit.information(), width))
    if inner:
        return block_diag(reported, cov)
    ours, theirs = np.linalg.cholesky(reported), np.linalg.cholesky(cov[:width, :width])
    carry = block_diag(np.linalg.solve(theirs.T, ours.T).T, np.eye(len(cov) - width))
    return carry @ cov @ carry.T
