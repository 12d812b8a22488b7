"""From a table's penalised terms and constraints to the engine's `Penalty`, and back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcred.engine import (
    Model,
    Penalty,
    Problem,
    Solution,
    solve_penalised,
    solve_within_limits,
)
from jaxcred.fitted.identification import Prepared, separation_note
from jaxcred.fitted.selection import SelectedCoefficients, Selection, penalised_terms
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression.penalised.constraint_rows import Row, constraint_rows
from jaxcred.solvers.kinked_quadratic import Kinks
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.notes import Note
from jaxcred.terms.term import RandomTerm

_RUNAWAY = 1e-4  # of a coefficient's precision: the share past which only the ridge holds it
_UNSETTLED = Note(
    "active_set",
    "Two sets of zeros and ties lead to each other under this restricted likelihood, so one of "
    "them was kept. The constraints hold. Maximum likelihood has one optimum: use reml=False in "
    'glmm, or method="laplace" in hglm.',
)
_COLLAPSED = Note(
    "collapsed_dispersion",
    "The penalised terms pass through every row, so the dispersion falls to 0 and the penalties "
    "count for nothing. Give a larger penalty, or leave out penalty= for the data to choose.",
)


class Selected(NamedTuple):
    fit: Solution
    problem: Problem  # the smooth one, on the active set
    prepared: Prepared  # with the coefficients that are left free
    notes: list[str]


def solve_selecting(
    model: Model,
    table: ModelData,
    prepared: Prepared,
    problem: Problem,
    factors: Sequence[RandomTerm],
    solve: Callable[[Model, Problem, np.ndarray], Solution],
) -> Selected:
    """`solve` fits a smooth problem from given coefficients."""

    def within_limits(smooth: Problem, start: np.ndarray) -> Solution:
        return solve_within_limits(
            model, smooth, factors, start, lambda held, data: solve(held, data, start)
        )

    whole, constraints = prepared.coefficients, constraint_rows(table)
    penalty, names = _penalty(table, prepared, constraints)
    fit, smooth, active, penalty, weights, signs, optimal, collapsed = solve_penalised(
        model, problem, np.asarray(prepared.start), penalty, within_limits
    )
    kinks, precision = penalty.weighted(weights), penalty.precision(weights)
    entries, rank = kinks.matrix.tocoo(), np.argsort(whole.order)
    resting = signs[len(signs) - len(constraints) :] == 0
    selection = Selection(
        [entries.data, entries.row, whole.order[entries.col]],
        *kinks[1:],
        signs=signs,
        precision=None if precision is None else precision[np.ix_(rank, rank)],
        held={name: float(value) for name, value in smooth.held.items()},
        penalties=dict(zip(names, weights.tolist(), strict=True)),
        chosen=[name for name, t in zip(names, penalty.terms, strict=True) if t.weight is None],
        binding=list(dict.fromkeys(constraints[j].label for j in np.flatnonzero(resting))),
    )
    notes: list[str] = [] if optimal or not fit.settled else [_UNSETTLED]
    notes += [_COLLAPSED] if collapsed else []
    drift, exists = active.basis @ fit.drift, bool(fit.exists or not fit.settled)
    if penalty.ridge is not None and exists:
        variances = np.sum((active.basis @ fit.cov) * active.basis, axis=1)
        drift = 1.0 * (variances * penalty.ridge > _RUNAWAY)
        exists = not drift.any()
    notes += separation_note(prepared._replace(extreme=[]), drift, exists)
    coefficients = SelectedCoefficients(
        table.fixed.names, table.sample.fixed, whole.aliased, selection
    )
    return Selected(fit, smooth, prepared._replace(coefficients=coefficients), notes)


def _penalty(
    table: ModelData, prepared: Prepared, constraints: list[Row]
) -> tuple[Penalty, list[str]]:
    """In the solver's coordinates, with the constraints' rows last; and the terms' names."""
    from scipy import sparse  # slow to import

    fixed, whole = table.fixed, prepared.coefficients
    matrix, terms, names = penalised_terms(fixed, whole)
    blocks, count = [matrix], matrix.shape[0]
    kept = np.array([name not in whole.aliased for name in fixed.names], bool)
    for row in constraints:
        if row.coefficients[~kept].any():
            raise JaxcredError(
                f"The constraint {quoted(row.label)} bears on {listing(whole.aliased)}, which "
                "other terms already determine: drop one of those terms."
            )
    if constraints:
        matrix = np.array([row.coefficients for row in constraints])
        blocks.append(sparse.csr_array(matrix[:, kept][:, whole.order]))
    kinks = Kinks(
        sparse.vstack(blocks, format="csr"),
        np.array([0.0] * count + [row.least for row in constraints]),
        np.array([0.0] * count + [-np.inf] * len(constraints)),
        np.array([0.0] * count + [np.inf if row.is_equation else 0.0 for row in constraints]),
    )
    ridge = None
    if prepared.extreme:
        ridge = np.array([name != "Intercept" for name in whole.names], float)[whole.order]
        for term in terms:
            ridge[term.columns] = 0
    return Penalty(kinks, tuple(terms), ridge), names
