"""`jaxcred.glmm` and `jaxcred.hglm`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import Link
from jaxcred.models.extras import free_parameters
from jaxcred.models.mixed.methods import choose_model, has_exact_marginal
from jaxcred.models.mixed.model import Anchor, Model, Problem
from jaxcred.models.mixed.solve import Solution, solve_mixed
from jaxcred.tables.compiled import compiled
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.model_data import ModelData
from jaxcred.tables.own_parts import checked_family, checked_law
from jaxcred.tables.precision import in_float64
from jaxcred.tables.regression.density import check_density
from jaxcred.tables.regression.glm import solve_prepared
from jaxcred.tables.regression.identification import Prepared, prepare, separation_note
from jaxcred.tables.regression.mixed_notes import heavy_tail_notes, singular_notes, sparse_notes
from jaxcred.tables.regression.mixed_problem import make_problem, make_terms
from jaxcred.tables.regression.mixed_result import Effects, MixedResult
from jaxcred.tables.regression.result import collect_estimates
from jaxcred.tables.regression.structure import Factor, find_factors

# The decrement at which the search stops: the estimates are then within 1e-5 of a standard error.
_TOLERANCE = 1e-10
# The anchor's share of the data's information. It holds a runaway rate near 1e-10 of the others.
_FAINT = 1e-10

_solve = compiled(solve_mixed, static_argnums=0)


@in_float64
def glmm(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    link: str | Link | None = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
    method: str = "laplace",
    nodes: int | None = None,
    reml: bool | None = None,
) -> MixedResult:
    """Fit a generalised linear mixed model: a GLM with normal random effects.

    `method` is "laplace", "quadrature" (adaptive Gauss-Hermite, with `nodes`) or "pseudo".
    `reml=None` means REML for the normal family and for "pseudo". The rest is as in `glm`.
    """
    choose("method", method, ("laplace", "quadrature", "pseudo"))
    choose("value of reml", reml, (None, True, False))
    given = {"exposure": exposure, "offset": offset, "weights": weights}
    table = ModelData(formula, data, checked_family(family, link), missing=missing, **given)
    return fit_table(table, laws.NORMAL, method, nodes=nodes, reml=reml)


@in_float64
def hglm(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    link: str | Link | None = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
    random: str | laws.Law | Callable = "conjugate",
    method: str | None = None,
    variance: Any = None,
    scale: float | None = None,
) -> MixedResult:
    """Fit a hierarchical GLM (Nelder and Verrall), whose effects follow the law `random`.

    `method` is "h" (adjusted profile h-likelihood), "eql", "marginal" or "laplace". None means
    the exact marginal likelihood for Poisson-gamma with one factor, and "h" otherwise.
    `variance` and `scale` fix those values; with several factors, `variance` is a dict by name.
    """
    choose("method", method, (None, "h", "eql", "marginal", "laplace"))
    family = _with_scale(checked_family(family, link), scale)
    law = checked_law(random, family)
    given = {"exposure": exposure, "offset": offset, "weights": weights}
    table = ModelData(formula, data, family, missing=missing, **given)
    return fit_table(table, law, method, variance=variance)


def _with_scale(family: Family, scale: float | None) -> Family:
    if scale is None or (scale == 1 and family.dispersion is None):
        return family
    if not (isinstance(scale, int | float | np.number) and 0 < scale < np.inf):
        raise JaxcredError(f"scale is {quoted(scale)}, but it must be a positive number.")
    if family.dispersion is None:
        raise JaxcredError(
            f"The {family.name} family's scale is always 1: leave scale out, or use "
            "quasi_poisson or quasi_binomial."
        )
    return family.fix(**{family.dispersion: float(scale)})


def fit_table(
    table: ModelData, law: laws.Law, method: str | None, variance: Any = None, **options: Any
) -> MixedResult:
    family, factors = table.family, find_factors(table)
    held = _held_variances(variance, factors)
    terms = make_terms(factors, law, [given is not None for given in held])
    intercept = factors[0].is_intercept
    method = method or ("marginal" if has_exact_marginal(family, terms, intercept) else "h")
    try:
        model = choose_model(family, terms, method, intercept=intercept, **options)
    except ValueError as error:
        raise JaxcredError(str(error)) from None
    _check_identified(table, factors, model)

    prepared = prepare(table)
    problem = make_problem(table, factors, terms, prepared.design, prepared.rows, held)
    if family._kernel is None:
        check_density(table, prepared.design, prepared.rows, prepared.start)
    fit, problem, notes = _solve_with_care(model, table, prepared, problem)
    estimates = collect_estimates(fit, prepared.coefficients, prepared.notes + notes)
    estimates.notes.extend(sparse_notes(model, table, factors, fit))
    estimates.notes.extend(heavy_tail_notes(model, factors, fit))
    for note in estimates.notes:
        warn(note)

    bases = [
        np.zeros_like(basis) if given is not None and not given.any() else np.asarray(basis)
        for basis, given in zip(fit.bases, held, strict=True)
    ]
    effects = Effects(
        method=model.method,
        restricted=model.restricted,
        nodes=model.nodes,
        held=[term.held for term in terms],
        bases=bases,
        triangles=[np.asarray(t) if law == laws.NORMAL else np.abs(t) for t in fit.triangles],
        standard=[
            np.asarray(u)[: factor.size] for u, factor in zip(fit.standard, factors, strict=True)
        ],
        anchor=None if problem.anchor is None else _named_anchor(problem.anchor, prepared),
        llf=np.nan if family._quasi else float(fit.llf),
    )
    remarks = singular_notes(factors, effects)
    if model.method == "pseudo" != method:
        remarks.append("A quasi family has no likelihood, so pseudo-likelihood was used.")
    estimates = estimates._replace(notes=table.notes + estimates.notes + remarks)
    return MixedResult(table, estimates, law, effects, factors)


def _solve_with_care(
    model: Model, table: ModelData, prepared: Prepared, problem: Problem
) -> tuple[Solution, Problem, list[str]]:
    """Where a coefficient has no finite estimate, anchor it so that the others converge."""

    def solve(problem: Problem, start: Any) -> Solution:
        return jax.device_get(_solve(model, problem, start, None, _TOLERANCE))

    start, drift = prepared.start, np.zeros(0)
    if not prepared.extreme:
        fit = solve(problem, start)
        if fit.settled and fit.exists:
            return fit, problem, []
        check_density(table, prepared.design, prepared.rows, start)
        _check_law(model.terms[0].law)
        plain = solve_prepared(model.family, prepared)
        if plain.exists:
            return fit._replace(settled=fit.settled & fit.exists), problem, []
        drift = np.asarray(plain.drift)
    problem = problem._replace(anchor=Anchor(start, _FAINT * _information(model.family, prepared)))
    return solve(problem, start), problem, separation_note(prepared, drift, exists=False)


def _information(family: Family, prepared: Prepared) -> Any:
    """Each coefficient's, if every row had the average information."""
    design, rows = prepared.design, prepared.rows
    extra = {name: jnp.asarray(value) for name, value in family.extra.items()}
    weight = by_row.working_weight(family, design.dot(prepared.start) + rows.offset, rows, extra)
    return jnp.diagonal(design.gram(rows.weight * jnp.abs(weight).sum() / rows.weight.sum()))


