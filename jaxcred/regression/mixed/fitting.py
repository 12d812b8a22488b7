"""From a checked table to a mixed model's estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcred._warnings import held_warnings
from jaxcred.diagnostics.density import check_density
from jaxcred.diagnostics.effect_notes import (
    breakdown_notes,
    heavy_tail_notes,
    singular_notes,
    sparse_notes,
)
from jaxcred.diagnostics.limit_notes import name_limits
from jaxcred.engine import (
    Model,
    Problem,
    Ridge,
    Solution,
    Term,
    choose_model,
    choose_objective,
    free_parameters,
    has_exact_marginal,
    solve_within_limits,
    split,
    triangle,
    with_distinct_rows,
)
from jaxcred.fitted.estimates import Effects, Estimates, collect_estimates
from jaxcred.fitted.features import Request, require
from jaxcred.fitted.identification import Prepared, prepare, separation_note
from jaxcred.fitted.problem import make_terms, with_factors, with_intercept
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family, Parameter
from jaxcred.model_frame.factors import find_factors
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression import driver
from jaxcred.regression.glm import solve_prepared
from jaxcred.regression.mixed.peaks import SEVERAL_PEAKS, has_several_peaks, matching_start
from jaxcred.regression.penalised.fitting import solve_selecting
from jaxcred.regression.starts import started
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note
from jaxcred.terms.term import RandomTerm

# The decrement at which the search stops: the estimates are then within 1e-6 of a standard error.
_TOLERANCE = 1e-12
_BEFORE_LAST = 1e-8  # where a step by the exact curvature follows
_PLENTY = 10_000  # rows: with fewer, the curvature changes more over that last step
# The ridge's share of the data's information. It holds a runaway rate near 1e-10 of the others.
_FAINT = 1e-10


def fit_table(
    table: ModelData,
    law: laws.Law,
    method: str | None,
    variance: Any = None,
    start: Any = None,
    **options: Any,
) -> tuple[Estimates, list[RandomTerm]]:
    family, factors = table.family, find_factors(table)
    require(Request(table, factors, law), "mixed")
    held = held_variances(variance, factors)
    law_mean = _mean_rate(table) if law.has_units else 1.0
    law = law.around(law_mean)
    terms = make_terms(factors, law, [given is not None for given in held])
    intercept = factors[0].is_intercept
    is_marginal = has_exact_marginal(family, terms, intercept) or law.replaces_intercept
    method = method or ("marginal" if is_marginal else "h")
    try:
        model = choose_model(
            family, terms, method, intercept=intercept, linked=tuple(table.parts), **options
        )
    except JaxcredError:
        raise
    except ValueError as error:
        raise JaxcredError(str(error)) from None
    if law.replaces_intercept and model.joint:
        raise refusal("mixed", "free_beta_without_likelihood")
    _check_identified(table, factors, model)

    prepared = started(prepare(table), start, table, model, factors)
    problem = with_distinct_rows(model, prepared.problem)
    problem = with_factors(problem, table, factors, terms, held)
    if law.replaces_intercept:
        problem = with_intercept(problem, prepared.coefficients)
    if family.kernel is None:
        check_density(table, prepared)

    starts, is_peaked = [prepared], has_several_peaks(law)
    if is_peaked and not table.is_penalised:
        like_normal = _like_normal(table, model, factors, law)
        starts.append(started(prepared, like_normal, table, model, factors))

    def solve(model: Model, problem: Problem) -> Solution:
        found = [
            _solve_with_care(model, table, each, problem._replace(given=each.given))
            for each in starts
        ]
        return max(found, key=lambda fit: (bool(fit.settled), float(fit.llf)))

    if table.is_penalised:
        selected = solve_selecting(model, table, prepared, problem, factors, _solve)
        fit, problem, prepared, notes = selected
    else:
        fit = solve_within_limits(model, problem, factors, prepared.start, solve)
        notes = [] if fit.ridge is None else separation_note(prepared, fit.drift, exists=False)
    estimates = collect_estimates(fit, prepared, prepared.notes + notes)
    estimates.extra_bse.update(_law_errors(model, factors, fit, problem))

    bases = [
        np.zeros_like(basis) if given is not None and not given.any() else np.asarray(basis)
        for basis, given in zip(fit.at.bases, held, strict=True)
    ]
    effects = Effects(
        method=model.method,
        restricted=model.restricted,
        nodes=model.nodes,
        held=[term.held for term in terms],
        bases=bases,
        triangles=list(map(_triangle, terms, fit.entries)),
        standard=[
            np.asarray(u)[: factor.shape[0]]
            for u, factor in zip(fit.standard, factors, strict=True)
        ],
        anchor=None if fit.ridge is None else _named_ridge(fit.ridge, prepared),
        llf=np.nan if family.quasi else float(fit.llf),
        shapes=[np.asarray(shape) for shape in fit.at.shapes],
        law_mean=law_mean,
    )
    shapes = (raw for term, raw in zip(terms, effects.shapes, strict=True) if term.law.parameters)
    if any(has_several_peaks(law, raw) for raw in shapes) if law.parameters else is_peaked:
        estimates.notes.append(SEVERAL_PEAKS)
    estimates.notes.extend(sparse_notes(model, table, factors, effects))
    estimates.notes.extend(heavy_tail_notes(model, factors, effects))
    estimates.notes.extend([] if estimates.converged else breakdown_notes(factors, effects))
    for note in estimates.notes:
        warn(note)
    remarks = singular_notes(factors, effects)
    remarks += name_limits(family, factors, prepared, estimates, fit.limits)
    if model.method == "pseudo" != method:
        remarks.append(
            Note(
                "pseudo_likelihood",
                "A quasi family has no likelihood, so pseudo-likelihood was used.",
            )
        )
    notes = table.notes + estimates.notes + remarks
    return estimates._replace(notes=notes, effects=effects), factors


def _mean_rate(table: ModelData) -> float:
    measures = table.sample.measures
    return float(measures.weights @ measures.y / np.sum(measures.weights * measures.exposure))


def _like_normal(
    table: ModelData, model: Model, factors: Sequence[RandomTerm], law: laws.Law
) -> dict[str, float]:
    """A `start=` from the same model with normal effects."""
    with held_warnings():
        estimates, _ = fit_table(table, laws.NORMAL, "laplace")
    effects = estimates.effects
    assert effects is not None
    parts = zip(factors, model.terms, effects.bases, effects.triangles, strict=True)
    variances = {
        factor.name: max((basis @ triangle).item() ** 2, 1e-2 * basis.item() ** 2)
        for factor, term, basis, triangle in parts
        if term.law == law and not term.held
    }
    names = [name for name in table.fixed.names if name not in estimates.aliased]
    return matching_start(law, dict(zip(names, estimates.beta, strict=True)), variances)


def _law_errors(
    model: Model, factors: list[RandomTerm], fit: Solution, problem: Problem
) -> dict[str, float]:
    if fit.joint is None:
        return {}
    if model.terms[0].law.replaces_intercept:
        combination = problem.groupings[0].intercept
        stretch = model.terms[0].law.parameters[0].stretch(fit.at.shapes[0][0])
        return {"mean": float(stretch * (combination @ fit.cov @ combination) ** 0.5)}
    places = split(model, np.arange(len(fit.joint)), problem).shapes
    return {
        name: float(parameter.stretch(fit.at.shapes[k][j]) * fit.joint[(places[k][j],) * 2] ** 0.5)
        for name, (k, j, parameter) in law_parameters(model, factors).items()
    }


def law_parameters(
    model: Model, factors: Sequence[RandomTerm]
) -> dict[str, tuple[int, int, Parameter]]:
    """Each with its term and its place there. Where several terms have them, names say whose."""
    terms = [k for k, term in enumerate(model.terms) if term.law.parameters]
    return {
        f"{factors[k].name}: " * (len(terms) > 1) + parameter.name: (k, j, parameter)
        for k in terms
        for j, parameter in enumerate(model.terms[k].law.parameters)
    }


def _triangle(term: Term, entries: Any) -> np.ndarray:
    found = triangle(term, entries if term.is_normal else np.abs(entries))
    return np.asarray(found if len(found) == term.width else found * np.eye(term.width))


def _solve(model: Model, problem: Problem, start: Any) -> Solution:
    share = min(len(problem.rows.y) / _PLENTY, 1) * bool(choose_objective(model, problem).width)
    return driver.solve(model, problem, start, max(_TOLERANCE, _BEFORE_LAST * share**2))


def _solve_with_care(
    model: Model, table: ModelData, prepared: Prepared, problem: Problem
) -> Solution:
    """Where a coefficient has no finite estimate, a faint ridge lets the others converge.

    The ridge stops every `drift`, so such a fit has that of the GLM, which shows what runs off.
    """
    start, drift = prepared.start, np.zeros(0)
    if not prepared.extreme:
        fit = _solve(model, problem, start)
        if fit.settled and fit.exists:
            return fit
        check_density(table, prepared)
        _check_law(model.terms[0].law)
        plain = solve_prepared(model.family, prepared)
        if plain.exists:
            return fit._replace(settled=fit.settled & fit.exists)
        drift = np.asarray(plain.drift)
    ridge = Ridge(start, _FAINT * _information(model.family, prepared))
    return _solve(model, problem._replace(prior=ridge), start)._replace(ridge=ridge, drift=drift)


def _information(family: Family, prepared: Prepared) -> Any:
    """Each coefficient's, if every row had the average information."""
    design, rows = prepared.design, prepared.rows
    extra = {name: np.asarray(value) for name, value in family.extra.items()}
    weight = by_row.working_weight(family, design.dot(prepared.start) + rows.offset, rows, extra)
    return np.diagonal(design.gram(rows.weight * np.abs(weight).sum() / rows.weight.sum()))


