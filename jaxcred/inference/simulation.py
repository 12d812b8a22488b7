"""New responses from a fit, for their own sake and for the bootstrap."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.as_jax.drawing import drawable_outcomes
from jaxcred.engine import traced_fit
from jaxcred.engine.densities import Outcomes
from jaxcred.engine.h_likelihood import row_covariances, sides
from jaxcred.engine.model import Model, Parameters, Problem
from jaxcred.engine.posterior.averages import normal_mean
from jaxcred.engine.posterior.posterior import Posterior
from jaxcred.engine.posterior.uncertainty import NewRows
from jaxcred.fitted.description import Description
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import NORMAL
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import LOG
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.progress import progress
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, quoted

MOST_AT_ONCE = 32  # draws in one chunk wait for the slowest, so more gain nothing on a CPU
NUMBERS_AT_ONCE = 2_000_000  # draws × the size of the model's arrays


def draw_keys(seed: Array, stream: int, numbers: Array) -> Array:
    """A draw's key depends on its number alone, so the chunk's size changes nothing."""
    return jax.vmap(partial(jax.random.fold_in, jax.random.fold_in(seed, stream)))(numbers)


@partial(compiled, static_argnums=0)
def _predictors(model: Model, at: Parameters, problem: Problem, seed: Array, n: Array) -> Any:
    draw = partial(traced_fit.simulate_predictors, model, at, problem)
    etas, keys = jax.vmap(draw)(draw_keys(jax.random.wrap_key_data(seed), 0, n))
    return etas, jax.random.key_data(keys)


@partial(compiled, static_argnums=(0, 1))
def _responses(model: Model, outcomes: Outcomes | None, extra: Any, rows: Any, drawn: Any) -> Array:
    draw = partial(traced_fit.simulate_given, model, outcomes, extra, rows)
    return jax.vmap(draw)(drawn[0], jax.random.wrap_key_data(drawn[1]))


def responses(
    model: Model, outcomes: Outcomes | None, at: Parameters, problem: Problem, seed: Array, n: Any
) -> Array:
    """By two programs, so that other terms need no new sampler, which is slow to compile."""
    of_terms = Model(NORMAL, model.terms, linked=model.linked)
    bare = problem._replace(held={}, prior=None, distinct=None)
    # As raw numbers, since a program that takes or gives keys is not kept on disk.
    drawn = _predictors(of_terms, at._replace(extra={}), bare, jax.random.key_data(seed), n)
    return _responses(
        Model(model.family, linked=model.linked), outcomes, at.extra, problem.rows, drawn
    )


def with_shared_kept(fit: Description, uncertain: bool = False) -> tuple[Parameters, Problem]:
    """What `responses` draws from. Smooths and maps are part of the tariff, and are not drawn anew.

    Each moves into its predictor's offset, at the value that gives the predicted mean. If
    `uncertain` it varies by its posterior instead: a posterior mean is smoother than the truth, and
    refits to it would find too little variance.
    """
    model, at, _, problem = fit.converged_fit()
    shared = [k for k, factor in enumerate(fit.factors) if factor.is_shared]
    if not shared:
        return at, problem
    posterior = Posterior(*fit.fitted, solved=True)
    rows = NewRows(problem.groupings, seen=[np.ones(fit.nobs, bool)] * len(model.terms))
    blocks, roots = posterior.covariances(rows), list(at.roots)
    others = [k for k in range(len(roots)) if k not in shared]
    kept, none = (posterior.moments(rows, without)[0] for without in (others, range(len(roots))))
    shifts = [a - b for a, b in zip(kept, none, strict=True)]
    groupings = list(problem.groupings)
    for k in shared:
        if uncertain and model.terms[k].sparse:
            field = groupings[k].field._replace(information=posterior.node_information(k))
            groupings[k] = groupings[k]._replace(field=field)
        else:
            roots[k] = _root(blocks[k, k][0]) if uncertain else 0 * roots[k]
    if not uncertain and model.is_unitless:
        own = {pair: block for pair, block in blocks.items() if set(pair) <= set(shared)}
        variance = row_covariances(sides(model, problem.groupings), own).get((0, 0), 0.0)
        eta = problem.design.dot(at.beta) + problem.rows.offset + shifts[0]
        shifts[0] = shifts[0] + _convexity(model.family, eta, variance)
    linked = zip(problem.linked, shifts[1:], strict=True)
    return at._replace(roots=tuple(roots)), problem._replace(
        groupings=tuple(groupings),
        rows=problem.rows._replace(offset=problem.rows.offset + shifts[0]),
        linked=tuple(part._replace(offset=part.offset + shift) for part, shift in linked),
    )


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _convexity(family: Family, eta: np.ndarray, variance: Any) -> Any:
    """The shift of η that raises the mean as much as a normal error of this variance does."""
    if family.link == LOG:
        return variance / 2
    mean = normal_mean(partial(by_row.unlinked, family), eta, variance)
    return np.nan_to_num(by_row.linked(family, mean) - eta, posinf=0, neginf=0)


def chunks(description: str, count: int, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Draws' numbers, and how many of them count: the last chunk repeats one, to keep its shape."""
    with progress(description, count) as advance:
        for first in range(0, count, size):
            yield np.minimum(np.arange(first, first + size), count - 1), min(size, count - first)
            advance(min(size, count - first))


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise JaxcredError(
            f"{name} is {quoted(value)}, but must be a whole number, {least} or more."
        )
    if value >= 2**63:
        raise JaxcredError(f"{name} is too large: it must be less than 2**63.")
    return int(value)


def simulate(fit: Description, draws: int, seed: int) -> pd.DataFrame:
    model, data = fit.converged_fit().model, fit.data
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    if draws * len(data.frame) > limits.DESIGN_CELLS:
        raise JaxcredError(
            f"{draws:,} draws of {len(data.frame):,} rows are over the limit of "
            f"{limits.DESIGN_CELLS:,} numbers: ask for fewer at a time, with different seeds."
        )
    given = model, drawable_outcomes(fit), *with_shared_kept(fit), jax.random.key(seed)
    table = np.empty((draws, len(data.frame)))
    table[:] = np.where(data.measures.exposure == 0, 0, np.nan)
    size = int(np.clip(NUMBERS_AT_ONCE // (8 * fit.nobs), 1, MOST_AT_ONCE))
    for numbers, count in chunks("Simulating", draws, size):
        table[numbers[0] : numbers[0] + count, data.live] = np.asarray(responses(*given, numbers))[
            :count
        ]
    return pd.DataFrame(table.T, data.frame.index, copy=False)
