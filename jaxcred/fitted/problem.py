"""A table's grouping factors as the mixed engine's arrays, for fitting and for new rows."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from jaxcred.engine import (
    Blocks,
    Field,
    FieldPrior,
    Fitted,
    Grouping,
    NewRows,
    Parameters,
    Plan,
    Posterior,
    Problem,
    RowPairs,
    Term,
    TooCrossed,
    TooDense,
    make_plan,
    sparse_plan,
)
from jaxcred.likelihoods.laws import Law
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.runtime.padding import pad
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.term import RandomTerm, designs_of, parts_of


def make_terms(factors: Sequence[RandomTerm], law: Law, held: Sequence[bool]) -> tuple[Term, ...]:
    """The engine's terms. The law is that of the mean's ordinary ones."""
    return tuple(factor.prior(law, is_held) for factor, is_held in zip(factors, held, strict=True))


def _group(term: Term, codes: np.ndarray) -> np.ndarray | None:
    return codes.astype(np.intp) if term.levels > 1 else None


def with_factors(
    problem: Problem,
    table: ModelData,
    factors: Sequence[RandomTerm],
    terms: Sequence[Term],
    bases: Sequence[Any],
) -> Problem:
    groupings, designs = [], designs_of(factors, table.sample)
    for factor, term, basis, (Z, _) in zip(factors, terms, bases, designs, strict=True):
        codes, field = factor.fitted_levels(table.live)
        present = np.zeros(term.levels, bool)
        present[codes] = True
        group = _group(term, codes)
        groupings.append(Grouping(group, Z, basis, present, None, factor.points, field))
    return planned(problem._replace(groupings=tuple(groupings)), factors, terms)


def planned(problem: Problem, factors: Sequence[RandomTerm], terms: Sequence[Term]) -> Problem:
    groupings = problem.groupings
    plan, pairs = _plan(factors, terms, groupings, [grouping.group for grouping in groupings])
    linked = (g._replace(pairs=met) for g, met in zip(groupings, pairs, strict=True))
    return problem._replace(groupings=tuple(linked), plan=plan)


def with_intercept(problem: Problem, coefficients: Coefficients) -> Problem:
    """For a law whose mean is the intercept: that of the formula, not of the centred columns."""
    first, *others = problem.groupings
    combination = coefficients.named(np.eye(len(coefficients.names)))[0]
    return problem._replace(groupings=(first._replace(intercept=combination), *others))


def _plan(
    factors: Sequence[RandomTerm],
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


def with_nodes(fitted: Fitted, k: int, field: Field | None) -> Fitted:
    """With a larger field for the term `k`, and so without a plan; or as it is."""
    model, at, modes, problem = fitted
    terms, effects, groupings = list(model.terms), list(modes.effects), list(problem.groupings)
    if field is None or field is groupings[k].field:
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


def with_every_cell(fitted: Fitted, factors: Sequence[RandomTerm]) -> tuple[Fitted, list]:
    """The fit with a node for each level in every period, and each term's `cells` for `by_cell`."""
    found = [factor.every_cell() for factor in factors]
    for k, (_, field) in enumerate(found):
        fitted = with_nodes(fitted, k, field)
    if fitted.problem.plan is None:
        fitted = fitted._replace(problem=planned(fitted.problem, factors, fitted.model.terms))
    return fitted, [cells for cells, _ in found]


def by_cell(values: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """A term's values with a row for each level, and a column for each of its effects."""
    return values if cells is None else values[cells, 0]


def _at_nodes(
    fitted: Fitted,
    factors: Sequence[RandomTerm],
    sample: Sample,
    codes: Sequence[np.ndarray] | None,
) -> tuple[Fitted, list[np.ndarray]]:
    """The fit with any new nodes, and the rows' codes with a node in place of each sparse level."""
    located = list(codes or [np.zeros(len(sample.frame), np.intp)] * len(factors))
    for k, factor in enumerate(factors):
        if not (codes is None and factor.columns):
            located[k], field = factor.engine_levels(located[k], sample)
            fitted = with_nodes(fitted, k, field)
    return fitted, located


def _designs(fitted: Fitted, factors: Sequence[Any], sample: Sample) -> tuple[list, dict]:
    """Each term's Z, and the variance that kriging leaves, for the terms that need it."""
    found, at = designs_of(factors, sample, fitted.at.shapes), fitted.at
    return [Z for Z, _ in found], {
        k: share * factors[k].variance(at.roots[k], at.shapes[k])
        for k, (_, share) in enumerate(found)
        if share is not None
    }


def kriged_at(
    fitted: Fitted, factors: Sequence[RandomTerm], sample: Sample, new_rows: NewRows, at: Parameters
) -> NewRows:
    """`new_rows` at other parameters, on which the weights of new places and years depend."""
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
    factors: Sequence[RandomTerm],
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
        factor.check_rows(sample, raw)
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
    for (factor, term), Z, grouping, u, level in zip(
        given, designs, problem.groupings, modes.effects, codes, strict=True
    ):
        levels = max(term.levels, int(level.max(initial=0)) + 1)
        present = pad(np.asarray(grouping.present), levels)
        seen.append(present[level])
        if model.is_scalar and factor.is_intercept and not roomy:  # its posterior needs no room
            return fitted, NewRows((Grouping(_group(term, level * seen[0]), None),), seen=seen)
        group = grouping.group
        if group is None and levels > 1:
            group = np.zeros(len(problem.rows.y), np.intp)
        terms.append(term._replace(levels=levels))
        effects.append(pad(np.asarray(u), levels))
        groupings.append(grouping._replace(group=group, present=present))
        new_rows.append(Grouping(_group(terms[-1], level), Z))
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
        [met and {k: codes[part] for k, codes in met.items()} for met in pairs]
        for part in (slice(size), slice(size, None))
    )
    linked = (probe._replace(pairs=met) for probe, met in zip(new_rows, theirs, strict=True))
    return widened, NewRows(tuple(linked), plan, ours, seen, unexplained)


def _held_variances(
    fitted: Fitted, factors: Sequence[RandomTerm], sample: Sample
) -> dict[int, np.ndarray]:
    """What keeps each smooth's variance, beyond its range, at that of the nearest end."""
    rows = NewRows(fitted.problem.groupings)
    blocks = cache(lambda: Posterior(*fitted, solved=True).covariances(rows))

    def cov(k: int) -> np.ndarray:
        return joint_covariance(blocks(), parts_of(factors, k))

    wholes = ((k, factor) for k, factor in enumerate(factors) if not factor.part)
    found = {k: factor.held_variance(sample, partial(cov, k)) for k, factor in wholes}
    return {k: added for k, added in found.items() if added is not None}


def joint_covariance(blocks: Blocks, places: Sequence[int]) -> np.ndarray:
    """Of the effects of the terms at these places, each of which has one level."""
    return np.block(
        [
            [blocks[k, j][0] if (k, j) in blocks else blocks[j, k][0].T for j in places]
            for k in places
        ]
    )
