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
    """The family's parameters, common to all clusters. The names are part of the saved format."""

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
    """Fit a GLM in each cluster, and move each one's coefficients towards the collective's.

    No distribution is assumed for the coefficients. The method and the equation numbers are
    Christiansen and Schinzinger's (2016). It needs large clusters: for thin ones, use `hglm`.

    Parameters
    ----------
    formula : str
        One cluster's regression, such as "claims ~ age", without random terms.
    data : table
        The rows of all clusters.
    family : str or Family
        The response's distribution. Its expected response must be its `mean`, and it may read no
        column. Its dispersion and other parameters are common to all clusters.
    link : str or Link, optional
        By default the family's.
    exposure : str or array, optional
        Each row's size, such as policy years, to which its expected response is proportional.
    offset : str or array, optional
        A known term that is added to the linear predictor.
    weights : str or array, optional
        Prior weights, such as the number of claims behind an average amount. By default 1.
    missing : {"raise", "drop"}, default "raise"
        Whether a row with a missing value is an error, or is left out with a note.
    cluster : str
        The column that names each row's cluster.
    psd : bool or "shrink", default True
        True sets the negative eigenvalues of the covariance between clusters to zero, and False
        keeps them. "shrink" first shrinks the estimates' correlations, which is better with few
        clusters.
    absent : {"collective", "zero"}, default "collective"
        A cluster without a maximum likelihood estimate, as one without claims, gets the
        collective's coefficients, or counts as an estimate of zero (3.1).
    collective : {"weighted", "plain"}, default "weighted"
        Whether the collective weights each cluster by its precision (5.9), or all alike.
    points : int, optional
        Approximate each cluster's covariance (5.8) from this many of the clusters' estimates. 256
        saves much time among thousands of clusters. By default all are used.

    Returns
    -------
    CGLMResult
        With each cluster's credibility coefficients `params`, `predict` and `premiums`.

    Examples
    --------
    >>> book = jc.datasets.motor(regions=6)
    >>> fit = jc.cglm("claims ~ age", book, "poisson", exposure="exposure", cluster="region")
    >>> fit.params["Intercept"].round(2).tolist()
    [-1.34, -1.03, -1.39, -2.02, -0.8, -0.93]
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
    of_family = FamilyEstimates(*jax.tree.map(float, (fit.scale, fit.extra, fit.extra_bse)))
    estimates = collect(fit, labels, names, individual=individual, notes=notes)
    chosen = {"psd": options.psd, "absent": absent, "collective": collective}
    return CGLMResult(table, estimates, of_family, chosen | {"points": points and int(points)})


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
    """A fit from `cglm`: a GLM in each cluster, with credibility for its coefficients.

    The coefficients and their matrices are the members of `CombinedResult`, on the scale of the
    link.

    Attributes
    ----------
    formula : str
        One cluster's regression.
    family : Family
        The response's distribution, with its link.
    scale : float
        Pearson's dispersion, common to all clusters. It is 1 in a family without one.
    extra, extra_bse : dict
        The family's other parameters, such as a shape, and their standard errors.
    nobs : int
        The rows that have any weight.
    options : dict
        The call's `psd`, `absent`, `collective` and `points`, which cross-validation uses again.

    Examples
    --------
    >>> book = jc.datasets.motor(regions=6)
    >>> fit = jc.cglm("claims ~ age", book, "poisson", exposure="exposure", cluster="region")
    >>> fit.collective.round(3).to_dict()
    {'Intercept': -1.252, 'age': -0.013}
    """

    kind = "cglm"
    _title = "Credibility GLM"

    def __init__(
        self,
        data: ModelData,
        estimates: Estimates,
        of_family: FamilyEstimates,
        options: dict[str, Any] | None = None,
    ) -> None:
        """`options` are those of the call, for cross-validation. An older file has the defaults."""
        super().__init__(estimates)
        self.options = options or {}
        self._data, self._of_family = data, of_family
        self.family, self.formula = data.family, data.formula.text
        self.scale, self.nobs = of_family.scale, len(data.sample.frame)
        self.extra, self.extra_bse = (
            {name: value for name, value in values.items() if name != self.family.dispersion}
            for values in (of_family.extra, of_family.extra_bse)
        )

    @in_float64
    def predict(
        self, data: Any = None, random: str = "mean", *, exposure: Any = None, offset: Any = None
    ) -> pd.Series:
        """The expected response of each row, exposure and offset included.

        Parameters
        ----------
        data : table, optional
            New rows, with the cluster and the formula's columns. By default, the fitted rows.
        random : {"mean", "mode", "none", "individual"}, default "mean"
            "mean" and "mode" both use the cluster's credibility estimate, "none" the collective's
            coefficients, and "individual" the cluster's estimate from its rows alone. A new cluster
            gets the collective's.
        exposure, offset : str or array, optional
            Each row's, in place of the columns that the fit read.

        Returns
        -------
        pandas.Series
            In the response's units, with the rows' index.

        Examples
        --------
        >>> book = jc.datasets.motor(regions=6)
        >>> fit = jc.cglm("claims ~ age", book, "poisson", exposure="exposure", cluster="region")
        >>> fit.predict({"region": ["R1"], "age": [40], "exposure": [1]}).round(3).tolist()
        [0.159]
        """
        choose("value of random", random, ("mean", "mode", "none", "individual"))
        means = partial(self._unit_means, random=random)
        return self._data.predict(means, data, random != "none", exposure=exposure, offset=offset)

    @property
    def model_data(self) -> ModelData:
        """Internal: the rows of the fit, as the formula read them."""
        return self._data

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response of each fitted row, as from `predict()`."""
        return self.predict()

    @in_float64
    def premiums(self, group: str | None = None, alpha: float | None = None) -> pd.DataFrame:
        """Each cluster's mean premium over its fitted rows, for one unit of weight or exposure.

        Parameters
        ----------
        group : str, optional
            The column of the clusters. There is only one, so it can be left out.
        alpha : None
            Any value is refused, since these premiums have no intervals. `conf_int` has the
            coefficients'.

        Returns
        -------
        pandas.DataFrame
            Each cluster's `weight` and `observed` rate, its `prior` by the collective's
            coefficients, and its `premium` by `params`. `z` is the mean eigenvalue of its
            credibility matrix.

        Examples
        --------
        >>> book = jc.datasets.motor(regions=6)
        >>> fit = jc.cglm("claims ~ age", book, "poisson", exposure="exposure", cluster="region")
        >>> fit.premiums().loc["R1"].round(3).to_dict()
        {'weight': 672.508, 'observed': 0.153, 'prior': 0.166, 'premium': 0.154, 'z': 0.475}
        """
        if alpha is not None:
            raise refusal("intervals", "cglm")
        choose("group", group, (None, self._data.groups[0]))
        sample, known = self._data.predictable_sample()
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
        parameters = pd.DataFrame({"estimate": self.extra, "std err": pd.Series(self.extra_bse)})
        return super()._tables() | ({"The family's parameters": parameters} if self.extra else {})

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "family": family_state(self.family),
            "data": self._data.state(),
            "own": self._of_family._asdict(),
            "options": self.options,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        family = family_from_state(state["family"], user_code.get("family"))
        data = ModelData.from_state(state["data"], family)
        estimates = Estimates(**state["estimates"]), FamilyEstimates(**state["own"])
        return cls(data, *estimates, state.get("options"))
