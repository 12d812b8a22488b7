"""A table's grouping factors as the mixed engine's arrays, for fitting and for new rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.formulas.factors import Factor
from jaxcred.formulas.model_data import ModelData, Sample
from jaxcred.likelihoods.laws import Law
from jaxcred.models.design import Design
from jaxcred.models.mixed.plan import Plan, RowLinks, TooCrossed, make_plan
from jaxcred.models.mixed.uncertainty import Probes
from jaxcred.models.specification import Grouping, Model, Modes, Parameters, Problem, Term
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
    return tuple(
        Term(f.size, law, f.blocks, held=own) for f, own in zip(factors, held, strict=True)
    )


def _grouping(factor: Factor, term: Term, sample: Sample, codes: np.ndarray) -> Grouping:
    Z = None if factor.is_intercept else Design(np.asfortranarray(factor.slopes(sample)))
    return Grouping(codes.astype(np.intp) if term.levels > 1 else None, Z)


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
        present = np.zeros(term.levels, bool)
        present[codes] = True
        groupings.append(
            _grouping(factor, term, table.sample, codes)._replace(basis=basis, present=present)
        )
    plan, links = _plan(factors, terms, [grouping.group for grouping in groupings])
    linked = (g._replace(links=own) for g, own in zip(groupings, links, strict=True))
    return problem._replace(groupings=tuple(linked), plan=plan)


def _plan(
    factors: Sequence[Factor], terms: Sequence[Term], groups: Sequence
) -> tuple[Plan, RowLinks]:
    try:
        return make_plan(terms, groups, limits.CROSSED_EFFECTS, limits.CROSSED_PAIRS)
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


def with_probes(
    fitted: Fitted,
    factors: Sequence[Factor],
    sample: Sample,
    codes: Sequence[np.ndarray] | None,
    fitted_rows: bool = False,
    roomy: bool = False,
) -> tuple[Fitted, Probes]:
    """Probes for a sample's rows, and the fit with room for any new levels among them.

    A code past a factor's known levels is a new level. Without `codes`, no level is used.
    """
    model, _, modes, problem = fitted
    count, given = len(sample.frame), list(zip(factors, model.terms, strict=True))
    if codes is None:
        probes = [_grouping(f, term._replace(levels=1), sample, np.zeros(0)) for f, term in given]
        return fitted, Probes(tuple(probes), seen=[np.zeros(count, bool)] * len(given))
    if fitted_rows:
        return fitted, Probes(problem.groupings, seen=[np.ones(count, bool)] * len(given))

    terms, effects, groupings, probes, seen = [], [], [], [], []
    for (factor, term), grouping, u, own in zip(
        given, problem.groupings, modes.effects, codes, strict=True
    ):
        levels = max(term.levels, int(own.max(initial=0)) + 1)
        present = pad(np.asarray(grouping.present), levels)
        seen.append(present[own])
        if model.is_scalar and factor.is_intercept and not roomy:  # its posterior needs no room
            return fitted, Probes((_grouping(factor, term, sample, own * seen[0]),), seen=seen)
        group = grouping.group
        if group is None and levels > 1:
            group = np.zeros(len(problem.rows.y), np.intp)
        terms.append(term._replace(levels=levels))
        effects.append(pad(np.asarray(u), levels))
        groupings.append(grouping._replace(group=group, present=present))
        probes.append(_grouping(factor, terms[-1], sample, own))
    widened = Fitted(
        model._replace(terms=tuple(terms)),
        fitted.at,
        modes._replace(effects=tuple(effects)),
        problem._replace(groupings=tuple(groupings)),
    )
    both = [
        None if g.group is None else np.concatenate([g.group, p.group])
        for g, p in zip(groupings, probes, strict=True)
    ]
    plan, links = _plan(factors, terms, both)
    size = len(problem.rows.y)
    ours, theirs = (
        [own and {k: codes[part] for k, codes in own.items()} for own in links]
        for part in (slice(size), slice(size, None))
    )
    linked = (probe._replace(links=own) for probe, own in zip(probes, theirs, strict=True))
    return widened, Probes(tuple(linked), plan, ours, seen)
