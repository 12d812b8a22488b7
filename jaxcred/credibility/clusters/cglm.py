"""`jaxcred.cglm` and its result."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcred.credibility.clusters.combined_result import (
    CombinedResult,
    Estimates,
    between_notes,
    check_usable,
    collect,
    not_invertible,
)
from jaxcred.credibility.clusters.tiling import tile
from jaxcred.diagnostics.density import check_density
from jaxcred.fitted.features import Request, require
from jaxcred.fitted.identification import aliased_columns, prepare
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import Link
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.models.cglm.estimator import CGLMFit, Options, solve_cglm
from jaxcred.results.own_parts import checked_family, family_from_state, family_state
from jaxcred.results.premium_table import premium_table
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.codes import Levels, distinct
from jaxcred.tables.columns import locate_rows
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note

# Clusters × rows beyond which the exact (5.8) takes minutes.
_SLOW = 10**10
# How many times the others' variance one estimate's may be before it is called wild.
_WILD = 100

_solve = compiled(solve_cglm, static_argnums=(0, 3))


class FamilyEstimates(NamedTuple):
    """These names are part of the saved format."""

    scale: float
    extra: dict[str, float]
    extra_bse: dict[str, float]


@in_float64
def cglm(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    link: str | Link | None = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
    cluster: str,
    psd: bool | str = True,
    absent: str = "collective",
    collective: str = "weighted",
    points: int | None = None,
) -> "CGLMResult":
    """Fit the formula in each level of `cluster`, and let the coefficients borrow strength.

    The arguments before `cluster` are `glm`'s, and those after it `models.fit_cglm`'s.
    """
    try:
        options = Options(psd, absent, collective, points).checked()
    except ValueError as error:
        raise JaxcredError(str(error)) from None
    if not isinstance(cluster, str):
        raise JaxcredError(f"cluster must be the name of one column, not {quoted(cluster)}.")
    family = checked_family(family, link)
    if reason := family.why_not_plain():
        raise refusal("cglm", "beyond_mean", reason=reason)
    given = {"exposure": exposure, "offset": offset, "weights": weights}
    table = ModelData(formula, data, family, missing=missing, groups=[cluster], **given)
    codes, labels = _clusters(table)
    X, codes = table.sample.fixed.matrix(), codes[table.live]
    _check_model(table, X, np.bincount(codes, minlength=len(labels)) > 0, labels)

    clusters, live = tile(X, table.sample.measures, codes, len(labels), family)
    if points is None and not clusters.tiles.shared and len(labels) * len(X) > _SLOW:
        warn(f"The exact fit of {len(labels):,} clusters takes long: points=256 approximates it.")
    fit = jax.device_get(_solve(family, clusters, live, options))
    exists = fit.exists[: len(labels)]
    if not fit.identified.any():
        raise _unidentified(X, codes, table.fixed.names)
    remedy = (
        "the others have no maximum likelihood estimate (no claims, separation or too few "
        "different rows), so simplify the formula, merge clusters, or use hglm"
    )
    check_usable(exists, labels, "cluster", remedy)
    _check_converged(fit, labels, psd)

    counted = fit.within.any(axis=(1, 2))[: len(labels)] | exists
    notes = _absent_notes(labels, exists, counted) + _wild_notes(fit, labels)
    for note in notes:
        warn(note)
    notes = table.notes + notes + between_notes(fit.raw_between, psd)
    if points is not None and points < len(labels) and not clusters.tiles.shared:
        notes.append(
            Note(
                "approximate",
                f"The covariances within clusters are approximate, from {points:,} points.",
            )
        )
    individual = np.where(counted[:, None], fit.individual[: len(labels)], np.nan)
    names = pd.Index(table.fixed.names)
    own = FamilyEstimates(*jax.tree.map(float, (fit.scale, fit.extra, fit.extra_bse)))
    estimates = collect(fit, labels, names, individual=individual, notes=notes)
    chosen = {"psd": options.psd, "absent": absent, "collective": collective}
    return CGLMResult(table, estimates, own, chosen | {"points": points and int(points)})


def _clusters(table: ModelData) -> Levels:
    codes, labels = distinct(table.frame[table.groups[0]])
    return Levels(codes, labels.rename(table.groups[0]))


def _check_model(table: ModelData, X: np.ndarray, has_rows: np.ndarray, labels: pd.Index) -> None:
    require(Request(table), "cglm")
    if not X.shape[1]:
        raise JaxcredError("The formula has no term to estimate: keep its intercept.")
    check_usable(has_rows, labels, "cluster", f"check the column {quoted(labels.name)}")
    if table.family.kernel is None:
        prepared = prepare(table)
        check_density(table, prepared)


def _unidentified(X: np.ndarray, codes: np.ndarray, names: list[str]) -> JaxcredError:
    """Names the coefficients that are aliased in the most clusters."""
    blocks = np.split(X[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    aliased = np.zeros(len(names), int)
    for block in blocks:
        aliased[aliased_columns(block.T @ block)] += 1
    worst = listing([names[i] for i in np.flatnonzero(aliased == aliased.max())], limit=10)
    which = f"the coefficient of {worst}"
    if aliased.max() < len(blocks):
        which = f"every coefficient, and fewest that of {worst}"
    return JaxcredError(
        f"No cluster can identify {which}, which is constant or aliased within a cluster, or one "
        "too many for its rows: leave it out of the formula, or use glmm."
    )


def _check_converged(fit: CGLMFit, labels: pd.Index, psd: bool | str) -> None:
    if fit.converged:
        return
    if not np.isfinite(fit.scale):
        raise JaxcredError(
            "No cluster has more rows than coefficients, so the scale cannot be estimated: "
            "simplify the formula, or fix it, as in jaxcred.family(name, dispersion=1)."
        )
    if not fit.settled:
        raise JaxcredError(
            f"The family's {listing(fit.extra)} did not converge: fix a value, as in "
            "jaxcred.family(name, parameter=value)."
        )
    furthest = listing(_furthest(fit, labels))
    raise not_invertible(
        psd, f"centre the covariates, or merge small clusters with wild estimates, like {furthest}"
    )


def _furthest(fit: CGLMFit, labels: pd.Index) -> list:
    """The clusters whose own estimates lie furthest from the median, in its deviations."""
    gaps = np.abs(fit.individual - np.median(fit.individual[fit.exists], axis=0))[fit.exists]
    distance = (gaps / np.maximum(np.median(gaps, axis=0), 1e-100)).max(axis=1)
    return labels[np.flatnonzero(fit.exists)[np.argsort(-distance)[:3]]].tolist()


def _wild_notes(fit: CGLMFit, labels: pd.Index) -> list[str]:
    """The mean of S estimates part of the estimates' spread, so it cannot be far above it."""
    noise = np.diagonal(fit.within[fit.exists].mean(axis=0))
    spread = np.diagonal(fit.raw_between) + noise
    if fit.exists.sum() < 5 or not np.any(noise > _WILD * spread):
        return []
    return [
        Note(
            "wild_estimates",
            "The covariance within clusters is far larger than the spread of their estimates, "
            "which takes credibility from all of them. Extreme estimates of small clusters, like "
            f"{listing(_furthest(fit, labels))}, do this: merge or leave them out, or use glmm.",
        )
    ]


