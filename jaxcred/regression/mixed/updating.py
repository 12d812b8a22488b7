"""A mixed model's effects on other rows, at the parameters that it has."""

from collections.abc import Sequence

import numpy as np
from scipy.special import wrightomega

from jaxcred.engine import Fitted, Posterior, poisson_totals
from jaxcred.fitted.estimates import Effects
from jaxcred.likelihoods import laws
from jaxcred.likelihoods.rows import Rows
from jaxcred.tables.errors import JaxcredError
from jaxcred.terms.term import RandomTerm


def carried_effects(
    effects: Effects, earlier: Sequence[RandomTerm], factors: Sequence[RandomTerm], extends: bool
) -> Effects:
    """The earlier variances, carried over to `factors`, whose order by size may have changed.

    If their rows `extend` the earlier ones, the earlier modes are kept as a start.
    """
    names = [factor.name for factor in earlier]
    order = [names.index(factor.name) for factor in factors]
    shapes = [effects.shapes[k] for k in order] if len(effects.shapes) else []
    bases, triangles, standard = [], [], []
    for k, factor in zip(order, factors, strict=True):
        before, basis, triangle = earlier[k], effects.bases[k], effects.triangles[k]
        start, width = np.zeros(factor.shape), before.shape[1]
        basis, triangle = factor.carried(before, basis, triangle, shapes and effects.shapes[k])
        if extends and not factor.is_sparse and factor.effects[:width] == before.effects:
            places = np.zeros(before.size, int)
            places[before.levels.codes] = factor.levels.codes[: len(before.levels.codes)]
            start[places, :width] = effects.standard[k]
        bases.append(basis)
        triangles.append(triangle)
        standard.append(start)
    return effects._replace(
        held=[effects.held[k] for k in order],
        bases=bases,
        triangles=triangles,
        standard=standard,
        shapes=shapes,
        llf=np.nan,
    )


def conditional_modes(fitted: Fitted) -> list[np.ndarray]:
    """Each term's standardised effects, sought from those in `fitted`."""
    model, at, _, problem = fitted
    law, spread = model.terms[0].law, at.roots[0]
    if poisson_totals.applies(model, problem) and law in (laws.GAMMA, laws.NORMAL) and spread.any():
        totals = poisson_totals.collapse(model, at.beta, problem).problem.rows
        return [(_poisson_modes(law, spread**2, totals) / spread).T]
    modes = [np.asarray(u) for u in Posterior(*fitted).modes.effects]
    if not all(np.isfinite(u).all() for u in modes):
        raise JaxcredError(
            "At the fitted parameters the new rows have no most likely effects: check them for "
            "values that the model rules out, or fit all the rows again."
        )
    return modes


def _poisson_modes(law: laws.Law, variance: np.ndarray, totals: Rows) -> np.ndarray:
    """Each level's v in closed form, from its claims Y and its expected claims M.

    A gamma multiplier is (1 + σ²Y) / (1 + σ²M). A normal effect solves v = σ²(Y − M·eᵛ), so it is
    σ²Y − W(σ²M·exp σ²Y), with Lambert's W.
    """
    claims, expected = variance * totals.y, variance * totals.weight * np.exp(totals.offset)
    if law == laws.GAMMA:
        return np.log1p(claims) - np.log1p(expected)
    return claims - wrightomega(np.log(expected) + claims)
