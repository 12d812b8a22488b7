"""A penalised or constrained fit on its whole design, and the penalties of its refits."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from jaxcred.engine import PenalisedFit, TracedFit
from jaxcred.fitted.description import Description
from jaxcred.fitted.selection import SelectedCoefficients
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.tables.errors import JaxcredError, choose, quoted


def on_whole_design(fit: Description, traced: TracedFit) -> tuple[TracedFit, Coefficients]:
    """`traced` with every named coefficient free to move, and the coordinates of those.

    A table's fit keeps only what its zeros, ties and bounds leave free. A fit without any is
    returned as it is.
    """
    selected, encoded = fit.coefficients, fit.data.predictable_sample()[0].fixed
    if not isinstance(selected, SelectedCoefficients):
        return traced, selected
    whole = Coefficients(fit.data.fixed.names, fit.data.sample.fixed, selected.aliased)
    beta, origin, problem = (
        whole.solved(fit.estimates.beta),
        selected.offset(encoded),
        traced.problem,
    )
    rows = problem.rows._replace(offset=problem.rows.offset - origin)
    changed: dict[str, Any] = {
        "problem": problem._replace(design=whole.design(encoded), rows=rows, prior=None),
        "vector": np.concatenate([beta, traced.vector[selected.width :]]),
        "plain_offset": None if traced.plain_offset is None else traced.plain_offset - origin,
    }
    if traced.model.terms and not traced.model.joint:  # the solver's vector starts with β
        others = slice(selected.width, None)
        changed |= {
            "held": tuple(place + whole.width - selected.width for place in traced.held),
            "start": np.concatenate([beta, traced.start[others]]),
            "inverse": block_diag(np.eye(whole.width), traced.inverse[others, others]),
        }
    penalty, weights = selected.penalty(fit.data.fixed)
    penalty = penalty._replace(
        kinks=penalty.kinks._replace(matrix=penalty.kinks.matrix.toarray()),
        terms=tuple(term._replace(weight=None) for term in penalty.terms),
    )
    changed |= {"penalty": penalty, "penalty_weights": weights}
    shared = {each.name: getattr(traced, each.name) for each in fields(TracedFit)}
    return PenalisedFit(**shared | changed, unspent=1 - selected.width / fit.nobs), whole


def checked_penalties(traced: TracedFit, names: list[str], penalties: Any) -> jax.Array | None:
    """Every term's, with these in place of the fit's. The `names` are those of `fit.penalties`."""
    if penalties is None:
        return None
    if not (isinstance(penalties, Mapping) or hasattr(penalties, "to_dict")):
        raise JaxcredError('penalties must be a dict by term, such as {"lasso(usage)": 3.0}.')
    if not (given := dict(penalties.items())):
        return None
    if not (names and isinstance(traced, PenalisedFit)):
        raise JaxcredError(
            "The fit has no penalty to replace: penalties= is for lasso, fused and a constrained s."
        )
    weights = jnp.asarray(traced.penalty_weights, float)
    for name, value in given.items():
        choose("penalised term", name, names)
        is_traced = isinstance(value, jax.core.Tracer)
        is_number = is_traced or np.asarray(value).dtype.kind in "iuf"
        if not is_number or np.shape(value) or not (is_traced or 0 <= np.asarray(value) < np.inf):
            raise JaxcredError(
                f"The penalty of {quoted(name)} must be one number, 0 or more: for many at once, "
                "use jax.vmap."
            )
        weights = weights.at[names.index(name)].set(value)
    return weights
