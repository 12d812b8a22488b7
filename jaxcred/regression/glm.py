"""`jaxcred.glm` and its result."""

from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.formulas.model_data import ModelData, Sample
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import POISSON, is_kind
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import LOG, Link
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design, sum_by
from jaxcred.models.extras import pack_extra
from jaxcred.models.glm import GLMFit, solve_glm, start_beta
from jaxcred.models.glm_covariance import covariance
from jaxcred.models.likelihood import fisher_weight, total_constant
from jaxcred.models.mixed.model import Model, Modes, Parameters, Problem, has_lone_dispersion
from jaxcred.regression.density import check_density, each_row
from jaxcred.regression.description import Description, collect_estimates, restore
from jaxcred.regression.identification import Prepared, prepare, separation_note
from jaxcred.regression.problem import Fitted
from jaxcred.regression.result import RegressionResult
from jaxcred.results.own_parts import checked_family
from jaxcred.results.premium_table import premium_table
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import Levels, group_levels
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn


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
) -> "GLMResult":
    """Fit a generalised linear model by maximum likelihood.

    `exposure`, `offset` and `weights` take a column name or an array. Exposure multiplies the
    mean, and weights are prior weights. `missing="drop"` leaves out incomplete rows.
    """
    family = checked_family(family, link)
    given = {"exposure": exposure, "offset": offset, "weights": weights}
    table = ModelData(formula, data, family, missing=missing, **given)
    if table.formula.random:
        raise JaxcredError("The formula has a random term, (… | g): fit it with glmm or hglm.")
    prepared = prepare(table)
    if family.kernel is None:
        check_density(table, prepared.design, prepared.rows, prepared.start)
    fit = solve_prepared(family, prepared)
    if not fit.settled:
        check_density(table, prepared.design, prepared.rows, prepared.start)

    notes = prepared.notes + separation_note(
        prepared, fit.drift, bool(fit.exists or not fit.settled)
    )
    if np.isnan(fit.scale) and fit.settled:
        notes.append("There are no more rows than coefficients, so the scale cannot be estimated.")
    estimates = collect_estimates(fit, prepared.coefficients, notes)
    for note in estimates.notes:
        warn(note)
    return GLMResult(GLMDescription(table, estimates._replace(notes=table.notes + estimates.notes)))


def solve_prepared(family: Family, prepared: Prepared) -> GLMFit:
    return jax.device_get(_solve(family, prepared.design, prepared.rows, prepared.start))


@partial(compiled, static_argnums=0)
def _solve(family: Family, design: Design, rows: Rows, start: Array) -> GLMFit:
    if is_kind(family, POISSON) and family.link == LOG and not design.dense.size:
        design, rows = _merge_cells(design, rows)
    # The log-likelihood's constants can cost more than the fit, so they wait until asked for.
    return solve_glm(family, design, rows, start)._replace(llf=jnp.zeros(()))


def _merge_cells(design: Design, rows: Rows) -> tuple[Design, Rows]:
    """Poisson rows of one rating cell bear on β only through their total claims and exposure."""
    if len(design.coded) > 1:
        return design, rows
    ((codes, table),) = design.coded
    claims = sum_by(rows.weight * rows.y, codes, len(table))
    exposure = sum_by(rows.weight * jnp.exp(rows.offset), codes, len(table))
    live = exposure > 0
    return Design(table), Rows(claims, live.astype(float), jnp.log(jnp.where(live, exposure, 1)))


def _log_likelihood(family: Family, eta: Array, rows: Rows, extra: Extra) -> Array:
    return by_row.varying(family, eta, rows, extra).sum() + total_constant(family, rows, extra)


@partial(compiled, static_argnums=0)
def _null_deviance(family: Family, rows: Rows) -> Array:
    design = Design(jnp.ones((len(rows.y), 1)))
    fit = solve_glm(family, design, rows, start_beta(family, design, rows)[0])
    extra = by_row.unit_dispersion(family, fit.extra)
    return by_row.deviances(family, fit.beta[0] + rows.offset, rows, extra).sum()


_covariance = compiled(covariance, static_argnums=(0, 1))
_quadratic = compiled(Design.quadratic)


class GLMDescription(Description):
    @cached_property
    def model(self) -> Model:  # type: ignore[override]
        return Model(self.family, (), "laplace")

    @cached_property
    def fitted(self) -> Fitted:  # type: ignore[override]
        """At Pearson's scale, if that is what the fit reports."""
        extra = self.extra
        if has_lone_dispersion(self.model, ()):
            extra[self.family.dispersion or ""] = jnp.asarray(self.estimates.scale)
        at = Parameters(jnp.asarray(self.beta), (), extra)
        return Fitted(self.model, at, Modes(at.beta, ()), Problem(*self.arrays, (), None, {}))

    def solver_point(self) -> tuple[np.ndarray, Modes]:
        _, (beta, _, extra), modes, _ = self.fitted
        return np.concatenate([beta, pack_extra(self.family, extra, (), beta)]), modes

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
        extra = self.extra | {name: jnp.asarray(value, float) for name, value in changed.items()}
        return float(
            each_row(_log_likelihood, self.family, self.fitted_eta(), self.arrays[1], extra)
        )

    def premiums(self, group: str | None) -> pd.DataFrame:
        columns = self.data.fixed.columns
        if group is not None and group not in columns:
            raise JaxcredError(
                f"{quoted(group)} is not in the formula: choose from {listing(columns, limit=15)}."
            )
        sample, _ = self.data.own_sample()
        groups = Levels(np.zeros(len(sample.frame), int), pd.Index(["all"], name="cell"))
        if columns:
            groups = group_levels(sample.frame, tuple(columns if group is None else [group]))
        rate = self.unit_means(sample, "none")
        return premium_table(groups, sample.measures, rate, rate, np.zeros(len(groups.labels)))

    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        return np.asarray(self.family.link.inverse(jnp.asarray(self.fixed_eta(sample))))

    def fitted_eta(self) -> Array:
        design, rows = self.arrays
        return design.dot(jnp.asarray(self.beta)) + rows.offset

    def covariance(self, kind: str) -> Any:
        if kind == "fisher":
            return self.cov
        return _covariance(
            self.family, kind, *self.arrays, self.beta, self.extra, self.estimates.scale
        )

    def eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        variances = _quadratic(self.design(sample), self.covariance("fisher"))
        return np.asarray(variances)[: len(sample.frame)] / multiple

    @in_float64
    def leverages(self) -> np.ndarray:
        return (
            self.by_row(fisher_weight) * self.eta_variances(self.data.sample) / self.estimates.scale
        )


class GLMResult(RegressionResult):
    """A fitted GLM."""

    kind = "glm"
    _title = "Generalised linear model"

    @cached_property
    @in_float64
    def null_deviance(self) -> float:
        """The deviance with an intercept alone, exposure and offset included."""
        return float(_null_deviance(self.family.fix(**self.extra), self.description.arrays[1]))

    @property
    def _parameter_count(self) -> int:
        """As in statsmodels, a Pearson scale is not counted."""
        return super()._parameter_count - has_lone_dispersion(self.description.model, ())

    @classmethod
    def from_state(cls, state: dict[str, Any], **own: Any) -> Self:
        return cls(GLMDescription(*restore(state, own.get("family"))))
