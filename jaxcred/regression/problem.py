"""A table's grouping factors as the mixed engine's arrays, for fitting and for new rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcred.formulas.arrays import to_device
from jaxcred.formulas.factors import Factor
from jaxcred.formulas.model_data import ModelData
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design
from jaxcred.models.mixed.model import Grouping, Model, Modes, Parameters, Problem, Term
from jaxcred.models.mixed.uncertainty import Probes
from jaxcred.regression.structure import level_count, make_plan
from jaxcred.runtime.padding import bucket, pad


class Fitted(NamedTuple):
    """The engine's arguments at the estimates."""

    model: Model
    at: Parameters
    modes: Modes
    problem: Problem


def make_terms(factors: Sequence[Factor], law: Law, held: Sequence[bool]) -> tuple[Term, ...]:
    return tuple(
        Term(level_count(factor.size, k), law, factor.blocks, held=held[k])
        for k, factor in enumerate(factors)
    )


def make_problem(
    table: ModelData,
    factors: Sequence[Factor],
    terms: Sequence[Term],
    design: Design,
    rows: Rows,
    bases: Sequence[Any],
) -> Problem:
    size, groupings, codes = len(rows.y), [], []
    for factor, term, basis in zip(factors, terms, bases, strict=True):
        own = factor.levels.codes if table.live.all() else factor.levels.codes[table.live]
        codes.append(pad(own, size))
        slopes = None if factor.is_intercept else pad(factor.slopes(table.sample), size)
        present = np.zeros(term.levels, bool)
        present[own] = True
        groupings.append(Grouping(*to_device((codes[-1], slopes, basis, present))))
    real = np.arange(size) < len(table.sample.frame)
    plan = make_plan(factors, codes, [term.levels for term in terms], real)
    return Problem(design, rows, tuple(groupings), plan, {})


def with_probes(
    fitted: Fitted,
    factors: Sequence[Factor],
    codes: Sequence[np.ndarray],
    slopes: Sequence[np.ndarray],
) -> tuple[Fitted, Probes]:
    """Probes for these rows, and the fit with room for any new levels among them."""
    model, _, modes, problem = fitted
    count, size = len(codes[0]), bucket(len(codes[0]))
    terms, effects, groupings, probes, both = [], [], [], [], []
    for k, (term, grouping) in enumerate(zip(model.terms, problem.groupings, strict=True)):
        needed = int(codes[k].max()) + 1
        levels = term.levels if needed <= term.levels else level_count(needed, k)
        terms.append(term._replace(levels=levels))
        effects.append(pad(np.asarray(modes.effects[k]), levels))
        groupings.append(
            grouping._replace(present=to_device(pad(np.asarray(grouping.present), levels)))
        )
        probes.append(Grouping(*to_device((pad(codes[k], size), pad(slopes[k], size)))))
        both.append(np.concatenate([np.asarray(grouping.group), np.asarray(probes[-1].group)]))
    real = np.concatenate([np.asarray(problem.rows.weight) != 0, np.arange(size) < count])
    plan = make_plan(factors, both, [term.levels for term in terms], real)
    roomy = fitted._replace(
        model=model._replace(terms=tuple(terms)),
        modes=modes._replace(effects=to_device(tuple(effects))),
        problem=problem._replace(groupings=tuple(groupings), plan=None),
    )
    return roomy, Probes(tuple(probes), plan)
