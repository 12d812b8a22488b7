"""How well the effects are known, from the part of H⁻¹ that the rows see.

Other rows are examined as probes: the plan gets their links too, and no whole inverse is built.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Float

from jaxcred.models.design import Design
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed.blocks import Stack
from jaxcred.models.specification import Grouping, Model, Modes, Parameters, Problem
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array


class Probes(NamedTuple):
    """Rows to examine. `plan` covers the fitted rows, whose links it gives, and these."""

    groupings: tuple[Grouping, ...]
    plan: Any = None
    fitted_links: Sequence[dict[int, Array] | None] = ()
    seen: Sequence[Array] = ()  # for each term, whether each row's level has any data
    unexplained: dict[int, Array] = {}  # variance that a term's fitted effects leave  # noqa: RUF012

    def widened(self, problem: Problem) -> Problem:
        if self.plan is None:  # the fitted rows' own plan covers these too
            return problem
        pairs = zip(problem.groupings, self.fitted_links, strict=True)
        return problem._replace(
            groupings=tuple(g._replace(links=own) for g, own in pairs), plan=self.plan
        )


def prediction_variances(
    model: Model,
    summed: bool,
    at: Parameters,
    modes: Modes,
    problem: Problem,
    probes: Probes,
    design: Design,
    adjust: Float[Array, "p p"],
    multiple: Array,
) -> Array:
    """Var(η̂ − η) for each probe, from Henderson's equations with `multiple` times the data.

    `adjust` carries their covariance of β to the fit's own. `summed` leaves out the covariance
    between the fixed and random parts, as Garrido and Zhou's Example 3.6 does.
    """
    given, last = h.Given(model, at, probes.widened(problem)), len(model.terms)
    local = h.second_order(given, h.unknowns(model, modes), bends=last + 1, weights="expected")
    factored = given.factor({k: multiple * b for k, b in local.bends.items()}, local.priors)
    inverse = factored.inverse(adjust @ linalg.inverse(factored.schur) @ adjust.T)
    inverse = {(a, b): block for (a, b), block in inverse.items() if not (summed and a < b == last)}
    own = h.sides(model, probes.groupings, design)
    unexplained = [v for k, v in probes.unexplained.items() if not model.terms[k].predictor]
    return sum(unexplained, h.row_covariances(own, h.transformed(at.roots, inverse))[0, 0])


def effect_covariances(
    model: Model, with_beta: bool, at: Parameters, modes: Modes, problem: Problem
) -> tuple[list[Stack], list[Any]]:
    """Each level's Var(û − u), given β or allowing for its error; and the prior's curvature."""
    given, count = h.Given(model, at, problem), len(model.terms)
    weights = "expected" if model.is_linearised else "observed"
    local = h.second_order(
        given, h.unknowns(model, modes), bends=count + with_beta, weights=weights
    )
    factored = given.factor(local.bends, local.priors)
    inverse = factored.inverse(linalg.inverse(factored.schur) if with_beta else None)
    priors = [1.0 if prior is None else -prior[0, 0][:, None, None] for prior in local.priors]
    return [inverse[k, k] for k in range(count)], priors


def henderson_covariance(
    model: Model, expected: bool, at: Parameters, modes: Modes, problem: Problem
) -> Float[Array, "p p"]:
    """β's covariance from the curvature of h, with the variances taken as known."""
    given = h.Given(model, at, problem)
    return linalg.inverse(
        h.curvature(given, modes, True, "expected" if expected else "observed").schur
    )
