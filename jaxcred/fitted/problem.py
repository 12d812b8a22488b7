"""A table's grouping factors as the mixed engine's arrays, for fitting and for new rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.engine.cholesky.elimination import TooDense
from jaxcred.engine.cholesky.plan import Plan, RowPairs, TooCrossed, make_plan, sparse_plan
from jaxcred.engine.fields import Field, FieldPrior
from jaxcred.engine.model import Grouping, Model, Modes, Parameters, Problem, Term
from jaxcred.engine.posterior.posterior import Posterior
from jaxcred.engine.posterior.uncertainty import NewRows
from jaxcred.likelihoods.correlations import correlation_root
from jaxcred.likelihoods.laws import NORMAL, Law
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.model_frame.factors import Factor
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.runtime.padding import pad
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, listing, quoted


class Fitted(NamedTuple):
    """The engine's arguments at the estimates."""

    model: Model
    at: Parameters
    modes: Modes
    problem: Problem


def make_terms(factors: Sequence[Factor], law: Law, held: Sequence[bool]) -> tuple[Term, ...]:
    """The law is that of the mean's ordinary terms. All others are normal."""
    return tuple(
        Term(
            factor.shape[0],
            NORMAL if factor.placed or factor.predictor else law,
            factor.blocks,
            shared=factor.placed is not None,
            held=own,
            predictor=factor.predictor,
            correlation=factor.placed.correlation if factor.placed else None,
            sparse=factor.nodes is not None,
        )
        for factor, own in zip(factors, held, strict=True)
    )


def _group(term: Term, codes: np.ndarray) -> np.ndarray | None:
    return codes.astype(np.intp) if term.levels > 1 else None


def with_factors(
    problem: Problem,
    table: ModelData,
    factors: Sequence[Factor],
    terms: Sequence[Term],
    bases: Sequence[Any],
) -> Problem:
    groupings = []
    for factor, term, basis in zip(factors, terms, bases, strict=True):
        codes = factor.levels.codes if table.live.all() else factor.levels.codes[table.live]
        codes, field = (factor.nodes.codes, factor.nodes.field) if factor.nodes else (codes, None)
        present = np.zeros(term.levels, bool)
        present[codes] = True
        points = factor.placed.inputs if factor.placed else None
        Z = factor.design(table.sample)[0]
        groupings.append(Grouping(_group(term, codes), Z, basis, present, None, points, field))
    return planned(problem._replace(groupings=tuple(groupings)), factors, terms)


def planned(problem: Problem, factors: Sequence[Factor], terms: Sequence[Term]) -> Problem:
    groupings = problem.groupings
    plan, pairs = _plan(factors, terms, groupings, [grouping.group for grouping in groupings])
    linked = (g._replace(pairs=own) for g, own in zip(groupings, pairs, strict=True))
    return problem._replace(groupings=tuple(linked), plan=plan)


def with_intercept(problem: Problem, coefficients: Coefficients) -> Problem:
    """For a law whose mean is the intercept: that of the formula, not of the centred columns."""
    first, *others = problem.groupings
    combination = coefficients.named(np.eye(len(coefficients.names)))[0]
    return problem._replace(groupings=(first._replace(intercept=combination), *others))


def _plan(
    factors: Sequence[Factor],
    terms: Sequence[Term],
    groupings: Sequence[Grouping],
    groups: Sequence,
) -> tuple[Plan, RowPairs]:
    try:
        if links := {k: g.field.links for k, g in enumerate(groupings) if g.field}:
            return sparse_plan(terms, groups, links, limits.FACTOR_NUMBERS)
        return make_plan(terms, groups, limits.CROSSED_EFFECTS, limits.CROSSED_PAIRS)
    except TooDense:
        raise JaxcredError(
            f"The effects of {listing([factor.name for factor in factors])} are linked too widely: "
            f"their factor would be over the limit of {limits.FACTOR_NUMBERS:,} numbers. Merge "
            "levels or places, or drop a term."
        ) from None
    except TooCrossed as error:
        (kind, count), others = error.args, listing([factor.name for factor in factors[1:]])
        problem = (
            f"Beside the largest factor, the crossed factors ({others}) have {count:,} effects, "
            f"over the limit of {limits.CROSSED_EFFECTS:,}"
            if kind == "effects"
            else f"The levels of {quoted(factors[0].name)} join {count:,} pairs of effects of "
            f"{others}, over the limit of {limits.CROSSED_PAIRS:,}"
        )
        raise JaxcredError(f"{problem}: merge levels, or drop a factor.") from None


