"""From a checked table to the estimates of `hglm(method="moments")`."""

from itertools import pairwise
from typing import Any

import numpy as np

from jaxcred.diagnostics.density import check_density
from jaxcred.diagnostics.effect_notes import singular_notes
from jaxcred.engine import Solution
from jaxcred.fitted.estimates import NOT_CONVERGED, Estimates
from jaxcred.fitted.features import Request, require
from jaxcred.fitted.identification import Prepared, prepare, separation_note
from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.model_frame.factors import find_factors
from jaxcred.model_frame.model_data import ModelData
from jaxcred.models.linear.multiplicative import Nesting, fit_multiplicative
from jaxcred.regression.glm import solve_prepared
from jaxcred.regression.mixed.fitting import held_variances
from jaxcred.regression.mixed.moment_description import MomentDescription
from jaxcred.regression.mixed.moment_levels import moment_effects, nested_levels
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.notes import Note
from jaxcred.terms.term import RandomTerm


def fit_by_moments(table: ModelData, law: laws.Law, variance: Any) -> MomentDescription:
    family, factors = table.family, find_factors(table)
    require(Request(table, factors, law), "moments")
    _check_varies(table)
    held = [None if v is None else v.item() for v in held_variances(variance, factors)]
    nesting, prepared = _nesting(table, factors, held), prepare(table)
    plain = _plain_fit(table, prepared)
    fit = fit_multiplicative(family, prepared.problem, plain, nesting)
    found = fit.credibility
    if not (found.within > 0 and (found.levels[-1].premium > 0).all()):
        raise JaxcredError(
            f"The response {quoted(table.formula.response)} does not vary within groups, or leaves "
            "a group no positive premium: check the data, or use buhlmann_straub."
        )

    notes = prepared.notes + separation_note(
        prepared, plain.drift, bool(plain.exists or not plain.settled)
    )
    notes += [] if fit.settled else [NOT_CONVERGED]
    for note in notes:
        warn(note)
    effects = moment_effects(found, [given is not None for given in held])
    notes = table.notes + notes + singular_notes(factors, effects)
    if from_glm := [name for name in plain.extra_bse if name != family.dispersion]:
        notes.append(
            Note(
                "parameter_from_glm",
                f"The family's {listing(from_glm)} is that of the GLM without the groups.",
            )
        )
    extra = {name: float(value) for name, value in plain.extra.items()}
    coefficients, scale = prepared.coefficients, float(found.within)
    estimates = Estimates(
        beta=coefficients.named(fit.beta),
        cov=np.empty(0),
        aliased=coefficients.aliased,
        scale=scale,
        extra=extra | ({family.dispersion: scale} if family.dispersion else {}),
        extra_bse={name: float(plain.extra_bse[name]) for name in from_glm},
        converged=fit.settled,
        notes=notes,
        effects=effects,
    )
    z = [level.z for level in found.levels[::-1]]
    described = MomentDescription(table, law, estimates, factors, z)
    cov = coefficients.named_covariance(described.covariance("fisher"))
    described.estimates = estimates._replace(cov=cov)
    return described


def _check_varies(table: ModelData) -> None:
    y = table.sample.measures.y
    if y.min() == y.max():
        raise JaxcredError(
            f"The response {quoted(table.formula.response)} is {y[0]:g} in every row, "
            "so there is no experience to rate: check the data."
        )


def _plain_fit(table: ModelData, prepared: Prepared) -> Solution:
    family, design, rows = table.family, prepared.design, prepared.rows
    if family.expectation is None:
        if family.kernel is None:
            check_density(table, prepared)
        fit = solve_prepared(family, prepared)
        if by_row.is_exponential(family, design.dot(fit.beta) + rows.offset, rows, fit.extra):
            return fit
    raise refusal("moments", "not_exponential", family=family.name)


def _nesting(table: ModelData, factors: list[RandomTerm], held: list[float | None]) -> Nesting:
    """`factors` and `held` run from the innermost level."""
    nesting = nested_levels(table, factors)
    codes = [factor.levels.codes[table.live] for factor in factors]
    counts = [int(np.count_nonzero(np.bincount(of_rows))) for of_rows in codes]
    for factor, given, (count, above) in zip(factors, held, pairwise([*counts, 1]), strict=True):
        if count == above and given is None:
            raise JaxcredError(
                f"{quoted(factor.name)} has only one level{' in each outer group' * (above > 1)}, "
                "so the variance between its levels cannot be estimated: add groups, or drop it."
            )
    family = table.family
    within = dict(family.fixed).get(family.dispersion or "")
    if within is None and counts[0] == len(codes[0]):
        if family.dispersion is not None:
            raise JaxcredError(
                f"Every level of {quoted(factors[0].name)} has just one row, so its effect cannot "
                "be told from the noise: add periods, or fix scale."
            )
        within = 1.0
    return nesting._replace(between=held[::-1], within=within)
