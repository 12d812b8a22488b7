"""How well the effects are known, from the selected inverse: the part of H⁻¹ that the rows see.

For new rows, the plan gets their pairs of levels too, and so no whole inverse is built.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Float

from jaxcred.engine.cholesky.blocks import Stack
from jaxcred.engine.design import Design
from jaxcred.engine.h_likelihood import HLikelihood, row_covariances, sides, transformed, unknowns
from jaxcred.engine.model import Grouping, Model, Modes, Parameters, Problem
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array


class NewRows(NamedTuple):
    """Rows to examine. `plan` covers the fitted rows, whose pairs it gives, and these."""

    groupings: tuple[Grouping, ...]
    plan: Any = None
    fitted_pairs: Sequence[dict[int, Array] | None] = ()
    seen: Sequence[Array] = ()  # for each term, whether each row's level has any data
    unexplained: dict[int, Array] = {}  # variance that a term's fitted effects leave  # noqa: RUF012

    def widened(self, problem: Problem) -> Problem:
        if self.plan is None:  # the fitted rows' own plan covers these too
            return problem
        pairs = zip(problem.groupings, self.fitted_pairs, strict=True)
        return problem._replace(
            groupings=tuple(g._replace(pairs=fitted) for g, fitted in pairs), plan=self.plan
        )


def prediction_variances(
    model: Model,
    summed: bool,
    at: Parameters,
    modes: Modes,
    problem: Problem,
    new_rows: NewRows,
    design: Design,
    adjust: Float[Array, "p p"],
    multiple: Array,
) -> Array:
    """Var(η̂ − η) for each new row, from Henderson's equations with `multiple` times the data.

    `adjust` carries their covariance of β to the fit's own. `summed` leaves out the covariance
    between the fixed and random parts, as Garrido and Zhou's Example 3.6 does.
    """
    h, last = HLikelihood(model, at, new_rows.widened(problem)), len(model.terms)
    expansion = h.second_order(unknowns(model, modes), hessians=last + 1, weights="expected")
    factor = h.factor(
        {k: multiple * b for k, b in expansion.hessian_blocks.items()}, expansion.priors
    )
    inverse = factor.selected_inverse(adjust @ linalg.inverse(factor.schur) @ adjust.T)
    inverse = {(a, b): block for (a, b), block in inverse.items() if not (summed and a < b == last)}
    entered = sides(model, new_rows.groupings, design)
    unexplained = [v for k, v in new_rows.unexplained.items() if not model.terms[k].predictor]
    return sum(unexplained, row_covariances(entered, transformed(at.roots, inverse))[0, 0])


def effect_covariances(
    model: Model, with_beta: bool, at: Parameters, modes: Modes, problem: Problem
) -> tuple[list[Stack], list[Any]]:
    """Each level's Var(û − u), given β or allowing for its error; and the prior's curvature."""
    h, count = HLikelihood(model, at, problem), len(model.terms)
    weights = "expected" if model.is_linearised else "observed"
    expansion = h.second_order(unknowns(model, modes), hessians=count + with_beta, weights=weights)
    factor = h.factor(expansion.hessian_blocks, expansion.priors)
    inverse = factor.selected_inverse(linalg.inverse(factor.schur) if with_beta else None)
    priors = [prior.precision[:, :, None] if prior.partials else 1.0 for prior in expansion.priors]
    return [inverse[k, k] for k in range(count)], priors


def henderson_covariance(
    model: Model, expected: bool, at: Parameters, modes: Modes, problem: Problem
) -> Float[Array, "p p"]:
    """β's covariance from the curvature of h, with the variances taken as known."""
    h = HLikelihood(model, at, problem)
    return linalg.inverse(h.factor_at(modes, True, "expected" if expected else "observed").schur)