def with_nodes(fitted: Fitted, k: int, field: Field) -> Fitted:
    """With a larger field for the term `k`, and so without a plan; or as it is."""
    model, at, modes, problem = fitted
    terms, effects, groupings = list(model.terms), list(modes.effects), list(problem.groupings)
    if field is groupings[k].field:
        return fitted
    prior = FieldPrior(field, terms[k].correlation, at.shapes[k])
    terms[k], effects[k] = terms[k]._replace(levels=prior.size), prior.continued(effects[k])
    groupings[k] = groupings[k]._replace(field=field, present=pad(groupings[k].present, prior.size))
    return Fitted(
        model._replace(terms=tuple(terms)),
        at,
        modes._replace(effects=tuple(effects)),
        problem._replace(groupings=tuple(groupings), plan=None),
    )


def _at_nodes(
    fitted: Fitted, factors: Sequence[Factor], sample: Sample, codes: Sequence[np.ndarray] | None
) -> tuple[Fitted, list[np.ndarray]]:
    """The fit with any new nodes, and the rows' codes with a node in place of each sparse level."""
    own = list(codes or [np.zeros(len(sample.frame), np.intp)] * len(factors))
    for k, factor in enumerate(factors):
        if factor.nodes is not None and not (codes is None and factor.columns):
            own[k], field = factor.nodes.extended(own[k], factor.coordinates(sample))
            fitted = with_nodes(fitted, k, field)
    return fitted, own


def _designs(fitted: Fitted, factors: Sequence[Factor], sample: Sample) -> tuple[tuple, dict]:
    """Each term's Z, and the variance that kriging leaves, for the terms that need it."""
    shapes = fitted.at.shapes or [None] * len(factors)
    designs, left = zip(
        *(f.design(sample, raw) for f, raw in zip(factors, shapes, strict=True)), strict=True
    )
    return designs, {
        k: share * correlated_variance(fitted, k)
        for k, share in enumerate(left)
        if share is not None
    }


def kriged_at(
    fitted: Fitted, factors: Sequence[Factor], sample: Sample, new_rows: NewRows, at: Parameters
) -> NewRows:
    """The same rows at other parameters, on which the weights of new places and years depend."""
    if not new_rows.unexplained:
        return new_rows
    designs, unexplained = _designs(fitted._replace(at=at), factors, sample)
    groupings = tuple(
        grouping._replace(Z=designs[k]) if k in unexplained else grouping
        for k, grouping in enumerate(new_rows.groupings)
    )
    return new_rows._replace(groupings=groupings, unexplained=new_rows.unexplained | unexplained)