def _absent_notes(labels: pd.Index, exists: np.ndarray, counted: np.ndarray) -> list[str]:
    fates = (
        (~counted, "They get the collective's coefficients."),
        (counted & ~exists, "They count as estimates of zero."),
    )
    return [
        Note(
            "no_estimate",
            f"No maximum likelihood estimate exists for {among.sum():,} of {len(labels):,} "
            f"clusters, {listing(labels[among].tolist())}: no claims, separation or too few "
            "different rows. " + fate,
        )
        for among, fate in fates
        if among.any()
    ]


class CGLMResult(CombinedResult):
    """A GLM in each cluster, with credibility for its coefficients."""

    kind = "cglm"
    _title = "Credibility GLM"

    def __init__(
        self,
        data: ModelData,
        estimates: Estimates,
        own: FamilyEstimates,
        options: dict[str, Any] | None = None,
    ) -> None:
        """`options` are those of the call, for cross-validation. An older file has the defaults."""
        super().__init__(estimates)
        self.options = options or {}
        self._data, self._own = data, own
        self.family, self.formula = data.family, data.formula.text
        self.scale, self.nobs = own.scale, len(data.sample.frame)
        self.extra, self.extra_bse = (
            {name: value for name, value in values.items() if name != self.family.dispersion}
            for values in (own.extra, own.extra_bse)
        )

    @in_float64
    def predict(
        self, data: Any = None, random: str = "mean", *, exposure: Any = None, offset: Any = None
    ) -> pd.Series:
        """The expected response of each row, exposure and offset included.

        "mean" and "mode" both use the cluster's credibility estimate, "none" the collective's
        coefficients, and "individual" the cluster's own. A new cluster gets the collective's.
        """
        choose("value of random", random, ("mean", "mode", "none", "individual"))
        means = partial(self._unit_means, random=random)
        return self._data.predict(means, data, random != "none", exposure=exposure, offset=offset)

    @property
    def model_data(self) -> ModelData:
        """The rows that it was fitted to."""
        return self._data

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    @in_float64
    def premiums(self, group: str | None = None, alpha: float | None = None) -> pd.DataFrame:
        """A row for each cluster. `z` is the mean eigenvalue of its credibility matrix."""
        if alpha is not None:
            raise refusal("intervals", "cglm")
        choose("group", group, (None, self._data.groups[0]))
        sample, known = self._data.own_sample()
        codes, labels = _clusters(self._data)
        prior, premium = (self._unit_means(sample, random) for random in ("none", "mean"))
        z = np.einsum("npp->np", self._estimates.credibility).mean(axis=1)
        with np.errstate(invalid="ignore"):
            return premium_table(Levels(codes[known], labels), sample.measures, prior, premium, z)

    def _unit_means(self, sample: Sample, random: str) -> np.ndarray:
        estimates = self._estimates
        beta = estimates.collective
        if random != "none":
            codes = locate_rows(estimates.clusters, sample.frame, self._data.groups[0])
            table = estimates.individual if random == "individual" else estimates.beta
            beta = np.vstack([table, beta])[codes]
        eta = np.sum(sample.fixed.matrix() * beta, axis=1) + sample.measures.offset
        return np.asarray(self.family.link.inverse(jnp.asarray(eta)))

    def _facts(self) -> dict[str, object]:
        return {
            "Formula": self.formula,
            "Family": f"{self.family.name}, {self.family.link.name} link",
            **self._data.facts,
            "Rows": f"{self.nobs:,}",
            "Scale": self.scale,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        own = pd.DataFrame({"estimate": self.extra, "std err": pd.Series(self.extra_bse)})
        return super()._tables() | ({"The family's parameters": own} if self.extra else {})

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "family": family_state(self.family),
            "data": self._data.state(),
            "own": self._own._asdict(),
            "options": self.options,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **own: Any) -> Self:
        family = family_from_state(state["family"], own.get("family"))
        data = ModelData.from_state(state["data"], family)
        estimates = Estimates(**state["estimates"]), FamilyEstimates(**state["own"])
        return cls(data, *estimates, state.get("options"))
