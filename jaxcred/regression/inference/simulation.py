"""New responses from a fit, for their own sake and for the bootstrap."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.models import refits
from jaxcred.models.densities import Outcomes
from jaxcred.models.specification import Model, Parameters, Problem
from jaxcred.regression.description import Description
from jaxcred.regression.inference.drawing import drawable_outcomes
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.progress import progress
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, quoted

MOST_AT_ONCE = 32  # draws in one chunk wait for the slowest, so more gain nothing on a CPU
NUMBERS_AT_ONCE = 2_000_000  # draws × the size of the model's arrays


def draw_keys(seed: Array, stream: int, numbers: Array) -> Array:
    """A draw's key depends on its number alone, so the chunk's size changes nothing."""
    return jax.vmap(partial(jax.random.fold_in, jax.random.fold_in(seed, stream)))(numbers)


@partial(compiled, static_argnums=(0, 1))
def responses(
    model: Model, outcomes: Outcomes | None, at: Parameters, problem: Problem, seed: Array, n: Array
) -> Array:
    return jax.vmap(partial(refits.simulate, model, outcomes, at, problem))(draw_keys(seed, 0, n))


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
    (model, at, _, problem), data = fit.converged_fit(), fit.data
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    if draws * len(data.frame) > limits.DESIGN_CELLS:
        raise JaxcredError(
            f"{draws:,} draws of {len(data.frame):,} rows are over the limit of "
            f"{limits.DESIGN_CELLS:,} numbers: ask for fewer at a time, with different seeds."
        )
    given = model, drawable_outcomes(fit), at, problem, jax.random.key(seed)
    table = np.empty((draws, len(data.frame)))
    table[:] = np.where(data.measures.exposure == 0, 0, np.nan)
    size = int(np.clip(NUMBERS_AT_ONCE // (8 * fit.nobs), 1, MOST_AT_ONCE))
    for numbers, count in chunks("Simulating", draws, size):
        table[numbers[0] : numbers[0] + count, data.live] = np.asarray(responses(*given, numbers))[
            :count
        ]
    return pd.DataFrame(table.T, data.frame.index, copy=False)