def with_new_rows(
    fitted: Fitted,
    factors: Sequence[Factor],
    sample: Sample,
    codes: Sequence[np.ndarray] | None,
    fitted_rows: bool = False,
    roomy: bool = False,
) -> tuple[Fitted, NewRows]:
    """A sample's rows for the engine, and the fit with room for any new levels among them.

    A code past a factor's known levels is a new level. Without `codes`, no level is used.
    `roomy` rows serve errors and intervals, and the others premiums.
    """
    model, _, modes, problem = fitted
    count, given = len(sample.frame), list(zip(factors, model.terms, strict=True))
    if fitted_rows and codes is not None:
        return fitted, NewRows(problem.groupings, seen=[np.ones(count, bool)] * len(given))
    for factor, raw in zip(factors, fitted.at.shapes, strict=False) if codes is not None else ():
        factor.check_periods(sample, raw)
    designs, unexplained = _designs(fitted, factors, sample)
    if not roomy:
        unexplained |= _held_variances(fitted, factors, sample)
    if any(term.sparse for term in model.terms):
        fitted, codes = _at_nodes(fitted, factors, sample, codes)
        model, _, modes, problem = fitted
        given = list(zip(factors, model.terms, strict=True))
    if codes is None:
        unseen = [np.zeros(count, bool)] * len(given)
        return fitted, NewRows(
            tuple(Grouping(None, Z) for Z in designs), None, (), unseen, unexplained
        )

    terms, effects, groupings, new_rows, seen = [], [], [], [], []
    for (factor, term), Z, grouping, u, own in zip(
        given, designs, problem.groupings, modes.effects, codes, strict=True
    ):
        levels = max(term.levels, int(own.max(initial=0)) + 1)
        present = pad(np.asarray(grouping.present), levels)
        seen.append(present[own])
        if model.is_scalar and factor.is_intercept and not roomy:  # its posterior needs no room
            return fitted, NewRows((Grouping(_group(term, own * seen[0]), None),), seen=seen)
        group = grouping.group
        if group is None and levels > 1:
            group = np.zeros(len(problem.rows.y), np.intp)
        terms.append(term._replace(levels=levels))
        effects.append(pad(np.asarray(u), levels))
        groupings.append(grouping._replace(group=group, present=present))
        new_rows.append(Grouping(_group(terms[-1], own), Z))
    if problem.plan and problem.plan.sparse and all(term.levels == 1 for term in terms[1:]):
        return fitted, NewRows(tuple(new_rows), None, (), seen, unexplained)  # no new pair
    widened = Fitted(
        model._replace(terms=tuple(terms)),
        fitted.at,
        modes._replace(effects=tuple(effects)),
        problem._replace(groupings=tuple(groupings)),
    )
    both = [
        None if g.group is None else np.concatenate([g.group, p.group])
        for g, p in zip(groupings, new_rows, strict=True)
    ]
    plan, pairs = _plan(factors, terms, groupings, both)
    size = len(problem.rows.y)
    ours, theirs = (
        [own and {k: codes[part] for k, codes in own.items()} for own in pairs]
        for part in (slice(size), slice(size, None))
    )
    linked = (probe._replace(pairs=own) for probe, own in zip(new_rows, theirs, strict=True))
    return widened, NewRows(tuple(linked), plan, ours, seen, unexplained)


def _held_variances(
    fitted: Fitted, factors: Sequence[Factor], sample: Sample
) -> dict[int, np.ndarray]:
    """What keeps each smooth's variance, beyond its range, at that of the nearest end."""
    found, blocks = {}, None
    for k, factor in enumerate(factors):
        if factor.placed and factor.is_smooth and len((beyond := factor.beyond(sample))[0]):
            own = NewRows(fitted.problem.groupings)
            blocks = blocks or Posterior(*fitted, solved=True).covariances(own)
            found[k] = np.zeros(len(sample.frame))
            found[k][beyond[0]] = -factor.placed.overshoot(beyond[1], np.asarray(blocks[k, k][0]))
    return found


def first_spread(term: Term, shape: Any, points: Any) -> float:
    """The sd of a shared term's first effect, if the term's variance is 1."""
    return (
        1.0
        if term.correlation is None or term.sparse
        else float(correlation_root(term.correlation, shape, points)[0, 0])
    )


def correlated_variance(fitted: Fitted, k: int) -> float:
    """What a shared term's correlations are multiplied by."""
    unit = first_spread(
        fitted.model.terms[k], fitted.at.shapes[k], fitted.problem.groupings[k].points
    )
    return float(fitted.at.roots[k][0, 0] / unit) ** 2
