"""How a sparse Hessian is read from a few products with vectors, and then factored.

Effects that no row of the Hessian joins share a colour, and one product gives the columns of a
whole colour (Curtis, Powell and Reid, 1974). An effect that meets many others gets a colour to
itself, and its row is read from its column.
"""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxcred.engine import Elimination, TooDense, analyse
from jaxcred.models.own_h.user_function import PureH
from jaxcred.solvers.drivers import Array
from jaxcred.support.exceptions import JaxcredError

HESSIAN_ENTRIES = 10_000_000  # that can differ from zero, in both triangles
PRODUCT_NUMBERS = 100_000_000  # colours × effects
FACTOR_NUMBERS = 200_000_000
_PLANS_KEPT = 4

_plans: dict[Any, "HessianPlan"] = {}


class Probes(NamedTuple):
    """The products that give a Hessian's entries."""

    colours: Int[Array, " colours"]  # 0, 1, …
    colour: Int[Array, " effects"]
    places: Int[Array, " entries"]  # of each entry, in the products laid end to end


class HessianPlan(NamedTuple):
    """The entries are the diagonal, and then those below it."""

    probes: Probes
    elimination: Elimination


def plan_hessian(h: PureH, flat: Array, size: int, given: tuple[list, list]) -> HessianPlan:
    """For h's Hessian in its `size` effects. `given` is what it closes over, and its data."""
    digest = hashlib.sha256()
    for array in jax.tree.leaves(given):
        if is_known := not isinstance(array, jax.core.Tracer):
            digest.update(np.asarray(array).tobytes())
        digest.update(f"{is_known}{jax.typeof(array).shape}{array.dtype}".encode())
    key = h.identity[1], len(flat), size, digest.digest()
    if (plan := _plans.get(key)) is None:
        plan = _plan(h, flat, size, given)
        if len(_plans) >= _PLANS_KEPT:
            _plans.clear()
        _plans[key] = plan
    return plan


def _plan(h: PureH, flat: Array, size: int, given: tuple[list, list]) -> HessianPlan:
    from jaxcred.models.own_h.sparsity import Known, Tracker  # SciPy's sparse is slow to import

    tracker = Tracker(size, HESSIAN_ENTRIES)
    captured, data = (list(map(Known.constant, arrays)) for arrays in given)
    limit = f"{HESSIAN_ENTRIES:,} entries that can differ from zero"
    try:
        with jax.core.eval_context():
            effects = Known((size,), tracker.variables)
            tracker.follow(h.jaxpr, [*captured, Known(flat.shape), effects, *data])
        pattern = tracker.pattern()
        if pattern.nnz > HESSIAN_ENTRIES:
            raise TooDense
        limit = f"{PRODUCT_NUMBERS:,} numbers in the products that give its entries"
        colour, is_hub = _colours(pattern)
        rows, columns = pattern.nonzero()
        below = np.array([rows, columns], np.intp)[:, rows > columns]
        rows, columns = entries = np.hstack([np.tile(np.arange(size), (2, 1)), below])
        places = np.where(
            is_hub[rows], colour[rows] * size + columns, colour[columns] * size + rows
        )
        limit = f"{FACTOR_NUMBERS:,} numbers in its Cholesky factor"
        elimination = analyse(size, entries, FACTOR_NUMBERS)
    except TooDense:
        remedy = (
            "the integer arrays that index the effects must be concrete, so close over them as "
            "NumPy arrays"
            if tracker.has_unknown_index
            else "let each term of h hold few effects, such as a walk's levels and not its steps"
        )
        raise JaxcredError(
            f"The Hessian of h in its {size:,} effects is too dense, with over the limit of "
            f"{limit}: {remedy}."
        ) from None
    return HessianPlan(Probes(np.arange(colour.max() + 1), colour, places), elimination)


def _colours(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each effect's colour, and whether it is a hub, which has that colour to itself."""
    size, degree = pattern.shape[0], np.diff(pattern.indptr)

    def least_colours(is_hub: np.ndarray) -> int:
        return is_hub.sum() + (pattern @ (~is_hub).astype(np.int32))[~is_hub].max(initial=0)

    bounds = np.unique(np.ceil(1.3 ** np.arange(np.log(degree.max()) / np.log(1.3) + 2)))
    is_hub = min((degree > bound for bound in bounds[::-1]), key=least_colours)
    if least_colours(is_hub) * size > PRODUCT_NUMBERS:
        raise TooDense
    rest = pattern[~is_hub][:, ~is_hub]
    ends, neighbours = rest.indptr.tolist(), rest.indices.tolist()
    taken, chosen = [0] * rest.shape[0], []  # for each row, its colours as the bits of a number
    for column in range(rest.shape[0]):
        rows, used = neighbours[ends[column] : ends[column + 1]], 0
        for row in rows:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in rows:
            taken[row] |= free
        chosen.append(free.bit_length() - 1)
    colour = np.cumsum(is_hub) - 1
    colour[~is_hub] = is_hub.sum() + np.array(chosen, np.intp)
    if (colour.max() + 1) * size > PRODUCT_NUMBERS:
        raise TooDense
    return colour, is_hub
