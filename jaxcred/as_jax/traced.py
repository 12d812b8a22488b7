"""A table's fit as the arrays of a `TracedFit`."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from jaxcred.engine import (
    Modes,
    Objective,
    Problem,
    TracedFit,
    WarmStart,
    choose_objective,
    for_tracing,
    held_curvature,
    holding,
    least_curvature,
    raw_own,
    split,
)
from jaxcred.fitted.description import Description
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.model_data import Sample
from jaxcred.model_frame.parts import family_columns
from jaxcred.solvers import linalg
from jaxcred.solvers.linalg import definite

_FLAT = 0.04  # the information of an unconstrained parameter that has run towards its limit
_FAR, _MODEST = 8.0, 4.0  # a parameter's linear predictor that has done so, and one that has not


def held_in_refits(fit: Description) -> dict[str, int]:
    """A residual variance or a map's range at its limit. A search for those runs off, and fails."""
    lone = tuple(f"{factor.name}: " for factor in fit.factors if factor.is_shared)
    dispersion = fit.family.dispersion
    return {
        name: int(place)
        for name, place in (fit.limits if fit.factors else {}).items()
        if name.partition(": ")[0] == dispersion or name.startswith(lone)
    }


def traced_fit(fit: Description, refits: bool = True) -> TracedFit:
    """With NumPy's arrays in float64, which `jit` takes in JAX's own precision.

    Without `refits` it has no start for a search, which takes the information to find.
    """
    _, at, modes, fitted = fit.converged_fit()
    model, (sample, known) = fit.estimated_model, fit.data.predictable_sample()
    (params, inner), targets = fit.solver_point(), fit.targets(sample)
    if not model.terms:  # at the dispersion of `llf`, which need not be Pearson's
        params = np.concatenate([at.beta, *at.linked, raw_own(model, fit.parameters, ())])
    held, start, curvature = tuple(held_in_refits(fit).values()), params[:0], np.zeros((0, 0))
    if refits and model.terms and len(params):
        objective = holding(choose_objective(model, fitted), held)
        start, curvature = refit_start(objective, params, inner, held)

    exposure, (design, offset) = np.array(sample.measures.exposure, float), targets.fixed[0]
    has_exposure = "exposure" in fit.data.roles or bool((exposure != 1).any())
    holds_exposure = fit.family.link == LOG and has_exposure
    rows = _rows(fit, sample, offset + np.log(exposure) if holds_exposure else offset)
    if fit.family.link != LOG and (exposure != 1).any():
        rows = rows._replace(exposure=exposure)
    problem = fitted._replace(design=design, rows=rows, linked=targets.fixed[1:], distinct=None)
    unexplained: dict[int, np.ndarray] = {}
    if model.terms and sample is not fit.data.sample:
        problem, modes, unexplained = _with_every_row(fit, problem, sample, known)
        pairs = zip(model.terms, modes.effects, strict=True)  # such a row may add a node to a field
        model = model._replace(terms=tuple(term._replace(levels=len(u)) for term, u in pairs))
    return TracedFit(
        model=model,
        held=held,
        problem=problem._replace(plan=for_tracing(problem.plan)),
        vector=np.concatenate([inner.beta if model.terms else params[:0], params]),
        effects=modes.effects,
        start=start,
        inverse=linalg.inverse(curvature) if len(start) else curvature,
        exposure=exposure,
        plain_offset=np.where(np.isfinite(offset), offset, 0) if holds_exposure else None,
        columns=targets.columns,
        unexplained=unexplained,
        count=np.asarray(np.count_nonzero(rows.weight), float),
    )


def _rows(fit: Description, sample: Sample, offset: np.ndarray) -> Rows:
    """A row that did not count has no weight, and any number where it lacks one."""
    counts = fit.data.live[fit.data.predictable_sample()[1]]
    y, fitted = np.array(sample.measures.y, float), fit.data.sample.frame
    y[~counts & ~np.isfinite(y)] = fit.problem.rows.y[0]
    names = list(fit.family.columns)
    frame = sample.frame[names].fillna(fitted[names].iloc[0]) if names else sample.frame
    return Rows(
        y,
        np.where(counts, sample.measures.weights, 0.0),
        np.array(offset, float),
        columns=family_columns(fit.family, frame, fitted) or None,
    )


def _with_every_row(
    fit: Any, problem: Problem, sample: Sample, known: np.ndarray
) -> tuple[Problem, Modes, dict[int, np.ndarray]]:
    """The groupings of all the rows that can be predicted, and the variance that they leave."""
    codes = [factor.levels.codes[known] for factor in fit.factors]
    roomy, new_rows = fit.predictor.with_new_rows(sample, codes, roomy=True)
    groupings = tuple(
        old._replace(group=new.group, Z=new.Z, pairs=new.pairs)
        for old, new in zip(roomy.problem.groupings, new_rows.groupings, strict=True)
    )
    unexplained = fit.predictor.with_new_rows(sample, codes)[1].unexplained
    plan = new_rows.plan or roomy.problem.plan
    return problem._replace(groupings=groupings, plan=plan), roomy.modes, unexplained


def refit_start(
    objective: Objective, params: np.ndarray, modes: Modes, held: tuple
) -> tuple[Any, Any]:
    """The estimates, and their information.

    On a boundary the gradient is zero whatever the data, so from there a refit would never move.
    """
    model, problem = objective.model, objective.problem

    def information(params: np.ndarray) -> np.ndarray:
        settled = objective.evaluate(params, WarmStart(modes)).carry.modes
        exact = objective.information(params, settled).curvature
        of_beta = 1e-9 * np.diag(abs(np.diagonal(exact)[: objective.width]) + 1e-30)
        floor = block_diag(of_beta, least_curvature(model, params, problem) / 30)
        return held_curvature(definite(exact, floor), np.isin(np.arange(len(params)), held))

    curvature, start = information(params), params.copy()
    places, diagonal = split(model, np.arange(len(params)), problem), np.diagonal(curvature)
    named = list(zip(model.free_own(problem.held), places.raw, strict=True))
    even = [place for parameter, place in named if parameter.may_be_infinite]
    for term, entries, shapes in zip(model.terms, places.entries, places.shapes, strict=True):
        even += list(entries[np.equal(*term.entries)])
        named += zip(term.shape_parameters, shapes, strict=True)
    for parameter, place in named:
        if diagonal[place] < _FLAT:
            start[place] = parameter.unconstrain(np.float64(parameter.start))
    for place in even:  # the likelihood is even in these, so they start a standard error from 0
        least = min(diagonal[place] ** -0.5, 1)
        start[place] = np.copysign(max(abs(start[place]), least), start[place])
    for (design, _), own in zip(problem.linked, places.linked, strict=True):
        errors = np.sqrt(design.quadratic(np.linalg.inv(curvature[np.ix_(own, own)])))
        if errors.max() > _FAR and (reach := abs(design.dot(start[own])).max()) > _FAR:
            start[own] *= _MODEST / reach
    start[list(held)] = params[list(held)]
    return start, curvature if np.array_equal(start, params) else information(start)