def _named_ridge(ridge: Any, prepared: Prepared) -> list[np.ndarray]:
    rank = np.argsort(prepared.coefficients.order)
    return [np.asarray(part)[rank] for part in (ridge.centre, ridge.precision)]


def _check_law(law: laws.Law) -> None:
    values = law.around(1.0).log_probs(jnp.array([-0.1, 0.0, 0.1]), jnp.asarray(0.1))
    if not jnp.isfinite(values).all():
        raise JaxcredError(
            f"The log-density of the {law.name} law is NaN or infinite near an effect of 0: "
            "it must describe an effect that is added to the linear predictor."
        )


def held_variances(variance: Any, factors: list[RandomTerm]) -> list[np.ndarray | None]:
    names = [factor.name for factor in factors]
    if variance is not None and not isinstance(variance, Mapping):
        if len(factors) > 1:
            raise JaxcredError(
                f"With several factors, variance is a dict by name: {listing(names)}."
            )
        variance = {names[0]: variance}
    for name in variance or {}:
        choose("grouping factor", name, names)
    given = ((factor, (variance or {}).get(factor.name)) for factor in factors)
    return [None if value is None else factor.checked_variance(value) for factor, value in given]


def _check_identified(table: ModelData, factors: list[RandomTerm], model: Model) -> None:
    family, measures = table.family, table.sample.measures
    if measures.y.min() == measures.y.max() and (
        family.dispersion or measures.y[0] in family.support[:2]
    ):
        raise JaxcredError(
            f"The response {quoted(table.formula.response)} is {measures.y[0]:g} in every row, "
            "so there is no experience to rate: check the data."
        )
    free_scale = family.dispersion in [p.name for p in free_parameters(family)]
    normal = families.is_kind(family, families.NORMAL)
    noise_is_alike = normal and free_scale and np.ptp(measures.weights) == 0
    for factor, term in zip(factors, model.terms, strict=True):
        if not term.held:
            factor.check_identified(table.live, noise_is_alike)
