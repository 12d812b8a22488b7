"""Higher derivatives from differences of lower ones, where those would take too long to compile."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.special import Partials
from jaxcred.likelihoods.splitting import count_operations

STEP = 1e-4  # the error is about its square
# Each order of autodiff triples a program. `betaln` twice over has 190 operations.
_LONG = 130


@functools.lru_cache(maxsize=64)
def is_long(family: Family) -> bool:
    if family.kernel is not None:
        return False
    if family.layer is not None and family.layer.inner.tails is not None:
        return is_long(family.layer.inner)  # a tail's many operations are mostly of held values

    def varying(x: Any) -> Any:
        return family.log_probs(x, x, x, dict.fromkeys([*family.extra, *family.columns], x), True)

    return count_operations(jax.make_jaxpr(varying)(np.float64(0.5)).jaxpr) > _LONG


def by_differences(
    exact: Callable[[Sequence], Partials], point: Sequence, steps: Sequence, wanted: tuple
) -> Partials:
    """What `special.partials` gives, from an `exact` that lacks at most two orders."""

    @functools.cache
    def moved(*moves: tuple[int, int]) -> Partials:
        at = list(point)
        for j, sign in moves:
            at[j] = at[j] + sign * steps[j]
        return exact(at)

    def partial(key: tuple[int, ...], *moves: tuple[int, int]) -> Any:
        if key in moved():
            return moved(*sorted(moves))[key]
        # The coordinate that `exact` knows least about is the one to move.
        *rest, j = sorted(key, key=lambda j: (j,) not in moved())
        if rest[-1:] == [j] and tuple(rest) not in moved():
            low, middle, high = (
                partial(tuple(rest[:-1]), *moves, *m) for m in ([(j, -1)], [], [(j, 1)])
            )
            return (low - 2 * middle + high) / steps[j] ** 2
        low, high = (partial(tuple(sorted(rest)), *moves, (j, sign)) for sign in (-1, 1))
        return (high - low) / (2 * steps[j])

    keys = {
        tuple(sorted(key[i] for i in range(len(key)) if mask >> i & 1))
        for key in wanted
        for mask in range(2 ** len(key))
    }
    return {key: partial(key) for key in keys}
