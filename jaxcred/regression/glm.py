"""`jaxcred.glm` and its result."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.diagnostics.density import check_density
from jaxcred.diagnostics.limit_notes import name_limits
from jaxcred.diagnostics.plausibility import check_glm
from jaxcred.engine import (
    Design,
    Fitted,
    Model,
    Modes,
    Problem,
    Solution,
    Targets,
    glm_covariance,
    glm_vector,
    has_lone_dispersion,
    log_likelihood_at,
    solve_glm,
    solve_within_limits,
    start_beta,
    sum_by,
    unit_means,
    with_distinct_rows,
    with_floor,
)
from jaxcred.fitted.complement import checked_complement
from jaxcred.fitted.description import Description, restore
from jaxcred.fitted.estimates import collect_estimates
from jaxcred.fitted.features import Request, require
from jaxcred.fitted.identification import Prepared, prepare, separation_note
from jaxcred.inference.credible_intervals.mixtures import Mixture
from jaxcred.inference.credible_intervals.scales import Scale, wald_means
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import Link
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.arrays import sample_rows
from jaxcred.model_frame.constraints import parse_constraints, with_fixed_smooths
from jaxcred.model_frame.formula import parse_formula
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.regression import driver
from jaxcred.regression.penalised.fitting import solve_selecting
from jaxcred.regression.penalised.verification import under_rules
from jaxcred.regression.result import RegressionResult
from jaxcred.regression.starts import started
from jaxcred.results.own_parts import checked_family
from jaxcred.results.premium_table import premium_table
from jaxcred.runtime.precision import in_float64
from jaxcred.solvers import linalg
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import Levels, group_levels
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.notes import Note


@in_float64
def glm(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    link: str | Link | None = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
    formulas: Mapping[str, str] | None = None,
    complement: Any = None,
    constraints: Mapping[str, Any] | None = None,
    base: Mapping[str, Any] | None = None,
    start: Any = None,
    device: Any = None,
    solver: Any = None,
) -> "GLMResult":
    """Fit a generalised linear model by maximum likelihood: a tariff without credibility.

    Parameters
    ----------
    formula : str
        As in R, such as `"claims ~ usage + log(power)"`. `lasso(x)` and `fused(x)` are penalised
        terms.
    data : table
        A pandas or Polars table, or a dict of columns.
    family : str or Family
        The response's distribution, such as `"poisson"`, `"gamma"` or `"tweedie"`.
    link : str or Link, optional
        By default the family's, which is the log for counts and amounts.
    exposure : str or array, optional
        Multiplies each row's mean, under any link. Premiums are for one unit of it, such as a year.
    offset : str or array, optional
        Is added to each row's linear predictor, and is part of its rate.
    weights : str or array, optional
        Prior weights, which divide the variance: the claims behind an average, or a binomial's
        trials.
    missing : {"raise", "drop"}, default "raise"
        Whether an incomplete row is an error, or is left out with a warning.
    formulas : dict of str, optional
        A one-sided formula for any of the family's other parameters, as in `{"dispersion": "~
        age"}`.
    complement : Tariff, fit, str or array, optional
        The complement of credibility: current rates, from which the formula's terms then depart.
    constraints : dict, optional
        Rules by column: `"increasing"`, `"decreasing"`, or by level a relativity or its `(low,
        high)`, as in `{"age": "decreasing", "usage": {"taxi": (1.0, 1.5)}}`.
    base : dict, optional
        The level of each column against which a constrained relativity is measured. By default it
        is the first.
    start : dict or fit, optional
        Start values for the search: coefficients, variances and other parameters by name, or an
        earlier fit.
    device : str or jax.Device, optional
        Such as `"gpu"`, on which the fit then runs as one program. By default it runs on the CPU.
    solver : optional
        A jaxopt solver class or an optax optimiser, in place of the built-in search.

    Returns
    -------
    GLMResult
        The estimates, with their predictions, intervals and tests.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
    >>> np.exp(fit.params).round(3).to_dict()  # the base rate, and the relativities
    {'Intercept': 0.406, 'usage[T.commute]': 0.751, 'usage[T.private]': 0.607, 'age': 0.989}
    """
    family = checked_family(family, link)
    given = {"exposure": exposure, "offset": offset, "weights": weights}
    given |= {
        "complement": checked_complement(complement),
        "constraints": constraints,
        "base": base,
    }
    # Before the table is read, where a graph would ask for `correlations`, which glm does not take.
    if random := with_fixed_smooths(parse_formula(formula), parse_constraints(constraints)).random:
        raise refusal("glm", "random_term", term=quoted(random[0].text))
    table = ModelData(formula, data, family, missing=missing, formulas=formulas, **given)
    with driver.solving(device, solver):
        return under_rules(table, lambda each: fit_glm_table(each, start))


def fit_glm_table(table: ModelData, start: Any = None) -> "GLMResult":
    family = table.family
    require(Request(table), "glm")
    model = Model(family, linked=tuple(table.parts))
    prepared = started(prepare(table), start, table, model)
    if family.kernel is None:
        check_density(table, prepared)

    def solve(_: Model, problem: Problem, start: Any = prepared.start) -> Solution:
        return solve_prepared(family, prepared._replace(start=start), problem)

    if table.is_penalised:
        cells = _merged_cells(model, prepared.problem)
        fit, _, prepared, notes = solve_selecting(model, table, prepared, cells, (), solve)
    else:
        fit = solve_within_limits(model, prepared.problem, (), prepared.start, solve)
        notes = separation_note(prepared, fit.drift, bool(fit.exists or not fit.settled))
    if not fit.settled:
        check_density(table, prepared)

    notes = prepared.notes + notes
    if np.isnan(fit.scale) and fit.settled:
        notes.append(
            Note(
                "no_scale",
                "There are no more rows than coefficients, so the scale cannot be estimated.",
            )
        )
    estimates = collect_estimates(fit, prepared, notes)
    for note in estimates.notes:
        warn(note)
    notes = table.notes + estimates.notes + name_limits(family, (), prepared, estimates, fit.limits)
    described = GLMDescription(table, estimates._replace(notes=notes))
    check_glm(described, described.problem if table.is_penalised else prepared.problem)
    return GLMResult(described)


def solve_prepared(family: Family, prepared: Prepared, problem: Problem | None = None) -> Solution:
    """The log-likelihood's constants can cost more than the fit, so they wait until asked for."""
    model, problem = Model(family, linked=tuple(prepared.parts)), problem or prepared.problem
    problem = _merged_cells(model, problem)
    if (model.linked or model.free_own()) and not has_lone_dispersion(model, ()):
        problem = with_distinct_rows(model, problem)
    return driver.solve(model, problem, prepared.start)