def _named_anchor(anchor: Anchor, prepared: Prepared) -> list[np.ndarray]:
    rank = np.argsort(prepared.coefficients.order)
    return [np.asarray(part)[rank] for part in anchor]


def _check_law(law: laws.Law) -> None:
    values = law.log_probs(jnp.array([-0.1, 0.0, 0.1]), jnp.asarray(0.1))
    if not jnp.isfinite(values).all():
        raise JaxcredError(
            f"The log-density of the {law.name} law is NaN or infinite near an effect of 0: "
            "it must describe an effect that is added to the linear predictor."
        )


def _held_variances(variance: Any, factors: list[Factor]) -> list[np.ndarray | None]:
    names = [factor.name for factor in factors]
    if variance is not None and not isinstance(variance, Mapping):
        if len(factors) > 1:
            raise JaxcredError(
                f"With several factors, variance is a dict by name: {listing(names)}."
            )
        variance = {names[0]: variance}
    for name in variance or {}:
        choose("grouping factor", name, names)
    return [_covariance((variance or {}).get(factor.name), factor) for factor in factors]


def _covariance(given: Any, factor: Factor) -> np.ndarray | None:
    if given is None:
        return None
    width = len(factor.effects)
    try:
        matrix = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        matrix = np.full(1, np.nan)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    shaped = matrix.shape == (width, width) and np.isfinite(matrix).all()
    if not (shaped and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] >= 0):
        needed = "a number, 0 or more" if width == 1 else f"a {width}×{width} covariance matrix"
        raise JaxcredError(f"The variance of {quoted(factor.name)} must be {needed}.")
    return matrix


def _check_identified(table: ModelData, factors: list[Factor], model: Model) -> None:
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
    for factor, term in zip(factors, model.terms, strict=True):
        seen = np.count_nonzero(np.bincount(factor.levels.codes[table.live]))
        if seen < 2 and not term.held:
            raise JaxcredError(
                f"{quoted(factor.name)} has only one level, so the variance between its levels "
                "cannot be estimated: add groups, or use glm."
            )
        lone = seen == len(measures.y) and np.ptp(measures.weights) == 0
        if lone and normal and free_scale and not term.held:
            raise JaxcredError(
                f"Every level of {quoted(factor.name)} has just one row, so its effect cannot be "
                "told from the noise: add periods, or fix scale in hglm."
            )
