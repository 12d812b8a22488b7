"""A refit whose design is not the fitted one: where it starts, and which columns it must drop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxcred.as_jax.columns import Slope
from jaxcred.as_jax.parameter_names import ParameterNames
from jaxcred.engine import Coded, Design, Fixed, Problem, Quadratic, Ridge, TracedFit, split

# The precision that holds a dropped coefficient at 0. At 2π it adds nothing to REML.
_IDLE = 2 * np.pi


def restarted(
    fit: TracedFit, names: ParameterNames, before: Problem, slopes: Sequence[Slope]
) -> tuple[TracedFit, ParameterNames]:
    """For a fit whose `slopes` differ from those `before`, perhaps by many orders of magnitude.

    A fixed one is centred anew. Its coefficient starts at the old one times the regression of the
    old column on the new, and its error is stretched by the ratio of their sizes.
    """
    problem, size = fit.problem, len(fit.vector)
    layout, live = split(fit.marginal, np.arange(size), problem), problem.rows.weight != 0
    multiple, stretch = jnp.ones((2, size), fit.vector.dtype)
    fixed, units = list(problem.fixed), list(names.units)

    def mean(values: Array) -> Array:
        return jax.lax.stop_gradient(live @ values / live.sum(dtype=values.dtype))

    for r in {slope.owner for slope in slopes if not slope.is_random}:
        columns = np.array([s.place for s in slopes if s.owner == r and not s.is_random])
        design, offset = fixed[r]
        old, new = before.fixed[r].design.dense[:, columns], design.dense[:, columns]
        if names.coefficients[r][0] == "Intercept":
            shifts = jnp.zeros(design.width, new.dtype).at[columns].set(mean(new))
            old, new, units[r] = old - mean(old), new - mean(new), units[r].recentred(shifts)
            fixed[r] = Fixed(design._replace(dense=design.dense.at[:, columns].set(new)), offset)
        is_flat = (mean(new**2) == 0) | (mean(old**2) == 0)
        square, places = jnp.where(is_flat, 1, mean(new**2)), [layout.beta, *layout.linked][r]
        # A change of sign could start a constrained slope outside its bounds.
        multiple = multiple.at[places[columns]].set(jnp.maximum(mean(old * new), 0) / square)
        stretch = stretch.at[places[columns]].set(
            jnp.where(is_flat, 1, mean(old**2) / square) ** 0.5
        )

    groupings, prior, width = list(problem.groupings), problem.prior, problem.design.width
    if groupings and groupings[0].intercept is not None:
        groupings[0] = groupings[0]._replace(intercept=units[0].slopes[0])
    if isinstance(prior, Ridge):
        prior = Ridge(prior.centre * multiple[:width], prior.precision / stretch[:width] ** 2)
    changed: dict[str, Any] = {
        "linked": tuple(fixed[1:]),
        "groupings": tuple(groupings),
        "prior": prior,
    }
    random = {slope.owner for slope in slopes if slope.is_random}
    fit = replace(
        _rescaled(fit, multiple, stretch),
        problem=problem._replace(design=fixed[0].design, **changed),
        effects=tuple(0 * u if k in random else u for k, u in enumerate(fit.effects)),
    )
    return fit, replace(names, units=tuple(units))


def _rescaled(fit: TracedFit, multiple: Array, stretch: Array) -> TracedFit:
    """With the starting values, and their errors, multiplied. β may be no part of the search."""
    searched = slice(len(fit.vector) - len(fit.start), None)
    return replace(
        fit,
        vector=fit.vector * multiple,
        start=fit.start * multiple[searched],
        inverse=fit.inverse * stretch[searched] * stretch[searched, None],
    )


def aliased_columns(problem: Problem, name_order: Int[Array, " p"]) -> Bool[Array, " p"]:
    """The mean's columns that earlier ones explain on the rows with weight, as a table finds them.

    Cholesky's method takes the columns in the order of their names, and passes over those.
    """
    live = (problem.rows.weight != 0).astype(problem.rows.weight.dtype)
    gram = problem.design.gram(live)[name_order][:, name_order]
    share, places = float(jnp.finfo(gram.dtype).eps) ** 0.7, jnp.arange(len(gram))

    def eliminate(factor: Array, j: Array) -> tuple[Array, Array]:
        left = gram[j] - factor[:, j] @ factor
        is_aliased = left[j] <= share * gram[j, j]
        row = jnp.where(is_aliased | (places < j), 0, left / jnp.sqrt(left[j]))
        return factor.at[j].set(row), is_aliased

    found = jax.lax.scan(eliminate, jnp.zeros_like(gram), places)[1]
    return jnp.zeros_like(found).at[name_order].set(found)


def without_columns(fit: TracedFit, aliased: Bool[Array, " p"]) -> TracedFit:
    """With those columns all 0, and a prior that holds their coefficients at 0."""
    problem, (dense, coded) = fit.problem, fit.problem.design
    kept = (~aliased).astype(dense.dtype)
    ends = np.cumsum([dense.shape[1], *(block.table.shape[1] for block in coded)])
    first, *others = jnp.split(kept, ends[:-1])
    blocks = zip(coded, others, strict=True)
    design = Design(dense * first, tuple(Coded(b.codes, b.table * mask) for b, mask in blocks))
    faint = problem.prior if isinstance(problem.prior, Ridge) else Ridge(0 * kept, 0 * kept)
    precision = jnp.diag(jnp.where(aliased, _IDLE, faint.precision))
    prior = Quadratic(faint.centre * kept, 0 * kept, precision)
    kept = jnp.pad(kept, (0, len(fit.vector) - len(kept)), constant_values=1)
    fit = _rescaled(fit, kept, kept)
    idle = jnp.diag((1 - kept[len(kept) - len(fit.start) :]) / _IDLE)
    problem = problem._replace(design=design, prior=prior, idle=aliased)
    return replace(fit, problem=problem, inverse=fit.inverse + idle)
