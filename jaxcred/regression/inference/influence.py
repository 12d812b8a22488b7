"""Each observation's influence on a premium."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.engine.model import Model, Modes, Problem
from jaxcred.engine.posterior.rerating import Targets, expected_rates
from jaxcred.models.refits import follow_fit
from jaxcred.regression.description import Description
from jaxcred.regression.inference.targets import rated_by
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import match
from jaxcred.tables.errors import JaxcredError, listing, quoted


@partial(compiled, static_argnums=0)
def _slopes(model: Model, params: Array, modes: Modes, problem: Problem, targets: Targets) -> Any:
    def premium(y: Array, weight: Array) -> tuple[Array, Array]:
        moved = problem._replace(rows=problem.rows._replace(y=y, weight=weight), distinct=None)
        rates = expected_rates(
            model, follow_fit(model, params, modes, moved), modes, moved, targets
        )
        return jnp.sum(jnp.where(targets.share > 0, targets.share * rates, 0)), rates

    return jax.grad(premium, (0, 1), has_aux=True)(problem.rows.y, problem.rows.weight)


@in_float64
def influence(fit: Description, level: Any, group: str | None = None) -> pd.DataFrame:
    """The slopes of one level's premium in each row's `response` and prior `weight`.

    Every estimate moves with the row: coefficients, variances and the family's own parameters.
    `level` is a label of `result.premiums(group)`. A row that counts for nothing gets 0.
    Where a family adds zeros, the premium jumps as a response leaves 0, and that slope is NaN.
    """
    model, _, _, problem = fit.converged_fit()
    table, targets, known = rated_by(fit, group)
    position = _position(table, level)
    inside = np.asarray(targets.level) == position
    targets = targets._replace(share=targets.share * inside)
    slopes, rates = jax.device_get(_slopes(model, *fit.solver_point(), problem, targets))
    response, weight = (np.array(slope[: fit.nobs]) for slope in slopes)
    if fit.family.zeros is not None:
        response[fit.data.sample.measures.y == 0] = np.nan

    # A row's weight is also its say in the level's average.
    counts = np.flatnonzero(fit.data.live[known])
    say = np.asarray(targets.share)[counts] / fit.data.sample.measures.weights
    weight += say * (rates[counts] - table["premium"].iloc[position])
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
