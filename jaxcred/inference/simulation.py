"""New responses from a fit, for their own sake and for the bootstrap."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred import engine
from jaxcred.as_jax.drawing import drawable_outcomes, with_shared_kept
from jaxcred.engine import Model, Outcomes, Parameters, Problem
from jaxcred.fitted.description import Description
from jaxcred.likelihoods.families import NORMAL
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
    draw = partial(engine.simulate_predictors, model, at, problem)
    etas, keys = jax.vmap(draw)(draw_keys(jax.random.wrap_key_data(seed), 0, n))
    return etas, jax.random.key_data(keys)


@partial(compiled, static_argnums=(0, 1))
def _responses(model: Model, outcomes: Outcomes | None, extra: Any, rows: Any, drawn: Any) -> Array:
    draw = partial(engine.simulate_given, model, outcomes, extra, rows)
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