def _merged_cells(model: Model, problem: Problem) -> Problem:
    """Poisson rows of one rating cell bear on β only through their total claims and exposure."""
    if not model.is_poisson or problem.design.dense.size or len(problem.design.coded) != 1:
        return problem
    ((codes, table),), rows = problem.design.coded, problem.rows
    claims = sum_by(rows.weight * rows.y, codes, len(table))
    exposure = sum_by(rows.weight * np.exp(rows.offset), codes, len(table))
    live = exposure > 0
    cells = Rows(claims, live.astype(float), np.log(np.where(live, exposure, 1)))
    return Problem(Design(table), cells, prior=problem.prior)


class GLMDescription(Description):
    @cached_property
    def model(self) -> Model:  # type: ignore[override]
        return Model(self.family, linked=tuple(self.linked))

    @cached_property
    def fitted(self) -> Fitted:  # type: ignore[override]
        """At Pearson's scale, if that is what the fit reports."""
        extra = self.extra
        if has_lone_dispersion(self.model, ()):
            extra[self.family.dispersion or ""] = np.asarray(self.estimates.scale)
        at = self.parameters._replace(extra=extra)
        return Fitted(self.model, at, Modes(at.beta, ()), self.problem)

    def solver_point(self) -> tuple[np.ndarray, Modes]:
        model, at, modes, _ = self.fitted
        return glm_vector(model, at), modes

    @cached_property
    def llf(self) -> float:  # type: ignore[override]
        return np.nan if self.family.quasi else self._llf_at({})

    def maximum_llf(self) -> float:
        if not has_lone_dispersion(self.model, ()):
            return self.llf
        from scipy import optimize  # slow to import

        name, start = str(self.family.dispersion), np.log(self.estimates.scale)
        found = optimize.minimize_scalar(
            lambda at: -self._llf_at({name: np.exp(at)}), bracket=(start - 0.5, start)
        )
        return -float(found.fun)

    @in_float64
    def _llf_at(self, changed: dict[str, float]) -> float:
        extra = self.extra | {name: np.asarray(value, float) for name, value in changed.items()}
        problem = with_distinct_rows(self.model, self.problem)._replace(held=extra)
        return float(log_likelihood_at(self.model, self.fitted.at._replace(extra=extra), problem))

    def premiums(self, group: str | None) -> pd.DataFrame:
        columns = self.data.rating_columns
        if group is not None and group not in columns:
            raise JaxcredError(
                f"{quoted(group)} is not in the formula: choose from {listing(columns, limit=15)}."
            )
        sample, _ = self.data.predictable_sample()
        groups = Levels(np.zeros(len(sample.frame), int), pd.Index(["all"], name="cell"))
        if columns:
            groups = group_levels(sample.frame, tuple(columns if group is None else [group]))
        rate = self.unit_means(sample, "none")
        return premium_table(groups, sample.measures, rate, rate, np.zeros(len(groups.labels)))

    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        return unit_means(self.model, self.cases(sample))

    def true_means(self, targets: Targets, scale: Scale, home: int = 0) -> Mixture:
        (model, at, _, _), cov = self.converged_fit(), self.cov
        if self.family.expectation is not None:  # then all the parameters move the mean
            curvature = self.information()
            if len(curvature) > len(cov):
                cov = linalg.inverse(with_floor(curvature, len(cov)))
        return wald_means(model, at, cov, targets, scale)

    def covariance(self, kind: str) -> Any:
        if kind == "fisher":
            return self.cov
        held = {name: value for name, value in self.extra.items() if name in self.limits}
        return glm_covariance(self.model, kind, self.fitted.at, self.problem._replace(held=held))

    def eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        return np.asarray(self.design(sample).quadratic(self.cov)) / multiple

    @in_float64
    def leverages(self) -> np.ndarray:
        return (
            self.by_row(by_row.fisher_weight)
            * self.eta_variances(self.data.sample)
            / self.estimates.scale
        )


class GLMResult(RegressionResult):
    """A fitted GLM.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
    >>> print(f"{fit.null_deviance - fit.deviance:.1f}")
    38.4
    """

    kind = "glm"
    _title = "Generalised linear model"

    @cached_property
    @in_float64
    def null_deviance(self) -> float:
        """The deviance with an intercept alone, exposure and offset included."""
        family, rows = self.family.fix(**self.extra), sample_rows(self.description.data)
        require(self.description, "null_deviance")
        design = Design(np.ones((len(rows.y), 1)))
        start = start_beta(family, design, rows)[0]
        fit = solve_glm(Model(family), Problem(design, rows), start, llf=False)
        extra = by_row.unit_dispersion(family, fit.extra)
        return float(by_row.deviances(family, fit.beta[0] + rows.offset, rows, extra).sum())

    @property
    def _parameter_count(self) -> int:
        """As in statsmodels, a Pearson scale is not counted."""
        return super()._parameter_count - has_lone_dispersion(self.description.model, ())

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        return cls(GLMDescription(*restore(state, user_code)))
