"""`jaxcred.glm` and its result."""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import POISSON, is_kind
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import LOG, Link
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design, sum_by
from jaxcred.models.extras import free_parameters
from jaxcred.models.glm import GLMFit, solve_glm, start_beta
from jaxcred.models.glm_covariance import covariance
from jaxcred.models.likelihood import fisher_weight, total_constant
from jaxcred.tables.columns import Levels
from jaxcred.tables.compiled import compiled
from jaxcred.tables.errors import JaxcredError, listing, quoted, warn
from jaxcred.tables.model_data import ModelData, Sample
from jaxcred.tables.own_parts import checked_family
from jaxcred.tables.precision import in_float64
from jaxcred.tables.regression.density import check_density, each_row
from jaxcred.tables.regression.identification import Prepared, prepare, separation_note
from jaxcred.tables.regression.premiums import group_levels, premium_table
from jaxcred.tables.regression.result import RegressionResult, collect_estimates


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
    if family._kernel is None:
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
    return GLMResult(table, estimates._replace(notes=table.notes + estimates.notes))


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


class GLMResult(RegressionResult):
    """A fitted GLM."""

    kind = "glm"
    _title = "Generalised linear model"

    @cached_property
    @in_float64
    def llf(self) -> float:
        """The log-likelihood with all its constants. A quasi-likelihood has none."""
        return np.nan if self.family._quasi else self._llf_at({})

    def _llf_at(self, changed: dict[str, float]) -> float:
        extra = self._extra | {name: jnp.asarray(value, float) for name, value in changed.items()}
        return float(
            each_row(_log_likelihood, self.family, self._fitted_eta(), self._arrays[1], extra)
        )

    @cached_property
    @in_float64
    def null_deviance(self) -> float:
        """The deviance with an intercept alone, exposure and offset included."""
        return float(_null_deviance(self.family.fix(**self.extra), self._arrays[1]))

    @in_float64
    def premiums(self, group: str | None = None) -> pd.DataFrame:
        """The tariff by the levels of one of the formula's columns, or else by rating cell.

        A GLM gives a cell's own experience no further weight, so `z` is 0.
        """
        columns = self._data.fixed.columns
        if group is not None and group not in columns:
            raise JaxcredError(
                f"{quoted(group)} is not in the formula: choose from {listing(columns, limit=15)}."
            )
        sample, _ = self._data.own_sample()
        groups = Levels(np.zeros(len(sample.frame), int), pd.Index(["all"], name="cell"))
        if columns:
            groups = group_levels(sample.frame, tuple(columns if group is None else [group]))
        rate = self._unit_means(sample, "none")
        return premium_table(groups, sample.measures, rate, rate, np.zeros(len(groups.labels)))

    def _count_parameters(self) -> int:
        """As in statsmodels, a Pearson scale is not counted."""
        only_scale = [p.name for p in free_parameters(self.family)] == [self.family.dispersion]
        return super()._count_parameters() - only_scale

    def _unit_means(self, sample: Sample, random: str) -> np.ndarray:
        return np.asarray(self.family.link.inverse(jnp.asarray(self._fixed_eta(sample))))

    def _fitted_eta(self) -> Array:
        design, rows = self._arrays
        return design.dot(jnp.asarray(self._beta)) + rows.offset

    def _covariance(self, kind: str) -> Any:
        if kind == "fisher":
            return self._coefficients.solved_covariance(self._estimates.cov)
        return _covariance(self.family, kind, *self._arrays, self._beta, self._extra, self.scale)

    def _eta_variances(self, sample: Sample, kind: str = "prediction") -> np.ndarray:
        variances = _quadratic(self._design(sample), self._covariance("fisher"))
        return np.asarray(variances)[: len(sample.frame)]

    @in_float64
    def _leverages(self) -> np.ndarray:
        return self._by_row(fisher_weight) * self._eta_variances(self._data.sample) / self.scale
