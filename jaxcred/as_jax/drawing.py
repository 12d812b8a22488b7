"""Whether a fit's family and law can be simulated, and over which outcomes."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcred.diagnostics.density_checks import best_reading, law_masses
from jaxcred.engine import (
    MASS_TOLERANCE,
    OUTCOMES,
    NewRows,
    Outcomes,
    Parameters,
    Posterior,
    Problem,
    normal_mean,
    row_covariances,
    row_extra,
    sides,
)
from jaxcred.fitted.description import Description
from jaxcred.likelihoods import families
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.support.refusals import refusal


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.allclose(values, np.round(values), 1e-9, 1e-6))


def _allows(outcomes: Outcomes, y: np.ndarray, weight: np.ndarray) -> bool:
    low, high = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "unit": (0, 1)}[
        outcomes.domain
    ]
    if outcomes.lattice:
        counts = y if outcomes.lattice == "y" else y * weight
        return _are_whole(counts) and low <= y.min() and y.max() <= high
    return bool((((y > low) & (y < high)) | np.isin(y, outcomes.atoms)).all())


def outcomes_to_draw(family: Family, rows: Rows, means: Array, extra: Extra) -> Outcomes | None:
    """None if the family has its own `sample`. Else the outcomes over which it is a density."""
    live = np.asarray(rows.weight) != 0
    y, weight, mean = (np.asarray(column)[live] for column in (rows.y, rows.weight, means))
    nature = family.nature
    if nature and nature.values == "trials" and not family.quasi and not _are_whole(weight):
        raise refusal("simulate", "fractional_trials")
    if (
        families.is_kind(family, families.NEGATIVE_BINOMIAL)
        and not family.fixed
        and any(weight != 1)
    ):
        raise refusal("simulate", "weighted_shape")
    if nature and nature.repeats and family.is_beyond_glm and any(weight != 1):
        raise refusal("simulate", "repeated_rows", family=family.name)
    if family.sample is not None:
        return None
    if family.quasi:
        raise refusal("simulate", "quasi_without_sampler", family=family.name)
    tried = [mean.argmin(), mean.argmax(), weight.argmin(), weight.argmax()]
    by_name = {name: np.broadcast_to(value, live.shape)[live] for name, value in extra.items()}
    tried += [find(by_name[name]) for name in family.columns for find in (np.argmin, np.argmax)]
    extra = {name: values[tried] for name, values in by_name.items()}
    candidates = [each for each in OUTCOMES if _allows(each, y, weight)]
    outcomes, _, masses = best_reading(family, candidates, mean[tried], weight[tried], extra)
    if not (np.abs(masses.sum(axis=1) - 1) < MASS_TOLERANCE / 10).all():
        raise refusal("simulate", "improper_density", family=family.name)
    return outcomes


def require_drawable(law: Law, root: Array, raw: Array | None = None) -> None:
    if law.sample is None:
        variance = law.variance_at(root[0, 0])[None]
        if not abs(law_masses(law, variance, 0 * variance, raw)[1].sum() - 1) < MASS_TOLERANCE:
            raise refusal("simulate", "improper_law", law=law.name)


def drawable_outcomes(fit: Description) -> Outcomes | None:
    """Checks that the fit can be simulated, and gives what `traced_fit.simulate` takes."""
    (model, at, _, problem), etas = fit.converged_fit(), fit.fitted_etas()
    means = by_row.mean(model.family, etas[0], problem.rows)
    named = by_row.keywords(problem.rows, row_extra(model, at.extra, etas))
    outcomes = outcomes_to_draw(model.family, problem.rows, means, named)
    for k, (term, root) in enumerate(zip(model.terms, at.roots, strict=True)):
        require_drawable(term.law, root, at.shapes[k] if term.law.parameters else None)
    return outcomes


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
