"""`variance=`: a refit that holds some terms' variances, which may be traced.

To the engine a held term has Λ itself as its basis, and no entries in the solver's vector. The
refit's `params` show it in the model's usual coordinates, as the triangle T for which Λ = basis·T.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.as_jax.parameter_names import ParameterNames, Params
from jaxcred.engine import Term, TracedFit, held_root, split
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted
from jaxcred.terms.term import checked_covariance


def checked_variances(
    variance: Any, names: Sequence[str], terms: Sequence[Term], lawless: Collection[str]
) -> dict[str, Array]:
    """Each as a matrix. The terms that are `lawless` have the normal law in place of their own."""
    if variance is None:
        return {}
    if not names:
        raise JaxcredError("The fit has no random term, so it has no variance to hold.")
    if not isinstance(variance, Mapping):
        if len(names) > 1:
            raise JaxcredError(f"With several terms, variance is a dict by name: {listing(names)}.")
        variance = {names[0]: variance}
    for name in variance:
        choose("random term", name, names)
        if name in lawless:
            raise refusal("as_jax", "law_at_zero", term=quoted(name))
    given = ((name, value) for name, value in variance.items() if value is not None)
    return {name: _as_matrix(value, name, terms[names.index(name)]) for name, value in given}


def _as_matrix(given: Any, name: str, term: Term) -> Array:
    blocks = (1,) if term.shared else term.blocks
    block = np.repeat(np.arange(len(blocks)), blocks)
    width, is_apart = len(block), (block[:, None] != block) & (not term.held)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        matrix: Any = checked_covariance(given, width, name)
        if matrix[is_apart].any():
            raise JaxcredError(
                f"The formula gives {quoted(name)} uncorrelated effects, so the variance must have "
                "no covariance between them."
            )
        return matrix
    matrix = jnp.atleast_1d(jnp.asarray(given, float))
    matrix = jnp.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (width, width):
        raise JaxcredError(
            f"The variance of {quoted(name)} has the shape {jnp.shape(jnp.asarray(given))}, but "
            f"is for {width} effect{'s' * (width > 1)}: for many at once, use jax.vmap."
        )
    is_bad = (jnp.diagonal(matrix) < 0).any() | (is_apart & (matrix != 0)).any()
    return (matrix + matrix.T) / 2 + jnp.where(is_bad, jnp.nan, 0)


class Holding(NamedTuple):
    """What leads from a fit with more held terms back to the model's parameters."""

    free: TracedFit
    kept: np.ndarray  # the places of the model's vector that are still estimated
    triangles: dict[int, Array]  # T of each term that was free, and Λ of one that was held

    def params(self, names: ParameterNames, vector: Array) -> Params:
        if not self.triangles:
            return names.params(self.free, vector)
        whole, held = jnp.zeros_like(self.free.vector).at[self.kept].set(vector), {}
        for k, triangle in self.triangles.items():
            if (term := self.free.model.terms[k]).held:
                held[names.factors[k]] = triangle
            else:
                whole = whole.at[_entries(self.free)[k]].set(triangle[term.entries])
        return names.params(self.free, whole) | ({"held": held} if held else {})


def _entries(fit: TracedFit) -> list[np.ndarray]:
    return split(fit.marginal, np.arange(len(fit.vector)), fit.problem).entries


def with_variances(fit: TracedFit, given: Mapping[int, Array]) -> tuple[TracedFit, Holding]:
    """The fit in which the terms at these places have these covariances."""
    places = np.arange(len(fit.vector))
    if not given:
        return fit, Holding(fit, places, {})
    terms, groupings, effects = map(list, (fit.model.terms, fit.problem.groupings, fit.effects))
    triangles = {}
    for k, cov in given.items():
        term, basis = terms[k], groupings[k].basis
        basis = jnp.eye(len(cov), dtype=cov.dtype) if term.held else basis
        back = linalg.general_inverse(basis) if len(basis) > 1 else 1 / basis
        triangles[k] = held_root(term, back @ cov @ back.T, jnp.ones((), cov.dtype))
        terms[k], effects[k] = term._replace(held=True), jnp.zeros_like(effects[k])
        groupings[k] = groupings[k]._replace(basis=basis @ triangles[k])

    is_held = np.isin(places, np.concatenate([_entries(fit)[k] for k in given]))
    searched = is_held[len(places) - len(fit.start) :]  # β may be no part of the search
    moving, still = np.flatnonzero(~searched), np.flatnonzero(searched)
    inverse, across = fit.inverse[np.ix_(moving, moving)], fit.inverse[np.ix_(still, moving)]
    if len(still):  # the inverse of the information's remaining block
        inverse -= across.T @ linalg.inverse(fit.inverse[np.ix_(still, still)]) @ across
    held = replace(
        fit,
        model=fit.model._replace(terms=tuple(terms)),
        held=tuple(int(place - searched[:place].sum()) for place in fit.held),
        problem=fit.problem._replace(groupings=tuple(groupings)),
        vector=fit.vector[places[~is_held]],
        effects=tuple(effects),
        start=fit.start[moving],
        inverse=inverse,
    )
    return held, Holding(fit, places[~is_held], triangles)
