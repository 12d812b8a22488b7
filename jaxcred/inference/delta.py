"""Delta-method intervals for any function of a fit."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.linalg import block_diag

from jaxcred.as_jax.building import estimates_by_vector
from jaxcred.as_jax.parameter_names import Point
from jaxcred.engine import with_floor
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.results.confidence import normal_quantile
from jaxcred.runtime.precision import in_float64
from jaxcred.solvers.linalg import recolouring
from jaxcred.tables.errors import JaxcredError, warn
from jaxcred.tables.notes import with_code

_DIRECTIONS_AT_ONCE = 16


@in_float64
def delta_method(
    fit: Description, function: Callable[[Point], Any], alpha: float = 0.05
) -> pd.DataFrame:
    """The `estimate`, `std err`, `lower` and `upper` of each number in `function(point)`.

    The function is written in `jax.numpy`, and returns a number, an array or a dict of those.
    """
    quantile = normal_quantile(alpha)
    require(fit, "delta_method")
    estimates, vector = estimates_by_vector(fit)
    labels: list[Any] = []

    def values(vector: Array) -> Array:
        flat, labels[:] = _flatten(function(estimates(vector)))
        return flat

    try:
        estimate, along = jax.linearize(values, jnp.asarray(vector))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as cause:
        raise JaxcredError(
            "The function cannot be differentiated: write it with jax.numpy, without NumPy, "
            "math, float() or pandas."
        ) from cause
    batches = np.array_split(np.eye(len(vector)), -(-len(vector) // _DIRECTIONS_AT_ONCE))
    slopes = np.vstack([jax.vmap(along)(batch) for batch in batches])
    cov = _joint_covariance(fit, fit.solver_point()[0], fit.objective.profiles_beta)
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
    carry = block_diag(recolouring(cov[:width, :width], reported), np.eye(len(cov) - width))
    return carry @ cov @ carry.T
