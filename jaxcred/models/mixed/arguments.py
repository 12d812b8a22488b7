"""The array API's grouping factors as the engine's terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.engine import Design, Grouping, Plan, Term, make_plan
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers.drivers import Array


class Arranged(NamedTuple):
    terms: tuple[Term, ...]
    groupings: tuple[Grouping, ...]
    plan: Plan
    faults: Array  # how many codes are out of range
    order: list[int] | None  # the caller's place of each term, or None for a lone factor

    def as_given(self, values: Sequence) -> Any:
        return values[0] if self.order is None else tuple(values[k] for k in np.argsort(self.order))


def arrange(
    rows: Rows, group: Any, n_groups: Any, Z: Any, variance: Any, law: Law, covariance: str
) -> Arranged:
    if covariance not in ("full", "diagonal", "shared"):
        raise ValueError(f"Unknown covariance {covariance!r}: choose from full, diagonal, shared.")
    several, given = isinstance(n_groups, tuple | list), (group, n_groups, Z, variance)
    factors = [given]
    if several:
        parts = [[None] * len(n_groups) if part is None else part for part in given]
        if not n_groups or any(
            not isinstance(p, tuple | list) or len(p) != len(n_groups) for p in parts
        ):
            raise ValueError(
                f"n_groups has {len(n_groups)} entries, so group must be a tuple of as many, and "
                "so must Z and variance if they are given."
            )
        factors = list(zip(*parts, strict=True))
    order = sorted(range(len(factors)), key=lambda k: -int(factors[k][1]))
    terms, groupings, faults = zip(
        *(_factor(rows, *factors[k], law, covariance) for k in order), strict=True
    )
    plan, pairs = make_plan(terms, [grouping.group for grouping in groupings])
    groupings = tuple(
        g._replace(pairs=of_term) for g, of_term in zip(groupings, pairs, strict=True)
    )
    return Arranged(terms, groupings, plan, sum(faults), order if several else None)


def _factor(
    rows: Rows, group: Any, levels: int, Z: Any, variance: Any, law: Law, covariance: str
) -> tuple[Term, Grouping, Array]:
    count, dtype, live = len(rows.y), rows.y.dtype, rows.weight != 0
    # Codes that are known now let the plan follow the data.
    group = group if isinstance(group, jax.core.Tracer) else np.asarray(group)
    if group.shape != (count,) or not jnp.issubdtype(group.dtype, jnp.integer):
        raise ValueError(f"group must hold {count} integer codes, not {group.dtype}{group.shape}.")
    codes = group.clip(0, levels - 1).astype(int)
    design = None
    if Z is not None:
        slopes = jnp.asarray(Z, dtype)
        if slopes.ndim != 2 or len(slopes) != count:
            raise ValueError(f"Z must have shape ({count}, q), not {slopes.shape}.")
        design = Design(jnp.where(~live[:, None] & ~jnp.isfinite(slopes), 0, slopes))
    width = 1 if design is None else design.width
    blocks = (width,) if covariance == "full" else (1,) * width
    term = Term(int(levels), law, blocks, covariance == "shared", variance is not None)
    given = None if variance is None else jnp.asarray(variance, dtype)
    if given is not None and given.ndim < 2:
        given = given * jnp.eye(width, dtype=dtype)
    return (
        term,
        Grouping(codes if levels > 1 else None, design, given),
        jnp.sum(live & (codes != group)),
    )
