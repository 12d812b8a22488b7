"""A model's functions of its parameters, each as one jitted program of padded arrays.

The arrays are arguments, so fits of one structure and a similar size share their programs.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcred import engine
from jaxcred.as_jax import new_rows
from jaxcred.as_jax.arrays import Arrays, Given, with_first_levels
from jaxcred.as_jax.parameter_names import Params
from jaxcred.engine import Outcomes, Parameters, TracedFit


class Effects(NamedTuple):
    """A user's effects, which are by the fit's levels and not by slot."""

    standard: tuple[Array, ...]
    level: Array  # of each of the first term's slots


def _at(
    arrays: Arrays, given: Given, params: Params, effects: Effects | None = None
) -> tuple[TracedFit, Array]:
    fit = arrays.traced
    if effects and effects.standard and (group := fit.problem.groupings[0].group) is not None:
        fit = with_first_levels(fit, len(effects.standard[0]), effects.level[group])
    return arrays.names.at(replace(arrays, traced=fit).fit_to(given), params)


@jax.jit
def fitted_params(arrays: Arrays) -> Params:
    return arrays.names.params(arrays.traced, arrays.traced.vector)


@jax.jit
def unpack(arrays: Arrays, given: Given, params: Params) -> Parameters:
    fit, vector = arrays.names.at(arrays.traced, params)
    return fit.unpack(vector)._replace(bases=())


@jax.jit
def log_likelihood(arrays: Arrays, given: Given, params: Params) -> Array:
    fit, vector = _at(arrays, given, params)
    return fit.log_likelihood(vector)


@jax.jit
def h_likelihood(arrays: Arrays, given: Given, params: Params, effects: Effects) -> Array:
    fit, vector = _at(arrays, given, params, effects)
    return fit.h_likelihood(vector, effects.standard)


@jax.jit
def predict(arrays: Arrays, given: Given, params: Params, effects: Effects | None) -> Array:
    fit, vector = _at(arrays, given, params, effects)
    rates = fit.rates(vector, effects and effects.standard)
    return jnp.where(fit.exposure == 0, 0, rates * fit.exposure)


@jax.jit
def predict_new(
    arrays: Arrays,
    given: Given,
    params: Params,
    effects: Effects | None,
    new: new_rows.EncodedTable,
    pooled: Array,
    of_level: Array,
) -> Array:
    if effects:
        return new_rows.means_given(*_at(arrays, given, params, effects), new, effects.standard)
    arrays = replace(arrays, traced=new_rows.with_room(arrays.traced, new, pooled))
    return new_rows.posterior_means(*_at(arrays, given, params), new, of_level)


@partial(jax.jit, static_argnums=0)
def premiums(
    count: int, arrays: Arrays, given: Given, params: Params, effects: Effects | None, lines: Array
) -> Array:
    fit, vector = _at(arrays, given, params, effects)
    return fit.by_level(fit.rates(vector, effects and effects.standard), lines, count)


@partial(jax.jit, static_argnums=(0, 1))
def simulate(
    outcomes: Outcomes | None,
    kept: tuple[int, ...],
    arrays: Arrays,
    given: Given,
    params: Params,
    key: Array,
) -> Array:
    """The terms that are `kept` are not drawn anew: their fitted values join the offsets."""
    fit, vector = _at(arrays, given, params)
    at, problem = fit.unpack(vector), fit.problem
    roots = tuple(0 * root if k in kept else root for k, root in enumerate(at.roots))
    mean, *linked = (
        f._replace(offset=f.offset + s) for f, s in zip(problem.fixed, arrays.shifts, strict=True)
    )
    problem = problem._replace(rows=problem.rows._replace(offset=mean.offset), linked=tuple(linked))
    return engine.simulate(fit.marginal, outcomes, at._replace(roots=roots), problem, key)
