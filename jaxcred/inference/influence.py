"""Each observation's influence on a premium."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.as_jax.traced import traced_fit
from jaxcred.engine import TracedFit
from jaxcred.fitted.description import Description
from jaxcred.fitted.targets import rated_by
from jaxcred.likelihoods.layers import layer_in
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import match
from jaxcred.tables.errors import JaxcredError, listing, quoted


@partial(compiled, static_argnums=0)
def _slopes(count: int, fit: TracedFit, level: Array, position: Array) -> tuple[Array, Array]:
    def premium(y: Array, weights: Array) -> Array:
        moved = fit.with_data(y, weights)
        return moved.by_level(moved.rates(moved.followed()), level, count)[position]

    return jax.grad(premium, (0, 1))(fit.problem.rows.y, fit.problem.rows.weight)


@in_float64
def influence(fit: Description, level: Any, group: str | None = None) -> pd.DataFrame:
    """The slopes of one level's premium in each row's `response` and prior `weight`.

    Every estimate moves with the row: coefficients, variances and the family's own parameters.
    `level` is a label of `result.premiums(group)`. A row that counts for nothing gets 0.
    Where a family adds zeros, the premium jumps as a response leaves 0, and that slope is NaN.
    So is that of a censored response.
    """
    traced, (table, targets, known) = traced_fit(fit, refits=False), rated_by(fit, group)
    slopes = _slopes(len(table), traced, targets.level, _position(table, level))
    response, weight = (np.array(slope)[fit.data.live[known]] for slope in slopes)
    if fit.family.zeros is not None:
        response[fit.data.sample.measures.y == 0] = np.nan
    if layer := layer_in(fit.family):
        rows = fit.problem.rows
        response[np.logical_or(*layer.at_bounds(rows.y, rows.columns or {}))] = np.nan
    return pd.DataFrame({"response": fit.data.spread(response), "weight": fit.data.spread(weight)})


def _position(table: pd.DataFrame, level: Any) -> int:
    labels = table.index.tolist()
    if np.isscalar(level) and table.index.nlevels == 1:
        (found,) = match(table.index, pd.Index([level]))
        level = level if found < 0 else labels[found]
    if np.ndim(np.array(level, object)) > isinstance(level, tuple) or level not in labels:
        raise JaxcredError(
            f"{quoted(level)} is not a level of {listing(table.index.names)}: choose from "
            f"{listing(labels)}."
        )
    return labels.index(level)
